"""Deriving the cell that is computed, on the record."""

from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.inputs import kernel_settings, structure_node
from scgw_kernel.settings.overrides import merged


@calcfunction
def primitive_structure(structure: orm.StructureData, parameters: orm.Dict) -> dict[str, orm.Data]:
    """The primitive cell, and the parameters with the starting moments of its atoms."""
    settings = kernel_settings(structure, parameters.get_dict())
    primitive = structure_node(settings.structure.model_dump(exclude_none=True))
    primitive.label = structure.label
    changes: dict[str, dict[str, object]] = {"structure": {"primitive": None}}
    if settings.hamiltonian.moments:
        changes["hamiltonian"] = {"moments": list(settings.hamiltonian.moments)}
    return {"structure": primitive, "parameters": orm.Dict(merged(parameters.get_dict(), changes))}
