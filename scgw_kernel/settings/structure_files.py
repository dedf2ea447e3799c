"""Structure files, read by ASE after their text has been tidied."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from scgw_kernel.errors import InputError
from scgw_kernel.settings.structure import element_of, normal_label
from scgw_kernel.settings.text import read_text

# Plain-text formats only: some others that ASE reads can hold code.
FORMATS = {".cif": "cif", ".xyz": "extxyz", ".extxyz": "extxyz", ".vasp": "vasp", ".poscar": "vasp", ".xsf": "xsf"}
FORMAT_NAMES = {"cif": "CIF", "extxyz": "XYZ", "vasp": "POSCAR", "xsf": "XSF"}


def read_structure(path: Path) -> dict[str, Any]:
    """`atoms`, and `lattice` unless it is a molecule, as the [structure] section has them."""
    import ase.io  # slow to import

    form = FORMATS.get(path.suffix.lower()) or ("vasp" if re.search("POSCAR|CONTCAR", path.name.upper()) else None)
    if form is None:
        raise InputError(f"the format of {path} is unknown; name it *.cif, *.xyz, *.xsf, *.vasp or POSCAR")
    text = read_text(path).content.replace("\u2212", "-")
    try:
        tidy = {"cif": _tidy_cif, "extxyz": _tidy_xyz, "vasp": _tidy_poscar}.get(form, lambda text: (text, None))
        text, labels = tidy(text)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # ASE would pass over a row that it cannot make sense of, and so lose an atom.
            warnings.filterwarnings("error", message=".*(Wrong number|ignored|Badly formed).*")
            images = ase.io.read(io.StringIO(text), index=":", format=form)
    except Exception as error:  # ASE's readers fail in many ways
        reason = str(error).strip() or "it is incomplete"
        raise InputError(
            f"{path} is not a valid {FORMAT_NAMES[form]} file: {reason}; correct it, or export it again"
        ) from None
    if len(images) != 1:
        raise InputError(f"{path} holds {len(images)} structures; give a file with exactly one")
    assert isinstance(images, list)
    return _as_section(images[0], labels, path)


def _as_section(atoms: Atoms, labels: list[str] | None, path: Path) -> dict[str, Any]:
    for shares in atoms.info.get("occupancy", {}).values():
        if len(shares) > 1 or any(not isinstance(share, str) and abs(share - 1) > 1e-3 for share in shares.values()):
            raise InputError(f"{path} has a site with partial occupancy, {shares}; build an ordered supercell")
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError(
            f"{path} is a slab or wire (pbc = {atoms.pbc.tolist()}); only bulk crystals and molecules are treated"
        )
    # Rounding removes the noise of converting from angles, so that equal structures give equal inputs.
    positions = (np.round(atoms.positions, 12) + 0.0).tolist()
    section = {
        "atoms": [[label, *xyz] for label, xyz in zip(labels or atoms.get_chemical_symbols(), positions, strict=True)]
    }
    return section | ({"lattice": (np.round(atoms.cell.array, 12) + 0.0).tolist()} if atoms.pbc.all() else {})


def _tidy_xyz(text: str) -> tuple[str, list[str]]:
    lines = [line.strip() for line in text.strip().split("\n")]
    if not lines[0].isdigit():
        raise ValueError(f"its first line must be the number of atoms, not '{lines[0][:40]}'")
    count, rows = int(lines[0]), [line.split() for line in lines[2:] if line]
    if len(rows) != count:
        raise ValueError(
            f"its first line announces {count} atoms, and {len(rows)} lines follow; it must hold one structure"
        )
    keys = {key.lower(): key for key in ("Lattice", "Properties", "pbc")}
    comment = re.sub(r"(?i)\b(lattice|properties|pbc)\s*=\s*", lambda match: keys[match[1].lower()] + "=", lines[1])
    if "Lattice=" not in comment and "Properties=" not in comment:
        comment = ""  # free text, which ASE would try to read as keys
    if "Lattice=" in comment and not re.search(r'Lattice=["\'\[{]', comment):
        raise ValueError('the lattice must be nine numbers in straight quotes, Lattice="..."')
    labels = [chemical_symbols[int(row[0])] if row[0].isdigit() else normal_label(row[0]) for row in rows]
    body = [" ".join([element_of(label), *row[1:]]) for label, row in zip(labels, rows, strict=True)]
    return "\n".join([lines[0], comment, *body, ""]), labels


def _tidy_poscar(text: str) -> tuple[str, list[str]]:
    title, *rest = text.split("\n")
    lines = [line for line in (re.split("[#!]", line)[0].strip() for line in rest) if line]
    if len(lines) < 8 or lines[4].split()[0].isdigit():
        raise ValueError(
            "it needs a title, the scale, three vectors, the element symbols, their counts, and the positions"
        )
    # Names of potentials, such as Si_sv/3fa2, stand for their element.
    kinds = [normal_label(re.split("[_/]", word)[0]) for word in lines[4].split()]
    labels = [kind for kind, count in zip(kinds, map(int, lines[5].split()), strict=True) for _ in range(count)]
    lines[4] = " ".join(map(element_of, kinds))
    mode = 7 if lines[6][0] in "sS" else 6
    if lines[mode][0].lower() not in "dck":
        raise ValueError(f"the line before the positions must say Direct or Cartesian, not '{lines[mode]}'")
    return "\n".join([title, *lines[: mode + 1 + len(labels)], ""]), labels


def _tidy_cif(text: str) -> tuple[str, None]:
    """ASE takes 'SI1' for sulphur, so each site's symbol is settled here."""
    from ase.io.cif import parse_cif

    text = text.encode("ascii", "replace").decode()
    for block in parse_cif(io.StringIO(text)):
        for name in {*np.atleast_1d(block.get("_atom_site_type_symbol") or block.get("_atom_site_label") or [])}:
            letters = re.match("[A-Za-z]*", str(name))[0]  # type: ignore[index]
            if letters != letters.capitalize():
                proper = element_of(letters) + name[len(letters) :]
                text = re.sub(rf"(?<![^\s'\"]){re.escape(name)}(?![^\s'\"])", proper, text)
    return text, None
