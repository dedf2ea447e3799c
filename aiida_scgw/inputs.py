"""From AiiDA nodes to the kernel's settings."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

from aiida import orm

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.labels import element_of, is_ghost, normal_label
from scgw_kernel.settings.overrides import merged


def site_label(kind: orm.Kind) -> str:
    """The kind's name, led by its element if it does not name it: `Mn1` stays, and `up` becomes `Mn_up`.

    A ghost is a kind with a name such as `ghost-Mn`, whose symbol is X or that element.
    """
    if kind.is_alloy or kind.has_vacancies:
        raise InputError(f"structure: the kind '{kind.name}' has partial occupancy; build an ordered supercell")
    with contextlib.suppress(ValueError):
        if is_ghost(kind.name):
            # An oxygen kind that is called XO or x_o need not be meant as a ghost.
            is_plain = kind.name.lower().startswith(("ghost", "x-")) and element_of(kind.name) == kind.symbol
            if is_plain or kind.symbol == "X":
                return normal_label(kind.name)
        elif element_of(kind.name) == kind.symbol:
            return normal_label(kind.name)
    if kind.symbol == "X":
        raise InputError(f"structure: the kind '{kind.name}' has no element; for a ghost, name it such as ghost-He")
    return f"{kind.symbol}_{re.sub('[^a-z0-9]', '_', kind.name.lower())}"


def structure_section(structure: orm.StructureData) -> dict[str, Any]:
    if any(structure.pbc) and not all(structure.pbc):
        raise InputError(
            f"structure: pbc = {structure.pbc} is a slab or wire; only bulk crystals and molecules are treated"
        )
    labels = {kind.name: site_label(kind) for kind in structure.kinds}
    atoms = [[labels[site.kind_name], *site.position] for site in structure.sites]
    return {"atoms": atoms} | ({"lattice": structure.cell} if all(structure.pbc) else {})


def structure_node(section: Mapping[str, Any]) -> orm.StructureData:
    """The reverse of `structure_section`."""
    periodic = "lattice" in section
    structure = orm.StructureData(cell=section.get("lattice"), pbc=(periodic,) * 3)
    for label, *position in section["atoms"]:
        structure.append_atom(name=label, symbols="X" if is_ghost(label) else element_of(label), position=position)
    return structure


def kernel_settings(structure: orm.StructureData, parameters: Mapping[str, Any]) -> Settings:
    """Validate with the kernel's own models. Raises `InputError`."""
    values = merged({}, parameters)
    if clash := values.get("structure", {}).keys() & {"atoms", "lattice", "file"}:
        raise InputError(f"structure.{min(clash)}: the geometry comes from the structure node; remove this key")
    return parse(Settings, merged(values, {"structure": structure_section(structure)}))


def validation_message(inputs: Mapping[str, Any], *changes: Mapping[str, Any]) -> str | None:
    """For a port validator: what is wrong with the parameters, as they are or with any one of the changes."""
    if "structure" not in inputs or "parameters" not in inputs:
        return None
    try:
        for change in changes or ({},):
            kernel_settings(inputs["structure"], merged(merged({}, inputs["parameters"].get_dict()), change))
    except InputError as error:
        return str(error)
    return None
