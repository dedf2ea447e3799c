"""`finite_size = "screened"`: the missed part of Φ is added, and Σ is its derivative."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem, Transfer
from scgw_kernel.selfenergy.finite_size.correction import Corrected
from scgw_kernel.selfenergy.finite_size.dielectric import describe
from scgw_kernel.selfenergy.finite_size.long_range import LongRange, Terms, within_grid
from scgw_kernel.selfenergy.finite_size.zero_transfer import ZeroTransfer
from scgw_kernel.selfenergy.interaction import Interaction, ProbeTerm
from scgw_kernel.selfenergy.screening import along_clouds


@dataclass(frozen=True)
class _Dipoles:
    """Once all heads are known, any rank can tell how the missed part depends on each."""

    model: LongRange
    grid: TimeGrid
    kappa_squared: np.ndarray
    weights: np.ndarray  # (K,): those of the mesh

    def terms(self, head: np.ndarray) -> Terms:
        return self.model.terms(self.grid.boson_frequencies, self.kappa_squared, self.model.epsilon(head))

    def __call__(self, head: np.ndarray) -> dict[int, ProbeTerm]:
        model, bare = self.model, self.model.bare.by_epsilon
        screened = bare + within_grid(self.terms(head).by_epsilon * model.epsilon(head) ** 2 - bare, self.grid)
        return {
            int(q): ProbeTerm(own / self.weights[q], float(limit[0] / self.weights[q]))
            for q, own, limit in zip(model.dispersion.transfers, screened, bare, strict=True)
        }


class Screened:
    def __init__(self, problem: Problem, transfers: list[Transfer], hartree: np.ndarray) -> None:
        self._weights, self._zero = problem.mesh.weights, ZeroTransfer(problem, hartree)
        self._model = model = LongRange.of(problem, transfers)
        near = model.dispersion.transfers
        self.madelung = float(
            4 * np.pi * len(problem.mesh) / abs(np.linalg.det(model.supercell)) * model.bare.by_kappa[0]
        )
        self.probe_weights = dict(
            zip(near.tolist(), (model.bare.by_epsilon[:, 0] / self._weights[near]).tolist(), strict=True)
        )

    def correlation(self, interaction: Interaction, green: Green, grid: TimeGrid, keep_screened: bool) -> Corrected:
        unscreened, kappa_squared, clouds = self._zero.respond(green.time, grid)
        model, dipoles = self._model, _Dipoles(self._model, grid, kappa_squared, self._weights)
        on_mesh = interaction.correlation(green.time, grid, keep_screened, dipoles)
        terms, bare = dipoles.terms(on_mesh.head), float(model.bare.by_kappa[0])
        constant = ProbeTerm(bare + within_grid(terms.by_kappa - bare, grid), bare)
        sigma = self._zero.self_energy(green.time, *along_clouds(clouds[..., None], constant, grid))
        sigma += on_mesh.sigma
        phi = on_mesh.phi + model.missed_phi(terms, unscreened, on_mesh.bare_head, grid)
        return Corrected(
            on_mesh._replace(sigma=sigma, phi=phi),
            describe(model, kappa_squared[0], on_mesh.head),
            energy=0.5 * float(grid.boson_sum @ terms.by_beta),
        )
