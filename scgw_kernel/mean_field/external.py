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
from scgw_kernel.units import HARTREE_EV

ORTHONORMALITY = 1e-6
# In Ha. Libraries round the same core potential differently.
POTENTIAL_TOLERANCE = 1e-3
# In Ha for each electron: more than the energy of any density functional differs from Hartree-Fock's.
ENERGY_TOLERANCE = 0.15
# In Ha for each electron, on the interaction energy. A density functional's is further from Hartree-Fock's than this.
HARTREE_FOCK_TOLERANCE = 0.01
SAME_ENERGY = 1e-7  # Ha
# In Ha: beyond the error of a density fit, in the energy for each electron, and in the Fock matrix near the gap.
FITTED_ENERGY, FITTED_LEVEL = 5e-4, 2e-3
NEAR_THE_GAP = 0.5  # Ha


class External(NamedTuple):
    start: Start
    energy: float  # the file's own
    failed_checks: list[str]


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


def external_start(path: Path, system: System, problem: Problem) -> External:
    """The start that has the file's orbitals and levels.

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
    _require_same_potentials(path, given, system)
    energy, rebuilt = _hartree_fock(given, system, problem)
    # The file does not say whether it had X2C, but its energy does.
    if abs(energy - given.energy) > ENERGY_TOLERANCE * problem.electrons:
        raise MismatchError(
            f"{path} has an energy of {given.energy:.3f} Ha, and its orbitals have {energy:.3f} Ha here, so it was "
            "made with another Hamiltonian; give both the same hamiltonian.relativistic"
        )
    fock = (vectors * given.levels[:, None]) @ vectors.swapaxes(1, 2)
    potential = np.broadcast_to(fock[:, None], (problem.spins, *problem.hcore.shape)) - problem.hcore
    return External(Start(EXTERNAL_START, potential), given.energy, _check_hartree_fock(path, given, energy, rebuilt))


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


def _require_same_potentials(path: Path, given: _Checkpoint, system: System) -> None:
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


def _hartree_fock(given: _Checkpoint, system: System, problem: Problem) -> tuple[float, np.ndarray]:
    """The energy of the file's density under our Hamiltonian, and its Fock matrix (S, n, n) in the file's orbitals."""
    densities = given.orbitals * given.occupations[:, None] @ given.orbitals.swapaxes(1, 2)
    densities = np.array(np.broadcast_to(densities * len(densities) / 2, (2, *densities.shape[1:])))
    solver = scf.uhf.UHF(system.cell)
    basis = problem.overlap[0] @ problem.coefficients[0]
    hcore, interaction = basis @ problem.hcore[0] @ basis.T, solver.get_veff(dm=densities)
    fock = given.orbitals.swapaxes(1, 2) @ (hcore + np.asarray(interaction))[: len(given.orbitals)] @ given.orbitals
    return float(solver.energy_tot(densities, hcore, interaction)), fock


def _check_hartree_fock(path: Path, given: _Checkpoint, energy: float, fock: np.ndarray) -> list[str]:
    """Whether a file of Hartree-Fock is self-consistent under our Hamiltonian. That of a density functional passes.

    The file does not name its method. But E − Σ n ε is minus the interaction energy in Hartree-Fock, whatever the
    one-body terms are; and before it has converged, its E is still that of its density.
    """
    excess, electrons = given.energy - energy, given.occupations.sum()
    misses = given.levels[:, None] * np.eye(given.levels.shape[1]) - fock
    shift = (given.occupations * np.diagonal(misses, axis1=1, axis2=2)).sum()
    if abs(excess) > SAME_ENERGY and abs(excess - shift) > HARTREE_FOCK_TOLERANCE * electrons:
        return []
    is_filled = given.occupations > 0.5
    top, bottom = given.levels[is_filled].max(), given.levels[~is_filled].min(initial=np.inf)
    is_near = (given.levels > top - NEAR_THE_GAP) & (given.levels < bottom + NEAR_THE_GAP)
    miss = np.abs(misses[is_near[:, None] & is_near[..., None]]).max()
    if miss < FITTED_LEVEL and abs(excess) < FITTED_ENERGY * electrons:
        return []
    return [
        f"The mean field in {path.name} is not the Hartree-Fock solution of this input: its Fock matrix is "
        f"{HARTREE_EV * miss:.2f} eV off near the gap, and its energy {excess:+.4f} Ha. It is unconverged, or was made "
        "in a field, in a solvent, with other relativity or with a poor fit. Make it again, in a new output folder."
    ]


def _by_our_names(potentials: dict[str, Any] | None, names: list[tuple[str, str]]) -> dict[str, Any]:
    """PySCF looks an atom's potential up by its label, and then by its element."""
    known = potentials or {}
    found = {ours: known.get(theirs, known.get(gto.mole._rm_digit(theirs))) for ours, theirs in names}
    return {name: potential for name, potential in found.items() if potential}
