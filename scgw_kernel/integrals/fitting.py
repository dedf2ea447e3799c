"""The fitting functions u_Q, such that V[i, j, Q] = ⟨φ_i^{k+q}| u_Q^q |φ_j^k⟩.

In the Coulomb metric they are the potentials of orthonormal auxiliary functions; in the overlap metric they are
combinations of the auxiliary functions themselves. Probes follow them: plane waves that read out the head of ε⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pyscf.pbc import gto as periodic_gto

from scgw_kernel.arrays import conjugate_if
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.axes.symmetry import Symmetriser, real_gauge
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.coulomb import Potentials, coulomb_metrics
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.system.bloch import OrthonormalBasis, Representation, little_group_average
from scgw_kernel.system.system import System

SMALLEST_AUXILIARY_OVERLAP = 1e-9


@dataclass(frozen=True)
class Channel:
    """The fitting functions of one momentum q on the mesh."""

    point: int
    coefficients: np.ndarray  # (P, Q)
    waves: np.ndarray  # (p, 3) fractional: the shortest images of q that its little group relates; none at q = 0
    wave_coefficients: np.ndarray  # (p, p)

    @property
    def size(self) -> int:
        return self.coefficients.shape[1] + len(self.waves)


class Fitting:
    """The channels at the irreducible q, with what symmetry does to them."""

    def __init__(self, system: System) -> None:
        self._system, mesh = system, system.mesh
        self._representation = Representation(system, system.auxiliary)
        momenta = mesh.points[mesh.irreducible]
        self._coulomb = system.settings.hamiltonian.metric == "coulomb"
        if system.crystal:
            metrics = coulomb_metrics(system.crystal, system.auxiliary, momenta)
        else:
            metrics = system.auxiliary.intor("int2c2e")[None]
        threshold = system.settings.hamiltonian.aux_threshold
        self.channels: list[Channel] = []
        self.actions: list[Callable[[int], np.ndarray]] = []  # D of each little-group operation
        self.symmetrisers: list[Symmetriser] = []
        bases = [
            OrthonormalBasis.of(j, self._representation, q, threshold)
            for j, q in zip(metrics, mesh.irreducible, strict=True)
        ]
        self.smallest_eigenvalue = min(basis.smallest for basis in bases)
        # V = B A⁻¹ J^½ in the overlap metric, with A the overlap of the auxiliary functions.
        conversions = [None] * len(bases) if self._coulomb else self._inverse_overlaps(momenta) @ metrics
        for basis, conversion in zip(bases, conversions, strict=True):
            self._add_channel(basis, basis.coefficients if conversion is None else conversion @ basis.coefficients)
        self.symmetric = self._symmetric_channel(metrics[0].real, threshold, conversions[0])

    def _inverse_overlaps(self, momenta: np.ndarray) -> np.ndarray:
        system = self._system
        if system.crystal:
            overlaps = auxiliary_cell(system).pbc_intor("int1e_ovlp", hermi=1, kpts=system.cartesian(momenta))
        else:
            overlaps = [system.auxiliary.intor("int1e_ovlp")]
        return np.array([scipy.linalg.pinvh(overlap, atol=SMALLEST_AUXILIARY_OVERLAP) for overlap in overlaps])

    def _add_channel(self, basis: OrthonormalBasis, coefficients: np.ndarray) -> None:
        mesh, crystal = self._system.mesh, self._system.crystal
        waves = np.zeros((0, 3))
        if crystal and basis.point:
            images = mesh.group.on_momenta[mesh.little_group(basis.point)] @ shortest_image(
                crystal, mesh.points[basis.point]
            )
            waves = np.unique(np.rint(images * mesh.shape).astype(int), axis=0) / np.array(mesh.shape)

        def on_waves(operation: int) -> np.ndarray:
            images, phases = self._move_waves(waves, operation)
            return np.isclose(waves[:, None], images).all(axis=2) * phases

        gauge = np.eye(len(waves)) if mesh.conjugation is None else real_gauge(on_waves(mesh.conjugation))

        def action(operation: int) -> np.ndarray:
            moved = on_waves(operation) @ conjugate_if(mesh.group.antiunitary[operation], gauge)
            return scipy.linalg.block_diag(basis.action(operation), gauge.conj().T @ moved)

        self.channels.append(Channel(basis.point, coefficients, waves, gauge))
        self.actions.append(action)
        self.symmetrisers.append(little_group_average(mesh, basis.point, action, mesh.is_real))

    def _move_waves(self, waves: np.ndarray, operation: int) -> tuple[np.ndarray, np.ndarray]:
        """An operation turns exp(ip·r) into a phase times exp(ip'·r)."""
        group = self._system.mesh.group
        images = waves @ group.on_momenta[operation].T
        return images, np.exp(-2j * np.pi * images @ group.translations[operation])

    def _symmetric_channel(self, metric: np.ndarray, threshold: float, conversion: np.ndarray | None) -> Channel:
        """The real functions at q = 0 that every operation leaves unchanged. The Hartree term needs no others."""
        spatial = self._system.mesh.group.spatial
        projector = sum(self._representation.matrix(operation, 0).real for operation in spatial) / len(spatial)
        values, vectors = np.linalg.eigh(projector)
        invariant = vectors[:, values > 0.5]
        values, vectors = np.linalg.eigh(invariant.T @ metric @ invariant)
        kept = values > threshold
        coefficients = invariant @ vectors[:, kept] / np.sqrt(values[kept])
        return constant_channel(coefficients if conversion is None else conversion.real @ coefficients)

    def at(self, point: int) -> Channel:
        """The image at any mesh point of the channel at its parent."""
        mesh = self._system.mesh
        parent = self.channels[mesh.parent[point]]
        waves, phases = self._move_waves(parent.waves, mesh.operation[point])
        wave_coefficients = phases[:, None] * conjugate_if(mesh.conjugated[point], parent.wave_coefficients)
        return Channel(point, self._representation.image(parent.coefficients, point), waves, wave_coefficients)


def constant_channel(coefficients: np.ndarray) -> Channel:
    return Channel(0, coefficients, np.zeros((0, 3)), np.zeros((0, 0)))


def shortest_image(crystal: Crystal, momentum: np.ndarray) -> np.ndarray:
    nearby = momentum - np.rint(momentum)
    images = nearby + lattice_points(crystal.reciprocal, 2 * float(np.linalg.norm(nearby @ crystal.reciprocal)) + 1e-9)
    return images[np.linalg.norm(images @ crystal.reciprocal, axis=1).round(9).argmin()]


def auxiliary_cell(system: System) -> periodic_gto.Cell:
    cell, auxiliary = system.cell, system.auxiliary
    return periodic_gto.Cell(a=cell.a, precision=1e-12).build(
        False, False, atom=auxiliary.atom, basis=auxiliary.basis, unit="bohr", verbose=0, spin=auxiliary.spin
    )


class FittingValues:
    """The fitting functions of some channels on a quadrature."""

    def __init__(self, system: System, channels: list[Channel], soft_limit: float) -> None:
        assert system.crystal is not None
        self._crystal, self._channels = system.crystal, channels
        momenta = system.mesh.points[[channel.point for channel in channels]]
        self._primitive: Callable[[Patch], np.ndarray]
        if system.settings.hamiltonian.metric == "coulomb":
            self._primitive = Potentials(system.crystal, system.auxiliary, momenta, soft_limit)
        else:
            self._primitive = BlochValues(auxiliary_cell(system), system.cartesian(momenta), soft_limit)

    def __call__(self, patch: Patch) -> list[np.ndarray]:
        """For each channel, weight × u_Q at the points: (point, Q + p). A probe is √(4π/Ω) exp(iq·r)/|q|."""
        values = []
        for channel, primitive in zip(self._channels, self._primitive(patch), strict=True):
            waves = channel.waves @ self._crystal.reciprocal
            probes = np.exp(1j * patch.points @ waves.T) * np.sqrt(
                4 * np.pi / self._crystal.volume / (waves**2).sum(axis=1)
            )
            values.append(
                patch.weights[:, None]
                * np.hstack([primitive @ channel.coefficients, probes @ channel.wave_coefficients])
            )
        return values
