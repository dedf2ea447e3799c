"""Choosing the time grid of a run, and telling when it is too small."""

import numpy as np

from scgw_kernel.arrays import as_real_vectors
from scgw_kernel.axes.imaginary import TimeGrid, product_for
from scgw_kernel.errors import TimeGridError
from scgw_kernel.finite_size.long_range import least_cutoff
from scgw_kernel.gw.precision import FULL, Precision
from scgw_kernel.problem import Problem, Start
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.settings import Solver
from scgw_kernel.solver.dyson import Dyson, fill_levels
from scgw_kernel.solver.state import State

# The last IR coefficients of G and Σ must be below this share of the first.
TRUNCATION_LIMIT = 1e-7
# A Σ̃ whose first IR coefficients are smaller than this does not matter, and may be all rounding: so it is if one spin
# is full and the other empty.
VANISHING = 1e-6
# What the few times of sketches leave in later iterations, as an accuracy of the times.
TAIL_OF_SKETCHES = 1e-5
# The factor by which a cutoff is widened: enough to reach the next standard grid.
WIDENING = 3.5


def time_grid(problem: Problem, start: Start, solver: Solver, least_product: int) -> TimeGrid:
    """The cutoff follows from the mean field's spectrum, so that it is the same however a run was interrupted."""
    levels = problem.diagonalise(problem.hcore + start.potential)[0]
    mu = fill_levels(problem, levels, solver.beta)[0] if solver.mu is None else solver.mu
    least = least_cutoff(solver.finite_size, len(problem.mesh))
    product = product_for(solver.beta, (levels - mu)[:, problem.present], solver.cutoff_scale, least)
    return TimeGrid.build(solver.beta, max(product, least_product))


def truncation(dyson: Dyson, state: State) -> float:
    """The last IR coefficients relative to the first, in G or in Σ."""
    backend = dyson.backend
    coefficients = dyson.grid.coefficients
    first_and_last = backend.upload(coefficients[[0, 1, -2, -1]])

    def largest(function: Divided, k: int) -> np.ndarray:
        """The largest element of the first two coefficients, and that of the last two."""
        ends = (first_and_last @ as_real_vectors(dyson.read(function, k))).view(function.dtype)
        return backend.download(abs(ends).reshape(len(ends), 2, -1).max(axis=(0, 2)))

    functions = state.green.time, state.sigma.dynamic
    ends = np.max(dyson.over_k(lambda k: [largest(function, k) for function in functions]), axis=0)
    return max(float(last / max(first, VANISHING)) for first, last in ends)


def require_wide_enough(dyson: Dyson, state: State, is_inherited: bool, precision: Precision) -> None:
    """`is_inherited` says that the run began with another's Σ, and `precision` is that of its last iteration."""
    # A Σ that was extrapolated, by DIIS or in temperature, is not quite causal, and has a tail that fades with the
    # residual.
    is_causal = len(state.history) == 1 and not is_inherited
    tail = truncation(dyson, state)
    fading = 0.0 if is_causal else 0.1 * state.history[-1].sigma_residual
    if precision != FULL:  # that leaves a tail of its own, and so did the drafts
        has_sketches = any(record.is_sketch for record in state.history)
        fading = 10 * (fading + max(precision.times, TAIL_OF_SKETCHES * has_sketches))
    if tail > max(TRUNCATION_LIMIT, fading):
        raise TimeGridError(
            f"the time grid's cutoff of {dyson.grid.cutoff:.3g} Ha is too small: the last IR coefficients are "
            f"{tail:.1e} of the first, above {TRUNCATION_LIMIT:.0e}; raise solver.cutoff_scale and run again"
        )
