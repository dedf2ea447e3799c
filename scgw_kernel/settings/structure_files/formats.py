"""Which format a file has, from its name or its first lines. None of these formats is unpickled or run."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from scgw_kernel.settings.structure_files import (
    abinit,
    aims,
    ase_atoms,
    castep,
    cif,
    espresso,
    pymatgen_json,
    tables,
    vasp_output,
)
from scgw_kernel.settings.structure_files.reading import Reading
from scgw_kernel.settings.text import LARGEST_FILE, decoded, is_file, read_text

HEAD_BYTES = 1 << 18
LARGEST_OUTPUT = 300_000_000
TRAJECTORY_MARK = "- of UlmASE-Trajectory"
WHAT_IS_READ = (
    "The structure files that are read: CIF and magnetic CIF (*.cif, *.mcif), XYZ (*.xyz, *.extxyz), XSF (*.xsf), "
    "VASP's POSCAR (or *.vasp), OUTCAR and vasprun.xml, Quantum ESPRESSO's input and output, FHI-aims's geometry.in, "
    "CASTEP's *.cell, ABINIT's input, pymatgen's JSON, and ASE's JSON and *.traj. `ase convert` makes these of others"
)


class Format(NamedTuple):
    name: str
    read: Callable[[Path], Reading]
    suffixes: tuple[str, ...] = ()
    mark: str | None = None  # a pattern in its first lines, which tells it under any other suffix


def _from_text(reader: Callable[[str], Reading], largest: int = LARGEST_FILE) -> Callable[[Path], Reading]:
    return lambda path: reader(read_text(path, largest).content.replace("\u2212", "-"))


POSCAR = Format("POSCAR", _from_text(tables.read_poscar), (".vasp", ".poscar"))
# An output may repeat its input, so it comes first.
FORMATS = (
    POSCAR,
    Format("XYZ", _from_text(tables.read_xyz), (".xyz", ".extxyz")),
    Format("XSF", _from_text(tables.read_xsf), (".xsf",)),
    Format("ASE trajectory", ase_atoms.read_trajectory, mark=rf"\A{TRAJECTORY_MARK}"),
    Format("pymatgen JSON", _from_text(pymatgen_json.read_json), mark=r'(?s)\A\s*[\[{].*"sites"\s*:\s*\['),
    Format("ASE JSON", _from_text(ase_atoms.read_json), mark=r'(?s)\A\s*\{(?=.*"numbers"\s*:).*"positions"\s*:'),
    Format("vasprun.xml", _from_text(vasp_output.read_vasprun, LARGEST_OUTPUT), mark=r"<modeling>"),
    Format("OUTCAR", _from_text(vasp_output.read_outcar, LARGEST_OUTPUT), mark=r"(?ms)^ vasp\.\d.*^ POTCAR:"),
    Format("Quantum ESPRESSO output", _from_text(espresso.read_output, LARGEST_OUTPUT), (".pwo",), "Program PWSCF"),
    Format("Quantum ESPRESSO input", _from_text(espresso.read_input), (".pwi",), r"(?im)^[ \t]*&system\b"),
    Format("CIF", _from_text(cif.read_cif), (".cif", ".mcif"), r"(?im)^[ \t]*_atom_site[_.]fract_x"),
    Format("CASTEP cell", _from_text(castep.read_cell), (".cell",), r"(?im)^[ \t]*%block[ \t]+positions_(frac|abs)"),
    Format("FHI-aims geometry", _from_text(aims.read_geometry), mark=r"(?m)^[ \t]*atom(_frac)?([ \t]+[-+.\d]\S*){3}"),
    Format("ABINIT input", _from_text(abinit.read_input), (".abi",), r"(?im)^[^#!\n]*\bznucl[\s=]+\d"),
)
# Our own input, and the logs of FHI-aims and ABINIT, which quote a structure that need not be their last.
NOT_A_STRUCTURE = re.compile(
    r"(?im)^[ \t]*\[[ \t]*structure[ \t]*\]|Invoking FHI-aims|^ *\| Number of atoms +:|^\.Version .* of ABINIT"
)


def format_of(path: Path) -> Format | None:
    suffix = path.suffix.lower()
    if suffix == ".toml":
        return None
    if by_suffix := next((own for own in FORMATS if suffix in own.suffixes), None):
        return by_suffix
    head = _head(path)
    if not NOT_A_STRUCTURE.search(head):
        for own in FORMATS:
            if own.mark and re.search(own.mark, head):
                return own
    return POSCAR if re.search("POSCAR|CONTCAR", path.name.upper()) else None


def _head(path: Path) -> str:
    """Nothing for a pipe, which can be read only once."""
    if not is_file(path):
        return ""
    try:
        with path.open("rb") as file:
            data = file.read(HEAD_BYTES)
    except OSError:
        return ""
    # The zeros of a binary file would pass for UTF-16.
    return TRAJECTORY_MARK if data.startswith(TRAJECTORY_MARK.encode()) else decoded(data).content
