"""Deriving the cell that is computed, on the record."""

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.inputs import kernel_settings, structure_node
from scgw_kernel.settings.overrides import merged


@calcfunction
def symmetrised_structure(structure: orm.StructureData, parameters: orm.Dict) -> dict[str, orm.Data]:
    """The same cell with the highest symmetry within `structure.tolerance`, and the parameters without that key."""
    settings = kernel_settings(structure, merged(parameters.get_dict(), {"structure": {"primitive": False}}))
    symmetrised = structure_node(settings.structure.model_dump(exclude_none=True))
    symmetrised.label = structure.label
    rest = merged(parameters.get_dict(), {"structure": {"tolerance": None}})
    return {"structure": symmetrised, "parameters": orm.Dict(rest)}


@calcfunction
def primitive_structure(structure: orm.StructureData, parameters: orm.Dict) -> dict[str, orm.Data]:
    """The primitive cell, and the parameters with its charge and the starting moments of its atoms."""
    settings = kernel_settings(structure, parameters.get_dict())
    primitive = structure_node(settings.structure.model_dump(exclude_none=True))
    primitive.label = structure.label
    changes: dict[str, dict[str, object]] = {"structure": {"primitive": None}}
    if settings.structure.charge:
        changes["structure"]["charge"] = settings.structure.charge
    if settings.hamiltonian.moments:
        changes["hamiltonian"] = {"moments": list(settings.hamiltonian.moments)}
    return {"structure": primitive, "parameters": orm.Dict(merged(parameters.get_dict(), changes))}


def with_volume_factor(structure: orm.StructureData, factor: float) -> orm.StructureData:
    """A new node with all lengths scaled alike."""
    scaled, stretch = structure.clone(), factor ** (1 / 3)
    scaled.reset_cell((stretch * np.array(structure.cell)).tolist())
    scaled.reset_sites_positions([(stretch * np.array(site.position)).tolist() for site in structure.sites])
    return scaled


@calcfunction
def scaled_structure(structure: orm.StructureData, volume_factor: orm.Float) -> orm.StructureData:
    """The same shape and fractional positions, at another volume."""
    return with_volume_factor(structure, volume_factor.value)
