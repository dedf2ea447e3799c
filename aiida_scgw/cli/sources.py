"""From what the user names to a structure node, and to the overrides that come with it."""

from pathlib import Path
from typing import Any

from aiida.cmdline.utils import echo

from scgw_kernel.errors import InputError
from scgw_kernel.settings.overrides import Overrides, merged

AS_GIVEN: dict[str, Any] = {"mode": "json", "exclude_unset": True, "exclude_none": True}


def structure_from(source: str, changes: Overrides) -> tuple[Any, dict[str, Any]]:
    """The structure node, and the other keys that an input file sets, with the changes."""
    from aiida import orm
    from aiida.common.exceptions import MultipleObjectsError, NotExistent

    from aiida_scgw.inputs import structure_node
    from scgw_kernel.settings import Settings, Structure, parse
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
    given = merged({}, read_input(path, notes.append))
    # The reduction is left to the work chain, which records it.
    primitive = given.get("structure", {}).pop("primitive", None)
    keys = {"structure": parse(Structure, given.get("structure", {}), "structure").model_dump(**AS_GIVEN)}
    if len(given) > 1:
        keys = parse(Settings, given).model_dump(**AS_GIVEN)
    structure = structure_node(
        {name: keys["structure"].pop(name) for name in ("lattice", "atoms") if name in keys["structure"]}
    )
    keys = changed(merged(keys, {"structure": {"primitive": primitive}}), changes)
    structure.label, structure.description = path.name, " ".join(notes)
    for note in notes:
        echo.echo_warning(note)
    return structure, keys
