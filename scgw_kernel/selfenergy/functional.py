"""Σ[G] in the GW approximation, with the finite-size corrections."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import hermitian_part
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Dielectric
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.selfenergy.density_fitted import DensityFitted
from scgw_kernel.selfenergy.finite_size.correction import Correction
from scgw_kernel.selfenergy.finite_size.head import FittedHead
from scgw_kernel.selfenergy.finite_size.screened import Screened
from scgw_kernel.selfenergy.hypercontracted import Hypercontracted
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
    """All ranks call this together. `backend` is where the self-energy is computed."""

    def __init__(
        self, integrals: Integrals, finite_size: str, backend: Backend, memory: float = 0.0, coarse: bool = False
    ) -> None:
        """The exact path keeps up to `memory` bytes of its integrals. With `coarse`, THC takes its lower rank."""
        self.problem, self._integrals, self.backend = integrals.problem, integrals, backend
        self._memory, self._is_coarse, self.hartree = memory, coarse, integrals.hartree(backend.world, coarse)
        # A single k-point has no q ≠ 0 to tell the screening by.
        self._correction: Correction = (
            Screened(self.problem, integrals.transfers, backend.world)
            if finite_size == "screened" and len(self.problem.mesh) > 1
            else FittedHead(self.problem, integrals.transfers, finite_size, backend.world)
        )

    @cached_property
    def interaction(self) -> Interaction:
        if self.problem.summary.method == "df":
            return DensityFitted(self._integrals, self.backend, self._memory)
        return Hypercontracted(self.problem, self._integrals.hypercontraction(self._is_coarse), self.backend)

    def release(self) -> None:
        """Free the interaction's arrays, until they are needed again."""
        vars(self).pop("interaction", None)

    def static(self, density: np.ndarray) -> np.ndarray:
        """J + K − χγ."""
        exchange = self.interaction.exchange(density, self._correction.probe_weights)
        averaged = self.backend.on_host().gather(lambda k: self._average(k, exchange[:, k]), range(density.shape[1]))
        return self.hartree(density) + np.stack(averaged, axis=1) - self._correction.madelung * density

    def __call__(
        self, green: Green, grid: TimeGrid, keep_screened: bool = False, precision: Precision = FULL
    ) -> Evaluation:
        self.interaction.set_precision(precision)
        static = self.static(green.density)
        correlation, dielectric, energy = self._correction.correlation(self.interaction, green, grid, keep_screened)
        phi = 0.5 * self.problem.expectation(static, green.density) + correlation.phi
        sigma = SelfEnergy(static, self._symmetrise(correlation.sigma))
        head = np.vstack([np.zeros_like(correlation.head[:1]), correlation.head[1:]])
        return Evaluation(sigma, phi, energy, head, dielectric, correlation.screened)

    def _average(self, k: int, matrices: np.ndarray) -> np.ndarray:
        return self._integrals.symmetrisers[k](hermitian_part(matrices))

    def _symmetrise(self, sigma: np.ndarray) -> np.ndarray:
        """In place."""
        own = self.backend.world.share(len(self.problem.hcore))

        def average(place: int) -> None:
            sigma[:, place] = self._average(own[place], sigma[:, place])

        self.backend.on_host().run(average, range(len(own)))
        return sigma
