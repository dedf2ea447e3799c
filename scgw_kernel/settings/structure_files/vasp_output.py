"""VASP's OUTCAR and vasprun.xml. ASE reads the last structure, and the charge comes from the count of electrons."""

import io
import re
from collections import deque
from xml.etree import ElementTree

import numpy as np
from ase import Atoms

from scgw_kernel.settings.structure_files.electrons import without_noise
from scgw_kernel.settings.structure_files.reading import (
    NO_SITE_MOMENTS,
    REST_OF_RUN,
    UNFINISHED,
    Reading,
    require_few_enough,
)


def read_outcar(text: str) -> Reading:
    from ase.io.vasp_parsers import vasp_outcar_parsers as parsers  # slow to import

    stream = io.StringIO(text)
    stream.name = "OUTCAR"
    # Without a folder, the parser of the header reads no other files.
    last = deque(parsers.outcarchunks(stream, header_parser=parsers.OutcarHeaderParser()), maxlen=1)
    if not last:
        raise ValueError("it ends before the first ionic step")
    atoms = last[0].build()
    counts, valences, electrons = (
        np.array(_header_line(pattern, text).split(), float)
        for pattern in (r"ions per type =(.*)", r"(?m)^\s*ZVAL\s*=(.*)", r"NELECT =\s*(\S+)")
    )
    reading = _reading(atoms, counts @ valences - electrons[0], is_finished="General timing" in text)
    # The table of moments may come only after the last step.
    moments, total = _last_moments(text, len(atoms)), atoms.calc.results.get("magmom")
    if total is not None and moments is None:
        reading = reading._replace(remarks=(*reading.remarks, NO_SITE_MOMENTS))
    return reading._replace(
        moments=None if moments is None else without_noise(moments, reading.labels),
        magnetisation=total if isinstance(total, float) else None,
    )


def _header_line(pattern: str, text: str) -> str:
    if not (found := re.search(pattern, text)):
        raise ValueError("its header lacks the ions per type, ZVAL or NELECT")
    return found[1]


def _last_moments(text: str, count: int) -> np.ndarray | None:
    """Numbers (A,) from a collinear run, and vectors (A, 3) from another."""
    components = []
    for axis in "xyz":
        if (start := text.rfind(f"magnetization ({axis})")) >= 0:
            rows = text[start:].split("\n", 4 + count)[4:-1]
            components.append([float(row.split()[-1]) for row in rows])
    if [len(own) for own in components] not in ([count], [count] * 3):
        return None
    return np.array(components[0]) if len(components) == 1 else np.transpose(components)


def read_vasprun(text: str) -> Reading:
    """The file has the moments with which the run started, and not those that it found."""
    import ase.io  # slow to import

    atoms = ase.io.read(io.StringIO(text.lstrip()), index=-1, format="vasp-xml")
    assert isinstance(atoms, Atoms)
    if atoms.calc is None:
        raise ValueError("it ends before the first ionic step")
    parameters = atoms.calc.parameters
    table = re.search(r'(?s)<array name="atomtypes".*?</array>', text)
    if table is None or "nelect" not in parameters:
        reading = _reading(atoms, 0.0, is_finished="</modeling>" in text)
        reading = reading._replace(
            remarks=(*reading.remarks, "lacks NELECT or the valences, and was taken as neutral.")
        )
    else:
        # Each row has the count, the element, the mass and the valence.
        rows = [[cell.text or "" for cell in row] for row in ElementTree.fromstring(table[0]).iter("rc")]
        charge = sum(int(row[0]) * float(row[3]) for row in rows) - parameters["nelect"]
        reading = _reading(atoms, charge, is_finished="</modeling>" in text)
    if parameters.get("ispin") != 2 and not parameters.get("lnoncollinear"):
        return reading
    moments, total = np.array(parameters.get("magmom") or [1.0] * len(atoms)), parameters.get("nupdown", -1)
    remark = "has only the moments with which its run started, MAGMOM; an OUTCAR has those that it found."
    return reading._replace(
        moments=moments.reshape(len(atoms), 3) if len(moments) > len(atoms) else moments.reshape(len(atoms)),
        magnetisation=total if total >= 0 else None,
        remarks=(*reading.remarks, remark),
    )


def _reading(atoms: Atoms, charge: float, is_finished: bool) -> Reading:
    require_few_enough(len(atoms))
    return Reading(
        atoms,
        atoms.get_chemical_symbols(),
        charge=round(float(charge), 6) or None,
        unused=(REST_OF_RUN,),
        remarks=() if is_finished else (UNFINISHED,),
    )
