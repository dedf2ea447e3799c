"""Any matrix of the solver at any k: a model that is exact there, plus the interpolated remainder.

The model is H₀ + Hartree + LDA of the converged density. Between atomic orbitals, it and the overlap S are sums over
the lattice vectors within the orbitals' reach. So their values on a mesh whose supercell holds that reach give them at
every k, at the cost of a Fourier sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce
from pyscf import gto

from scgw_kernel.analysis.interpolation import LatticeSeries, NearestImages
from scgw_kernel.analysis.path_hamiltonian import Unfolding
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.kmesh import KMesh, kept_by
from scgw_kernel.axes.spin import Spin, from_channels, to_channels
from scgw_kernel.integrals import one_body
from scgw_kernel.mean_field.band_model import band_model
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.bloch import Representation
from scgw_kernel.system.system import System

# Overlaps are cut off below this share of the smallest eigenvalue of S that is kept, by which their error is divided.
TAIL = 1e-5
# Nor are they followed below PySCF's own precision, or cut off above the second value.
TAIL_LIMITS = 1e-10, 1e-7
# In Ha: the level of an orbital that was projected out.
ABSENT = 1e9


class Frames(NamedTuple):
    """Orthonormal orbitals at P points: the eigenvectors of S. Those that are projected out are zero."""

    vectors: np.ndarray  # (P, N, N): in the symmetrised atomic orbitals
    eigenvalues: np.ndarray  # (P, N): of S; infinite where projected out
    model: np.ndarray  # (P, S, N, N): between these orbitals

    def diagonalise(self, spin: int, remainder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels (P, N) and orbitals (P, N, N) of the model plus a remainder (P, N, N).

        The remainder and the orbitals are in the symmetrised atomic ones. Absent levels come last.
        """
        matrices = hermitian_part(self.model[:, spin] + adjoint(self.vectors) @ remainder @ self.vectors)
        is_absent = np.isinf(self.eigenvalues)
        # Just above all true levels, the absent ones cost no precision.
        ceiling = 1 + np.abs(matrices).sum(axis=2).max(axis=1, keepdims=True)
        levels, orbitals = np.linalg.eigh(matrices + (is_absent * ceiling)[:, None] * np.eye(is_absent.shape[1]))
        return np.where(is_absent[:, ::-1], ABSENT, levels), self.vectors @ orbitals

    def scaled(self, orbitals: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """f(S) times orbitals (P, N, n), where f has the `factors` (P, N) at the eigenvalues."""
        return self.vectors @ (factors[:, :, None] * (adjoint(self.vectors) @ orbitals))

    def coefficients(self, orbitals: np.ndarray) -> np.ndarray:
        """(P, N, n) in the plain atomic orbitals, from orbitals (P, N, n) in the symmetrised ones."""
        return self.scaled(orbitals, self.eigenvalues**-0.5)


class ZoneModel:
    """All ranks build this together, and each can then use it alone."""

    def __init__(self, solution: StoredSolution, system: System, backend: Backend) -> None:
        problem = solution.problem
        assert problem.lattice is not None
        self.problem, self.backend = problem, backend
        self.threshold = solution.settings.hamiltonian.overlap_threshold
        self.atom_of = system.atom_of.repeat(system.components)
        self.size = len(self.atom_of)

        # Between the points of the solver's mesh, the smallest eigenvalue may be a few times smaller still.
        smallest = max(self.threshold, problem.summary.smallest_overlap_eigenvalue / 3)
        shape = _mesh_holding(system, _reach(system, float(np.clip(TAIL * smallest, *TAIL_LIMITS))))
        fine = KMesh(backend.world.broadcast(shape), problem.mesh.group)
        momenta, representation = fine.points[fine.irreducible], Representation(system, system.cell, fine)
        model = band_model(system, problem, solution.green.density, solution.hartree, momenta, backend)
        overlap = backend.world.collect(lambda: one_body.overlap(system, momenta[backend.world.part(len(momenta))]))
        self._overlap = LatticeSeries(
            NearestImages(fine, problem.lattice, problem.positions, system.atom_of),
            lambda _: _unfolded(np.concatenate(overlap)[:, None], 0, representation, Spin.of(fine, None, 1, 1)),
            1,
            np.float64,
            backend,
        )
        spin = Spin.of(fine, problem.lattice, problem.spins, system.components)
        self._model = LatticeSeries(
            NearestImages(fine, problem.lattice, problem.positions, self.atom_of),
            lambda own: _unfolded(model, own, representation, spin),
            problem.spins,
            self._dtype(is_single=False),
            backend,
        )

        self._images = NearestImages(problem.mesh, problem.lattice, problem.positions, self.atom_of)
        self._unfoldings = {0.0: Unfolding(problem, 0.0, backend)}
        irreducible = problem.mesh.points[problem.mesh.irreducible]
        on_mesh = backend.gather(lambda momentum: self.in_symmetrised_orbitals(momentum[None])[0], irreducible)
        # (S, K, n, n): the model in the solver's orbitals.
        self.on_mesh = self._unfoldings[0.0].at_irreducible(np.stack(on_mesh, axis=1))

    def overlap(self, momenta: np.ndarray) -> np.ndarray:
        """The spin-free S (P, N, N) at fractional momenta (P, 3)."""
        return self._overlap(momenta)[:, 0]

    def frames(self, momenta: np.ndarray) -> Frames:
        values, vectors = np.linalg.eigh(self.overlap(momenta))
        is_kept, spin = values > self.threshold, self.problem.spin
        values = np.where(is_kept, values, np.inf).repeat(spin.components, axis=1)
        vectors = spin.spread(vectors * is_kept[:, None])
        coefficients = (vectors / np.sqrt(values)[:, None])[:, None]
        return Frames(vectors, values, adjoint(coefficients) @ self._model(momenta) @ coefficients)

    def in_symmetrised_orbitals(self, momenta: np.ndarray) -> np.ndarray:
        """The model as (P, S, N, N)."""
        frames = self.frames(momenta)
        return frames.vectors[:, None] @ frames.model @ adjoint(frames.vectors)[:, None]

    def series(self, matrices: np.ndarray, shift: float = 0.0) -> Callable[[np.ndarray], np.ndarray]:
        """The function from momenta (P, 3) to (P, S, L, N, N) between the symmetrised atomic orbitals.

        All ranks call this, with Hermitian matrices (L, S, K, n, n) of the solver. Single precision is kept. For the
        `shift`, see `Unfolding`.
        """
        count, spins = matrices.shape[:2]
        if shift not in self._unfoldings:
            self._unfoldings[shift] = Unfolding(self.problem, shift, self.backend)
        unfold = self._unfoldings[shift]
        series = LatticeSeries(
            self._images,
            lambda index: unfold(matrices[index % count], index // count),
            spins * count,
            self._dtype(is_single=matrices.real.dtype == np.float32),
            self.backend,
        )
        return lambda momenta: series(momenta).reshape(len(momenta), spins, count, self.size, self.size)

    def remainder(self, hamiltonian: np.ndarray, shift: float = 0.0) -> Callable[[np.ndarray], np.ndarray]:
        """The same to (P, S, N, N), for what a Hermitian Hamiltonian (S, K, n, n) has beyond the model."""
        series = self.series((hamiltonian - self.on_mesh)[None], shift)
        return lambda momenta: series(momenta)[:, :, 0]

    def _dtype(self, is_single: bool) -> type:
        if self.problem.spin.components == 1:
            return np.float32 if is_single else np.float64
        return np.complex64 if is_single else np.complex128


def _reach(system: System, tail: float) -> float:
    """The distance, in bohr, beyond which no two atomic orbitals overlap by more than `tail`."""
    atoms = [kind.atom for kind in dict.fromkeys(system.species)]
    distance = 2.0
    # No two unlike functions reach further than the wider one does with itself.
    for atom in atoms:
        while np.abs(gto.intor_cross("int1e_ovlp", atom, _moved(atom, distance))).max() > tail:
            distance += 1.0
    return distance


def _moved(atom: gto.Mole, distance: float) -> gto.Mole:
    moved = atom.copy()
    moved._env[moved._atm[0, gto.PTR_COORD] + 2] += distance
    return moved


def _mesh_holding(system: System, reach: float) -> tuple[int, ...]:
    """A coarse mesh with the crystal's symmetry, whose supercell has no lattice vector shorter than twice the reach."""
    assert system.crystal is not None
    lattice, period = system.crystal.lattice, 2 * reach
    while True:
        shape = kept_by(system.mesh.group, np.ceil(period / np.linalg.norm(lattice, axis=1)))
        if np.linalg.norm(minkowski_reduce(lattice * np.array(shape)[:, None])[0], axis=1).min() >= 2 * reach:
            return shape
        period *= 1.05


def _unfolded(matrices: np.ndarray, block: int, representation: Representation, spin: Spin) -> np.ndarray:
    """One spin's (Nk, N, N) on a whole mesh, from (K, S, N, N) between atomic orbitals at its irreducible points."""
    mesh = representation.mesh
    whole = spill.zeros((len(mesh), *matrices.shape[2:]), complex)
    for operation in np.unique(mesh.operation).tolist():
        points = np.flatnonzero(mesh.operation == operation)
        at_parents = matrices[mesh.parent[points], (block + int(mesh.group.exchanges[operation])) % spin.blocks]
        if spin.components == 1:
            whole[points] = representation.pushed_forward(operation, mesh.points[points], at_parents[:, None])[:, 0]
        else:
            channels = representation.pushed_forward(
                operation, mesh.points[points], to_channels(at_parents).swapaxes(0, 1)
            )
            whole[points] = from_channels(np.tensordot(spin.mixing[operation], channels, (1, 1)))
    return whole
