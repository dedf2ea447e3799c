"""Σ[G] in the GW approximation, with the finite-size corrections."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import hermitian_part
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Dielectric
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.selfenergy.finite_size.correction import Correction
from scgw_kernel.selfenergy.finite_size.head import FittedHead
from scgw_kernel.selfenergy.finite_size.screened import Screened
from scgw_kernel.selfenergy.interaction import Integrals, Interaction
from scgw_kernel.selfenergy.precision import FULL, Precision


class Evaluation(NamedTuple):
    sigma: SelfEnergy
    phi: float  # the Luttinger-Ward functional, Ha per cell
    energy: float  # what the finite-size correction adds to the Galitskii-Migdal energy
    head: np.ndarray  # (K, B): ε⁻¹₀₀(q, iΩ) − 1, and zero at q = 0
    dielectric: Dielectric | None
    screened: np.ndarray | None


class Functional:
    def __init__(
        self, integrals: Integrals, interaction: Interaction, finite_size: str, backend: Backend, coarse: bool = False
    ) -> None:
        self.problem, self._interaction, self._backend = integrals.problem, interaction, backend
        self._symmetrisers, self.hartree = integrals.symmetrisers, integrals.hartree(coarse)
        # A single k-point has no q ≠ 0 to tell the screening by.
        self._correction: Correction = (
            Screened(self.problem, integrals.transfers)
            if finite_size == "screened" and len(self.problem.mesh) > 1
            else FittedHead(self.problem, integrals.transfers, finite_size)
        )

    def static(self, density: np.ndarray) -> np.ndarray:
        """J + K − χγ."""
        exchange = self._symmetrise(self._interaction.exchange(density, self._correction.probe_weights))
        return self.hartree(density) + exchange - self._correction.madelung * density

    def __call__(
        self, green: Green, grid: TimeGrid, keep_screened: bool = False, precision: Precision = FULL
    ) -> Evaluation:
        self._interaction.set_precision(precision)
        static = self.static(green.density)
        correlation, dielectric, energy = self._correction.correlation(self._interaction, green, grid, keep_screened)
        phi = 0.5 * self.problem.expectation(static, green.density) + correlation.phi
        sigma = SelfEnergy(static, self._symmetrise(correlation.sigma))
        head = np.vstack([np.zeros_like(correlation.head[:1]), correlation.head[1:]])
        return Evaluation(sigma, phi, energy, head, dielectric, correlation.screened)

    def _symmetrise(self, matrices: np.ndarray) -> np.ndarray:
        averaged = spill.zeros_like(matrices)

        def average(k: int) -> None:
            averaged[:, k] = self._symmetrisers[k](hermitian_part(matrices[:, k]))

        self._backend.run(average, range(len(self._symmetrisers)))
        return averaged
