"""The paper's materials through the workflows: a row of docs/validation.md for each run, and its file in docs/results.

python benchmarks/table.py si gaas            by the paper's recipe, in the limit of the mesh, and by G₀W₀
python benchmarks/table.py zno --only head

The runs of a material share their integrals through the cache, so the later ones' times do not include them.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import time
from pathlib import Path

import psutil
from measure import highest_bytes, rate

ROOT = Path(__file__).resolve().parents[1]
PROFILE = ROOT / ".demo"
LIMIT = ["--set", "finite_size=screened", "--set", "path=L-GAMMA-X", "--set", "points=41"]
RUNS = {"head": [], "screened": LIMIT, "g0w0": [*LIMIT, "--scheme", "g0w0"]}


def _largest_job() -> int:
    """The scheduler detaches the jobs, so they are found by their folder."""
    sizes = [0]
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if Path(process.cwd()).is_relative_to(PROFILE):
                sizes.append(highest_bytes(process.pid))
    return max(sizes)


def run(material: str, name: str) -> None:
    label, peak, began = f"{material}-x2c-tzvpall-6-{name}", 0, time.perf_counter()
    command = ["bash", "examples/launch.sh", label, "bands", f"examples/paper/{material}.toml", *RUNS[name]]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, _largest_job())
            time.sleep(1)
    seconds = time.perf_counter() - began
    if process.returncode:
        print(f"{label} failed; see {PROFILE / label}.log", flush=True)
        return
    os.environ["AIIDA_PATH"] = str(PROFILE)
    from aiida import load_profile, orm

    load_profile("demo")
    chain = orm.load_node(int(re.findall(r"stored as process (\d+)", (PROFILE / f"{label}.log").read_text())[-1]))
    result = chain.outputs.output_parameters.get_dict() | {"levels": None}
    (ROOT / "docs" / "results" / f"{label}.json").write_text(json.dumps(result, indent=1) + "\n", encoding="utf-8")
    print(
        f"{label}: {result['gap_ev']:.3f} +- {result['gap_total_error_ev']:.3f} eV, "
        f"PBE {result['start']['gap_ev']:.3f}; {result['iterations']} iterations, "
        f"{seconds / 60:.1f} min, {peak / 1e9:.1f} GB; zgemm {rate():.0f} GFLOP/s",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("materials", nargs="+")
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    for material in arguments.materials:
        for name in arguments.only:
            run(material, name)
