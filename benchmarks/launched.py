"""A workflow through `examples/launch.sh`, with its time and memory. Its result goes to docs/results."""

import contextlib
import json
import os
import re
import subprocess
import time
from pathlib import Path
from typing import Any

import psutil
from measure import highest_bytes, rate

ROOT = Path(__file__).resolve().parents[1]
PROFILE = ROOT / ".demo"


def _largest_job() -> int:
    """The scheduler detaches the jobs, so they are found by their folder."""
    sizes = [0]
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if Path(process.cwd()).is_relative_to(PROFILE):
                sizes.append(highest_bytes(process.pid))
    return max(sizes)


def launched(label: str, arguments: list[str], port: str) -> dict[str, Any] | None:
    """The output of that port, or None if the workflow failed."""
    peak, began = 0, time.perf_counter()
    command = ["bash", "examples/launch.sh", label, *arguments]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, _largest_job())
            time.sleep(1)
    seconds = time.perf_counter() - began
    if process.returncode:
        print(f"{label} failed; see {PROFILE / label}.log", flush=True)
        return None
    os.environ["AIIDA_PATH"] = str(PROFILE)
    from aiida import load_profile, orm

    load_profile("demo")
    chain = orm.load_node(int(re.findall(r"stored as process (\d+)", (PROFILE / f"{label}.log").read_text())[-1]))
    output = {key: None if key == "levels" else value for key, value in chain.outputs[port].get_dict().items()}
    (ROOT / "docs" / "results" / f"{label}.json").write_text(json.dumps(output, indent=1) + "\n", encoding="utf-8")
    print(f"{label}: {seconds / 60:.1f} min, {peak / 1e9:.1f} GB; zgemm {rate():.0f} GFLOP/s", flush=True)
    return output
