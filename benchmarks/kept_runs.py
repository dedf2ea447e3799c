"""Runs under a protocol that several parts of the benchmark share. Each is made once for a folder."""

import resource
from pathlib import Path
from typing import Any

import tomli_w
from crystals import protocol_input
from measure import measure

from aiida_scgw.workflows.protocols import load_protocol
from scgw_kernel.results import RESULT_FILE, SPECTRA_FILE
from scgw_kernel.settings.hamiltonian import SPLIT_BY_GTH
from scgw_kernel.settings.overrides import merged


def fast_input(material: str, **sections: Any) -> dict[str, Any]:
    """What the protocol `fast` gives a material, with the changes in `sections`."""
    values = protocol_input(material, "fast")
    if SPLIT_BY_GTH & {symbol for symbol, *_ in values["structure"]["atoms"]}:
        values = merged(values, {"hamiltonian": load_protocol("fast")["with_split_shells"]["hamiltonian"]})
    return merged(values, sections)


def cpu_seconds(*arguments: object, **options: Any) -> float:
    """Of a command of `measure`. Unlike the wall time, they change little with the load of the machine."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    measure(*arguments, **options)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def kept_run(
    folder: Path, values: dict[str, Any], integrals: Path | None = None, spectra: bool = True, program: str = ""
) -> Path:
    """The folder of a finished run. It may take the `integrals` in that of another. For `program`, see `measure`."""
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / "input.toml").write_text(tomli_w.dumps(values), encoding="utf-8")
    seconds = {}
    if not (folder / RESULT_FILE).exists():
        if integrals is None:
            seconds["integrals"] = cpu_seconds("integrals", path, "--out", folder, program=program)
        seconds["solver"] = cpu_seconds(
            "solve", path, "--out", folder, "--integrals", (integrals or folder) / "integrals.h5", program=program
        )
    if spectra and not (folder / SPECTRA_FILE).exists():
        seconds["spectra"] = cpu_seconds("spectra", path, "--out", folder)
    if seconds:
        print(
            f"{folder.name}: " + ", ".join(f"{own:.0f} s for the {name}" for name, own in seconds.items()), flush=True
        )
    return folder
