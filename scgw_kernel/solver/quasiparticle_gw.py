"""G₀W₀ and QSGW: G is that of a static potential, and a `Rule` turns its Σ[G] into the next such potential."""

import time
from dataclasses import dataclass, replace

import numpy as np

from scgw_kernel.arrays import from_upper_triangle, upper_triangle
from scgw_kernel.axes.real_part import SMOOTHING
from scgw_kernel.gw.functional import Functional
from scgw_kernel.gw.precision import FULL, Precision
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Iteration
from scgw_kernel.settings import Solver
from scgw_kernel.solver.convergence import green_change, require_bounded, residual_limit
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.mixing import Diis, Trial, damped
from scgw_kernel.solver.quasiparticles import Quasiparticles, Rule, apply_rule
from scgw_kernel.solver.sketches import SKETCHES_IN_A_WHOLE, Evaluator
from scgw_kernel.solver.state import State


def quasiparticle_green(dyson: Dyson, potential: np.ndarray) -> Green:
    """G of H₀ + `potential` (S, K, n, n), marked as one that conserves charge."""
    return dyson.mean_field(potential)._replace(is_quasiparticle=True)


@dataclass(frozen=True)
class QuasiparticleGw:
    solver: Solver
    functional: Functional
    dyson: Dyson
    evaluator: Evaluator
    rule: Rule
    is_one_shot: bool

    def step(self, state: State, mixer: Diis) -> State:
        began = time.perf_counter()
        dyson = self.dyson
        source = self._next_potential(state, mixer)
        green = quasiparticle_green(dyson, source)
        is_sketch = self.evaluator.next_is_sketch(state.history, self._has_settled(state))
        if is_opening := self.evaluator.has_opening and not state.history:
            evaluation = self.evaluator.opening(green, dyson)
        elif is_sketch:
            evaluation = self.evaluator.sketch(green, dyson, FULL)
        else:
            if self.evaluator.takes_sketches:
                mixer.clear()  # its trials are those of another functional
            evaluation = self.evaluator.whole(green, dyson, FULL, FULL)
        found = self.quasiparticles(source, green, evaluation.sigma)

        change = np.ascontiguousarray(found.potential - source)
        residual = float(np.abs(change).max())
        require_bounded(state.history, residual)
        weighted = (np.sqrt(dyson.problem.weights)[:, None, None] * change)[:, green.time.points]
        proposal = upper_triangle(damped(source, found.potential, self.solver.damping))
        if not is_opening:  # its trial is that of another functional
            mixer.add(Trial((proposal,), np.ascontiguousarray(weighted).view(float).astype(np.float32)))

        record = Iteration(
            energy=None,
            energy_change=None,
            mu=green.mu,
            mu_change=green.mu - state.green.mu,
            sigma_residual=residual,
            green_change=green_change(dyson, state.green, green),
            seconds=time.perf_counter() - began,
            is_sketch=is_sketch,
        )
        history = (*state.history, dyson.backend.world.broadcast(record))
        return State(
            evaluation.sigma,
            green,
            history,
            head=evaluation.head,
            dielectric=evaluation.dielectric,
            quasiparticles=found,
        )

    def precision(self, state: State) -> Precision:
        """The continuation would magnify the noise of a draft."""
        return FULL

    def is_converged(self, state: State) -> bool:
        if self.is_one_shot:
            return bool(state.history)
        return self._has_settled(state) and self.evaluator.is_precise(state.history)

    def _has_settled(self, state: State) -> bool:
        steps = state.history[1:] if self.evaluator.has_opening else state.history
        return bool(steps) and steps[-1].sigma_residual < residual_limit(self.solver.energy_tolerance)

    def finished(self, state: State) -> State:
        return state

    def on_host(self) -> "QuasiparticleGw":
        return replace(self, dyson=self.dyson.moved_to(self.dyson.backend.on_host()))

    def spare_steps(self, state: State) -> int:
        """QSGW ends with a test of its continuation."""
        return 0 if self.is_one_shot else SKETCHES_IN_A_WHOLE if state.history[-1].is_sketch else 2

    def quasiparticles(
        self, source: np.ndarray, green: Green, sigma: SelfEnergy, smoothing: float = SMOOTHING
    ) -> Quasiparticles:
        """The rule's outcome for the G of the potential `source`, and its Σ."""
        hartree = self.functional.hartree(green.density)
        return apply_rule(self.rule, self.dyson, source, green.mu, sigma, hartree, smoothing)

    def _next_potential(self, state: State, mixer: Diis) -> np.ndarray:
        if mixer.last:
            return from_upper_triangle(self.dyson.backend.download(*mixer.extrapolate()))
        if state.quasiparticles:
            return state.quasiparticles.potential
        return self.dyson.static_potential(state.sigma)  # that of the start, or of an earlier run
