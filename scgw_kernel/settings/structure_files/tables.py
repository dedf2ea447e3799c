"""The formats that list every atom: POSCAR, XYZ and XSF. ASE reads them, once their counts have been checked."""

import io
import itertools
import re
import warnings

from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr

from scgw_kernel.settings.labels import element_of, normal_label
from scgw_kernel.settings.structure_files.ase_atoms import KEYS, reading_of
from scgw_kernel.settings.structure_files.electrons import electron_count
from scgw_kernel.settings.structure_files.reading import Reading, require_few_enough, with_exact_thirds, without_fortran

THREE_NUMBERS = re.compile(r"(?:[-+]?[\d.]+(?:[eE][-+]?\d+)?(?:\s+|$)){3}")
# Such as 'charge=-1', 'Multiplicity: 3' or 'charge 2+'.
STATED_NUMBER = re.compile(rf"(?i)\b({'|'.join(KEYS)})(?:\s*[=:]\s*|\s+)[\"']?([-+]?\d+(?:\.\d*)?)([-+]?)(?![\w/.])")
ABOUT_ELECTRONS = re.compile(
    r"(?i)charge|cation\b(?<![a-z]{3}cation)|anion\b|spin\b|multiplicity|radical|doublet|triplet|\b[qs]\s*="
)
# Such as 'units=bohr', 'length_unit: nm' or 'coordinates in Bohr'.
STATED_UNIT = re.compile(
    r"(?i)\b(?:(?:length_)?units?|coordinates|coords|positions|geometry|lengths)(?:\s+in\s|\s*[=:({])\s*[\"']?"
    r"(bohr|nm)s?\b(?![ _]mag)"
)
ANGSTROMS_IN = {"bohr": Bohr, "nm": 10.0}
# After a number, as in 'E = -1.1 a.u.', the unit is that number's.
ABOUT_UNITS = re.compile(r"(?i)(?<![\d/])(?<!\d )\b(?:bohrs?\b(?![ _]mag)|a\.u\.|atomic[ _]unit)|\bunits?\W+au\b")
ABOUT_A_CELL = re.compile(r"(?i)\b(?:lattice|(?:unit|super)?cell|box)\b[^\d,;]{0,12}\d|\bpbc\W+T")


def _read_by_ase(lines: list[str], form: str) -> Atoms:
    import ase.io  # slow to import

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        images = ase.io.read(io.StringIO("\n".join([*lines, ""])), index=":", format=form)
    if len(images) != 1:
        raise ValueError(f"it holds {len(images)} structures, and must hold exactly one")
    assert isinstance(images, list)
    return images[0]


def read_xyz(text: str) -> Reading:
    lines = [line.strip() for line in without_fortran(text).strip().split("\n")]
    if not lines[0].isdigit():
        raise ValueError(f"its first line must be the number of atoms, not '{lines[0][:40]}'")
    count, rows = int(lines[0]), [line.split() for line in lines[2:] if line]
    if len(rows) != count:
        raise ValueError(
            f"its first line announces {count} atoms, and {len(rows)} lines follow; it must hold one structure"
        )
    require_few_enough(count)
    keys = {key.lower(): key for key in ("Lattice", "Properties", "pbc")}
    comment = re.sub(r"(?i)\b(lattice|properties|pbc)\s*=\s*", lambda match: keys[match[1].lower()] + "=", lines[1])
    if "Lattice=" not in comment and "Properties=" not in comment:
        comment = ""  # free text, which ASE would try to read as keys
    if "Lattice=" in comment and not re.search(r'Lattice=["\'\[{]', comment):
        raise ValueError('the lattice must be nine numbers in straight quotes, Lattice="..."')
    labels = [chemical_symbols[int(row[0])] if row[0].isdigit() else normal_label(row[0]) for row in rows]
    body = [" ".join([element_of(label), *row[1:]]) for label, row in zip(labels, rows, strict=True)]
    atoms = _read_by_ase([lines[0], comment, *body], "extxyz")
    unused, remarks = list[str](), list[str]()
    if not comment:
        atoms.info, unused, remarks = _free_comment(lines[1], labels)
    remarks += _to_angstrom(atoms, lines[1])
    if not atoms.pbc.any() and "Lattice=" not in comment and ABOUT_A_CELL.search(lines[1]):
        remarks.append('speaks of a cell, but was read as a molecule. A crystal needs Lattice="..." with nine numbers.')
    declared = re.search(r"Properties=(\S+)", comment)
    columns = sum(map(int, re.findall(r":[A-Z]:(\d+)", declared[1]))) if declared else 4
    if any(len(row) > columns and row[columns][0] not in "#!" for row in rows):
        unused.append(f"the columns after the first {columns}")
    reading = reading_of(atoms, labels, is_file=True)
    return reading._replace(unused=(*reading.unused, *unused), remarks=(*reading.remarks, *remarks))


def _to_angstrom(atoms: Atoms, comment: str) -> list[str]:
    """Convert the lengths if the comment states their unit, and return the `remarks` of a `Reading`."""
    if stated := STATED_UNIT.search(comment):
        factor = ANGSTROMS_IN[stated[1].lower()]
        atoms.set_cell(factor * atoms.cell.array)
        atoms.positions *= factor
        return [f"gives its lengths in {stated[1]}; they were converted to Å."]
    if ABOUT_UNITS.search(comment):
        return ["speaks of atomic units, but its lengths were taken in Å. If they are not, write units=bohr there."]
    return []


