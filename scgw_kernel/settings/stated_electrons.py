"""How the charge and the spin that a structure file gives join the input. A key of the input beats the file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from scgw_kernel.errors import InputError
from scgw_kernel.settings.overrides import Overrides
from scgw_kernel.settings.structure_files import Note
from scgw_kernel.settings.structure_files.electrons import NOISE, along_one_axis, electron_count, shared_out

# Bohr magnetons. Moments within the atoms' spheres do not add up to the whole cell's.
TOTAL_MISMATCH = 0.5
SPIN_KEYS = frozenset({"unrestricted", "moments", "spin_orbit"})


def sections_from(stated: dict[str, Any], keys: Overrides, name: str, note: Note) -> dict[str, dict[str, Any]]:
    """The keys that the file `name` adds to the input, from what `read_structure` says that it has `stated`.

    `keys` has the input's own sections, in lower case. A value of None asks for the default, and so beats the file too.
    """
    structure: dict[str, Any] = {key: stated[key] for key in ("atoms", "lattice") if key in stated}
    is_recharged = False
    if "charge" in keys.get("structure", {}):
        charge = _as(float, keys["structure"]["charge"] or 0)
        is_recharged = charge != stated.get("charge", 0)
        if is_recharged and charge is not None and "charge" in stated:
            note(f"{name} gives a charge of {stated['charge']:g}, which is not used: structure.charge is {charge:g}.")
    elif stated.get("charge"):
        structure["charge"] = stated["charge"]
    spin = _spin_keys(stated, keys.get("hamiltonian", {}), is_recharged, name, note)
    return {"structure": structure} | ({"hamiltonian": spin} if spin else {})


def _as(kind: Any, value: Any) -> Any:
    """The value as the settings will read it; None if they will refuse it."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError:
        return None


def _spin_keys(
    stated: dict[str, Any], keys: Mapping[str, Any], is_recharged: bool, name: str, note: Note
) -> dict[str, Any]:
    """Those of [hamiltonian], whose own `keys` are given."""
    labels, total = [atom[0] for atom in stated["atoms"]], stated.get("magnetisation")
    asked = _as(list[float], keys.get("moments")) or []
    if "moments" not in stated and abs(total or 0) < NOISE:
        return {} if total is None or is_recharged else _without_net_spin(stated, keys, name, note)
    what = "moments, which are" if "moments" in stated else f"{_total_in_words(stated)}, which is"
    if _as(bool, keys.get("spin_orbit")):
        note(f"{name} gives {what} not used: hamiltonian.spin_orbit cannot describe a magnet.")
        return {}
    if "unrestricted" in keys and not _as(bool, keys["unrestricted"]):
        note(f"{name} gives {what} not used: the spins are restricted.")
        return {}

    moments = along_one_axis(np.array(stated["moments"]), labels) if "moments" in stated else None
    if "moments" in keys:
        if "moments" in stated:
            agrees = moments is not None and len(asked) == len(moments) and np.allclose(asked, moments, atol=1e-3)
        else:
            agrees = abs(abs(sum(asked)) - abs(stated["magnetisation"])) < NOISE
        if not agrees:
            note(f"{name} gives {what} not used: other starting moments are set.")
        return {"unrestricted": True} if any(asked) else {}

    if "moments" in stated:
        if moments is None:
            raise InputError(
                f"{name} has non-collinear moments, which are not treated; set hamiltonian.moments to one number for "
                "each atom, or hamiltonian.unrestricted = false to leave them out"
            )
        if total is not None and abs(abs(moments.sum()) - abs(total)) > TOTAL_MISMATCH:
            note(f"{name} gives {_total_in_words(stated)}, which is not used: its moments add up to {moments.sum():g}.")
    elif is_recharged and "lattice" not in stated:
        note(f"{name} gives {what} not used: it belongs to another charge. Set hamiltonian.moments for an open shell.")
        return {}
    elif not _fits_electrons(stated["magnetisation"], stated):
        raise InputError(
            f"{name} gives {_total_in_words(stated)}, which its {electron_count(labels, stated.get('charge', 0))} "
            "electrons cannot have; correct it, or set structure.charge and hamiltonian.moments"
        )
    else:
        moments = shared_out(stated["magnetisation"], labels)
        note(f"{name} gives {_total_in_words(stated)}. It is shared among the atoms as a start, and is not held fixed.")
    return {"unrestricted": True, "moments": moments.tolist()}


def _without_net_spin(stated: dict[str, Any], keys: Mapping[str, Any], name: str, note: Note) -> dict[str, Any]:
    """The keys for a file that gives a multiplicity of 1, or a magnetisation of 0."""
    asked = sum(_as(list[float], keys.get("moments")) or [])
    if abs(asked) > TOTAL_MISMATCH:
        note(f"{name} gives no net spin, which is not used: hamiltonian.moments add up to {asked:g}.")
    elif not _fits_electrons(0, stated):
        note(f"{name} gives no net spin, which is not used: its electrons are odd in number. Is a charge missing?")
    # Unless told so, a batch takes a molecule with iron for a magnet.
    return {} if "lattice" in stated or keys.keys() & SPIN_KEYS else {"unrestricted": False}


def _fits_electrons(total: float, stated: dict[str, Any]) -> bool:
    """In a molecule, the unpaired electrons are odd in number if all electrons are."""
    if "lattice" in stated or abs(total - round(total)) > NOISE:
        return True
    electrons = electron_count([atom[0] for atom in stated["atoms"]], stated.get("charge", 0))
    return abs(round(total)) <= electrons and (electrons - round(total)) % 2 == 0


def _total_in_words(stated: dict[str, Any]) -> str:
    total = stated["magnetisation"]
    return f"a total magnetisation of {total:g}" if "lattice" in stated else f"a multiplicity of {abs(total) + 1:g}"
