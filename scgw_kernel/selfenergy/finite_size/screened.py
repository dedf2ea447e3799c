"""`finite_size = "screened"`: the missed part of Φ is added, and Σ is its derivative."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem, Transfer
from scgw_kernel.runtime.team import Team
from scgw_kernel.selfenergy.finite_size.correction import Corrected
from scgw_kernel.selfenergy.finite_size.dielectric import describe
from scgw_kernel.selfenergy.finite_size.long_range import LongRange, Terms, causal, within_grid
from scgw_kernel.selfenergy.finite_size.zero_transfer import add_constant_term, constant_probe, unscreened_kappa
from scgw_kernel.selfenergy.interaction import Interaction, ProbeTerm


@dataclass(frozen=True)
class _Dipoles:
    """How the missed part depends on each head, once all are known."""

    model: LongRange
    grid: TimeGrid
    unscreened: np.ndarray  # (B,): κ² without local fields
    weights: np.ndarray  # (K,): those of the mesh
    is_sharp: bool  # such a G conserves charge; in a metal, ε(q) then carries all of the screening

    def kappa_squared(self, head: np.ndarray, bare_head: np.ndarray) -> np.ndarray:
        """The constant probe gives the local fields alone, so that THC's error in it stays out of the main term."""
        return (not self.is_sharp) * (self.unscreened - (head[0] - bare_head[0]))

    def terms(self, head: np.ndarray, bare_head: np.ndarray) -> Terms:
        frequencies = self.grid.boson_frequencies
        return self.model.terms(frequencies, self.kappa_squared(head, bare_head), self.model.epsilon(head))

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        return (causal if self.is_sharp else within_grid)(values, self.grid)

    def by_kappa(self, terms: Terms) -> np.ndarray:
        """Less its static limit."""
        return self._fitted(terms.by_kappa - self.model.bare.by_kappa)

    def __call__(self, scalars: np.ndarray) -> dict[int, ProbeTerm]:
        model, bare, head = self.model, self.model.bare.by_epsilon, scalars[:, 1]
        terms = self.terms(head, scalars[:, 2])
        screened = bare + self._fitted(terms.by_epsilon * model.epsilon(head) ** 2 - bare)
        constant = (model.bare.by_kappa + self.by_kappa(terms)) / self.weights[0]
        return {0: ProbeTerm(constant, constant)} | {
            int(q): ProbeTerm(own / self.weights[q], limit / self.weights[q])
            for q, own, limit in zip(model.dispersion.transfers, screened, bare, strict=True)
        }


class Screened:
    def __init__(self, problem: Problem, transfers: list[Transfer], team: Team) -> None:
        self._problem, self._weights = problem, problem.mesh.weights
        self._model = model = LongRange.of(problem, transfers, team)
        near = model.dispersion.transfers
        self.madelung = float(
            4 * np.pi * len(problem.mesh) / abs(np.linalg.det(model.supercell)) * model.bare.by_kappa[0]
        )
        self.probe_weights = dict(
            zip(near.tolist(), (model.bare.by_epsilon[:, 0] / self._weights[near]).tolist(), strict=True)
        )

    def correlation(self, interaction: Interaction, green: Green, grid: TimeGrid, keep_screened: bool) -> Corrected:
        model, unscreened = self._model, unscreened_kappa(self._problem, green.time, grid, self._model.team)
        dipoles = _Dipoles(model, grid, unscreened, self._weights, green.is_sharp)
        on_mesh = interaction.correlation(green.time, grid, keep_screened, dipoles)
        terms = dipoles.terms(on_mesh.head, on_mesh.bare_head)
        add_constant_term(on_mesh.sigma, green.time, constant_probe(self._problem) ** 2 * dipoles.by_kappa(terms), grid)
        phi = on_mesh.phi + model.missed_phi(terms, unscreened, on_mesh.bare_head, grid)
        return Corrected(
            on_mesh._replace(phi=phi),
            describe(model, dipoles.kappa_squared(on_mesh.head, on_mesh.bare_head)[0], on_mesh.head),
            energy=0.5 * float(grid.boson_sum @ terms.by_beta),
        )
