"""A mean field from a PySCF checkpoint file.

The file is read with h5py alone, because PySCF's own loader evaluates text that is stored in it.
"""

import json
from pathlib import Path

import h5py
import numpy as np

from scgw_kernel.errors import FileFormatError, MismatchError
from scgw_kernel.problem import EXTERNAL_START, Problem, Start

ORTHONORMALITY = 1e-6


def external_start(path: Path, problem: Problem) -> tuple[Start, float | None]:
    """The start that has the file's orbitals and levels, and the file's total energy."""
    if problem.summary.spin_orbit:
        raise MismatchError(f"{path} cannot start a run with hamiltonian.spin_orbit; choose solver.start")
    try:
        with h5py.File(path, "r", locking=False) as file:
            is_periodic = json.loads(file["mol"][()]).get("a") is not None
            if problem.lattice is not None or is_periodic:
                raise MismatchError(f"{path} can start a molecule only; for a crystal, choose solver.start")
            orbitals, levels, energy = (file[f"scf/{name}"][()] for name in ("mo_coeff", "mo_energy", "e_tot"))
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise FileFormatError(f"{path} is not the checkpoint file of a finished PySCF mean field ({error})") from None
    orbitals, levels = orbitals.reshape(-1, *orbitals.shape[-2:]), levels.reshape(-1, 1, levels.shape[-1])
    if len(orbitals) > problem.spins:
        raise MismatchError(f"{path} holds an unrestricted mean field; set hamiltonian.unrestricted = true")
    basis = problem.overlap[0] @ problem.coefficients[0]
    vectors = basis.T @ orbitals if orbitals.shape[1:] == basis.shape else None
    if vectors is None or np.abs(vectors.swapaxes(1, 2) @ vectors - np.eye(basis.shape[1])).max() > ORTHONORMALITY:
        raise MismatchError(
            f"{path} was made with another basis or geometry; give the same hamiltonian.basis and atoms, in "
            "the same order"
        )
    fock = (vectors * levels) @ vectors.swapaxes(1, 2)
    potential = np.broadcast_to(fock[:, None], (problem.spins, *problem.hcore.shape)) - problem.hcore
    return Start(EXTERNAL_START, potential), float(energy)
