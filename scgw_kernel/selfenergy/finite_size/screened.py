"""`finite_size = "screened"`: the missed part of Φ is added, and Σ is its derivative."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem, Transfer
from scgw_kernel.selfenergy.finite_size.correction import Corrected
from scgw_kernel.selfenergy.finite_size.dielectric import DielectricReport
from scgw_kernel.selfenergy.finite_size.long_range import LongRange, Terms, within_grid
from scgw_kernel.selfenergy.finite_size.zero_transfer import ZeroTransfer
from scgw_kernel.selfenergy.interaction import Interaction, ProbeTerm
from scgw_kernel.selfenergy.screening import along_clouds

# Only an auxiliary basis that cannot screen a plane wave leads below this.
SMALLEST_INVERSE = 1e-6


@dataclass(frozen=True)
class _Dipoles:
    """Once all heads are known, any rank can tell how the missed part depends on each."""

    model: LongRange
    grid: TimeGrid
    kappa_squared: np.ndarray
    weights: np.ndarray  # (K,): those of the mesh

    def terms(self, head: np.ndarray) -> Terms:
        return self.model.terms(self.grid.boson_frequencies, self.kappa_squared, 1 / self._inverses(head))

    def __call__(self, head: np.ndarray) -> dict[int, ProbeTerm]:
        transfers, bare = self.model.dispersion.transfers, self.model.bare.by_epsilon
        screened = bare + within_grid(self.terms(head).by_epsilon / self._inverses(head) ** 2 - bare, self.grid)
        return {
            int(q): ProbeTerm(own / self.weights[q], float(limit[0] / self.weights[q]))
            for q, own, limit in zip(transfers, screened, bare, strict=True)
        }

    def _inverses(self, head: np.ndarray) -> np.ndarray:
        return (1 + head[self.model.dispersion.transfers]).clip(SMALLEST_INVERSE)


class Screened:
    def __init__(self, problem: Problem, transfers: list[Transfer], hartree: np.ndarray) -> None:
        assert problem.lattice is not None
        self._problem, self._zero = problem, ZeroTransfer(problem, hartree)
        self._report = DielectricReport(problem, transfers)
        self._model = model = self._report.model
        near = model.dispersion.transfers
        self.madelung = float(4 * np.pi / abs(np.linalg.det(problem.lattice)) * model.bare.by_kappa[0])
        self.probe_weights = dict(
            zip(near.tolist(), model.bare.by_epsilon[:, 0] / problem.mesh.weights[near], strict=True)
        )

    def correlation(self, interaction: Interaction, green: Green, grid: TimeGrid, keep_screened: bool) -> Corrected:
        unscreened, kappa_squared, clouds = self._zero.respond(green.time, grid)
        dipoles, bare = _Dipoles(self._model, grid, kappa_squared, self._problem.mesh.weights), self._model.bare
        on_mesh = interaction.correlation(green.time, grid, keep_screened, dipoles)
        terms = dipoles.terms(on_mesh.head)
        constant = ProbeTerm(bare.by_kappa + within_grid(terms.by_kappa - bare.by_kappa, grid), float(bare.by_kappa[0]))
        sigma = self._zero.self_energy(green.time, *along_clouds(clouds[..., None], constant, grid))
        sigma += on_mesh.sigma
        # The part that is linear in the bubble belongs to exchange.
        linear = (
            bare.value
            + bare.by_kappa * unscreened
            - bare.by_epsilon[:, 0] @ on_mesh.bare_head[self._model.dispersion.transfers]
        )
        return Corrected(
            on_mesh._replace(sigma=sigma, phi=on_mesh.phi + 0.5 * float(grid.boson_sum @ (terms.value - linear))),
            self._report.of_model(kappa_squared, on_mesh.head, grid),
            energy=0.5 * float(grid.boson_sum @ terms.by_beta),
        )
