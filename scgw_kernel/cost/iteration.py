"""The cost of each part of one iteration, and how many iterations there are."""

import numpy as np

from scgw_kernel.contraction.screening import SOLVE_ARRAYS
from scgw_kernel.cost.model import Cost, Sizes, Stage
from scgw_kernel.solver.dyson import TEMPORARIES


def typical_iterations(tolerance: float) -> int:
    return round(5 - 0.8 * np.log10(tolerance))


def dyson_and_mixing(s: Sizes, diis_size: int) -> Cost:
    """With the checkpoints."""
    function = s.function_bytes
    stage = Stage(
        function * (500 + 80 * s.components * s.n / s.function_word),
        serial_flop=150 * function + 1e9,
        memory=(3.5 + 0.35 * diis_size) * function,
        temporaries=8 * TEMPORARIES * s.channels * s.times * s.n**2,
    )
    return Cost(iteration=stage, disk=(1.7 * (max(2, diis_size) + 1) + 2) * function)


def screening(s: Sizes, functions: float) -> Cost:
    """From P₀ to P, in this many fitting functions."""
    at_one_q = s.times / 2 * functions**2 * s.word
    flop = s.k * at_one_q * (functions + 180)
    return Cost(iteration=Stage(flop, memory=at_one_q, temporaries=(SOLVE_ARRAYS + 2) * functions**2 * s.word))


def exact_products(s: Sizes, budget: float) -> Cost:
    """P₀ and Σ by the exact path, which keeps its integrals in up to a quarter of the memory `budget`."""
    block = s.n**2 * s.q * s.word
    bubble = s.times / 2 * s.q**2 * s.word
    flop = s.times * s.flop * s.n**2 * s.q * (s.pairs * s.q + s.channels * s.ways * (s.q / 4 + 5 * s.n))
    memory = s.function_bytes + min(s.pairs * block, budget / 4)
    return Cost(iteration=Stage(flop, memory=memory, temporaries=12 * s.components**2 * block + 4 * bubble))


def thc_products(s: Sizes, tolerance: float) -> Cost:
    """P₀ and Σ by THC, in the mean iteration between the drafts and the last ones."""
    m, functions = s.thc_points, s.screening_functions
    rows = m / s.operations * min(2.6, 1 + 0.033 * s.operations)
    elements = m**2 / s.operations / 2 * min(2.1, 1.15 + 0.02 * s.operations)
    widths, squares = (6 * s.channels * s.n**power + 2 * functions**power for power in (1, 2))
    # Small products run further below the full rate.
    products = (10 + 5000 / m) * s.half_mesh * (elements * widths + rows * squares)
    at_one_time = products + 1600 * s.channels * s.nk * elements
    # The share of the times that the last iterations take. Six in ten are drafts, at a quarter of the cost.
    last = float(np.clip(0.04 - 0.09 * np.log10(tolerance), 0.58, 1)) if s.has_drafts else 1.0
    mean = 0.15 + 0.4 * last if s.has_drafts else 1.0
    fields = 16 * s.k * m * (3 * s.n + functions) + 16 * s.half_mesh * elements + 16 * 6 * s.k * functions**2
    bubbles = s.k * last * s.times / 2 * functions**2 * s.word
    stage = Stage(
        at_one_time * (1 + mean * s.times / 2),
        serial_flop=1e9 * s.k,
        memory=fields + bubbles + last * s.function_bytes + min(6e8, 3500 * s.channels * s.half_mesh * m),
        temporaries=16 * m * (3 * s.q + 3 * rows),
    )
    return Cost(iteration=stage)
