"""Σ[G] in the GW approximation, with the finite-size corrections."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.gw.contraction import Contraction, HartreeTerm
from scgw_kernel.gw.interaction import Correction, ScreenedInteraction
from scgw_kernel.gw.precision import Precision
from scgw_kernel.problem import Divided, Green, Problem, SelfEnergy
from scgw_kernel.results import Dielectric


class Evaluation(NamedTuple):
    """Σ[G], and what is kept of the W that it was made with."""

    sigma: SelfEnergy
    phi: float  # the Luttinger-Ward functional, in Ha per cell
    energy: float  # what the finite-size correction adds to the Galitskii-Migdal energy, in Ha per cell
    head: np.ndarray  # (K, B): ε⁻¹₀₀(q, iΩ) − 1, and zero at q = 0
    dielectric: Dielectric | None


@dataclass(frozen=True)
class Functional:
    """The map from G to Σ. All ranks call its methods together."""

    problem: Problem
    hartree: HartreeTerm
    contraction: Contraction
    correction: Correction

    def __call__(self, green: Green, grid: TimeGrid) -> Evaluation:
        static = self.static(green.density)
        interaction = self.screened_interaction(green, grid)
        dynamic = self.correlation(green, interaction, grid)
        phi = 0.5 * self.problem.expectation(static, green.density) + interaction.phi

        head = interaction.on_mesh.responses.head.copy()
        head[0] = 0  # the probe of q = 0 is a constant, and no plane wave
        long_range = interaction.long_range
        return Evaluation(SelfEnergy(static, dynamic), phi, long_range.energy, head, long_range.dielectric)

    def static(self, density: np.ndarray) -> np.ndarray:
        """Hartree and exchange, J + K − χγ, in Ha for γ (S, K, n, n)."""
        exchange = self.contraction.exchange(density, self.correction.probe_weights)
        return self.hartree(density) + exchange - self.correction.madelung * density

    def screened_interaction(self, green: Green, grid: TimeGrid) -> ScreenedInteraction:
        """W[G]: the bubble P₀ = G G, screened on the mesh, with the long range that the mesh misses."""
        bubble = self.contraction.bubble(green, grid)
        on_mesh = self.contraction.screen(bubble)
        return ScreenedInteraction(on_mesh, lambda responses: self.correction.long_range(responses, green, grid))

    def correlation(self, green: Green, interaction: ScreenedInteraction, grid: TimeGrid) -> Divided:
        """Σ̃(τ) = −G(τ) (W − v)(τ). The vertex of W's constant is the identity, so that term needs no contraction."""
        sigma = self.contraction.sigma(green, interaction)
        if interaction.long_range.constant is not None:
            constant = grid.boson_at_all_times(interaction.long_range.constant)[:, None, None]
            sigma.add(green.time, -constant)
        return sigma

    def with_precision(self, precision: Precision) -> "Functional":
        return replace(self, contraction=self.contraction.with_precision(precision))
