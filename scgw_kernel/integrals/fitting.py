"""The fitting functions u_Q, such that V[i, j, Q] = ⟨φ_i^{k+q}| u_Q^q |φ_j^k⟩.

In the Coulomb metric they are the potentials of orthonormal auxiliary functions; in the overlap metric they are
combinations of the auxiliary functions themselves. Probes follow them: plane waves that read out the head of ε⁻¹.
"""

from collections.abc import Callable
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
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.coulomb import Potentials, coulomb_metrics
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.runtime.backend import Backend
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

    def __init__(self, system: System, backend: Backend) -> None:
        self._system, mesh = system, system.mesh
        self._representation = Representation(system, system.auxiliary)
        momenta, hamiltonian = mesh.points[mesh.irreducible], system.settings.hamiltonian
        if system.crystal:
            metrics = coulomb_metrics(system.crystal, system.auxiliary, momenta, backend)
        else:
            metrics = system.auxiliary.intor("int2c2e")[None]
        # V = B A⁻¹ J^½ in the overlap metric, with A the overlap of the auxiliary functions.
        self._conversions = None if hamiltonian.metric == "coulomb" else self._inverse_overlaps(momenta) @ metrics

        def basis(q: int) -> OrthonormalBasis:
            return OrthonormalBasis.of(metrics[q], self._representation, mesh.irreducible[q], hamiltonian.aux_threshold)

        self._bases = list(backend.map(basis, range(len(momenta))))
        self._probes = [self._probes_at_parent(point) for point in mesh.irreducible]
        self.smallest_eigenvalue = min(own.smallest for own in self._bases)
        self.sizes = [len(own.eigenvalues) for own in self._bases]
        self.symmetric = self._symmetric_channel(metrics[0].real, hamiltonian.aux_threshold)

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
        coefficients = self._bases[q].coefficients
        converted = coefficients if self._conversions is None else self._conversions[q] @ coefficients
        return Channel(self._bases[q].point, converted, self._probes[q])

    def symmetriser(self, q: int) -> Symmetriser:
        def action(operation: int) -> np.ndarray:
            return scipy.linalg.block_diag(self._bases[q].action(operation), self._on_probes(q, operation))

        mesh, size = self._system.mesh, self.sizes[q] + len(self._probes[q].waves)
        return little_group_average(mesh, self._bases[q].point, action, size, mesh.is_real)

    def on_primitives(self, q: int, operation: int) -> csr_array:
        """D on the auxiliary functions themselves and the probes of an irreducible q, for its little group."""
        rotation = self._representation.matrix(operation, self._bases[q].point)
        return csr_array(block_diag([rotation, self._on_probes(q, operation)]))

    def to_image(self, point: int) -> csr_array:
        """The auxiliary functions and probes at a mesh point, times this, are the images of those at its parent."""
        mesh = self._system.mesh
        rotation = self._representation.matrix(mesh.operation[point], mesh.irreducible[mesh.parent[point]])
        return csr_array(block_diag([rotation, np.eye(len(self._probes[mesh.parent[point]].waves))]))

    def probes(self, point: int) -> Probes:
        """The image at any mesh point of those at its parent."""
        mesh = self._system.mesh
        parent = self._probes[mesh.parent[point]]
        waves, phases = self._move_waves(parent.waves, mesh.operation[point])
        return Probes(waves, phases[:, None] * conjugate_if(mesh.conjugated[point], parent.coefficients))

    def _move_waves(self, waves: np.ndarray, operation: int) -> tuple[np.ndarray, np.ndarray]:
        """An operation turns exp(ip·r) into a phase times exp(ip'·r)."""
        group = self._system.mesh.group
        images = waves @ group.on_momenta[operation].T
        return images, np.exp(-2j * np.pi * images @ group.translations[operation])

    def _symmetric_channel(self, metric: np.ndarray, threshold: float) -> Channel:
        """The real functions at q = 0 that every operation leaves unchanged. The Hartree term needs no others."""
        spatial = self._system.mesh.group.spatial
        first, *others = (self._representation.matrix(operation, 0).real for operation in spatial)
        values, vectors = np.linalg.eigh(sum(others, first).toarray() / len(spatial))
        invariant = vectors[:, values > 0.5]
        values, vectors = np.linalg.eigh(invariant.T @ metric @ invariant)
        kept = values > threshold
        coefficients = invariant @ vectors[:, kept] / np.sqrt(values[kept])
        return Channel(0, coefficients if self._conversions is None else self._conversions[0].real @ coefficients)


def shortest_image(crystal: Crystal, momentum: np.ndarray) -> np.ndarray:
    nearby = momentum - np.rint(momentum)
    images = nearby + lattice_points(crystal.reciprocal, 2 * float(np.linalg.norm(nearby @ crystal.reciprocal)) + 1e-9)
    return images[np.linalg.norm(images @ crystal.reciprocal, axis=1).round(9).argmin()]


def auxiliary_cell(system: System) -> periodic_gto.Cell:
    cell, auxiliary = system.cell, system.auxiliary
    return periodic_gto.Cell(a=cell.a, precision=1e-12).build(
        False, False, atom=auxiliary.atom, basis=auxiliary.basis, unit="bohr", verbose=0, spin=auxiliary.spin
    )


def primitive_values(system: System, points: list[int], soft_limit: float) -> Callable[[Patch], np.ndarray]:
    """What the fitting functions are made of, as (q, point, P), at these mesh points."""
    assert system.crystal is not None
    momenta = system.mesh.points[points]
    if system.settings.hamiltonian.metric == "coulomb":
        return Potentials(system.crystal, system.auxiliary, momenta, soft_limit)
    return BlochValues(auxiliary_cell(system), system.cartesian(momenta), soft_limit)


class FittingValues:
    """The fitting functions of some channels on a quadrature."""

    def __init__(self, system: System, channels: list[Channel], soft_limit: float) -> None:
        assert system.crystal is not None
        self._crystal, self._channels = system.crystal, channels
        self._primitive = primitive_values(system, [channel.point for channel in channels], soft_limit)

    def __call__(self, patch: Patch) -> list[np.ndarray]:
        """For each channel, weight × u_Q at the points: (point, Q + p)."""
        return [
            patch.weights[:, None]
            * np.hstack([primitive @ channel.coefficients, channel.probes.values(self._crystal, patch.points)])
            for channel, primitive in zip(self._channels, self._primitive(patch), strict=True)
        ]


def cost(s: Sizes) -> Cost:
    """Of the Coulomb metric and its eigenvectors."""
    flop = s.k * s.q * (50 * s.q**2 + (4e4 * s.q + 1e7 if s.grid else 0))
    return Cost(Stage(flop, memory=16 * s.k * s.q**2, temporaries=160 * s.q**2))
