"""The cost of each part of one iteration, and how many iterations there are."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.contraction.screening import SOLVE_ARRAYS
from scgw_kernel.cost.model import LOWER_RANK_POINTS, Cost, Sizes, Stage
from scgw_kernel.settings import Solver
from scgw_kernel.solver.dyson import TEMPORARIES
from scgw_kernel.solver.scgw import TIGHTEST_FOR_DRAFTS
from scgw_kernel.solver.sketches import FEWEST_ITERATIONS


class Course(NamedTuple):
    """How a run typically goes. Costs are in units of an evaluation of Σ[G] with all points, times and digits."""

    iterations: int
    wholes: float  # the evaluations on all points
    lowers: float  # those on the lower rank
    takes_sketches: bool
    whole_cost: float  # what fewer times and digits leave of the cost
    lower_cost: float

    @classmethod
    def of(cls, solver: Solver, takes_short_cuts: bool) -> "Course":
        tolerance, is_dressed = solver.energy_tolerance, solver.scheme == "scgw"
        if solver.scheme == "g0w0":
            return cls(1, 1, 1, False, 1.0, 1.0)
        takes_sketches = takes_short_cuts and solver.max_iterations >= FEWEST_ITERATIONS
        count = min(solver.max_iterations, round(5 - 0.8 * np.log10(tolerance)) + 2 * takes_sketches)
        wholes, lowers = (1.3 if tolerance >= TIGHTEST_FOR_DRAFTS else 2.5, count) if takes_sketches else (count, 1)
        if not is_dressed:  # the test of the continuation, and THC's error, come on top
            return cls(count, wholes + 1, lowers + takes_sketches, takes_sketches, 1.0, 1.0)
        if not takes_short_cuts:
            return cls(count, wholes, lowers, False, 1.0, 1.0)
        costs = (0.25, 0.17) if tolerance >= TIGHTEST_FOR_DRAFTS else (0.5, 0.34)
        return cls(count, wholes, lowers, takes_sketches, *costs)

    def mean(self, whole: float, lower: float) -> float:
        """For each iteration, of a part that costs this much on the two ranks."""
        return (self.wholes * whole + self.lowers * lower) / self.iterations


def dyson_and_mixing(s: Sizes, solver: Solver, course: Course) -> Cost:
    """With the checkpoints. A run with sketches holds ΔΣ, and never a long history."""
    function, history = s.function_bytes, solver.diis_size * (solver.scheme == "scgw")
    held, stored = 3.5 + 0.35 * history, (1 + 0.7 * bool(history)) * (max(2, solver.diis_size) + 1)
    if course.takes_sketches:
        held, stored = 4.5 + 0.35 * min(history, 5), 2
    stage = Stage(
        function * (400 + 45 * s.components * s.n / s.function_word),
        serial_flop=100 * function + 1e9,
        memory=held * function,
        temporaries=8 * TEMPORARIES * s.channels * s.times * s.n**2,
        disk=(stored if course.iterations > 1 else 1) * function,
    )
    return Cost(iteration=stage, disk=2 * function)


def screening(s: Sizes, functions: float, evaluations: float = 1.0) -> Cost:
    """From P₀ to P, in this many fitting functions, and so many times in each iteration."""
    at_one_q = s.times / 2 * functions**2 * s.word
    flop = evaluations * s.k * at_one_q * (functions + 180)
    return Cost(iteration=Stage(flop, memory=at_one_q, temporaries=(SOLVE_ARRAYS + 2) * functions**2 * s.word))


def exact_products(s: Sizes, budget: float) -> Cost:
    """P₀ and Σ by the exact path, which keeps its integrals in up to a quarter of the memory `budget`."""
    block = s.n**2 * s.q * s.word
    bubble = s.times / 2 * s.q**2 * s.word
    flop = s.times * s.flop * s.n**2 * s.q * (s.pairs * s.q + s.channels * s.ways * (s.q / 4 + 5 * s.n))
    memory = s.function_bytes + min(s.pairs * block, budget / 4)
    return Cost(iteration=Stage(flop, memory=memory, temporaries=12 * s.components**2 * block + 4 * bubble))


def thc_workspace(s: Sizes) -> float:
    """The bytes of the tiles, which are alive only while P₀ or Σ is summed."""
    return min(6e8, 3500 * s.channels * s.half_mesh * s.thc_points)


def thc_products(s: Sizes, course: Course) -> Cost:
    """P₀ and Σ by THC, in the mean iteration."""
    m, functions = s.thc_points, s.screening_functions
    rows = m / s.operations * min(2.6, 1 + 0.033 * s.operations)
    elements = m**2 / s.operations / 2 * min(2.1, 1.15 + 0.02 * s.operations)
    widths, squares = (6 * s.channels * s.n**power + 2 * functions**power for power in (1, 2))
    # Small products run further below the full rate.
    products = (10 + 5000 / m) * s.half_mesh * (elements * widths + rows * squares)
    at_one_time = products + 1600 * s.channels * s.nk * elements
    lower = LOWER_RANK_POINTS**2
    last = min(1.0, 0.3 + course.whole_cost)  # the share of the times that a whole evaluation takes
    fields = 16 * s.k * m * (3 * s.n + functions) + 16 * s.half_mesh * elements + 16 * 6 * s.k * functions**2
    bubbles = s.k * last * s.times / 2 * functions**2 * s.word
    stage = Stage(
        at_one_time * (course.mean(1, lower) + course.mean(course.whole_cost, lower * course.lower_cost) * s.times / 2),
        serial_flop=1e9 * s.k,
        memory=fields + bubbles + last * s.function_bytes + thc_workspace(s),
        temporaries=16 * m * (3 * s.q + 3 * rows),
    )
    return Cost(iteration=stage)
