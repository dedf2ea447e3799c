"""Timing the `scgw` command from outside."""

import contextlib
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from scgw_kernel.errors import NotConvergedError
from scgw_kernel.runtime.rate import zgemm_rate

MPIEXEC = Path(__file__).resolve().parents[1] / "tests" / "support" / "mpiexec.py"
# MPI ranks talk through shared memory, and open no port.
NO_PORTS = {"FI_PROVIDER": "shm", "UCX_TLS": "self,sm"}


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_bytes: float  # over all ranks, with shared memory counted once
    output: str
    largest_bytes: float = 0.0  # of one rank

    @property
    def iterations(self) -> list[float]:
        """The seconds of each whole iteration, checkpoint included."""
        return list(map(float, re.findall(r"(?m)^iteration.* ([\d.]+) s$", self.output)))

    @property
    def iteration_seconds(self) -> float:
        """The mean, since drafts are quicker than the last iterations."""
        return statistics.mean(self.iterations)

    def __add__(self, other: "Measurement") -> "Measurement":
        return Measurement(
            self.seconds + other.seconds, max(self.peak_bytes, other.peak_bytes), self.output + other.output
        )


def measure(
    *arguments: object, ranks: int = 1, threads: int = 1, python: Path | str = sys.executable, program: str = ""
) -> Measurement:
    """A `program` is Python code that takes the place of the command."""
    launcher = [str(MPIEXEC), "-n", str(ranks)] if ranks > 1 else []
    command = [
        *launcher,
        str(python),
        "-P",
        *(["-c", program] if program else ["-m", "scgw_kernel"]),
        *map(str, arguments),
    ]
    with tempfile.TemporaryFile("w+") as log:
        began, peak, largest = time.perf_counter(), 0, 0
        process = subprocess.Popen(
            command, stdout=log, stderr=log, env=os.environ | NO_PORTS | {"OMP_NUM_THREADS": str(threads)}
        )
        family = [psutil.Process(process.pid)]
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                if ranks > 1 and len(family) <= ranks:
                    family = [family[0], *family[0].children(recursive=True)]
                # This must be cheap, since with two ranks it takes its time from one of them.
                sizes = [member.memory_info() for member in family]
                peak = max(peak, sum(size.rss - size.shared for size in sizes) + max(size.shared for size in sizes))
                largest = max(largest, *(highest_bytes(member.pid) for member in family))
            time.sleep(0.1 if ranks > 1 else 0.02)
        seconds = time.perf_counter() - began
        log.seek(0)
        output = log.read()
    if process.returncode not in (0, NotConvergedError.exit_code):
        raise SystemExit(output)
    return Measurement(seconds, peak, output, largest)


def highest_bytes(pid: int) -> int:
    """Linux keeps the peak itself, so that no short one is missed."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def disk_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def rate() -> float:
    """The zgemm rate of one core, in GFLOP/s."""
    with threadpool_limits(1):
        return zgemm_rate() / 1e9
