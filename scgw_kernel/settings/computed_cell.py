"""From the cell that is given to the cell that is computed."""

from typing import Any

import numpy as np
from pydantic import ValidationError

from scgw_kernel.settings.geometry import primitive_cell, tidy_numbers
from scgw_kernel.settings.hamiltonian import Hamiltonian
from scgw_kernel.settings.structure import Structure


def with_computed_cell(values: dict[str, Any]) -> dict[str, Any]:
    """Put the primitive cell, with its moments, in place of the given one."""
    try:
        structure = Structure.model_validate(values.get("structure"))
        hamiltonian = Hamiltonian.model_validate(values.get("hamiltonian", {}))
    except ValidationError:
        return values  # the fault is reported under its own key
    moments = hamiltonian.moments or (0.0,) * len(structure.atoms)
    if structure.primitive and structure.lattice is not None and len(moments) == len(structure.atoms):
        kinds = list(zip(structure.labels, moments, strict=True))
        if found := primitive_cell(np.array(structure.lattice), structure.positions, kinds):
            lattice, positions, kinds = found
            atoms = [[label, *xyz] for (label, _), xyz in zip(kinds, tidy_numbers(positions), strict=True)]
            geometry = {"lattice": tidy_numbers(lattice), "atoms": atoms}
            values["structure"] = structure.model_dump(exclude_unset=True) | geometry
            if hamiltonian.moments:
                kept = {"moments": [moment for _, moment in kinds]}
                values["hamiltonian"] = hamiltonian.model_dump(exclude_unset=True) | kept
    return values
