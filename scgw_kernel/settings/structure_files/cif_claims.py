"""What a CIF says of itself, against which the crystal that was built from it is checked."""

import math
import re
from collections import Counter

from ase import Atoms
from ase.data import atomic_numbers
from ase.formula import Formula

from scgw_kernel.settings.structure_files.cif_block import Block, number

MULTIPLICITY_TAGS = ("_atom_site_site_symmetry_multiplicity", "_atom_site_symmetry_multiplicity")
# Relative; each allows for a cell, or a formula, in three digits.
VOLUME_TOLERANCE = 0.01
FORMULA_TOLERANCE = 0.01
DENSITY_TOLERANCE = 0.05
GRAMS_PER_CUBIC_CENTIMETRE = 1.66054  # in 1 u/Å³


def symbol_of(letters: str) -> str | None:
    symbol = {"D": "H", "T": "H"}.get(letters.capitalize(), letters.capitalize())
    return symbol if atomic_numbers.get(symbol) else None


def formula(block: Block) -> dict[str, float]:
    """Empty if the file has none that can be read."""
    text, counts = block.text("_chemical_formula_sum") or "", dict[str, float]()
    for word in text.split():
        match = re.fullmatch(r"([A-Za-z]{1,2})([\d.]*)", word)
        # 'CO' is cobalt only among other elements; alone, it is a formula without spaces.
        is_one = match and symbol_of(match[1]) and (" " in text or not match[1].isupper())
        parts = [match.groups()] if match and is_one else re.findall(r"([A-Z][a-z]?)([\d.]*)", word)
        if "".join(map("".join, parts)) != word:
            return {}
        for letters, amount in parts:
            if (symbol := symbol_of(letters)) is None:
                return {}
            counts[symbol] = counts.get(symbol, 0) + number(amount or "1")
    return {symbol: amount for symbol, amount in counts.items() if amount}


def contradiction(block: Block, atoms: Atoms, orbit_sizes: dict[int, int], order: int) -> str | None:
    """`orbit_sizes` has the atoms that each row of sites gave, under a group of that order."""
    return _volume(block, atoms) or _composition(block, atoms) or _multiplicities(block, orbit_sizes, order)


def has_stated_density(block: Block, atoms: Atoms) -> bool:
    """Too often wrong to refuse a file by, but good enough to choose between two origins."""
    stated = block.figure("_exptl_crystal_density_diffrn")
    density = GRAMS_PER_CUBIC_CENTIMETRE * atoms.get_masses().sum() / atoms.get_volume()
    return stated is not None and math.isclose(density, stated, rel_tol=DENSITY_TOLERANCE)


def oxidation_sum(block: Block, elements: list[str]) -> float:
    """The sum of the oxidation states over these atoms; 0 unless the file gives exactly one for each element."""
    symbols = block.column("_atom_type_symbol")
    listed = dict(zip(symbols, block.column("_atom_type_oxidation_number"), strict=False))
    states: dict[str | None, set[float | None]] = {}
    for symbol in block.column("_atom_site_type_symbol") or symbols:
        if match := re.fullmatch(r"([A-Za-z]+)(?:(\d*\.?\d+|)([-+]))?", symbol or ""):
            letters, amount, sign = match.groups()
            text = listed.get(symbol) or (sign + (amount or "1") if sign else "")
            state = float(text) if re.fullmatch(r"[-+]?\d+\.?\d*", text) else None
            states.setdefault(symbol_of(letters), set()).add(state)
    single = {element: state for element, (state, *others) in states.items() if state is not None and not others}
    total = sum(single[element] for element in elements) if set(elements) <= set(single) else 0
    # Mixed valences are rounded.
    return round(total, 2) if abs(total) > 0.01 * len(elements) else 0


def _volume(block: Block, atoms: Atoms) -> str | None:
    stated = block.figure("_cell_volume")
    if stated and not math.isclose(stated, atoms.get_volume(), rel_tol=VOLUME_TOLERANCE):
        return f"it states a volume of {stated:g} Å³, but its lengths and angles give {atoms.get_volume():.2f} Å³"
    return None


def _composition(block: Block, atoms: Atoms) -> str | None:
    stated, units, found = formula(block), block.figure("_cell_formula_units_z"), Counter(atoms.symbols)
    if not stated:
        return None
    ratio = len(atoms) / sum(stated.values())
    agrees = all(
        math.isclose(found[symbol], ratio * stated.get(symbol, 0), rel_tol=FORMULA_TOLERANCE)
        for symbol in {*stated, *found}
    )
    # pymatgen gives the whole cell as the formula, and as Z the reduced formulas in it.
    if agrees and units and not (ratio == 1 and math.gcd(*found.values()) % units == 0):
        agrees = math.isclose(ratio, units, rel_tol=FORMULA_TOLERANCE)
    if agrees:
        return None
    return (
        f"it states the formula '{block.text('_chemical_formula_sum')}'{f' with Z = {units:g}' if units else ''}, "
        f"but its sites and symmetry give {Formula.from_dict(dict(found)).format('metal')} in the cell"
    )


def _multiplicities(block: Block, orbit_sizes: dict[int, int], order: int) -> str | None:
    column = block.column(*MULTIPLICITY_TAGS) or [
        re.sub(r"\D", "", text or "") for text in block.column("_atom_site_wyckoff_symbol", "_atom_site_wyckoff_label")
    ]
    stated = {row: number(text) for row, text in enumerate(column) if text and row in orbit_sizes}
    wrong = [row for row, count in stated.items() if count != orbit_sizes[row]]
    # SHELX gives the order of the site's own group under this name.
    if not wrong or all(count * orbit_sizes[row] == order for row, count in stated.items()):
        return None
    row = wrong[0]
    return f"it states a multiplicity of {stated[row]:g} for site {row + 1}, but its symmetry gives {orbit_sizes[row]}"
