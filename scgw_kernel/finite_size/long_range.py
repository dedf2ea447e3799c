"""The model 1/ε⁻¹₀₀ = (κ² + q·ε·q)/q² at small q, and the part of Φ that the mesh misses of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.coulomb.bulk import Coulomb
from scgw_kernel.finite_size.dispersion import Dispersion
from scgw_kernel.problem import Problem, Transfer

# The plasmon of a Yukawa potential runs off to infinite frequency as q → 0. It is held at this one, in Ha, which is
# several times the valence plasmon of any solid, and still below half of `LEAST_CUTOFF`.
HIGHEST_PLASMON = 3.5
# Scalars are fitted by poles below half of the time grid's cutoff, which must leave room for that plasmon.
LEAST_CUTOFF = 8.0
# Only an auxiliary basis that cannot screen a plane wave leads below this ε⁻¹₀₀.
SMALLEST_INVERSE = 1e-6

# Applies a function to each item. The ranks of a run pass one that shares the items among them.
Gather = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def one_by_one(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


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
    # The polynomial is the series of 1/√(1 − x) up to x³.
    x = frequencies**2 / (frequencies**2 + HIGHEST_PLASMON**2)
    root = np.sqrt(1 - x)
    return root * (1 + x / 2 + 3 * x**2 / 8 + 5 * x**3 / 16), -35 / 16 * x**4 * root


@dataclass(frozen=True)
class LongRange:
    coulomb: Coulomb
    dispersion: Dispersion
    gather: Gather = one_by_one

    @classmethod
    def of(cls, problem: Problem, transfers: list[Transfer], gather: Gather = one_by_one) -> "LongRange":
        return cls(problem.coulomb, Dispersion.design(problem, transfers), gather)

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
        """L and its derivatives, from κ² (B,) and 1/ε⁻¹₀₀ (F, B) at the points of the fit."""
        arguments = list(zip(frequencies, kappa_squared.clip(0), epsilon.T, strict=True))
        rows = self.gather(lambda at_one: self._at_one_frequency(*at_one), arguments)
        return Terms(*(np.array(column).T / np.prod(self.coulomb.mesh_shape) for column in zip(*rows, strict=True)))

    def _at_one_frequency(self, frequency: np.ndarray, kappa_squared: float, epsilon: np.ndarray) -> tuple[Any, ...]:
        """The fields of `Terms`, times Nk."""
        fit = self.dispersion
        tensor, tensor_slopes = fit.tensor(epsilon - 1 - kappa_squared / fit.squares)
        value, by_kappa, by_tensor = self.coulomb.missed_logarithm(kappa_squared, tensor)
        # −scale·κ³ is the one term that is not analytic in κ². The filter takes back a part of it.
        scale = self.coulomb.supercell_volume / np.sqrt(np.linalg.det(tensor)) / (6 * np.pi)
        kept, filter_slope = plasmon_filter(frequency)
        taken_back = (1 - kept) * scale * kappa_squared**1.5
        by_epsilon = np.tensordot(tensor_slopes, by_tensor - taken_back / 2 * np.linalg.inv(tensor))
        by_kappa += 1.5 * (1 - kept) * scale * np.sqrt(kappa_squared) - (by_epsilon / fit.squares).sum()
        return value + taken_back, by_kappa, by_epsilon, filter_slope * scale * kappa_squared**1.5

    @cached_property
    def bare(self) -> Terms:
        """The terms of the bare interaction, with κ = 0 and ε = 1. Their derivatives correct exchange."""
        return self.terms(np.zeros(1), np.zeros(1), np.ones((len(self.dispersion.squares), 1)))
