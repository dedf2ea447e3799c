"""A mean field from a PySCF checkpoint file.

The file is read with h5py alone, because PySCF's own loader evaluates text that is stored in it.
"""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from pyscf import gto, scf

from scgw_kernel.errors import FileFormatError, MismatchError
from scgw_kernel.problem import EXTERNAL_START, Problem, Start
from scgw_kernel.system.system import System

ORTHONORMALITY = 1e-6
# In Ha. Libraries round the same core potential differently.
POTENTIAL_TOLERANCE = 1e-3
# In Ha for each electron: more than the energy of any density functional differs from Hartree-Fock's.
ENERGY_TOLERANCE = 0.15


class _Checkpoint(NamedTuple):
    molecule: dict[str, Any]  # the attributes of PySCF's Mole
    orbitals: np.ndarray  # (S, N, n)
    levels: np.ndarray  # (S, n), Ha
    occupations: np.ndarray  # (S, n)
    energy: float


def _read(path: Path) -> _Checkpoint:
    try:
        with h5py.File(path, "r", locking=False) as file:
            molecule = json.loads(file["mol"][()])
            if molecule.get("a") is not None:
                raise MismatchError(f"{path} can start a molecule only; for a crystal, choose solver.start")
            orbitals, levels, occupations, energy = (
                file[f"scf/{name}"][()] for name in ("mo_coeff", "mo_energy", "mo_occ", "e_tot")
            )
            orbitals = orbitals.reshape(-1, *orbitals.shape[-2:])
            shape = len(orbitals), orbitals.shape[-1]
            return _Checkpoint(molecule, orbitals, levels.reshape(shape), occupations.reshape(shape), float(energy))
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise FileFormatError(f"{path} is not the checkpoint file of a finished PySCF mean field ({error})") from None


def external_start(path: Path, system: System, problem: Problem) -> tuple[Start, float]:
    """The start that has the file's orbitals and levels, and the file's total energy.

    The file must be of this molecule: its basis, geometry, electrons and core potentials are compared.
    """
    if problem.summary.spin_orbit:
        raise MismatchError(f"{path} cannot start a run with hamiltonian.spin_orbit; choose solver.start")
    if problem.lattice is not None:
        raise MismatchError(f"{path} can start a molecule only; for a crystal, choose solver.start")
    given = _read(path)
    if len(given.orbitals) > problem.spins:
        raise MismatchError(f"{path} holds an unrestricted mean field; set hamiltonian.unrestricted = true")
    basis = problem.overlap[0] @ problem.coefficients[0]
    vectors = basis.T @ given.orbitals if given.orbitals.shape[1:] == basis.shape else None
    if vectors is None or np.abs(vectors.swapaxes(1, 2) @ vectors - np.eye(basis.shape[1])).max() > ORTHONORMALITY:
        raise MismatchError(
            f"{path} was made with another basis or geometry; give the same hamiltonian.basis and atoms, in "
            "the same order"
        )
    _require_same_electrons(path, given, problem)
    _require_same_hamiltonian(path, given, system, problem)
    fock = (vectors * given.levels[:, None]) @ vectors.swapaxes(1, 2)
    potential = np.broadcast_to(fock[:, None], (problem.spins, *problem.hcore.shape)) - problem.hcore
    return Start(EXTERNAL_START, potential), given.energy


def _require_same_electrons(path: Path, given: _Checkpoint, problem: Problem) -> None:
    if abs((electrons := given.occupations.sum()) - problem.electrons) > 1e-3:
        raise MismatchError(
            f"{path} has {electrons:g} electrons, and this input has {problem.electrons:g}; "
            "give both the same charge, and the same core potentials (in PySCF, a basis does not bring its ecp along)"
        )
    if len(given.orbitals) == 1 and given.molecule.get("spin"):
        raise MismatchError(f"{path} holds a restricted open shell, whose levels are not unique; use UHF or UKS")
    # Only the levels are taken over, and they are filled from below, up to one μ for both spins.
    by_energy = given.occupations.ravel()[np.argsort(given.levels.ravel(), kind="stable")]
    if np.diff(by_energy).max() > 0.5:
        raise MismatchError(f"{path} has an empty level below a filled one; give the mean field of a ground state")


def _require_same_hamiltonian(path: Path, given: _Checkpoint, system: System, problem: Problem) -> None:
    ours, theirs = system.cell, system.cell.copy()
    try:
        charges = [atom[gto.CHARGE_OF] for atom in given.molecule["_atm"]]
        names = [(ours.atom_symbol(atom), name) for atom, (name, _) in enumerate(given.molecule["_atom"])]
        theirs.ecp, theirs.pseudo = (_by_our_names(given.molecule.get(key), names) for key in ("_ecp", "_pseudo"))
        theirs._ecp, theirs._pseudo, theirs._ecpbas = {}, {}, ours._ecpbas[:0]
        is_same = charges == ours.atom_charges().tolist()
        if is_same:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Function int1e_r.*not found")
                difference = scf.hf.get_hcore(theirs.build(False, False)) - scf.hf.get_hcore(ours)
            is_same = np.abs(difference).max() < POTENTIAL_TOLERANCE
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise FileFormatError(f"{path} does not describe its molecule as PySCF does ({error!r})") from None
    if not is_same:
        raise MismatchError(
            f"{path} was made with other nuclei or core potentials; give the same hamiltonian.ecp and .pseudo"
        )
    # The file does not say whether it had X2C, but its energy does.
    densities = given.orbitals * given.occupations[:, None] @ given.orbitals.swapaxes(1, 2)
    densities = np.broadcast_to(densities * len(densities) / 2, (2, *densities.shape[1:]))
    solver = scf.uhf.UHF(ours)
    basis = problem.overlap[0] @ problem.coefficients[0]
    energy = solver.energy_tot(np.array(densities), basis @ problem.hcore[0] @ basis.T)
    if abs(energy - given.energy) > ENERGY_TOLERANCE * problem.electrons:
        raise MismatchError(
            f"{path} has an energy of {given.energy:.3f} Ha, and its orbitals have {energy:.3f} Ha here, so it was "
            "made with another Hamiltonian; give both the same hamiltonian.relativistic"
        )


def _by_our_names(potentials: dict[str, Any] | None, names: list[tuple[str, str]]) -> dict[str, Any]:
    """PySCF looks an atom's potential up by its label, and then by its element."""
    known = potentials or {}
    found = {ours: known.get(theirs, known.get(gto.mole._rm_digit(theirs))) for ours, theirs in names}
    return {name: potential for name, potential in found.items() if potential}
