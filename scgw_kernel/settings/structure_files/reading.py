"""What the readers share: their outcome, and numbers as programs write them."""

import re
from typing import NamedTuple

import numpy as np
from ase import Atoms

from scgw_kernel.settings.geometry import SYMMETRY_TOLERANCE, ask_spglib
from scgw_kernel.settings.structure import MOST_ATOMS

# The kernel's own search for symmetry makes up for less than this, in Å.
NEGLIGIBLE_SHIFT = SYMMETRY_TOLERANCE / 4


class Reading(NamedTuple):
    atoms: Atoms
    labels: list[str]
    moved: float = 0.0  # Å: the farthest that an atom was moved onto a special position


def without_fortran(text: str) -> str:
    """0.5D+00 as 0.5e+00."""
    return re.sub(r"(?<![\w.])([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)(?![\w.])", r"\1e\2", text)


def require_few_enough(count: int) -> None:
    if count > MOST_ATOMS:
        raise ValueError(f"it has more than the limit of {MOST_ATOMS} atoms")


def last_digit(values: np.ndarray) -> np.ndarray:
    """One unit in the last decimal place that is not zero, and at most 0.1."""
    places = np.arange(1, 13)
    scaled = values[..., None] * 10.0**places
    return 10.0 ** -places[((np.abs(scaled - np.rint(scaled)) < 1e-14 * 10.0**places) | (places == 12)).argmax(axis=-1)]


def with_exact_thirds(reading: Reading) -> Reading:
    """Take fractional coordinates such as 0.3333 or 0.167 as thirds or sixths, if that gives a larger group."""
    import spglib

    atoms = reading.atoms
    given = atoms.get_scaled_positions(wrap=False)
    nearest, unit = np.rint(12 * given) / 12, last_digit(given)
    exact = np.where((np.abs(nearest - given) < unit) & (unit < 2e-3), nearest, given)
    moved = float(np.linalg.norm((exact - given) @ atoms.cell.array, axis=1).max())
    if moved < NEGLIGIBLE_SHIFT:
        return reading
    before, after = (
        ask_spglib(spglib.get_symmetry_dataset, (atoms.cell.array, sites, atoms.numbers), symprec=SYMMETRY_TOLERANCE)
        for sites in (given, exact)
    )
    if before is None or after is None or len(after.rotations) <= len(before.rotations):
        return reading
    atoms.set_scaled_positions(exact)
    return reading._replace(moved=moved)
