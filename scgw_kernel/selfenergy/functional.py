"""Σ[G] in the GW approximation, with the finite-size corrections."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import hermitian_part
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem, SelfEnergy
from scgw_kernel.results import Dielectric
from scgw_kernel.selfenergy.finite_size.correction import Correction
from scgw_kernel.selfenergy.finite_size.head import (
    FittedHead,
)
from scgw_kernel.selfenergy.finite_size.screened import Screened
from scgw_kernel.selfenergy.interaction import Integrals, Interaction


class Evaluation(NamedTuple):
    sigma: SelfEnergy
    phi: float  # the Luttinger-Ward functional, Ha per cell
    energy: float  # what the finite-size correction adds to the Galitskii-Migdal energy
    head: np.ndarray  # (K, B): ε⁻¹₀₀(q, iΩ) − 1
    dielectric: Dielectric | None
    screened: np.ndarray | None


class Hartree:
    """J_k = Σ_A ρ_A H[k, A], with ρ_A the electrons' density in the symmetric fitting functions."""

    def __init__(self, problem: Problem, tensor: np.ndarray) -> None:
        self._weights, self._tensor = problem.weights, tensor.reshape(*tensor.shape[:2], -1)

    def fit(self, density: np.ndarray) -> np.ndarray:
        """ρ_A from γ (S, K, n, n)."""
        weighted = (self._weights[:, None, None] * density.sum(axis=0)).conj()
        return (self._tensor @ weighted.reshape(len(weighted), -1, 1)).real.sum(axis=(0, 2))

    def __call__(self, density: np.ndarray) -> np.ndarray:
        """J (K, n, n), which is the same for both spins."""
        return (self.fit(density) @ self._tensor).reshape(density.shape[1:])


class Functional:
    def __init__(self, integrals: Integrals, interaction: Interaction, finite_size: str) -> None:
        self.problem, self._interaction = integrals.problem, interaction
        problem, tensor = integrals.problem, integrals.hartree()
        self._symmetrisers, self.hartree = integrals.symmetrisers, Hartree(problem, tensor)
        # A single k-point has no q ≠ 0 to tell the screening by.
        self._correction: Correction = (
            Screened(problem, integrals.transfers, tensor)
            if finite_size == "screened" and len(problem.mesh) > 1
            else FittedHead(problem, integrals.transfers, finite_size)
        )

    def static(self, density: np.ndarray) -> np.ndarray:
        """J + K − χγ."""
        exchange = self._symmetrise(self._interaction.exchange(density, self._correction.probe_weights))
        return self.hartree(density) + exchange - self._correction.madelung * density

    def __call__(self, green: Green, grid: TimeGrid, keep_screened: bool = False) -> Evaluation:
        static = self.static(green.density)
        correlation, dielectric, energy = self._correction.correlation(self._interaction, green, grid, keep_screened)
        phi = 0.5 * self.problem.expectation(static, green.density) + correlation.phi
        sigma = SelfEnergy(static, self._symmetrise(correlation.sigma))
        return Evaluation(sigma, phi, energy, correlation.head, dielectric, correlation.screened)

    def _symmetrise(self, matrices: np.ndarray) -> np.ndarray:
        return np.stack(
            [average(hermitian_part(matrices[:, k])) for k, average in enumerate(self._symmetrisers)], axis=1
        )
