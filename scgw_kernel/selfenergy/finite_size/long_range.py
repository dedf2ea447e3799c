"""The model 1/ε⁻¹₀₀ = (κ² + q·ε·q)/q² at small q, and the part of Φ that the mesh misses of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Problem, Transfer
from scgw_kernel.runtime.team import ALONE, Team
from scgw_kernel.selfenergy.finite_size.dispersion import Dispersion
from scgw_kernel.selfenergy.finite_size.lattice_sums import missed_logarithm

# The plasmon of a Yukawa potential runs off to infinite frequency as q → 0. It is held at this one, in Ha.
HIGHEST_PLASMON = 3.5
# Scalars are fitted by poles below half of the time grid's cutoff, which must leave room for that plasmon.
LEAST_CUTOFF = 8.0
POLE_FIT_STIFFNESS = 1e-7
MISFIT_STIFFNESS = 0.3
CAUSAL_POLES = 300
# Only an auxiliary basis that cannot screen a plane wave leads below this ε⁻¹₀₀.
SMALLEST_INVERSE = 1e-6


class Terms(NamedTuple):
    """L = (1/Nk) m[ln(κ² + q·ε·q)] at each frequency, with its derivatives."""

    value: np.ndarray  # (B,)
    by_kappa: np.ndarray  # (B,): by κ²
    by_epsilon: np.ndarray  # (F, B): by 1/ε⁻¹₀₀ at each point of the fit
    by_beta: np.ndarray  # (B,): by ln β, through the frequency in `plasmon_filter` alone


def least_cutoff(finite_size: str, mesh_size: int) -> float:
    return LEAST_CUTOFF if finite_size == "screened" and mesh_size > 1 else 0.0


def plasmon_filter(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g(Ω) and Ω g'(Ω). g = 1 − O(Ω⁸) falls as 1/|Ω|, so that g κ, unlike κ, has no spectrum beyond the plasmon."""
    x = frequencies**2 / (frequencies**2 + HIGHEST_PLASMON**2)
    root = np.sqrt(1 - x)
    return root * (1 + x / 2 + 3 * x**2 / 8 + 5 * x**3 / 16), -35 / 16 * x**4 * root


@dataclass(frozen=True)
class LongRange:
    supercell: np.ndarray  # (3, 3) bohr
    mesh_size: int
    dispersion: Dispersion
    team: Team = ALONE  # shares the frequencies

    @classmethod
    def of(cls, problem: Problem, transfers: list[Transfer], team: Team = ALONE) -> "LongRange":
        return cls(problem.supercell, len(problem.mesh), Dispersion.design(problem, transfers), team)

    def epsilon(self, head: np.ndarray) -> np.ndarray:
        """1/ε⁻¹₀₀ (F, B) at the points of the fit, from ε⁻¹₀₀ − 1 (K, B)."""
        return 1 / (1 + head[self.dispersion.transfers]).clip(SMALLEST_INVERSE)

    def missed_phi(self, terms: Terms, unscreened: np.ndarray, bare_head: np.ndarray, grid: TimeGrid) -> float:
        """½ (1/β) Σ_n L, less the part that is linear in the bubble, which belongs to exchange.

        `unscreened` (B,) is κ² without local fields, and `bare_head` (K, B) is P₀ between the probes.
        """
        bare = self.bare
        linear = bare.value + bare.by_kappa * unscreened - bare.by_epsilon[:, 0] @ bare_head[self.dispersion.transfers]
        return 0.5 * float(grid.boson_sum @ (terms.value - linear))

    def terms(self, frequencies: np.ndarray, kappa_squared: np.ndarray, epsilon: np.ndarray) -> Terms:
        """From κ² (B,) and 1/ε⁻¹₀₀ (F, B) at the points of the fit."""
        part = self.team.part(len(frequencies))
        shares = self.team.collect(lambda: self._rows(frequencies[part], kappa_squared[part], epsilon[:, part]))
        rows = [row for share in shares for row in share]
        return Terms(*(np.array(column).T / self.mesh_size for column in zip(*rows, strict=True)))

    def _rows(self, frequencies: np.ndarray, kappa_squared: np.ndarray, epsilon: np.ndarray) -> list[tuple[Any, ...]]:
        fit, volume, rows = self.dispersion, abs(np.linalg.det(self.supercell)), []
        for square, own, kept, slope in zip(
            kappa_squared.clip(0), epsilon.T, *plasmon_filter(frequencies), strict=True
        ):
            tensor, changes = fit.tensor(own - 1 - square / fit.squares)
            value, by_kappa, by_tensor = missed_logarithm(self.supercell, square, tensor)
            # −scale·κ³ is the one term that is not analytic in κ².
            scale = volume / np.sqrt(np.linalg.det(tensor)) / (6 * np.pi)
            taken = (1 - kept) * scale * square**1.5
            by_responses = np.tensordot(changes, by_tensor - taken / 2 * np.linalg.inv(tensor))
            by_kappa += 1.5 * (1 - kept) * scale * np.sqrt(square) - (by_responses / fit.squares).sum()
            rows.append((value + taken, by_kappa, by_responses, slope * scale * square**1.5))
        return rows

    @cached_property
    def bare(self) -> Terms:
        """Without any response. Its derivatives correct exchange."""
        return self.terms(np.zeros(1), np.zeros(1), np.ones((len(self.dispersion.squares), 1)))


def _pole_terms(grid: TimeGrid, count: int) -> np.ndarray:
    """(B, count): p²/(Ω² + p²), for poles below half the cutoff."""
    poles = np.geomspace(0.3 / grid.beta, grid.cutoff / 2, count)
    return poles**2 / (grid.boson_frequencies[:, None] ** 2 + poles**2)


def causal(values: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """Bosonic scalars (..., B), each fitted by poles whose weights have one sign.

    Weights that cancel do no harm on the imaginary axis, but a continuation would magnify them.
    """
    terms = _pole_terms(grid, CAUSAL_POLES)

    def fit(own: np.ndarray) -> np.ndarray:
        fits = (sign * terms @ nnls(terms, sign * own, maxiter=100 * CAUSAL_POLES)[0] for sign in (1, -1))
        return min(fits, key=lambda fitted: float(np.linalg.norm(fitted - own)))

    return np.apply_along_axis(fit, -1, values)


def within_grid(values: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """Bosonic scalars (..., B), fitted by poles below half the cutoff, so that their product with G fits the grid."""
    terms = np.column_stack([grid.boson_frequencies == 0, _pole_terms(grid, 3 * values.shape[-1])])
    left, singular, _ = np.linalg.svd(terms, full_matrices=False)
    parts = values @ left

    def fit(stiffness: Any) -> np.ndarray:
        return parts * singular**2 / (singular**2 + (stiffness * singular[0]) ** 2) @ left.T

    # What poles cannot follow, as where a bound of the model sets in, would give them huge weights that cancel.
    misfit = np.abs(fit(POLE_FIT_STIFFNESS) - values).max(axis=-1, keepdims=True)
    size = np.abs(values).max(axis=-1, keepdims=True)
    return fit(np.hypot(POLE_FIT_STIFFNESS, MISFIT_STIFFNESS * misfit / size.clip(1e-300)))
