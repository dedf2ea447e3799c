"""What a builder's `electronic_type`, `spin_type` and `initial_magnetic_moments` mean for the input."""

from collections.abc import Mapping
from enum import Enum
from typing import Any, TypeVar

from aiida import orm
from ase.data import atomic_numbers

from aiida_scgw.inputs import site_label
from aiida_scgw.types import ElectronicType, SpinType
from scgw_kernel.errors import InputError
from scgw_kernel.settings.labels import is_ghost

# Open d and f shells: the first atomic number, and the electrons that fill one.
OPEN_SHELLS = (21, 10), (39, 10), (57, 14), (71, 10)
# Of any other atom, in Bohr magnetons, if no atom has such a shell.
SMALL_MOMENT = 0.5

Choice = TypeVar("Choice", bound=Enum)


def _member(kind: type[Choice], value: Enum | str, name: str) -> Choice:
    """From a string, or from a member of this or another package's enumeration."""
    try:
        return kind(str(getattr(value, "value", value)).lower().replace("-", "_"))
    except ValueError:
        raise InputError(f"{name}: '{value}' is none of {', '.join(own.value for own in kind)}") from None


def is_metal(electronic_type: Enum | str) -> bool:
    return _member(ElectronicType, electronic_type, "electronic_type") is ElectronicType.METAL


def spin_keys(
    structure: orm.StructureData, spin_type: Enum | str, moments: Mapping[str, float] | None
) -> dict[str, Any]:
    """Those of [hamiltonian]."""
    spin = _member(SpinType, spin_type, "spin_type")
    if spin is SpinType.NON_COLLINEAR:
        raise InputError("spin_type: non-collinear magnets are not treated; choose collinear, or spin_orbit")
    if moments is not None and spin is not SpinType.COLLINEAR:
        raise InputError(f"initial_magnetic_moments: these need spin_type collinear, not {spin.value}")
    if spin is not SpinType.COLLINEAR:
        return {"spin_orbit": True} if spin is SpinType.SPIN_ORBIT else {}
    by_kind = _ferromagnet(structure) if moments is None else moments
    if set(by_kind) != set(names := structure.get_kind_names()):
        raise InputError(f"initial_magnetic_moments: give one for each of the kinds {', '.join(names)}, and no other")
    return {"unrestricted": True, "moments": [by_kind[site.kind_name] for site in structure.sites]}


def keys_against_file(spin_type: Enum | str | None, has_moments: bool) -> dict[str, Any]:
    """The keys of [hamiltonian] that these choices settle, so that a structure file's moments give way to them."""
    spin = None if spin_type is None else _member(SpinType, spin_type, "spin_type")
    if spin is SpinType.SPIN_ORBIT:
        return {"spin_orbit": True}
    if spin is SpinType.NONE:
        return {"unrestricted": False}
    if has_moments:
        return {"moments": None}
    return {"unrestricted": True} if spin is SpinType.COLLINEAR else {}


def _ferromagnet(structure: orm.StructureData) -> dict[str, float]:
    """By Hund's rule, for a shell that holds all valence electrons but two."""

    def unpaired(number: int) -> float:
        counts = ((number - first + 1, size) for first, size in OPEN_SHELLS)
        return float(next((min(count, size - count) for count, size in counts if 0 < count < size), 0))

    real = [kind for kind in structure.kinds if not is_ghost(site_label(kind))]
    moments = {kind.name: unpaired(atomic_numbers[kind.symbols[0]]) for kind in real}
    moments = moments if any(moments.values()) else dict.fromkeys(moments, SMALL_MOMENT)
    return dict.fromkeys(structure.get_kind_names(), 0.0) | moments
