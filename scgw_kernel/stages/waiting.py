"""Telling the user how long a stage will still take."""

import logging
import math
import statistics
import time
from collections.abc import Sequence

from scgw_kernel.cost.iteration import Course
from scgw_kernel.cost.model import Stage
from scgw_kernel.results import Iteration
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.rate import zgemm_rate
from scgw_kernel.settings import Solver
from scgw_kernel.solver.convergence import residual_limit
from scgw_kernel.time_left import SHORT_WAIT, time_left_line

# Of the matrix product that measures the machine, in a few milliseconds.
RATE_SIZE = 256
# The residual is taken to fall by a factor between these in each iteration, whatever the last few did.
FASTEST_FALL, SLOWEST_FALL = 0.2, 0.8
# Until one has been timed, a whole evaluation counts as this many sketches.
SKETCHES_FOR_A_WHOLE = 5

log = logging.getLogger(__name__)


def announce_stage(stage: Stage, backend: Backend) -> None:
    """From the prediction of its cost, before it begins."""
    flop = stage.flop / (backend.lanes * backend.world.size) + stage.serial_flop
    if backend.world.is_root:
        _announce(flop / zgemm_rate(RATE_SIZE))


def announce_iterations(history: Sequence[Iteration], solver: Solver) -> None:
    _announce(seconds_to_converge(history, solver))


def seconds_to_converge(history: Sequence[Iteration], solver: Solver) -> float:
    """After an iteration that was not the last: from the fall of the residual, and the time that each one took."""
    last, recent = history[-1], [max(record.sigma_residual, 1e-16) for record in history[-4:]]
    if len(recent) < 3:
        steps = float(Course.of(solver, last.is_sketch).iterations - len(history))
    else:
        fall = min(max((recent[-1] / recent[0]) ** (1 / (len(recent) - 1)), FASTEST_FALL), SLOWEST_FALL)
        excess = max(
            recent[-1] / residual_limit(solver.energy_tolerance), abs(last.energy_change or 0) / solver.energy_tolerance
        )
        steps = math.log(excess) / -math.log(fall)
    steps = min(max(math.ceil(steps), 1), solver.max_iterations - len(history))
    sketches, wholes = ([own.seconds for own in history if own.is_sketch == kind] for kind in (True, False))
    each = statistics.median((sketches or wholes)[-3:])
    # What follows the last iteration takes about as long as one more.
    return each * (steps + 1 + SKETCHES_FOR_A_WHOLE * (not wholes))


def _announce(seconds: float) -> None:
    if seconds > SHORT_WAIT:
        log.info("%s", time_left_line(seconds, time.time()))
