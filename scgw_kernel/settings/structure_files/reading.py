"""What the readers share: their outcome, and numbers as programs write them."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from scgw_kernel.settings.geometry import SYMMETRY_TOLERANCE, ask_spglib, spglib_cell
from scgw_kernel.settings.labels import element_of, normal_label
from scgw_kernel.settings.structure import MOST_ATOMS

# The kernel's own search for symmetry makes up for less than this, in Å.
NEGLIGIBLE_SHIFT = SYMMETRY_TOLERANCE / 4
# Sentences that several readers use.
NO_SITE_MOMENTS = "comes from a run with spin, but has no moment for each atom; for a magnet, set hamiltonian.moments."
UNFINISHED = "is the output of a run that did not finish; its last structure was read."
REST_OF_RUN = "the settings and other results of its run"
SET_CHARGE = "set structure.charge"
OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


class Reading(NamedTuple):
    """What a file says. Of `atoms`, only the geometry counts. None stands for what the file leaves open."""

    atoms: Atoms
    labels: list[str]
    moved: float = 0.0  # Å: the farthest that an atom was moved onto a special position
    charge: float | None = None  # of the cell, in e
    moments: np.ndarray | None = None  # (A,) or (A, 3), in Bohr magnetons
    magnetisation: float | None = None  # of the cell, in Bohr magnetons: the multiplicity less one
    unused: tuple[str, ...] = ()  # the names of what else it gives
    remarks: tuple[str, ...] = ()  # sentences, each without its subject, which is the file


def placed(labels: list[str], positions: np.ndarray, lattice: np.ndarray | None, is_fractional: bool) -> Reading:
    """The reading of atoms at `positions` (A, 3), which are fractional or in Å. A molecule has no lattice."""
    if not labels:
        raise ValueError("it lists no atoms")
    require_few_enough(len(labels))
    cartesian = positions @ lattice if is_fractional and lattice is not None else positions
    reading = Reading(Atoms(list(map(element_of, labels)), cartesian, cell=lattice, pbc=lattice is not None), labels)
    return with_exact_thirds(reading) if is_fractional else reading


def species_label(name: str) -> str:
    """The label of a species, as other codes name them: 'Fe1' stays, and 'Fe-up' or 'FeUp' becomes 'Fe_up'."""
    if re.match("(?i)(ghost|x)[-_:]", name):
        return normal_label(name)
    for length in 2, 1:
        if atomic_numbers.get(symbol := name[:length].capitalize()):
            tag = re.sub("[^a-z0-9_+-]", "_", name[length:].lower().lstrip("-:"))
            return symbol + (tag if re.match("[0-9_]|$", tag) else f"_{tag}")
    raise ValueError(f"the species '{name}' does not begin with an element")


def arithmetic(text: str) -> float:
    """The value of a number, or of a formula such as 1/3 or -sqrt(0.75). The text is parsed, and never run."""

    def value(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.UnaryOp(op=sign, operand=operand):
                return OPERATORS[type(sign)](value(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return OPERATORS[type(sign)](value(left), value(right))
            case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
                return math.sqrt(value(argument))
        raise ValueError

    try:
        return value(ast.parse(without_fortran(text).lower().replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        raise ValueError(f"'{text}' stands where a number is needed") from None


def vectors(rows: list[list[str]]) -> np.ndarray:
    """The first three numbers of each row of words, as (rows, 3)."""
    if short := [row for row in rows if len(row) < 3]:
        raise ValueError(f"'{' '.join(short[0])}' stands where three numbers are needed")
    return np.array([[arithmetic(word) for word in row[:3]] for row in rows]).reshape(-1, 3)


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
    # spglib crashes on a coordinate that is no number; the check of the structure refuses it.
    if moved < NEGLIGIBLE_SHIFT or not np.isfinite(moved):
        return reading
    cells = (spglib_cell(atoms.cell.array, sites, atoms.numbers, SYMMETRY_TOLERANCE) for sites in (given, exact))
    before, after = (ask_spglib(spglib.get_symmetry_dataset, cell, symprec=SYMMETRY_TOLERANCE) for cell in cells)
    if before is None or after is None or len(after.rotations) <= len(before.rotations):
        return reading
    atoms.set_scaled_positions(exact)
    return reading._replace(moved=moved)
