"""The gap from Γ to the line Γ–X of an fcc crystal, by other interpolations of Σ than the one that the spectra use.

python benchmarks/interpolation.py solution.h5
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from scgw_kernel.analysis.band_edges import Frontier
from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.analysis.path_hamiltonian import LocalBasis, Unfolding
from scgw_kernel.arrays import adjoint
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.integrals import one_body
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import host_backend
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

FRACTIONS = np.array([0, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1])
POINTS = FRACTIONS[:, None] * np.array([0.5, 0, 0.5])
ATOMIC_ORBITALS = 1e6  # as the shift of `Unfolding`


def box_weights(mesh: KMesh) -> Callable[[np.ndarray], np.ndarray]:
    """The plain Fourier series, over the lattice vectors in a box around the origin."""
    half = np.array(mesh.shape) // 2
    cells = (mesh.addresses + half) % mesh.shape - half
    kernel = np.exp(2j * np.pi * POINTS @ cells.T) @ np.exp(-2j * np.pi * cells @ mesh.points.T) / len(mesh)
    return lambda matrices: np.tensordot(kernel, matrices, 1)


def compare(path: Path) -> None:
    solution = read_solution(path)
    problem, frequencies = solution.problem, solution.grid.frequencies
    system, dyson = System.build(solution.settings, problem.summary.method), Dyson(problem, solution.grid)
    assert problem.lattice is not None
    threshold, backend = (
        solution.settings.hamiltonian.overlap_threshold,
        host_backend(solution.settings.runtime, World()),
    )
    bases = [LocalBasis.of(overlap, threshold) for overlap in one_body.overlap(system, POINTS)]
    cores = one_body.core_hamiltonian(system, POINTS, backend)
    sigma = np.stack(
        [dyson.hamiltonian(solution.progress.sigma, k)[0] - core for k, core in enumerate(problem.hcore)], 1
    )
    nearest = WignerSeitz(problem.mesh, problem.lattice, problem.positions, system.atom_of, POINTS)
    schemes: dict[str, tuple[Any, float]] = {
        "symmetrised orbitals, Wigner-Seitz weights": (nearest, 0.0),
        "atomic orbitals, Wigner-Seitz weights": (nearest, ATOMIC_ORBITALS),
        "atomic orbitals, plain Fourier series": (box_weights(problem.mesh), ATOMIC_ORBITALS),
    }
    for name, (weights, shift) in schemes.items():
        unfold = Unfolding(problem, shift, backend)
        frontiers, on_line = [], np.stack([weights(unfold(own[None], 0)) for own in sigma], axis=1)
        for own, core, basis in zip(on_line, cores, bases, strict=True):
            coefficients = basis.vectors / np.sqrt(basis.eigenvalues)
            sides = coefficients * np.sqrt(basis.eigenvalues + shift)
            hamiltonian = adjoint(sides) @ own @ sides + adjoint(coefficients) @ core @ coefficients
            shifted = (1j * frequencies + solution.green.mu)[:, None, None] * np.eye(sides.shape[1])
            frontiers.append(Frontier.of(np.linalg.inv(shifted - hamiltonian), frequencies))
        top = frontiers[0].below
        assert top is not None
        levels = [HARTREE_EV * (f.above.energy - top.energy) for f in frontiers[1:] if f.above]
        crossed = "; a band crosses μ" if len({frontier.filled for frontier in frontiers}) > 1 else ""
        print(f"{name}: {min(levels):.3f} eV at {FRACTIONS[1 + np.argmin(levels)]} X{crossed}")


if __name__ == "__main__":
    compare(Path(sys.argv[1]))
