"""What an ASE `Atoms` says beside its geometry, and ASE's own two formats."""

import io
import numbers
import re
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from scgw_kernel.settings.structure_files.electrons import NOISE, electron_count, without_noise
from scgw_kernel.settings.structure_files.reading import SET_CHARGE, Reading, require_few_enough

# The names under which programs give each figure of the whole cell, in lower case.
CHARGE_KEYS = ("charge", "total_charge", "tot_charge", "net_charge", "cell_charge", "chrg")
MULTIPLICITY_KEYS = ("multiplicity", "mult", "spin_multiplicity")
MAGNETISATION_KEYS = (
    *("magmom", "total_magmom", "uhf", "unpaired"),
    *(f"{total}magneti{letter}ation" for total in ("", "tot_", "total_") for letter in "sz"),
)
KEYS = (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *MAGNETISATION_KEYS, "spin")
# The names of a moment for each atom. The first is a start, and the others come from a calculation.
MOMENT_ARRAYS = ("initial_magmoms", "magmoms", "magmom", "magnetic_moments", "moments", "spins", "spin")
ABOUT_ELECTRONS = re.compile("charg|(?<!i)mag|spin|mult|oxi|nelec")
# e: how far the sum of rounded partial charges may lie from a whole number.
CHARGE_ROUNDING = 0.02


def tagged_labels(atoms: Atoms) -> list[str]:
    return [f"{atom.symbol}{abs(atom.tag) or ''}" for atom in atoms]


def reading_of(atoms: Atoms, labels: list[str], is_file: bool) -> Reading:
    """Of a file, all figures that are left over are named; of a program's own object, those about its electrons."""
    given = _figures(atoms)
    charge, on_charge = _net_charge(given, is_molecule=not atoms.pbc.any())
    moments = _moments(given, labels)
    magnetisation, on_spin = _magnetisation(given, None if atoms.pbc.any() else electron_count(labels, charge or 0))
    figures = [key for key, value in given.items() if _is_number(value) or isinstance(value, np.ndarray)]
    unused = [key for key in given if ABOUT_ELECTRONS.search(key) or (is_file and key in figures)]
    return Reading(
        atoms,
        labels,
        charge=charge,
        moments=moments,
        magnetisation=magnetisation,
        unused=tuple(unused),
        remarks=(*on_charge, *on_spin),
    )


def _net_charge(given: dict[str, Any], is_molecule: bool) -> tuple[float | None, list[str]]:
    """Take the charge out of `given`, and say where it came from if that is not plain."""
    charge = _one_value(given, CHARGE_KEYS)
    total = _sum_of_charges(given.get("initial_charges", 0), is_molecule)
    if total and charge in (None, total):
        del given["initial_charges"]
        remark = f"has initial charges that add up to {total:+g}, which was taken as the net charge."
        return total, [remark] * (charge is None)
    if charge is None and (total := _sum_of_charges(given.get("charges", 0), is_molecule=True)):
        # Some programs store populations under this name.
        return None, [f"has computed charges that add up to {total:+g}. If that is its net charge, {SET_CHARGE}."]
    return charge, []


def _magnetisation(given: dict[str, Any], electrons: int | None) -> tuple[float | None, list[str]]:
    """Take the total moment out of `given`, with any remark on it. `electrons` is None for a crystal."""
    multiplicity, magnetisation = _one_value(given, MULTIPLICITY_KEYS), _one_value(given, MAGNETISATION_KEYS)
    if multiplicity is not None:
        if multiplicity < 1 or multiplicity != round(multiplicity):
            raise ValueError(f"its multiplicity must be 1, 2, 3 and so on, not {multiplicity:g}")
        if magnetisation is not None and abs(abs(magnetisation) + 1 - multiplicity) > NOISE:
            raise ValueError(f"it gives a multiplicity of {multiplicity:g}, and a magnetisation of {magnetisation:g}")
        return multiplicity - 1, []
    if magnetisation is None and electrons is not None and _is_number(given.get("spin")):
        # Some programs mean 2S by this word, and others the multiplicity. Only one of the two fits the electrons.
        spin = given["spin"]
        unpaired = spin - (electrons + spin) % 2
        if spin % 1 == 0 and unpaired >= 0:
            del given["spin"]
            remark = f"has spin = {spin:g}, which was taken as a multiplicity of {unpaired + 1:g}."
            return float(unpaired), [remark] * bool(spin)
    return magnetisation, []


