"""Σ[G] in the GW approximation, with the finite-size corrections."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.gw.contraction import Bubble, Contraction, HartreeTerm
from scgw_kernel.gw.interaction import Correction, Responses, ScreenedInteraction
from scgw_kernel.gw.precision import Precision
from scgw_kernel.problem import Divided, Green, Problem, SelfEnergy
from scgw_kernel.results import Dielectric


class Evaluation(NamedTuple):
    """Σ[G], and what is kept of the W that it was made with."""

    sigma: SelfEnergy
    phi: float  # the Luttinger-Ward functional, in Ha per cell
    energy: float  # what the finite-size correction adds to the Galitskii-Migdal energy, in Ha per cell
    responses: Responses
    dielectric: Dielectric | None
    constant: np.ndarray | None = None  # (B,) in Ha: see `LongRangePart.constant`

    @property
    def head(self) -> np.ndarray:
        """(K, B): ε⁻¹₀₀(q, iΩ) − 1. It is zero at q = 0, whose probe is a constant, and no plane wave."""
        return np.vstack([np.zeros_like(self.responses.head[:1]), self.responses.head[1:]])


class VertexCorrection(Protocol):
    def bubble(self, green: Green, grid: TimeGrid, rpa: "Functional") -> Bubble:
        """P₀ = G G Γ, for a vertex Γ that is built from the W of the `rpa`, at the same G."""


@dataclass(frozen=True)
class Functional:
    """The map from G to Σ. All ranks call its methods together."""

    problem: Problem
    hartree: HartreeTerm
    contraction: Contraction
    correction: Correction
    ladders: VertexCorrection | None = None  # without them, the screening is the RPA's

    def __call__(self, green: Green, grid: TimeGrid) -> Evaluation:
        """Σ[G] = Hartree + exchange − G (W − v), and Φ[G]."""
        static = self.static(green.density)
        interaction = self.screened_interaction(green, grid)
        dynamic = self.correlation(green, interaction, grid)
        phi = 0.5 * self.problem.expectation(static, green.density) + interaction.phi
        long_range, responses = interaction.long_range, interaction.on_mesh.responses
        sigma = SelfEnergy(static, dynamic)
        return Evaluation(sigma, phi, long_range.energy, responses, long_range.dielectric, long_range.constant)

    def static(self, density: np.ndarray) -> np.ndarray:
        """Hartree and exchange, J + K − χγ, in Ha for γ (S, K, n, n)."""
        exchange = self.contraction.exchange(density, self.correction.probe_weights)
        return self.hartree(density) + exchange - self.correction.madelung * density

    def screened_interaction(self, green: Green, grid: TimeGrid) -> ScreenedInteraction:
        """W[G]: the bubble P₀ = G G with any ladders, screened on the mesh, plus the long range near q = 0."""
        if self.ladders is None:
            bubble = self.contraction.bubble(green, grid)
        else:
            bubble = self.ladders.bubble(green, grid, self.without_ladders())
        on_mesh = self.contraction.screen(bubble)
        return ScreenedInteraction(on_mesh, lambda responses: self.correction.long_range(responses, green, grid))

    def correlation(self, green: Green, interaction: ScreenedInteraction, grid: TimeGrid) -> Divided:
        """Σ̃(τ) = −G(τ) (W − v)(τ). The vertex of W's constant is the identity, so that term needs no contraction."""
        sigma = self.contraction.sigma(green, interaction)
        if interaction.long_range.constant is not None:
            constant = grid.boson_at_all_times(interaction.long_range.constant)[:, None, None]
            sigma.add(green.time, -constant)
        return sigma

    def without_ladders(self) -> "Functional":
        return replace(self, ladders=None)

    def with_precision(self, precision: Precision) -> "Functional":
        return replace(self, contraction=self.contraction.with_precision(precision))
