"""Bloch sums of atomic functions under symmetry, and orthonormal bases made from them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from scgw_kernel.arrays import adjoint, conjugate_if, hermitian_part, real_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap, Symmetriser, real_gauge, without_phase
from scgw_kernel.runtime.journal import Block, Blocks
from scgw_kernel.system.gaussians import radials, wigner_matrix
from scgw_kernel.system.system import System

# Up to this many functions, the calls of a sparse product cost more than a dense one.
LARGEST_DENSE = 64


class Representation:
    """How the group acts on the Bloch sums Σ_L exp(ik·L) f(r − L) of the functions of `mol`."""

    def __init__(self, system: System, mol: Any, mesh: KMesh | None = None) -> None:
        """`mesh` is another one than the system's, with the same group."""
        self.mesh = system.mesh if mesh is None else mesh
        self._crystal, self._radials, self.size = system.crystal, radials(mol), mol.nao
        self._first = mol.aoslice_by_atom()[:, 2]
        self._atom_of = np.repeat([r.atom for r in self._radials], [2 * r.l + 1 for r in self._radials])
        self._sites = SiteMap.of(self.mesh.group, system.crystal.sites) if system.crystal else None
        self._rotation = functools.lru_cache(maxsize=64)(self._rotation_without_phases)
        is_small = self.size <= LARGEST_DENSE
        self._quick_rotation = functools.cache(lambda g: self._rotation(g).toarray()) if is_small else self._rotation

    def matrix(self, operation: int, point: int) -> csr_array:
        """D such that coefficients c at the mesh point become D c at its image, or D c* with time reversal."""
        if self._sites is None:
            return csr_array(np.eye(self.size))
        phases = self._sites.phases(operation, self.mesh.points[self.mesh.images[operation, point]])
        rotation = self._rotation(operation % len(self.mesh.group.spatial))
        entries = rotation.data * phases[self._atom_of[rotation.indices]]
        return csr_array((entries, rotation.indices, rotation.indptr), shape=rotation.shape)

    def pulled_back(self, operation: int, image: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """D† M D for a spatial operation, with M (C, N, N) at the image of any fractional momentum."""
        assert self._sites is not None
        phases = self._sites.phases(operation, image)[self._atom_of]
        return phases.conj()[:, None] * _rotated(self._quick_rotation(operation).T, matrices) * phases

    def pushed_forward(self, operation: int, images: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """D M D†, or D M* D† with time reversal, for matrices (P, C, N, N) whose momenta go to the `images` (P, 3)."""
        assert self._sites is not None
        group = self.mesh.group
        phases = np.array([self._sites.phases(operation, image) for image in images])[:, None, self._atom_of]
        phased = phases[..., None] * conjugate_if(group.antiunitary[operation], matrices) * phases.conj()[..., None, :]
        return _rotated(self._quick_rotation(operation % len(group.spatial)), phased)

    def image(self, coefficients: np.ndarray, point: int) -> np.ndarray:
        """The functions at any mesh point, given those at its parent."""
        mesh = self.mesh
        matrix = self.matrix(mesh.operation[point], mesh.irreducible[mesh.parent[point]])
        return matrix @ conjugate_if(mesh.conjugated[point], coefficients)

    def _rotation_without_phases(self, operation: int) -> csr_array:
        assert self._crystal is not None and self._sites is not None
        rotation = self._crystal.cartesian_rotation(operation)
        wigner = {l: wigner_matrix(l, rotation) for l in {radial.l for radial in self._radials}}
        offsets = self._first[self._sites.targets[operation]] - self._first
        matrix = np.zeros((self.size, self.size))
        for radial in self._radials:
            row = radial.start + offsets[radial.atom]
            matrix[row : row + 2 * radial.l + 1, radial.functions] = wigner[radial.l]
        return csr_array(matrix)


def _rotated(rotation: np.ndarray | csr_array, matrices: np.ndarray) -> np.ndarray:
    """R M Rᵀ for a real R and matrices (..., N, N)."""
    if isinstance(rotation, np.ndarray):
        return rotation @ matrices @ rotation.T
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    return np.array([(rotation @ (rotation @ matrix).T).T for matrix in flat]).reshape(matrices.shape)


def little_group_average(
    mesh: KMesh, point: int, action: Callable[[int], np.ndarray], size: int, real: bool, with_spin: bool = False
) -> Symmetriser:
    """The symmetriser at a mesh point, where action(operation) gives D. With `real`, in a gauge where matrices are
    real. `with_spin` is for stacks whose first axis is that of spin.
    """
    chain = mesh.coset_chain(point, real)
    operations = [operation for level in chain for operation in level]
    matrices = [without_phase(action(g)) if real else action(g) for g in operations]
    return Symmetriser.of(
        np.array(matrices).reshape(len(operations), size, size),
        mesh.group.antiunitary[operations],
        np.repeat(np.arange(len(chain)), [len(level) for level in chain]),
        mesh.group.exchanges[operations] & with_spin,
    )


@dataclass(frozen=True)
class OrthonormalBasis:
    """The eigenvectors of a metric at one mesh point, without the nearly dependent ones."""

    vectors: np.ndarray  # (N, n), unitary columns
    eigenvalues: np.ndarray  # (n,)
    smallest: float  # of all N eigenvalues
    point: int
    representation: Representation

    @classmethod
    def of(cls, metric: np.ndarray, representation: Representation, point: int, threshold: float) -> "OrthonormalBasis":
        mesh = representation.mesh
        # An exactly symmetric metric makes the kept space closed under the little group.
        for level in mesh.coset_chain(point, real=False):
            moves = ((representation.matrix(g, point), mesh.group.antiunitary[g]) for g in level)
            images = (move @ conjugate_if(anti, metric) @ move.conj().T for move, anti in moves)
            metric = sum(images, metric) / (1 + len(level))
        metric, gauge = hermitian_part(metric), csr_array(np.eye(len(metric)))
        if mesh.conjugation is not None and np.iscomplexobj(metric):
            gauge = real_gauge(representation.matrix(mesh.conjugation, point).toarray())
        values, vectors = np.linalg.eigh(real_if(mesh.is_real, gauge.conj().T @ metric @ gauge))
        kept = values > threshold
        return cls(gauge @ vectors[:, kept], values[kept], float(values[0]), point, representation)

    def as_block(self) -> Block:
        return {"vectors": self.vectors, "eigenvalues": self.eigenvalues, "smallest": self.smallest}

    @classmethod
    def read(cls, blocks: Blocks, index: int, representation: Representation) -> "OrthonormalBasis":
        """At an irreducible point."""
        vectors, values, smallest = (blocks(name, index) for name in ("vectors", "eigenvalues", "smallest"))
        return cls(vectors, values, float(smallest), representation.mesh.irreducible[index], representation)

    @property
    def coefficients(self) -> np.ndarray:
        """C with C† metric C = 1."""
        return self.vectors / np.sqrt(self.eigenvalues)

    def action(self, operation: int) -> np.ndarray:
        """D of a little-group operation in this basis. It commutes with the metric, so the scaling drops out."""
        moved = conjugate_if(self.representation.mesh.group.antiunitary[operation], self.vectors)
        return adjoint(self.vectors) @ (self.representation.matrix(operation, self.point) @ moved)
