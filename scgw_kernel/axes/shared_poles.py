"""The continuation of Σ̃ to real energies, on poles that all k and all matrix elements share:

    Σ̃(k, z) = Σ_p A_p(k) g_p(z),      g_p(z) = ∫ N_p(ω)/(z − ω) dω.

Each N_p is a Gaussian about as wide as the distance to its neighbours, so the poles add up to a continuum. The residues
A_p are one fixed linear map of Σ̃(k, τ). They are therefore as smooth in k as the data, keep the crystal's symmetry, and
may be interpolated. Sharing the poles among matrix elements follows Zhang, Yu and Gull, PRB 110, 235131.

The map is found once, in two steps. The maximum-entropy spectrum a_p of a typical diagonal element tells where the
weight lies. Then A minimises Σ_τ |K A − Σ̃|²/σ² + Σ_p A_p²/a_p, where K is the free propagator and σ(τ) the misfit
that is accepted. That is the maximum-entropy method again, to first order about a_p. It drops what the data lack.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, wofz

from scgw_kernel.axes.imaginary import TimeGrid

# Far from μ, neighbouring poles lie this share of their energy apart. No data resolve a finer step.
POLE_SPACING = 0.07
# The misfit that is accepted is MISFIT √|Σ̃| (1 + 1/√τ) + LEAST_MISFIT, in atomic units. THC's short cuts and the model
# of the long range leave about a tenth of that, in this shape. With less, they begin to turn into false peaks.
MISFIT, LEAST_MISFIT = 6e-4, 3e-8
# Before any data are seen, Σ̃ is expected to have the density DENSITY |ω|/(1 + ω²)^(3/2), in atomic units. Below ONSET,
# in Ha, it falls off faster, as the phase space for decays does.
DENSITY, ONSET = 0.14, 0.5
# The share of that density which is expected near the gap, where Σ̃ of a cold insulator has no poles.
LEAK = 1e-4
# This share of that density is added to the typical spectrum, since single elements have weight elsewhere too. Beyond
# FAR, in Ha, it is added whole: there the elements differ most, and the data tell least.
FLOOR, FAR = 0.01, 2.0
# Gauss and Hermite's rule for the mean over a Gaussian: offsets in units of its width, and weights.
NODES, NODE_WEIGHTS = np.array([-1, 0, 1]) * 3**0.5, np.array([1, 4, 1]) / 6
# A continuum has structure that the data do not resolve. That moves Re Σ̃ by this share of Im Σ̃: of the element's own,
# and of the typical one. It was set on self-energies with known poles, like those of benchmarks/continuation.py.
DAMPING_SHARE = 0.9
# The share of the accepted misfit that the data are taken to have.
NOISE_SHARE = 0.15
MOST_NEWTON_STEPS = 300


@dataclass(frozen=True)
class SharedPoles:
    """The data enter through R *moments* of Σ̃(τ), which are Hermitian matrices. Energies are in Ha from μ."""

    positions: np.ndarray  # (P,)
    widths: np.ndarray  # (P,): the standard deviation of each Gaussian
    typical: np.ndarray  # (P,): a_p, in Ha²
    to_moments: np.ndarray  # (R, T): from Σ̃(τ)
    to_residues: np.ndarray  # (P, R): from the moments
    noise: np.ndarray  # (R, R): the change of the moments for each independent misfit of the accepted size

    @classmethod
    def of(cls, grid: TimeGrid, typical: np.ndarray, edges: tuple[float, float]) -> "SharedPoles":
        """From a typical diagonal element of Σ̃(τ) (T,), and the band edges of its G, which are zero in a metal."""
        thermal = np.pi / grid.beta
        count = int(np.arcsinh(grid.cutoff / thermal) / POLE_SPACING)
        positions = thermal * np.sinh(POLE_SPACING * np.arange(-count, count + 1))
        widths = POLE_SPACING * np.hypot(positions, thermal)
        times = np.minimum(grid.times, grid.times[::-1]) + 1 / grid.cutoff
        weights = 1 / (MISFIT * np.sqrt(np.abs(typical)) * (1 + times**-0.5) + LEAST_MISFIT)
        spread = grid.free_propagator(positions + NODES[:, None] * widths)
        kernel = weights[:, None] * np.tensordot(NODE_WEIGHTS, spread, 1)

        distances = np.hypot(positions, thermal)
        expected = DENSITY * widths * distances**3 / (distances**2 + ONSET**2) / (1 + positions**2) ** 1.5
        expected *= _outside_of_gap(positions, edges, grid.beta)
        spectrum = maximum_entropy(kernel, weights * typical, expected)
        spectrum += expected * (FLOOR + positions**4 / (positions**4 + FAR**4))

        left, values, right = np.linalg.svd(kernel * np.sqrt(spectrum), full_matrices=False)
        kept = values > min(0.2, values[0] / 2)
        # Scaled so, all moments are of one size, and single precision is enough for them.
        sizes = np.hypot(values[kept], 1)
        rows = left[:, kept].T / sizes[:, None]
        to_residues = np.sqrt(spectrum)[:, None] * right[kept].T * (values[kept] / sizes)
        return cls(positions, widths, spectrum, rows * weights, to_residues, np.diag(1 / sizes))

    def functions(self, energies: np.ndarray) -> np.ndarray:
        """g_p(z) as (E, P) in 1/Ha, at energies (E,) on or above the real axis."""
        scales = np.sqrt(2) * self.widths
        return -1j * np.sqrt(np.pi) / scales * wofz((energies[:, None] - self.positions) / scales)

    def ordered_for(self, needed: np.ndarray, tolerance: float) -> tuple["SharedPoles", int]:
        """The same with other moments, and how many of the first give the sums `needed` (·, P) over the residues."""
        _, values, turn = np.linalg.svd(needed @ self.to_residues, full_matrices=len(needed) < len(self.to_moments))
        turned = replace(
            self,
            to_moments=turn @ self.to_moments,
            to_residues=self.to_residues @ turn.T,
            noise=turn @ self.noise,
        )
        return turned, max(1, int(np.count_nonzero(values > tolerance)))

    def error(self, functions: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """(...) in Ha: that of Re Σ̃ at levels where the g_p are `functions` (..., P), and |Im Σ̃| is `damping` (...)."""
        of_noise = np.linalg.norm(functions.real @ self.to_residues @ self.noise, axis=-1)
        return np.hypot(DAMPING_SHARE * np.hypot(damping, functions.imag @ self.typical), NOISE_SHARE * of_noise)


def _outside_of_gap(positions: np.ndarray, edges: tuple[float, float], beta: float) -> np.ndarray:
    """About one where Σ̃ can have poles. A particle decays only if it can excite a pair, or meets a thermal carrier."""
    top, bottom = edges
    if (gap := bottom - top) <= 0:
        return np.ones_like(positions)
    beyond_edges = np.maximum(top - positions, positions - bottom)
    carriers = np.exp(-beta * max(0.0, min(-top, bottom)))
    # The threshold lies one gap beyond each edge. The step is put a little before it.
    return np.minimum(1, LEAK + carriers + expit((beyond_edges / gap - 0.7) / 0.06))


def maximum_entropy(kernel: np.ndarray, data: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The a (P,) > 0 that minimises |kernel a − data|²/2 + Σ_p [a ln(a/expected) − a].

    It has the form a = expected × exp(λ·rows), and λ minimises a convex function, which Newton's method does here.
    """
    left, values, _ = np.linalg.svd(kernel * np.sqrt(expected), full_matrices=False)
    kept = values > min(1e-3, values[0] / 2)
    whitening = (left[:, kept] / values[kept]).T
    rows, targets, stiffness = whitening @ kernel, whitening @ data, values[kept] ** -2

    def spectrum(multipliers: np.ndarray) -> np.ndarray:
        return expected * np.exp(np.minimum(multipliers @ rows, 100))

    def dual(multipliers: np.ndarray) -> float:
        return float(spectrum(multipliers).sum() - multipliers @ targets + stiffness @ multipliers**2 / 2)

    multipliers = np.zeros(len(rows))
    for _ in range(MOST_NEWTON_STEPS):
        present = spectrum(multipliers)
        gradient = rows @ present - targets + stiffness * multipliers
        step = -np.linalg.solve(rows * present @ rows.T + np.diag(stiffness), gradient)
        if -gradient @ step < 1e-13:
            break
        while dual(multipliers + step) > dual(multipliers) + 1e-4 * gradient @ step and np.abs(step).max() > 1e-14:
            step /= 2
        multipliers += step
    return spectrum(multipliers)
