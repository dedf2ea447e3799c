"""The fitting functions u_Q, such that V[i, j, Q] = ⟨φ_i^{k+q}| u_Q^q |φ_j^k⟩.

In the Coulomb metric they are the potentials of orthonormal auxiliary functions; in the overlap metric they are
combinations of the auxiliary functions themselves. Probes follow them: plane waves that read out the head of ε⁻¹.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pyscf.pbc import gto as periodic_gto
from scipy.sparse import block_diag, csr_array

from scgw_kernel.arrays import conjugate_if
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.axes.symmetry import Symmetriser, real_gauge
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.integrals.coulomb import coulomb_metrics
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Journal
from scgw_kernel.system.bloch import OrthonormalBasis, Representation, little_group_average
from scgw_kernel.system.system import System

SMALLEST_AUXILIARY_OVERLAP = 1e-9


@dataclass(frozen=True)
class Probes:
    waves: np.ndarray  # (p, 3) fractional: the shortest images of q that its little group relates
    coefficients: np.ndarray  # (p, p)

    def values(self, crystal: Crystal, points: np.ndarray) -> np.ndarray:
        """(point, p), made of √(4π/Ω) exp(iq·r)/|q|, or of √(4π/Ω) at q = 0."""
        waves = self.waves @ crystal.reciprocal
        squares = np.where(waves.any(axis=1), (waves**2).sum(axis=1), 1)
        return np.exp(1j * points @ waves.T) * np.sqrt(4 * np.pi / crystal.volume / squares) @ self.coefficients


NO_PROBES = Probes(np.zeros((0, 3)), np.zeros((0, 0)))


@dataclass(frozen=True)
class Channel:
    """The fitting functions of one momentum q on the mesh."""

    point: int
    coefficients: np.ndarray  # (P, Q)
    probes: Probes = NO_PROBES

    @property
    def size(self) -> int:
        return self.coefficients.shape[1] + len(self.probes.waves)


class Fitting:
    """The channels at the irreducible q, with what symmetry does to them."""

    def __init__(self, system: System, backend: Backend, journal: Journal) -> None:
        self._system, mesh = system, system.mesh
        self._representation, indices = Representation(system, system.auxiliary), range(len(mesh.irreducible))
        self._blocks = journal.each("fitting", len(indices), lambda own: self._decompose(own, backend))
        self._probes = [self._probes_at_parent(point) for point in mesh.irreducible]
        self.smallest_eigenvalue = min(float(self._blocks("smallest", q)) for q in indices)
        self.sizes = [len(self._blocks("eigenvalues", q)) for q in indices]
        self.symmetric = Channel(0, self._blocks("symmetric"))

    def _decompose(self, own: list[int], backend: Backend) -> Iterator[Block]:
        system, mesh, hamiltonian = self._system, self._system.mesh, self._system.settings.hamiltonian
        momenta = mesh.points[mesh.irreducible[own]]
        if system.crystal:
            metrics = coulomb_metrics(system.crystal, system.auxiliary, momenta, len(mesh.irreducible), backend)
        else:
            metrics = np.array([system.auxiliary.intor("int2c2e") for _ in own])
        inverses = self._inverse_overlaps(momenta) if own and hamiltonian.metric == "overlap" else None

        def decompose(place: int) -> Block:
            metric, point = metrics[place], mesh.irreducible[own[place]]
            basis = OrthonormalBasis.of(metric, self._representation, point, hamiltonian.aux_threshold)
            # V = B A⁻¹ J^½ in the overlap metric, with A the overlap of the auxiliary functions.
            conversion = None if inverses is None else inverses[place] @ metric
            block = dict(basis.as_block())
            if conversion is not None:
                block["converted"] = conversion @ basis.coefficients
            if point == 0:
                symmetric = self._symmetric_functions(metric.real, hamiltonian.aux_threshold)
                block["symmetric"] = symmetric if conversion is None else conversion.real @ symmetric
            return block

        return backend.map(decompose, range(len(own)))

    def _basis(self, q: int) -> OrthonormalBasis:
        return OrthonormalBasis.read(self._blocks, q, self._representation)

    def _inverse_overlaps(self, momenta: np.ndarray) -> np.ndarray:
        system = self._system
        if system.crystal:
            overlaps = auxiliary_cell(system).pbc_intor("int1e_ovlp", hermi=1, kpts=system.cartesian(momenta))
        else:
            overlaps = [system.auxiliary.intor("int1e_ovlp")]
        return np.array([scipy.linalg.pinvh(overlap, atol=SMALLEST_AUXILIARY_OVERLAP) for overlap in overlaps])

    def _probes_at_parent(self, point: int) -> Probes:
        mesh, crystal = self._system.mesh, self._system.crystal
        if crystal is None or len(mesh) == 1:
            return NO_PROBES
        images = mesh.group.on_momenta[mesh.little_group(point)] @ shortest_image(crystal, mesh.points[point])
        waves = np.unique(np.rint(images * mesh.shape).astype(int), axis=0) / np.array(mesh.shape)
        if mesh.conjugation is None:
            return Probes(waves, np.eye(len(waves)))
        return Probes(waves, real_gauge(self._on_waves(waves, mesh.conjugation)).toarray())

    def _on_waves(self, waves: np.ndarray, operation: int) -> np.ndarray:
        images, phases = self._move_waves(waves, operation)
        return np.isclose(waves[:, None], images).all(axis=2) * phases

    def _on_probes(self, q: int, operation: int) -> np.ndarray:
        probes, is_antiunitary = self._probes[q], self._system.mesh.group.antiunitary[operation]
        moved = self._on_waves(probes.waves, operation) @ conjugate_if(is_antiunitary, probes.coefficients)
        return probes.coefficients.conj().T @ moved

    def channel(self, q: int) -> Channel:
        """At an irreducible q."""
        is_coulomb = self._system.settings.hamiltonian.metric == "coulomb"
        coefficients = self._basis(q).coefficients if is_coulomb else self._blocks("converted", q)
        return Channel(self._system.mesh.irreducible[q], coefficients, self._probes[q])

    def symmetriser(self, q: int) -> Symmetriser:
        mesh, basis, size = self._system.mesh, self._basis(q), self.sizes[q] + len(self._probes[q].waves)

        def action(operation: int) -> np.ndarray:
            return scipy.linalg.block_diag(basis.action(operation), self._on_probes(q, operation))

        return little_group_average(mesh, basis.point, action, size, mesh.is_real)

    def on_primitives(self, q: int, operation: int) -> csr_array:
        """D on the auxiliary functions themselves and the probes of an irreducible q, for its little group."""
        rotation = self._representation.matrix(operation, self._system.mesh.irreducible[q])
        return csr_array(block_diag([rotation, self._on_probes(q, operation)]))

    def to_image(self, point: int) -> csr_array:
        """The auxiliary functions at a mesh point, times this, are the images of those at its parent."""
        mesh = self._system.mesh
        return self._representation.matrix(mesh.operation[point], mesh.irreducible[mesh.parent[point]])

    def probes(self, q: int) -> Probes:
        """At an irreducible q."""
        return self._probes[q]

    def _move_waves(self, waves: np.ndarray, operation: int) -> tuple[np.ndarray, np.ndarray]:
        """An operation turns exp(ip·r) into a phase times exp(ip'·r)."""
        group = self._system.mesh.group
        images = waves @ group.on_momenta[operation].T
        return images, np.exp(-2j * np.pi * images @ group.translations[operation])

    def _symmetric_functions(self, metric: np.ndarray, threshold: float) -> np.ndarray:
        """The real functions at q = 0 that every operation leaves unchanged. The Hartree term needs no others."""
        spatial = self._system.mesh.group.spatial
        first, *others = (self._representation.matrix(operation, 0).real for operation in spatial)
        values, vectors = np.linalg.eigh(sum(others, first).toarray() / len(spatial))
        invariant = vectors[:, values > 0.5]
        values, vectors = np.linalg.eigh(invariant.T @ metric @ invariant)
        kept = values > threshold
        return invariant @ vectors[:, kept] / np.sqrt(values[kept])


def shortest_image(crystal: Crystal, momentum: np.ndarray) -> np.ndarray:
    nearby = momentum - np.rint(momentum)
    images = nearby + lattice_points(crystal.reciprocal, 2 * float(np.linalg.norm(nearby @ crystal.reciprocal)) + 1e-9)
    return images[np.linalg.norm(images @ crystal.reciprocal, axis=1).round(9).argmin()]


def auxiliary_cell(system: System) -> periodic_gto.Cell:
    cell, auxiliary = system.cell, system.auxiliary
    return periodic_gto.Cell(a=cell.a, precision=1e-12).build(
        False, False, atom=auxiliary.atom, basis=auxiliary.basis, unit="bohr", verbose=0, spin=auxiliary.spin
    )


def cost(s: Sizes) -> Cost:
    """Of the Coulomb metric and its eigenvectors."""
    flop = s.k * s.q * (50 * s.q**2 + (4e4 * s.q + 1e7 if s.grid else 0))
    return Cost(Stage(flop, temporaries=160 * s.q**2))