def _figures(atoms: Atoms) -> dict[str, Any]:
    """All that the object holds beside its geometry, by its name in lower case."""
    parameters = getattr(atoms.calc, "parameters", None) or {}
    arrays = {key: value for key, value in atoms.arrays.items() if key not in ("numbers", "positions")}
    parts = (
        {key: parameters[key] for key in (*CHARGE_KEYS, *MULTIPLICITY_KEYS) if parameters.get(key) is not None},
        getattr(atoms.calc, "results", None) or {},
        {key: value for key, value in arrays.items() if not _is_numeric(value) or value.any()},
        atoms.info,
    )
    return {str(key).lower(): value for part in parts for key, value in part.items()}


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf"


def _one_value(given: dict[str, Any], keys: tuple[str, ...]) -> float | None:
    """Take the number that goes by any of these names out of `given`."""
    for key in keys:
        if isinstance(text := given.get(key), str) and re.fullmatch(r"[-+]?\d+\.?\d*", text.strip()):
            given[key] = float(text)
    found = {key: float(given.pop(key)) for key in keys if _is_number(given.get(key))}
    if not np.isfinite(list(found.values())).all():
        raise ValueError(f"its {' or '.join(found)} is no finite number")
    if found and np.ptp(list(found.values())) > NOISE:
        raise ValueError("it gives both " + " and ".join(f"{key} = {value:g}" for key, value in found.items()))
    return next(iter(found.values()), None)


def _sum_of_charges(charges: Any, is_molecule: bool) -> float:
    """The net charge that these charges of the atoms stand for, or 0. In a crystal, those of one sign may be doping."""
    total = float(np.sum(charges))
    if not is_molecule and (np.min(charges) >= 0 or np.max(charges) <= 0):
        return float(round(total)) if round(total) and abs(total - round(total)) < 1e-4 else round(total, 10)
    return float(round(total)) if abs(total - round(total)) < CHARGE_ROUNDING else 0.0


def _moments(given: dict[str, Any], labels: list[str]) -> np.ndarray | None:
    """Take the first array of moments out of `given`."""
    for key in MOMENT_ARRAYS:
        value = np.asarray(given[key]) if isinstance(given.get(key), list | np.ndarray) else None
        if value is not None and _is_numeric(value) and value.shape in ((len(labels),), (len(labels), 3)):
            del given[key]
            if not np.isfinite(value).all():
                raise ValueError(f"its {key} are not all finite numbers")
            return value.astype(float) if key == "initial_magmoms" else without_noise(value, labels)
    return None


def read_trajectory(path: Path) -> Reading:
    """This is ASE's binary format of arrays and JSON. Its older one, a pickle, is not opened."""
    from ase.io.trajectory import TrajectoryReader  # slow to import

    with path.open("rb") as file:
        images = TrajectoryReader(file)
        if not len(images):
            raise ValueError("it holds no structure")
        reading = _with_tags(images[len(images) - 1])
        remarks = [f"holds {len(images)} structures, of which the last was read."] * (len(images) > 1)
    return reading._replace(remarks=(*remarks, *reading.remarks))


def read_json(text: str) -> Reading:
    """This is a database with one row, as `ase.io.write` makes it, or an encoded `Atoms`."""
    from ase.db.jsondb import JSONDatabase  # slow to import
    from ase.io.jsonio import decode

    if isinstance(atoms := decode(text), Atoms):
        return _with_tags(atoms)
    stream: Any = io.StringIO(text)  # ASE's own reader passes a stream too, against the annotation
    rows = list(JSONDatabase(stream, use_lock_file=False, serial=True).select())
    if len(rows) != 1:
        raise ValueError(f"it holds {len(rows)} structures, and must hold exactly one")
    atoms = rows[0].toatoms()
    atoms.info = {**rows[0].data, **rows[0].key_value_pairs}
    return _with_tags(atoms)


def _with_tags(atoms: Atoms) -> Reading:
    require_few_enough(len(atoms))
    labels = tagged_labels(atoms)
    atoms.arrays.pop("tags", None)
    return reading_of(atoms, labels, is_file=True)
