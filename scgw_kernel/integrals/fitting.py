"""The fitting functions u_Q, such that V[i, j, Q] = ⟨φ_i^{k+q}| u_Q^q |φ_j^k⟩.

In the Coulomb metric they are the potentials of orthonormal auxiliary functions; in the overlap metric they are
combinations of the auxiliary functions themselves. The `Probes` follow them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pyscf.pbc import gto as periodic_gto
from scipy.sparse import block_diag, csr_array

from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.integrals.coulomb_metric import coulomb_metrics
from scgw_kernel.integrals.probes import NO_PROBES, Probes
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Journal
from scgw_kernel.system.bloch import OrthonormalBasis, Representation, little_group_average
from scgw_kernel.system.system import System

SMALLEST_AUXILIARY_OVERLAP = 1e-9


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
        self._probes = [Probes.at(system, point) for point in mesh.irreducible]
        self.smallest_eigenvalue = min(float(self._blocks("smallest", q)) for q in indices)
        self.sizes = [len(self._blocks("eigenvalues", q)) for q in indices]
        self.symmetric = Channel(0, self._blocks("symmetric"))

    def _decompose(self, own: list[int], backend: Backend) -> Iterator[Block]:
        system, mesh, hamiltonian = self._system, self._system.mesh, self._system.settings.hamiltonian
        momenta = mesh.points[mesh.irreducible[own]]
        if system.crystal:
            metrics = coulomb_metrics(
                system.crystal, system.coulomb, system.auxiliary, momenta, len(mesh.irreducible), backend
            )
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

    def _on_probes(self, q: int, operation: int) -> np.ndarray:
        return self._probes[q].action(self._system.mesh.group, operation)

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

    def probes(self, q: int) -> Probes:
        """At an irreducible q."""
        return self._probes[q]

    def _symmetric_functions(self, metric: np.ndarray, threshold: float) -> np.ndarray:
        """The real functions at q = 0 that every operation leaves unchanged. The Hartree term needs no others."""
        spatial = self._system.mesh.group.spatial
        first, *others = (self._representation.matrix(operation, 0).real for operation in spatial)
        values, vectors = np.linalg.eigh(sum(others, first).toarray() / len(spatial))
        invariant = vectors[:, values > 0.5]
        values, vectors = np.linalg.eigh(invariant.T @ metric @ invariant)
        kept = values > threshold
        return invariant @ vectors[:, kept] / np.sqrt(values[kept])


def auxiliary_cell(system: System) -> periodic_gto.Cell:
    cell, auxiliary = system.cell, system.auxiliary
    return periodic_gto.Cell(a=cell.a, precision=1e-12).build(
        False, False, atom=auxiliary.atom, basis=auxiliary.basis, unit="bohr", verbose=0, spin=auxiliary.spin
    )
