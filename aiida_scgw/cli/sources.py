"""From what the user names to a structure node, and to the overrides that come with it."""

from pathlib import Path
from typing import Any

from aiida.cmdline.utils import echo

from scgw_kernel.errors import InputError
from scgw_kernel.settings.overrides import Overrides, merged

AS_GIVEN: dict[str, Any] = {"mode": "json", "exclude_unset": True, "exclude_none": True}


def structure_from(
    source: str, changes: Overrides, spin_type: str | None = None, moments: str | None = None
) -> tuple[Any, dict[str, Any]]:
    """The structure node, and the other keys that its file sets, with the changes.

    `spin_type` and `moments` are the options of that name. They beat the moments of a structure file.
    """
    from aiida import orm
    from aiida.common.exceptions import MultipleObjectsError, NotExistent

    from aiida_scgw.inputs import structure_node
    from aiida_scgw.workflows.protocols.material import keys_against_file
    from scgw_kernel.settings.input_file import changed, read_input

    path = Path(source)
    if not path.exists():
        try:
            node = orm.load_node(int(source) if source.isdigit() else source)
        except (NotExistent, MultipleObjectsError):
            raise InputError(f"'{source}' is neither a file nor the PK or UUID of one node") from None
        if not isinstance(node, orm.StructureData):
            raise InputError(f"node {node.pk} is a {type(node).__name__}; give a StructureData")
        return node, changed({}, changes)
    notes: list[str] = []
    chosen = {**keys_against_file(spin_type, has_moments=bool(moments)), **changes.get("hamiltonian", {})}
    keys = _as_given(read_input(path, notes.append, {**changes, "hamiltonian": chosen}))
    structure = structure_node(
        {name: keys["structure"].pop(name) for name in ("lattice", "atoms") if name in keys["structure"]}
    )
    structure.label, structure.description = path.name, " ".join(notes)
    for note in notes:
        echo.echo_warning(note)
    return structure, changed(keys, changes)


def _as_given(values: Overrides) -> dict[str, Any]:
    """Validate each section alone. Whole settings would symmetrise and reduce the cell, off the record."""
    from scgw_kernel.settings import Settings, parse
    from scgw_kernel.settings.base import unknown_key

    models: dict[str, Any] = {name: field.annotation for name, field in Settings.model_fields.items()}
    sections: dict[str, Any] = {"structure": {}} | merged(values, {})
    if unknown := sections.keys() - models.keys():
        raise InputError(unknown_key(min(unknown), models))
    return {name: parse(models[name], section, name).model_dump(**AS_GIVEN) for name, section in sections.items()}
