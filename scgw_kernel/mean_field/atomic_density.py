"""The first guess of the density."""

import numpy as np
from pyscf import scf

from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.system.system import System


def atomic_density(system: System, orbitals: Orbitals) -> np.ndarray:
    """(S, K, n, n): a sum of spherical atoms, polarised by the starting moments."""
    cell = system.cell
    molecule = cell.to_mol() if system.crystal else cell
    blocks = np.zeros((system.spins, cell.nao, cell.nao))
    moments = system.settings.hamiltonian.moments or (0.0,) * cell.natm
    for atom, (*_, first, last) in enumerate(cell.aoslice_by_atom()):
        if system.species[atom].is_ghost:
            continue
        alone = molecule.copy()
        name = molecule.atom[atom][0]
        alone.pseudo = {name: molecule.pseudo[name]} if name in (molecule.pseudo or {}) else None
        alone.ecp = {name: molecule.ecp[name]} if name in (molecule.ecp or {}) else {}
        alone.build(False, False, atom=[molecule.atom[atom]], spin=None)
        density = np.array(scf.hf.init_guess_by_minao(alone))
        blocks[:, first:last, first:last] = _polarise(
            density, alone.intor("int1e_ovlp"), cell.atom_charge(atom), moments[atom]
        )[: system.spins]
    overlap = orbitals.overlap[system.mesh.irreducible]
    return orbitals.project(system.spin.spread(overlap @ blocks[:, None] @ overlap))


def _polarise(density: np.ndarray, overlap: np.ndarray, electrons: int, moment: float) -> np.ndarray:
    """The two spin densities of an atom, with the moment in its open shells, or in all shells if none is open."""
    density = density * (electrons / 2 / np.vdot(density, overlap))
    open_shells = density - density @ overlap @ density
    if 2 * np.vdot(open_shells, overlap) < 0.1:
        open_shells = density
    spin = open_shells * (moment / 2 / np.vdot(open_shells, overlap))
    return np.array([density + spin, density - spin])
