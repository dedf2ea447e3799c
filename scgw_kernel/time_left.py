"""The lines of a job's output that tell how far it is. The kernel writes them, and the AiiDA plugin reads them."""

import re
from datetime import UTC, datetime
from typing import NamedTuple

CLOCK = "%Y-%m-%d %H:%M:%S UTC"
# In seconds. A stage that is this close to its end says nothing of it.
SHORT_WAIT = 10.0


class Standing(NamedTuple):
    iteration: int | None  # the last that was finished
    residual: float | None  # its own, in Ha
    expected_end: float | None  # of the stage, on the clock of `time.time`


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def time_left_line(seconds: float, now: float) -> str:
    return f"  about {duration(seconds)} left in this stage, until {datetime.fromtimestamp(now + seconds, UTC):{CLOCK}}"


def standing_in(output: str) -> Standing:
    """From what a job has printed so far. An estimate that a later iteration has not renewed is dropped."""
    iteration, residual, end = None, None, None
    for line in output.splitlines():
        if found := re.match(r"iteration +(\d+) .*residual (\d\.\de[-+]\d+) ", line):
            iteration, residual, end = int(found[1]), float(found[2]), None
        elif found := re.fullmatch(r"  about .* left in this stage, until ([-\d]{10} [:\d]{8} UTC)", line):
            end = datetime.strptime(found[1], CLOCK).replace(tzinfo=UTC).timestamp()
    return Standing(iteration, residual, end)
