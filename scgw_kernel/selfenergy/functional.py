"""Σ[G] in the GW approximation, with the finite-size corrections."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import hermitian_part
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem, SelfEnergy
from scgw_kernel.results import Dielectric
from scgw_kernel.selfenergy.head import FITS, HeadFit, logarithmic_slope, on_all_times, power_for
from scgw_kernel.selfenergy.interaction import Integrals, Interaction


class Evaluation(NamedTuple):
    sigma: SelfEnergy
    phi: float  # the Luttinger-Ward functional, Ha per cell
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
        self._symmetrisers, self.hartree = integrals.symmetrisers, Hartree(self.problem, integrals.hartree())
        self._madelung = 0.0 if finite_size == "none" else self.problem.madelung
        self._head_fits = {power: HeadFit.design(self.problem, integrals.transfers, power) for power in FITS}
        self._corrects_head = finite_size == "head"

    def static(self, density: np.ndarray) -> np.ndarray:
        """J + K − χγ."""
        return self.hartree(density) + self._symmetrise(self._interaction.exchange(density)) - self._madelung * density

    def __call__(self, green: Green, grid: TimeGrid, keep_screened: bool = False) -> Evaluation:
        static = self.static(green.density)
        correlation = self._interaction.correlation(green.time, grid, keep_screened)
        dynamic = self._symmetrise(correlation.sigma)
        phi = 0.5 * self.problem.expectation(static, green.density) + correlation.phi
        fit = self._head_fits[power_for(self.problem, green.density)]
        if self._corrects_head and fit is not None:

            def head_term(head: np.ndarray) -> np.ndarray:
                return -self._madelung * on_all_times(head, grid)[:, None, None] * green.time

            head = fit.limit(correlation.head)
            dynamic += head_term(head)
            # With the slope, F meets the Galitskii-Migdal energy at zero temperature: see docs/method.md.
            phi += 0.5 * self.problem.total(
                grid.trace_of_product(head_term(head + logarithmic_slope(head, grid)), green.time)
            )
        dielectric = fit.report(correlation.head) if fit else None
        return Evaluation(SelfEnergy(static, dynamic), phi, correlation.head, dielectric, correlation.screened)

    def _symmetrise(self, matrices: np.ndarray) -> np.ndarray:
        return np.stack(
            [average(hermitian_part(matrices[:, k])) for k, average in enumerate(self._symmetrisers)], axis=1
        )
