"""The periodic Coulomb metric of the auxiliary functions, by Ewald's split.

A Gaussian steeper than η is replaced by one of exponent η with the same multipole. The replacement is summed in plane
waves, without G = 0; the difference has a short-ranged potential, and is summed in real space.
"""

from typing import Any

import numpy as np
from pyscf import gto, lib

from scgw_kernel.arrays import adjoint, batches
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.coulomb.bulk import Coulomb
from scgw_kernel.integrals.capped_functions import CappedFunctions, fourier
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.progress import progress
from scgw_kernel.system.gaussians import Radial, radials, with_primitives

# The metric is inverted down to eigenvalues of 1e-10, so it needs every digit.
METRIC_DECAY = 40.0
WAVES_AT_ONCE = 400


def steep_moments(shells: list[Radial], limit: float) -> tuple[np.ndarray, np.ndarray]:
    """For the primitives above `limit` in each function: Σ charge, and Σ charge × (1/limit − 1/α)."""
    charges, spreads = np.zeros((2, shells[-1].functions.stop))
    for shell in shells:
        if shell.l == 0:
            each = (
                shell.coefficients * (np.pi / shell.exponents) ** 1.5 / np.sqrt(4 * np.pi) * (shell.exponents > limit)
            )
            charges[shell.start], spreads[shell.start] = each.sum(), each @ (1 / limit - 1 / shell.exponents)
    return charges, spreads


def coulomb_metrics(
    crystal: Crystal, coulomb: Coulomb, auxiliary: Any, momenta: np.ndarray, count: int, backend: Backend
) -> np.ndarray:
    """J[q, P, Q] = (χ^q_P | χ^q_Q) for this rank's fractional momenta (K, 3), out of `count` in all.

    All ranks call this together, and share the sum in real space.
    """
    # Plane waves are paid for at every momentum, the real-space sum only once.
    limit = max(12.0, 36 / count ** (1 / 3)) / crystal.volume ** (2 / 3)
    shells, centres = radials(auxiliary), auxiliary.atom_coords()
    steep = with_primitives(auxiliary, lambda _, a: (a, a > limit))
    capped = with_primitives(auxiliary, lambda l, a: (np.minimum(a, limit), (a > limit) * (limit / a) ** (l + 1.5)))
    metrics = spill.zeros((len(momenta), auxiliary.nao, auxiliary.nao), complex)
    reach = np.sqrt(2 * METRIC_DECAY / limit)
    separations = centres[:, None] - centres
    ranges = auxiliary.aoslice_by_atom()
    cells = lattice_points(crystal.lattice, reach + np.linalg.norm(separations, axis=2).max())
    cells = cells[[tuple(cell) >= (0, 0, 0) for cell in cells]]
    phases = np.exp(2j * np.pi * momenta @ cells.T) * np.where(cells.any(axis=1), 1, 0.5)

    def add_short_range(atoms: tuple[int, ...]) -> None:
        near = np.linalg.norm(separations[atoms] - cells @ crystal.lattice, axis=1) <= reach
        if near.any():
            span, rows, columns = ranges[list(atoms), :2].ravel().tolist(), *(slice(*ranges[a, 2:]) for a in atoms)
            blocks = backend.gather(
                lambda shift: _displaced_integrals(steep, shift, span) - _displaced_integrals(capped, shift, span),
                list(cells[near] @ crystal.lattice),
            )
            metrics[:, rows, columns] += np.tensordot(phases[:, near], blocks, 1)

    charges, spreads = steep_moments(shells, limit)
    parts = CappedFunctions(auxiliary, limit)
    diffuse_count = len(parts.with_diffuse)

    def add_long_range(q: int) -> None:
        metric, nearest = metrics[q], (momenta[q] - np.rint(momenta[q])) @ crystal.reciprocal
        metric += adjoint(metric).copy()
        cutoff = np.sqrt(4 * METRIC_DECAY * limit)
        waves = nearest + lattice_points(crystal.reciprocal, cutoff + np.linalg.norm(nearest)) @ crystal.reciprocal
        waves = waves[np.linalg.norm(waves, axis=1) <= cutoff]
        # Two steep parts meet as their capped forms do, and a diffuse part meets everything as it is.
        of_units, mixed = 0, 0
        for part in batches(len(waves), WAVES_AT_ONCE):
            root = np.sqrt(coulomb.kernel(waves[part]))[:, None]
            diffuse, units = np.hsplit(root * parts.fourier(waves[part]), [diffuse_count])
            of_units += adjoint(units) @ units
            if diffuse_count:
                partners = root * fourier(parts.steep, centres, waves[part])
                partners[:, parts.with_diffuse] += diffuse / 2
                mixed += adjoint(diffuse) @ partners
        metric += np.asarray(of_units)[np.ix_(parts.unit_of, parts.unit_of)] * np.outer(parts.moments, parts.moments)
        if diffuse_count:
            metric[parts.with_diffuse] += mixed
            metric[:, parts.with_diffuse] += adjoint(mixed)
        if not nearest.any():
            metric -= coulomb.strength / 4 * (np.outer(charges, spreads) + np.outer(spreads, charges))

    for atoms in progress(np.ndindex(auxiliary.natm, auxiliary.natm), auxiliary.natm**2, "Coulomb metric"):
        add_short_range(atoms)
    backend.run(add_long_range, range(len(momenta)), "Coulomb metric")
    return metrics


def _displaced_integrals(mol: Any, shift: np.ndarray, shells: list[int]) -> np.ndarray:
    """Between two ranges of shells, the second of them moved by `shift`."""
    displaced = mol.view(type(mol))
    displaced._env = mol._env.copy()
    displaced._env[mol._atm[:, gto.PTR_COORD, None] + np.arange(3)] += shift
    atoms, basis, numbers = gto.conc_env(mol._atm, mol._bas, mol._env, displaced._atm, displaced._bas, displaced._env)
    span = (*shells[:2], *(mol.nbas + shell for shell in shells[2:]))
    with lib.with_omp_threads(1):  # the caller runs one shift on each thread
        return gto.moleintor.getints("int2c2e_sph", atoms, basis, numbers, span, cintopt=lib.c_null_ptr())
