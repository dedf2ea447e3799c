"""The operations in the large matrix products of a finished THC run, counted from its true sizes."""

import contextlib
from pathlib import Path

from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.contraction.thc.point_fields import Layout, largest_orbits_first
from scgw_kernel.gw.precision import DRAFT
from scgw_kernel.integrals.quadrature import crystal_quadrature
from scgw_kernel.results import INTEGRALS_FILE, SOLUTION_FILE
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.scgw import enough_precision
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.system.system import System


def counted_flop(folder: Path) -> dict[str, float]:
    """A complex multiply-add counts 8. Eigenvectors, rational fits and the values of functions do not count."""
    solution = read_solution(folder / SOLUTION_FILE)
    problem, grid, solver = solution.problem, solution.grid, solution.settings.solver
    with contextlib.closing(IntegralsFile(folder / INTEGRALS_FILE)) as integrals:
        layout = Layout(largest_orbits_first(integrals.hypercontraction()).sites, problem.mesh, Backend())
        ranks = [transfer.size for transfer in integrals.transfers]
    (k, n, _), q, r, m = problem.hcore.shape, problem.summary.auxiliary_functions, max(ranks), layout.size
    half, spins, frequencies = (
        len(layout.half.points),
        problem.spin.channel_count,
        len(grid.frequencies),
    )
    quadrature = crystal_quadrature(System.build(solution.settings, "thc"), reduced=True)
    points = sum(len(patch.weights) for patch in quadrature.patches)

    elements, matrices = (
        sum(map(layout.elements, layout.strips(slice(0, len(layout.rows)), 1))),
        (layout.half.across, layout.half.along),
    )
    transform = 2 * matrices[0].size if matrices[1] is None else len(matrices[1]) * (matrices[0].size + 4 * half)
    at_one_time = 8 * half * (elements * (6 * spins * n + 2 * r) + len(layout.rows) * (6 * spins * n**2 + 2 * r**2))
    at_one_time += (6 * spins + 2) * elements * transform
    inverses = frequencies * ((2 if problem.mesh.is_real else 8) * sum(own**3 for own in ranks) + 8 * spins * k * n**3)
    last = enough_precision(solution.result.history[:-1], solver.energy_tolerance, solver.max_iterations)
    draft_times, last_times = (len(ThinGrid.of(grid, own.times).early) for own in (DRAFT, last))
    return {
        "integrals": 8 * half * m * (points * (q + n) + m * n / 2) + 1.7 * 8 * k * m * (m**2 / 3 + m * q + q**2),
        "draft": (draft_times + 1) * at_one_time + inverses,
        "last iteration": (last_times + 1) * at_one_time + inverses,
    }
