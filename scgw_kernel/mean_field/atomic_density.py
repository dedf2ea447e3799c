"""The first guess of the density."""

import contextlib
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from pyscf import scf

from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.system.free_atom import F_SERIES, free_atom, overlaps
from scgw_kernel.system.species import Species
from scgw_kernel.system.system import System

# PySCF's table of atomic orbitals ends with curium.
LAST_TABULATED = 96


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
        density = _spherical_density(system.species[atom], alone)
        blocks[:, first:last, first:last] = _polarise(
            density, alone.intor("int1e_ovlp"), cell.atom_charge(atom), moments[atom]
        )[: system.spins]
    overlap = orbitals.overlap[system.mesh.irreducible]
    return orbitals.project(system.spin.spread(overlap @ blocks[:, None] @ overlap))


def _spherical_density(kind: Species, alone: Any) -> np.ndarray:
    """(N, N), for both spins together. `alone` is a Mole of the one atom, with its potential.

    PySCF infers a potential's core from its count of electrons. That fails for an unusual count, and in the f series,
    where a count has two meanings.
    """
    number = atomic_numbers[kind.element]
    is_ambiguous = kind.charge < number and any(number in elements for elements, _ in F_SERIES)
    if number <= LAST_TABULATED and not is_ambiguous:
        with contextlib.suppress(AssertionError, RuntimeError, IndexError, ValueError):
            return np.array(scf.hf.init_guess_by_minao(alone))
    inverse = np.linalg.pinv(alone.intor("int1e_ovlp"), 1e-10, hermitian=True)
    density = np.zeros_like(inverse)
    for subshells in free_atom(kind.element, kind.pseudo, kind.ecp):
        for own, electrons in zip(overlaps(subshells, kind.atom).swapaxes(0, 1), subshells.electrons, strict=True):
            fitted = inverse @ own  # (N, 2l + 1)
            density += electrons * fitted @ fitted.T / np.vdot(fitted, own)
    return density


def _polarise(density: np.ndarray, overlap: np.ndarray, electrons: int, moment: float) -> np.ndarray:
    """The two spin densities of an atom, with the moment in its open shells, or in all shells if none is open."""
    density = density * (electrons / 2 / np.vdot(density, overlap))
    open_shells = density - density @ overlap @ density
    if 2 * np.vdot(open_shells, overlap) < 0.1:
        open_shells = density
    spin = open_shells * (moment / 2 / np.vdot(open_shells, overlap))
    return np.array([density + spin, density - spin])
