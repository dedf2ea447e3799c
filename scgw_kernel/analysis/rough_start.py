"""A first Σ from a solution of the same crystal on another mesh, or in another basis."""

import numpy as np
from pyscf import gto
from pyscf.pbc import gto as periodic_gto

from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.arrays import adjoint, hermitian_part, real_if
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.integrals import one_body
from scgw_kernel.problem import Problem, SelfEnergy, Start
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.system import System


def _power(matrices: np.ndarray, exponent: float, threshold: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * ((values > threshold) * values.clip(threshold) ** exponent)[:, None] @ adjoint(vectors)


def carried_over(
    earlier: StoredSolution, system: System, problem: Problem, symmetrisers: list[Symmetriser], start: Start
) -> SelfEnergy:
    """The new start's potential, plus what the earlier Σ added to its own start, on the earlier time grid.

    That difference is interpolated between the earlier symmetrised atomic orbitals, and projected on the new orbitals.
    """
    old, old_system, points = earlier.problem, System.build(earlier.settings), problem.mesh.irreducible
    momenta, threshold = problem.mesh.points[points], earlier.settings.hamiltonian.overlap_threshold
    if old.lattice is None:
        cross, interpolate = gto.intor_cross("int1e_ovlp", old_system.cell, system.cell)[None], None
    else:
        kpts = system.cartesian(momenta)
        cross = np.array(periodic_gto.intor_cross("int1e_ovlp", old_system.cell, system.cell, kpts=kpts), complex)
        atom_of = np.array([label[0] for label in old_system.cell.ao_labels(fmt=False)])
        interpolate = WignerSeitz(old.mesh, old.lattice, old.positions, atom_of, momenta)
    from_old = _power(old.overlap, 0.5, threshold) @ old.coefficients
    to_new = _power(one_body.overlap(old_system, momenta), -0.5, threshold) @ cross @ problem.coefficients[points]

    def convert(matrices: np.ndarray) -> np.ndarray:
        whole = np.where(
            old.mesh.conjugated[:, None, None], matrices[old.mesh.parent].conj(), matrices[old.mesh.parent]
        )
        atomic = from_old @ whole @ adjoint(from_old)
        moved = hermitian_part(adjoint(to_new) @ (interpolate(atomic) if interpolate else atomic) @ to_new)
        return real_if(problem.mesh.is_real, moved)

    sigma = earlier.progress.sigma
    stacked = np.concatenate([(sigma.static - earlier.start.potential)[:, :, None], sigma.dynamic], axis=2)
    converted = np.array([[convert(matrices) for matrices in spin.swapaxes(0, 1)] for spin in stacked])
    converted = np.stack([average(converted[:, :, k]) for k, average in enumerate(symmetrisers)], axis=1)
    return SelfEnergy(start.potential + converted[:, :, 0], np.ascontiguousarray(converted[:, :, 1:]))
