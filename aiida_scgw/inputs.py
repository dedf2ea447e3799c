"""From AiiDA nodes to the kernel's settings."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.basis_files import file_and_set, names_in, read_basis_files
from scgw_kernel.settings.hamiltonian import check_new_job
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


def with_file_texts(parameters: Mapping[str, Any], *changes: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters with the text of each basis or potential file that they name, or that any of the changes does.

    Relative paths start in the working folder. A job then needs no file, and the cache sees what the file held.
    """
    values = merged(merged({}, parameters), {"hamiltonian": {}})
    texts = values["hamiltonian"].get("basis_files", {})
    for change in changes or ({},):
        section = merged(values, change)["hamiltonian"] | {"basis_files": texts}
        read_basis_files(section, Path.cwd())
        texts = section["basis_files"]
    if texts == values["hamiltonian"].get("basis_files", {}):
        return dict(parameters)
    return merged(values, {"hamiltonian": {"basis_files": texts}})


def check_new_settings(settings: Settings) -> None:
    """Raises `InputError` for what no new process may have, although the nodes of an older one may."""
    hamiltonian = settings.hamiltonian
    check_new_job(hamiltonian, settings.structure.labels)
    for key, name in names_in(dict(hamiltonian)):
        if re.match(r"[/~]|\.+/", name) and not file_and_set(name, hamiltonian.basis_files):
            raise InputError(
                f"hamiltonian.{key}: the parameters do not hold the text of {name}, so neither the graph nor the "
                "cache would know it; name a file on this machine, in a Dict that is not stored yet"
            )


def validation_message(inputs: Mapping[str, Any], *changes: Mapping[str, Any]) -> str | None:
    """For a port validator: what is wrong with the parameters, as they are or with any one of the changes.

    A node that is not stored yet first takes in the files that it names: AiiDA has no later step before it hashes it.
    """
    if "structure" not in inputs or "parameters" not in inputs:
        return None
    node = inputs["parameters"]
    try:
        if not node.is_stored:
            node.set_dict(with_file_texts(node.get_dict(), *changes))
        for change in changes or ({},):
            check_new_settings(kernel_settings(inputs["structure"], merged(merged({}, node.get_dict()), change)))
    except InputError as error:
        return str(error)
    return None
