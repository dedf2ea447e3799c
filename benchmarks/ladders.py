"""The benchmark's parts on the ladders in W. docs/ladders.md has the tables."""

import contextlib
import re
import resource
import time
from pathlib import Path
from typing import Any

import tomli_w
from crystals import protocol_input
from measure import Measurement, measure
from threadpoolctl import threadpool_limits

from scgw_kernel.api import load_result
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.overrides import merged
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.solver.ladders import with_ladders
from scgw_kernel.solver.time_grid import time_grid
from scgw_kernel.storage.integrals import IntegralsFile

# In eV: QSGW's gap without and with ladders, by Questaal (MaxGrossmann/mbpt_benchmark, arXiv:2508.05247).
QUESTAAL = {
    "si": (1.27, 1.13),
    "diamond": (6.04, 5.64),
    "sic": (2.68, 2.39),
    "mgo": (8.83, 7.92),
    "lif": (15.84, 14.53),
    "zns": (4.21, 3.76),
}
MEASURED_EPSILON = {"si": 11.5, "diamond": 5.66, "mgo": 2.96, "lif": 1.93}


def _input(folder: Path, values: dict[str, Any]) -> Path:
    folder.mkdir(exist_ok=True)
    (path := folder / "input.toml").write_text(tomli_w.dumps(values), encoding="utf-8")
    return path


def _with_cpu_seconds(*arguments: object) -> tuple[Measurement, float]:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    return measure(*arguments), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def ladder_gaps(scratch: Path) -> None:
    """QSGW without and with ladders under `balanced`, on one core: the gap on the mesh, ε∞, and the solver's cost."""
    for material, published in QUESTAAL.items():
        values, folder = (
            merged(protocol_input(material, "balanced"), {"solver": {"scheme": "qsgw"}}),
            scratch / material,
        )
        measure("integrals", _input(folder, values), "--out", folder)
        gaps = []
        for screening in "rpa", "ladder":
            path = _input(folder / screening, merged(values, {"solver": {"screening": screening}}))
            run, seconds = _with_cpu_seconds(
                "solve", path, "--out", path.parent, "--integrals", folder / "integrals.h5"
            )
            result, check = load_result(path.parent), measure("check", path).output
            each, count, memory = re.findall(r"(?s)([\d.]+) s for each of about (\d+).*memory: ([\d.]+)", check)[0]
            gaps.append(result.mesh_gap_ev)
            print(
                f"{material} {screening}: gap {result.mesh_gap_ev:.3f} eV, {result.gap_errors}; epsilon "
                f"{result.dielectric.epsilon_infinity:.2f} +- {result.dielectric.epsilon_infinity_error:.2f}, measured "
                f"{MEASURED_EPSILON.get(material)}; {result.iterations} iterations, {seconds:.0f} CPU s and "
                f"{run.peak_bytes / 1e9:.2f} GB, predicted {float(each) * int(count):.0f} s and {memory} GB",
                flush=True,
            )
        print(
            f"{material}: the gap changes by {gaps[1] - gaps[0]:.3f} eV, in Questaal {published[1] - published[0]:.2f}"
        )


def ladder_scaling(scratch: Path) -> None:
    """What the ladders add to one bubble of silicon in gth-dzvp, for each irreducible q, on 4×4×4 and 8×8×8."""
    seconds = []
    for mesh in 4, 8:
        solver = {"scheme": "qsgw", "screening": "ladder", "method": "thc"}
        values = merged(protocol_input("si", "fast"), {"structure": {"kmesh": mesh}, "solver": solver})
        settings, folder, backend = parse(Settings, values), scratch / str(mesh), Backend()
        measure("integrals", _input(folder, values), "--out", folder)
        with contextlib.closing(IntegralsFile(folder / "integrals.h5")) as integrals, threadpool_limits(1):
            grid = time_grid(integrals.problem, integrals.start(), settings.solver, 0)
            green = Dyson(integrals.problem, grid).mean_field(integrals.start().potential)
            rpa = functional_of(integrals, settings.solver.finite_size, backend)
            bubble = rpa.contraction.bubble(green, grid)
            began = time.process_time()
            with_ladders(rpa, settings, backend).ladders.added_to(bubble, green.orbitals, rpa)
            seconds.append((time.process_time() - began) / len(integrals.transfers))
        print(f"{mesh}x{mesh}x{mesh}: {seconds[-1]:.2f} CPU s for each of {len(integrals.transfers)} q", flush=True)
    print(f"8x the k-points: {seconds[1] / seconds[0]:.1f}x the time for each q")
