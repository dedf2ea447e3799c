"""From a CIF's sites and space group to all the atoms of its cell."""

import re
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import cell_to_cellpar, cellpar_to_cell

from scgw_kernel.settings.geometry import ask_spglib, nearest_atoms, spglib_cell
from scgw_kernel.settings.structure import CLOSEST_ATOMS
from scgw_kernel.settings.structure_files import cif_claims, cif_groups, cif_moments
from scgw_kernel.settings.structure_files.cif_block import Block, number
from scgw_kernel.settings.structure_files.cif_groups import Setting
from scgw_kernel.settings.structure_files.reading import (
    NEGLIGIBLE_SHIFT,
    SET_CHARGE,
    Reading,
    last_digit,
    require_few_enough,
    with_exact_thirds,
)

CELL_TAGS = [*(f"_cell_length_{axis}" for axis in "abc"), *(f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma"))]
# Fractional coordinates this close are one site, however many digits they have.
SAME_SITE = 1e-3
# The search for a group that the file names allows for rounded coordinates, in Å.
LOOSE_TOLERANCE = 0.02
NO_SYMMETRY = Setting("P 1", np.eye(3)[None], np.zeros((1, 3)))


class _Site(NamedTuple):
    row: int
    name: str
    element: str
    position: np.ndarray


def read_cif(text: str) -> Reading:
    block = Block.parse(text)
    if any("_ssg_" in tag or ("_fourier_" in tag and tag.startswith("_atom_site")) for tag in block.columns):
        raise ValueError("its structure is modulated, and needs a commensurate supercell")
    reading = _structure(block)
    if excess := cif_claims.oxidation_sum(block, reading.labels):
        remark = f"has oxidation states that add up to {excess:+g}. They are not used; for a net charge, {SET_CHARGE}."
        reading = reading._replace(remarks=(*reading.remarks, remark))
    return reading


def _structure(block: Block) -> Reading:
    is_fractional = block.has("_atom_site_fract_x")
    sites = _sites(block, "fract" if is_fractional else "cartn")
    if not is_fractional and not block.has(*CELL_TAGS):
        elements = [site.element for site in sites]
        unused = ("moments, but no cell",) * cif_moments.has_moments(block)
        return Reading(Atoms(elements, [site.position for site in sites]), elements, unused=unused)
    lattice = _lattice(block)
    if not is_fractional:
        sites = [site._replace(position=site.position @ np.linalg.inv(lattice)) for site in sites]
    if magnetic := cif_moments.magnetic_group(block):
        return _crystal(block, sites, lattice, magnetic)
    spelled, metric = cif_groups.spelled_out(block), lattice @ lattice.T
    try:
        named = cif_groups.named(block, metric)
    except LookupError:
        if spelled is None:
            raise
        named = []
    if spelled is None:
        return _the_one_crystal(block, sites, lattice, named or [NO_SYMMETRY])
    reading = _crystal(block, sites, lattice, spelled)
    if named and all(spelled.members != setting.members for setting in named):
        _require_group(reading.atoms, spelled, named[0])
    return reading


def _lattice(block: Block) -> np.ndarray:
    if missing := [tag for tag in CELL_TAGS if not block.has(tag)]:
        raise ValueError(f"it lacks {missing[0]}")
    parameters = np.array([block.figure(tag) for tag in CELL_TAGS])
    cosines = np.cos(np.radians(parameters[3:]))
    if not (parameters.min() > 0 and 1 - cosines @ cosines + 2 * cosines.prod() > 1e-8):
        raise ValueError("its lengths and angles make no cell")
    return cellpar_to_cell(parameters)


def _sites(block: Block, kind: str) -> list[_Site]:
    count, known, sites = len(block.column(f"_atom_site_{kind}_x")), set(cif_claims.formula(block)), []
    require_few_enough(count)
    names = ("label", "type_symbol", "occupancy", "calc_flag", "attached_hydrogens", *(f"{kind}_{x}" for x in "xyz"))
    columns = [block.column(f"_atom_site_{name}") or [None] * count for name in names]
    for row, (label, symbol, occupancy, flag, hydrogens, *position) in enumerate(zip(*columns, strict=True)):
        if (flag or "").lower() == "dum":
            continue
        name = label or symbol or str(row + 1)
        if occupancy is not None and abs(number(occupancy) - 1) > 1e-3:
            raise ValueError(f"the site {name} has partial occupancy, {occupancy}, and needs an ordered supercell")
        if hydrogens is not None and number(hydrogens):
            raise ValueError(f"the site {name} has hydrogen atoms attached, whose positions are not given")
        sites.append(_Site(row, name, _element(symbol or label or "", known), np.array(list(map(number, position)))))
    return sites


def _element(name: str, known: set[str]) -> str:
    """From 'Mg2+', 'SI1' or 'Oa'. Where the formula has only the first letter's element, 'Ho1' is hydrogen."""
    letters = re.split("[^A-Za-z]", name)[0]
    options = [symbol for length in (2, 1) if (symbol := cif_claims.symbol_of(letters[:length]))]
    options = [symbol for symbol in options if symbol in known] or options
    # 'Wat' and 'OH' stand for whole groups of atoms.
    if not options or (not known and letters.lower() in ("wat", "water", "oh", "ow", "nh")):
        raise ValueError(f"the site '{name}' names no single element; add _atom_site_type_symbol")
    return options[0]


def _the_one_crystal(block: Block, sites: list[_Site], lattice: np.ndarray, settings: list[Setting]) -> Reading:
    """Where a symbol leaves the origin or the axes open, the file's own figures must decide."""
    readings, faults = {}, []
    for setting in settings:
        try:
            readings[setting.name] = _crystal(block, sites, lattice, setting.in_customary_order())
        except ValueError as error:
            faults.append(f"as {setting.name}, {error}" if len(settings) > 1 else str(error))
    if not readings:
        raise ValueError("; ".join(faults))
    readings = {
        name: own for name, own in readings.items() if cif_claims.has_stated_density(block, own.atoms)
    } or readings
    first, *others = readings.values()
    if not all(_is_shifted_copy(first.atoms, other.atoms) for other in others):
        choices = " or ".join(f"'{name}' ({len(own.atoms)} atoms)" for name, own in readings.items())
        raise ValueError(
            f"its space group's origin or axes are not stated, and nothing in it decides between {choices}: "
            "write one of these symbols, or add the symmetry operations"
        )
    return first


def _crystal(block: Block, sites: list[_Site], lattice: np.ndarray, setting: Setting) -> Reading:
    metric = lattice @ lattice.T
    if not setting.fits(metric):
        raise ValueError(f"its cell's lengths and angles do not have the symmetry of {setting.name}")
    ideal = cellpar_to_cell(cell_to_cellpar(np.linalg.cholesky(setting.ideal_metric(metric))))
    lattice = ideal if np.abs(ideal - lattice).max() > NEGLIGIBLE_SHIFT else lattice
    positions, owners, sizes, moved = np.zeros((0, 3)), list[_Site](), {}, 0.0
    for site in sites:
        orbit, shift = _orbit(site, lattice, setting)
        sizes[site.row], moved = len(orbit), max(moved, shift)
        repeats = np.flatnonzero(np.abs(_wrapped(positions - orbit[0])).max(axis=1) < SAME_SITE)
        # Some programs list every atom, and the operations too.
        if not any(owners[index].element == site.element for index in repeats):
            positions, owners = np.vstack([positions, orbit]), owners + [site] * len(orbit)
            require_few_enough(len(owners))
    distance, first, second = nearest_atoms(lattice, positions @ lattice)
    if distance < CLOSEST_ATOMS:
        raise ValueError(
            f"the sites {owners[first].name} and {owners[second].name} overlap, {distance:.3f} Å apart, though both "
            "are fully occupied"
        )
    elements = [site.element for site in owners]
    atoms = Atoms(elements, scaled_positions=positions, cell=lattice, pbc=True)
    if fault := cif_claims.contradiction(block, atoms, sizes, len(setting.members)):
        raise ValueError(fault)
    reading = Reading(atoms, elements, moved)
    if cif_moments.has_moments(block):
        listed = {site.name: site.position for site in sites}
        names = [site.name for site in owners]
        reading = reading._replace(moments=cif_moments.moments_of(block, setting, lattice, listed, names, positions))
    return with_exact_thirds(reading) if len(setting.members) == 1 else reading


def _wrapped(differences: np.ndarray) -> np.ndarray:
    return differences - np.rint(differences)


def _orbit(site: _Site, lattice: np.ndarray, setting: Setting) -> tuple[np.ndarray, float]:
    """The distinct images of a site, and how far in Å it was moved, within its digits, onto a special position."""
    position = site.position
    for _ in range(3):
        offsets = _wrapped(setting.rotations @ position + setting.translations - position)
        position = position + offsets[np.linalg.norm(offsets @ lattice, axis=1) < CLOSEST_ATOMS].mean(axis=0)
    shift = float(np.linalg.norm((position - site.position) @ lattice))
    if (np.abs(position - site.position) > 0.99 * last_digit(site.position).clip(SAME_SITE, 0.01)).any():
        raise ValueError(
            f"the site {site.name} overlaps its own images: it lies {shift:.3f} Å from a special position, which is "
            "more than its digits explain"
        )
    exact = setting.rotations @ position + setting.translations
    is_first = ~np.tril(np.abs(_wrapped(exact[:, None] - exact)).max(axis=2) < 1e-6, -1).any(axis=1)
    images = exact if shift > NEGLIGIBLE_SHIFT else setting.rotations @ site.position + setting.translations
    return images[is_first].round(14) % 1, shift if shift > NEGLIGIBLE_SHIFT else 0.0


def _is_shifted_copy(first: Atoms, second: Atoms) -> bool:
    if sorted(first.numbers) != sorted(second.numbers):
        return False
    from scipy.spatial import cKDTree  # slow to import

    ours, theirs = first.get_scaled_positions(), second.get_scaled_positions()
    tree = cKDTree(theirs % 1 % 1, boxsize=1)
    for shift in theirs[second.numbers == first.numbers[0]] - ours[0]:
        distances, indices = tree.query((ours + shift) % 1 % 1)
        if distances.max() < SAME_SITE and (second.numbers[indices] == first.numbers).all():
            return True
    return False


def _require_group(atoms: Atoms, spelled: Setting, named: Setting) -> None:
    """The operations are not a tabulated setting of the symbol. They, or the crystal, must still be of its type."""
    import spglib

    rotations, cell = np.rint(spelled.rotations).astype("intc"), atoms.cell.array
    own = ask_spglib(spglib.get_spacegroup_type_from_symmetry, rotations, spelled.translations, cell, LOOSE_TOLERANCE)
    crystal = spglib_cell(cell, atoms.get_scaled_positions(), atoms.numbers, LOOSE_TOLERANCE)
    found = ask_spglib(spglib.get_symmetry_dataset, crystal, LOOSE_TOLERANCE)
    if named.number != 1 and named.number not in (own and own.number, found and found.number):
        other = found.international if found else "another"
        raise ValueError(f"it names the space group {named.name}, but {spelled.name} gives {other}")
