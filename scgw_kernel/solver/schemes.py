"""The schemes, as the loop sees them: a step, which evaluates Σ[G] once and adds a trial to the mixer, the precision
that is enough for it, and a test of whether it was the last.
"""

import time
from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import from_upper_triangle, upper_triangle
from scgw_kernel.axes.real_part import SMOOTHING
from scgw_kernel.problem import Green
from scgw_kernel.results import Iteration
from scgw_kernel.selfenergy.functional import Evaluation, Functional
from scgw_kernel.selfenergy.precision import FULL, Precision
from scgw_kernel.settings import Solver
from scgw_kernel.solver import g0w0, loop, qsgw
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.loop import State
from scgw_kernel.solver.mixing import Diis, Trial, damped
from scgw_kernel.solver.quasiparticles import Quasiparticles, Rule, apply_rule

RULES: dict[str, Rule] = {"g0w0": g0w0.solve_levels, "qsgw-a": qsgw.mode_a, "qsgw-b": qsgw.mode_b}


def sharp_green(dyson: Dyson, potential: np.ndarray) -> Green:
    return dyson.mean_field(potential)._replace(is_sharp=True)


@dataclass(frozen=True)
class Dressed:
    """scGW: G solves Dyson's equation with the whole Σ. With `is_rough`, it may take THC's short cuts."""

    solver: Solver
    functional: Functional
    dyson: Dyson
    is_rough: bool

    def precision(self, state: State) -> Precision:
        limits = self.solver.energy_tolerance, self.solver.max_iterations
        return loop.enough_precision(state.history, *limits) if self.is_rough else FULL

    def step(self, state: State, mixer: Diis) -> State:
        damping, tolerance = self.solver.damping, self.solver.energy_tolerance
        return loop.iterate(state, self.functional, self.dyson, mixer, damping, tolerance, self.precision(state))

    def is_converged(self, state: State) -> bool:
        return loop.is_converged(state.history, self.solver.energy_tolerance)


@dataclass(frozen=True)
class Sharp:
    """G₀W₀ and QSGW: G is that of a static potential. The first takes one step."""

    solver: Solver
    functional: Functional
    dyson: Dyson

    def precision(self, state: State) -> Precision:
        """The continuation would magnify the noise of a draft."""
        return FULL

    def is_converged(self, state: State) -> bool:
        limit = np.inf if self.solver.scheme == "g0w0" else loop.residual_limit(self.solver.energy_tolerance)
        return bool(state.history) and state.history[-1].sigma_residual < limit

    def quasiparticles(
        self, source: np.ndarray, green: Green, evaluation: Evaluation | State, smoothing: float = SMOOTHING
    ) -> Quasiparticles:
        """For the G of the potential `source`, and its Σ."""
        rule, hartree = RULES[self.solver.variant], self.functional.hartree(green.density)
        return apply_rule(rule, self.dyson, source, green.mu, evaluation.sigma, hartree, smoothing)

    def step(self, state: State, mixer: Diis) -> State:
        began, dyson = time.perf_counter(), self.dyson
        source = self._next_potential(state, mixer)
        green = sharp_green(dyson, source)
        evaluation = loop.evaluate(self.functional, green, dyson, FULL)
        found = self.quasiparticles(source, green, evaluation)
        change = np.ascontiguousarray(found.potential - source)
        loop.require_bounded(state.history, residual := float(np.abs(change).max()))
        weighted = (np.sqrt(dyson.problem.weights)[:, None, None] * change)[:, dyson.own]
        proposal = upper_triangle(damped(source, found.potential, self.solver.damping))
        mixer.add(Trial((proposal,), np.ascontiguousarray(weighted).view(float).astype(np.float32)))
        record = Iteration(
            energy=None,
            energy_change=None,
            mu=green.mu,
            mu_change=green.mu - state.green.mu,
            sigma_residual=residual,
            green_change=loop.green_change(dyson, state.green, green),
            seconds=time.perf_counter() - began,
        )
        history = (*state.history, dyson.backend.world.broadcast(record))
        return State(evaluation.sigma, green, history, None, evaluation.head, evaluation.dielectric, None, found)

    def _next_potential(self, state: State, mixer: Diis) -> np.ndarray:
        if mixer.last:
            return from_upper_triangle(*mixer.extrapolate())
        if state.quasiparticles:
            return state.quasiparticles.potential
        return self.dyson.static_potential(state.sigma)  # that of the start, or of an earlier run
