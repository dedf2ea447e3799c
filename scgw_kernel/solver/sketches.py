"""Sketches: iterations that evaluate Σ[G] on THC's lower rank, at a small part of the cost.

A whole evaluation at G₀ also measures what the lower rank misses there, and later sketches add that:

    Σ[G] ≈ Σ_lower[G] + ΔΣ,        Φ[G] ≈ Φ_lower[G] + ΔΦ + Tr ΔΣ (G − G₀).

Their error is then of second order, as ΔΣ times G − G₀. A run has converged only if that is
within its tolerances; if not, it takes another whole evaluation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.gw.functional import Evaluation, Functional
from scgw_kernel.gw.interaction import Correction, LongRangePart, Responses
from scgw_kernel.gw.precision import Precision
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Iteration
from scgw_kernel.settings import Solver
from scgw_kernel.solver.convergence import evaluate, residual_limit
from scgw_kernel.solver.dyson import Dyson

# In Ha. The first whole evaluation comes once the residual is below this, which is about the lower rank's own error.
FIRST_WHOLE_RESIDUAL = 1.2e-2
# A run that is allowed fewer iterations is wanted for those iterations themselves.
FEWEST_ITERATIONS = 6
# About how many sketches take as long as a whole evaluation does, at the most.
SKETCHES_IN_A_WHOLE = 12
# Measured by a further whole evaluation, the factor in `error_of_sketches` is 0.3 in silicon, 0.6 in a chain of
# hydrogen atoms and 1.7 in HeNe.
RESPONSE_FACTOR = 2.0
# The error that sketches may leave, in units of the energy tolerance. It counts in `thc_error`.
ERROR_IN_TOLERANCES = 5
# Between two whole evaluations, sketches go on until the residual is this share of their error.
USEFUL_SHARE_OF_ERROR = 0.1


class RankDifference(NamedTuple):
    """What the whole evaluation has beyond that of the lower rank, at one G."""

    sigma: SelfEnergy
    phi: float

    @classmethod
    def of(cls, whole: Evaluation, lower: Evaluation) -> "RankDifference":
        """The difference of the two evaluations. It overwrites the Σ of the `lower` one."""
        dynamic = lower.sigma.dynamic
        dynamic.update(lambda k, values: dynamic.backend.upload(whole.sigma.dynamic.at(k)) - values)
        return cls(SelfEnergy(whole.sigma.static - lower.sigma.static, dynamic), whole.phi - lower.phi)


class _MatchedCorrection:
    """The lower rank's finite-size correction. The probes' responses get what they missed at its first call, at G₀."""

    def __init__(self, correction: Correction, whole: Responses) -> None:
        self.madelung = correction.madelung
        self.probe_weights = correction.probe_weights
        self.static_madelung = correction.static_madelung
        self._correction = correction
        self._whole = whole
        self._first: Responses | None = None

    def matched(self, responses: Responses) -> Responses:
        first = self._first = self._first or responses
        return responses._replace(
            head=responses.head - first.head + self._whole.head,
            bare_head=responses.bare_head - first.bare_head + self._whole.bare_head,
        )

    def long_range(self, responses: Responses, green: Green, grid: TimeGrid) -> LongRangePart:
        return self._correction.long_range(self.matched(responses), green, grid)


def error_of_sketches(history: Sequence[Iteration]) -> float:
    """An estimate, in Ha, of what the sketches since the last whole evaluation have left in Σ; infinite if none was.

    ΔΣ is about the largest residual that a whole evaluation found, and changes in proportion to G.
    """
    wholes = [place for place, record in enumerate(history) if not record.is_sketch]
    if not wholes:
        return math.inf
    missed = max(history[place].sigma_residual for place in wholes)
    # A record has the change of G that follows its Σ in scGW, and the one that precedes it in QSGW.
    since = history[wholes[-1] :]
    steps = since[1:] if since[0].energy is None else since[:-1]
    return RESPONSE_FACTOR * missed * sum(record.green_change for record in steps)


class Evaluator:
    """Gives a scheme Σ[G], by a sketch where that will do. All ranks call its methods together."""

    def __init__(self, solver: Solver, whole: Functional, lower: Functional | None, is_inherited: bool) -> None:
        """Without a `lower` rank there are no sketches. A run that `is_inherited` began with another run's Σ."""
        self.difference: RankDifference | None = None
        self._solver = solver
        self._whole = whole
        self._lower = lower if solver.max_iterations >= FEWEST_ITERATIONS else None
        self._is_inherited = is_inherited
        self._correction: _MatchedCorrection | None = None
        self._coupling = 0.0  # Tr ΔΣ G₀

    @property
    def takes_sketches(self) -> bool:
        return self._lower is not None

    def next_is_sketch(self, history: Sequence[Iteration], has_settled: bool) -> bool:
        """`has_settled` says that the last iteration met the scheme's tolerances."""
        if self._lower is None or len(history) + 1 >= self._solver.max_iterations:
            return False
        if history and not history[-1].is_sketch:
            return self.difference is not None  # a run that is resumed has lost it
        if self.difference is not None:
            # If another whole evaluation is due, converging far below the sketches' own error gains nothing.
            is_in_vain = history[-1].sigma_residual < USEFUL_SHARE_OF_ERROR * error_of_sketches(history)
            return not has_settled and (self.is_precise(history) or not is_in_vain)
        # Without the difference, a sketch would lead away from a Σ that is already good.
        is_good = self._is_inherited or not all(record.is_sketch for record in history)
        return not is_good and (not history or history[-1].sigma_residual > FIRST_WHOLE_RESIDUAL)

    def is_precise(self, history: Sequence[Iteration]) -> bool:
        """Whether the last iteration may end a run, as far as the sketches go."""
        tolerance = self._solver.energy_tolerance
        return error_of_sketches(history) <= min(residual_limit(tolerance), ERROR_IN_TOLERANCES * tolerance)

    def opening(self, green: Green, dyson: Dyson) -> Evaluation:
        """Σ[G] without the ladders, on the lower rank if there is one."""
        return evaluate((self._lower or self._whole).without_ladders(), green, dyson)

    @property
    def has_opening(self) -> bool:
        """A mean field's gap can be too small for the ladders, or closed. So QSGW's first step is the RPA's."""
        solver = self._solver
        has_ladders = solver.scheme == "qsgw" and solver.screening == "ladder"
        return has_ladders and not self._is_inherited and solver.max_iterations > 1

    def whole(self, green: Green, dyson: Dyson, precision: Precision, of_sketches: Precision) -> Evaluation:
        """Σ[G] with all of the integrals. If sketches follow, this also measures what they miss at their precision."""
        if self._lower is None:
            return evaluate(self._whole.with_precision(precision), green, dyson)
        # The two ranks take turns in memory.
        self.difference = None
        self._lower.contraction.release()
        whole = evaluate(self._whole.with_precision(precision), green, dyson)
        self._whole.contraction.release()
        self._correction = _MatchedCorrection(self._lower.correction, whole.responses)
        self.difference = RankDifference.of(whole, self._of_lower_rank(green, dyson, of_sketches))
        self._coupling = _coupling(dyson, self.difference.sigma, green)
        return whole

    def sketch(self, green: Green, dyson: Dyson, precision: Precision) -> Evaluation:
        """Σ[G] on the lower rank, plus what that missed at the last whole evaluation."""
        lower = self._of_lower_rank(green, dyson, precision)
        if self.difference is None or self._correction is None:
            return lower
        missed = self.difference.sigma
        lower.sigma.dynamic.add(missed.dynamic)
        return lower._replace(
            sigma=SelfEnergy(lower.sigma.static + missed.static, lower.sigma.dynamic),
            phi=lower.phi + self.difference.phi + _coupling(dyson, missed, green) - self._coupling,
            responses=self._correction.matched(lower.responses),
        )

    def _of_lower_rank(self, green: Green, dyson: Dyson, precision: Precision) -> Evaluation:
        assert self._lower is not None
        functional = replace(self._lower, correction=self._correction or self._lower.correction)
        return evaluate(functional.with_precision(precision), green, dyson)


def _coupling(dyson: Dyson, sigma: SelfEnergy, green: Green) -> float:
    """Tr Σ G, in Ha per cell."""
    return dyson.problem.expectation(sigma.static, green.density) + dyson.trace_of_product(sigma.dynamic, green.time)
