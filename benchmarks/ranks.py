"""The benchmark's parts on several ranks, and the counts of what a GPU would be asked to do."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from materials import PAPER, ROOT, VALENCE, Job
from measure import Measurement, measure

from scgw_kernel.api import load_result
from scgw_kernel.settings.overrides import merged

STAGES = "integrals", "solve", "spectra"
LARGE = merged(
    tomllib.loads((ROOT / "examples" / "paper" / "sic.toml").read_text(encoding="utf-8")), {"structure": {"kmesh": 8}}
)
MAIN = "\nfrom scgw_kernel.cli import main\nmain()"
IDLE = "import time, mpi4py.MPI, scgw_kernel.stages.launch, scgw_kernel.stages.integrals, scgw_kernel.stages.spectra"
# The root's seconds in work that it does alone, and its messages, up to the line of each iteration.
ALONE = """
import logging, time
from scgw_kernel.runtime.team import Team
on_root, swap, spent = Team.on_root, Team.swap, {"alone": 0.0, "messages": 0, "sent": 0}
def timed(team, compute):
    def own():
        began = time.perf_counter()
        try:
            return compute()
        finally:
            spent["alone"] += time.perf_counter() - began
    return on_root(team, own)
def counted(team, sends, receives):
    spent["messages"] += len(sends)
    spent["sent"] += sum(array.nbytes for array in sends.values())
    swap(team, sends, receives)
def report(record):
    if str(record.msg).startswith(("iteration", "Solving")):
        print("counts", *spent.values(), flush=True)
        spent.update(dict.fromkeys(spent, 0))
    return True
Team.on_root, Team.swap = timed, counted
logging.getLogger("scgw_kernel.stages.solve").addFilter(report)
"""
COUNTED = f"import sys; sys.path.append({str(ROOT)!r}); from tests.support.counted_solve import main; main()"


def _counts(run: Measurement) -> list[list[float]]:
    return [list(map(float, line.split())) for line in re.findall(r"(?m)^counts (.*)", run.output)]


def _stages(scratch: Path, ranks: int, program: str = "") -> tuple[list[Measurement], float]:
    job = Job(scratch, LARGE)
    runs = [job(stage, ranks=ranks, threads=1, program=program and program + MAIN) for stage in STAGES]
    print(
        f"SiC on {ranks} rank(s):",
        *(f"{run.seconds:.0f} s, {run.largest_bytes / 1e9:.2f} GB;" for run in runs),
        flush=True,
    )
    return runs, load_result(job.folder).energy.total


def several_ranks(scratch: Path) -> None:
    """The paper's SiC on 8×8×8: on one core, on two ranks, and on four that each count as a node."""
    idle = measure(program=IDLE + "; time.sleep(1)").peak_bytes
    one, energy = _stages(scratch, 1)
    two, on_two = _stages(scratch, 2, ALONE)
    for stage, first, second in zip(STAGES, one, two, strict=True):
        gain = first.seconds / second.seconds
        print(f"SiC {stage}: {first.seconds:.0f} s on one core, {second.seconds:.0f} s on two ranks: {gain:.2f}x")
    alone = sum(own[0] for own in _counts(two[1])[1:]) / sum(two[1].iterations)
    print(f"SiC: the root works alone for {alone:.2%} of the iterations; energy {on_two - energy:+.1e} Ha", flush=True)

    os.environ["MPIR_CVAR_NOLOCAL"] = "1"  # MPICH then takes each rank for a node
    try:
        four, on_four = _stages(scratch, 4, ALONE)
    finally:
        del os.environ["MPIR_CVAR_NOLOCAL"]
    assert "4 node(s)" in four[1].output
    for stage, first, second in zip(STAGES, one, four, strict=True):
        whole, largest = first.largest_bytes / 1e9, second.largest_bytes / 1e9
        print(f"SiC {stage}: peak {whole:.2f} GB; largest of four nodes {largest:.2f} GB")
    share = (max(run.largest_bytes for run in four) - idle) / (max(run.largest_bytes for run in one) - idle)
    print(f"SiC: less an idle process of {idle / 1e9:.2f} GB, that is {share:.1%}; energy {on_four - energy:+.1e} Ha")
    _, messages, sent = _counts(four[1])[-1]
    print(f"SiC: in the last iteration, the first of four ranks sends {sent / 1e6:.0f} MB in {messages:.0f} messages")


def _on_the_stand_in(scratch: Path, name: str, values: dict[str, Any]) -> None:
    """The second iteration, since the first also uploads the integrals."""
    job = Job(scratch, merged(values, {"runtime": {"device": "gpu"}, "solver": {"max_iterations": 2}}))
    job("integrals")
    counts = json.loads(re.findall(r"(?m)^counts (.*)", job("solve", program=COUNTED).output)[1])
    operations = counts["host"] + counts["device"]
    print(
        f"{name}: an iteration has {operations:.2g} operations, {counts['host'] / operations:.2%} of them on the host; "
        f"{counts['launches']} launches; and {counts['transfers']} transfers of {counts['bytes'] / 1e6:.1f} MB, "
        f"{counts['bytes'] / counts['checkpoint']:.2f} times its checkpoint",
        flush=True,
    )


def launches(scratch: Path) -> None:
    _on_the_stand_in(scratch, "4x4x4 thc", VALENCE)
    _on_the_stand_in(scratch, "paper's Si", PAPER)
