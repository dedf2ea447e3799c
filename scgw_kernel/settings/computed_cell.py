"""From the cell that is given to the cell that is computed: first symmetrised, then reduced, where that is asked."""

import math
from typing import Any

import numpy as np
from pydantic import ValidationError

from scgw_kernel.settings.geometry import SYMMETRY_TOLERANCE, primitive_cell, tidy_numbers
from scgw_kernel.settings.hamiltonian import Hamiltonian
from scgw_kernel.settings.near_symmetry import NEAR, SymmetricCell, higher_symmetry, symmetry_within
from scgw_kernel.settings.structure import MOST_ATOMS_TO_SYMMETRISE, Structure


def with_computed_cell(values: dict[str, Any]) -> dict[str, Any]:
    """Put the cell that is computed, with its charge and moments, in place of the given one.

    `tolerance` is used up. If it stayed, each reading of the stored settings could move the atoms further.
    """
    if (given := _sections(values)) is None:
        return values
    structure, hamiltonian, moments = given
    changes: dict[str, Any] = {} if structure.tolerance is None else {"tolerance": None}
    if structure.lattice is not None:
        lattice, positions = np.array(structure.lattice), structure.positions
        kinds = list(zip(structure.labels, moments, strict=True))
        if structure.tolerance and (symmetric := higher_symmetry(structure, moments, structure.tolerance)):
            lattice, positions = symmetric.lattice, symmetric.positions
            changes |= _geometry(lattice, positions, kinds)
        if structure.primitive and (reduced := primitive_cell(lattice, positions, kinds)):
            lattice, positions, kinds = reduced
            changes |= _geometry(lattice, positions, kinds)
            if structure.charge:
                changes["charge"] = structure.charge / (len(structure.atoms) // len(kinds))
            if hamiltonian.moments:
                kept = {"moments": [moment for _, moment in kinds]}
                values["hamiltonian"] = hamiltonian.model_dump(exclude_unset=True) | kept
    if changes:
        values["structure"] = structure.model_dump(exclude_unset=True) | changes
    return values


def symmetry_notes(values: dict[str, Any]) -> list[str]:
    """Sentences on what `tolerance` does to the given structure, and on a higher symmetry that is near to it."""
    if (given := _sections(values)) is None:
        return []
    structure, _, moments = given
    if structure.lattice is None:
        return ["structure.tolerance is not used: a molecule is computed without symmetry."] * bool(structure.tolerance)
    if len(structure.atoms) > MOST_ATOMS_TO_SYMMETRISE:
        return []
    if (present := symmetry_within(structure, moments, SYMMETRY_TOLERANCE)) is None:
        return []
    notes = []
    if structure.tolerance and (reached := higher_symmetry(structure, moments, structure.tolerance)):
        notes.append(
            f"The structure was symmetrised from {present.symbol} to {_name(reached, present)}, "
            f"which moved atoms by up to {reached.moved:.2g} Å."
        )
        present = reached
    if (near := higher_symmetry(structure, moments, NEAR)) and near.is_above(present):
        notes.append(
            f"The structure has the space group {present.symbol}, but lies within {near.moved:.2g} Å of "
            f"{_name(near, present)}. Unless that distortion is meant, set structure.tolerance = "
            f"{_rounded_up(near.moved):g}: the lower symmetry costs more, and names the points of the path differently."
        )
    return notes


def _sections(values: dict[str, Any]) -> tuple[Structure, Hamiltonian, tuple[float, ...]] | None:
    """The two sections, and a moment for each atom. None if they have a fault, which is reported under its own key."""
    try:
        structure = Structure.model_validate(values.get("structure"))
        hamiltonian = Hamiltonian.model_validate(values.get("hamiltonian", {}))
    except ValidationError:
        return None
    moments = hamiltonian.moments or (0.0,) * len(structure.atoms)
    return (structure, hamiltonian, moments) if len(moments) == len(structure.atoms) else None


def _geometry(lattice: np.ndarray, positions: np.ndarray, kinds: list[tuple[str, float]]) -> dict[str, Any]:
    atoms = [[label, *xyz] for (label, _), xyz in zip(kinds, tidy_numbers(positions), strict=True)]
    return {"lattice": tidy_numbers(lattice), "atoms": atoms}


def _name(higher: SymmetricCell, lower: SymmetricCell) -> str:
    is_smaller = higher.primitive_atoms < lower.primitive_atoms
    return higher.symbol + f" with {higher.primitive_atoms} atom(s) in the primitive cell" * is_smaller


def _rounded_up(length: float) -> float:
    """The next number above it that has one significant digit."""
    unit = 10.0 ** math.floor(math.log10(length))
    return (math.floor(length / unit + 1e-6) + 1) * unit