def _free_comment(comment: str, labels: list[str]) -> tuple[dict[str, float], list[str], list[str]]:
    """The charge and spin that a plain file's comment gives, by key, with the `unused` and `remarks` of a `Reading`."""
    if pair := re.fullmatch(r"([-+]?\d)[\s,]+([1-9])", comment):
        charge, multiplicity = map(int, pair.groups())
        if (electron_count(labels, charge) + multiplicity) % 2 == 0:
            return {}, [f"the comment '{comment}'"], []
        remark = f"has the comment '{comment}', which was taken as its charge and multiplicity."
        return {"charge": charge, "multiplicity": multiplicity}, [], [remark] * ((charge, multiplicity) != (0, 1))
    keys: dict[str, float] = {}
    for key, number, sign in STATED_NUMBER.findall(comment):
        value = float(sign + number.lstrip("+-") if sign else number)
        if (first := keys.setdefault(key.lower(), value)) != value:
            raise ValueError(f"it gives both {key} = {first:g} and {key} = {value:g}")
    is_understood = not ABOUT_ELECTRONS.search(STATED_NUMBER.sub("", comment))
    return keys, [] if is_understood else [f"the comment '{comment[:60]}'"], []


def read_xsf(text: str) -> Reading:
    lines = [line.strip() for line in without_fortran(text).split("\n") if line.strip() and line.strip()[0] != "#"]
    require_few_enough(sum(1 for _ in itertools.takewhile(lambda line: "BEGIN" not in line, lines)) // 2)
    atoms = _read_by_ase(lines, "xsf")
    if "PRIMCOORD" in lines:
        rows = itertools.takewhile(lambda line: len(line.split()) >= 4, lines[lines.index("PRIMCOORD") + 2 :])
        if (count := len(list(rows))) != len(atoms):
            raise ValueError(f"PRIMCOORD announces {len(atoms)} atoms, and {count} lines follow")
    has_vectors = atoms.calc is not None and atoms.get_forces().any()
    return Reading(atoms, atoms.get_chemical_symbols(), unused=("a vector for each atom",) * bool(has_vectors))


def read_poscar(text: str) -> Reading:
    title, *rest = without_fortran(text).split("\n")
    parts = [re.split("[#!]", line, maxsplit=1) for line in rest]
    numbers = [number for number, (content, *_) in enumerate(parts) if content.strip()]
    lines = [parts[number][0].strip() for number in numbers]
    if len(lines) < 7:
        raise ValueError(
            "it needs a title, the scale, three vectors, the element symbols, their counts, and the positions"
        )
    has_symbols = not lines[4].split()[0].isdigit()
    counts = [int(word) for word in lines[4 + has_symbols].split()]
    require_few_enough(sum(counts))
    mode = 5 + has_symbols + (lines[5 + has_symbols][0] in "sS")
    if lines[mode][0].lower() not in "dck":
        raise ValueError(f"the line before the positions must say Direct or Cartesian, not '{lines[mode]}'")
    rows = list(itertools.takewhile(THREE_NUMBERS.match, lines[mode + 1 :]))
    places, count = numbers[mode + 1 :], sum(counts)
    # A CONTCAR goes on, after a blank line, with a velocity for each atom.
    if len(rows) >= 2 * count and places[count - 1] - numbers[mode] == count < places[count] - numbers[mode] - 1:
        rows = rows[:count]
    if len(rows) != count:
        raise ValueError(f"it counts {count} atoms, and lists {len(rows)} positions")

    written = [_label_after(row.split()[3:]) for row in rows]
    if has_symbols:
        labels = [_label(word) for word, own in zip(lines[4].split(), counts, strict=True) for _ in range(own)]
    else:
        remarks = [_label_after(" ".join(parts[place][1:]).split()) for place in places[:count]]
        labels = [element_of(label) for own, other in zip(written, remarks, strict=True) if (label := own or other)]
        groups = [labels[end - own : end] for own, end in zip(counts, itertools.accumulate(counts), strict=True)]
        if len(labels) != count or any(len(set(group)) > 1 for group in groups):
            raise ValueError("it needs a line of element symbols before the counts, or one after each position")
    for number, (label, own) in enumerate(zip(labels, written, strict=True), start=1):
        if own and element_of(own) != element_of(label):
            raise ValueError(f"position {number} is marked {own}, but the counts make it {label}")
    header = [title, *lines[:4], " ".join(map(element_of, labels)), " ".join("1" * count), lines[mode]]
    reading = Reading(_read_by_ase([*header, *(" ".join(row.split()[:3]) for row in rows)], "vasp"), labels)
    return with_exact_thirds(reading) if lines[mode][0] in "dD" else reading


def _label(word: str) -> str:
    """Names of potentials, such as Si_sv/3fa2, stand for their element."""
    return normal_label(re.split("(?i)(?<!ghost)(?<!x)_|/", word)[0])


def _label_after(words: list[str]) -> str | None:
    """The element that follows a position and its flags of selective dynamics, if one does."""
    if len(words) >= 3 and all(word.strip(".")[:1].upper() in "TF" for word in words[:3]):
        words = words[3:]
    try:
        return _label(words[0]) if words else None
    except ValueError:
        return None
