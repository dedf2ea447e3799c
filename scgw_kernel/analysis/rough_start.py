"""A first Σ from a solution of the same crystal on another mesh, or in another basis."""

import numpy as np
from pyscf import gto
from pyscf.pbc import gto as periodic_gto

from scgw_kernel.analysis.interpolation import WignerSeitz
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.integrals import one_body
from scgw_kernel.problem import Problem, SelfEnergy, Start
from scgw_kernel.runtime.divided import Divided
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
        interpolate = WignerSeitz(old.mesh, old.lattice, old.positions, old_system.atom_of, momenta)
    from_old = _power(old.overlap, 0.5, threshold) @ old.coefficients
    to_new = _power(one_body.overlap(old_system, momenta), -0.5, threshold) @ cross @ problem.coefficients[points]

    def convert(matrices: np.ndarray) -> np.ndarray:
        """(S, K, n, n)."""
        whole = np.stack([old.spin.image(matrices[:, parent], k) for k, parent in enumerate(old.mesh.parent)], axis=1)
        atomic = [interpolate(own) if interpolate else own for own in from_old @ whole @ adjoint(from_old)]
        return hermitian_part(problem.spin.adopted(adjoint(to_new) @ np.array(atomic) @ to_new))

    sigma = earlier.progress.sigma
    parts = sigma.static - earlier.start.potential, *np.moveaxis(sigma.dynamic.local, 2, 0)
    converted = np.stack([convert(part) for part in parts], axis=2)
    converted = np.stack([average(converted[:, k]) for k, average in enumerate(symmetrisers)], axis=1)
    return SelfEnergy(start.potential + converted[:, :, 0], Divided.of(np.ascontiguousarray(converted[:, :, 1:])))
