"""scGW: G solves Dyson's equation with the whole Σ[G], and DIIS mixes the Σ of successive iterations."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from scgw_kernel.arrays import Array, from_upper_triangle, upper_triangle
from scgw_kernel.gw.functional import Evaluation, Functional
from scgw_kernel.gw.precision import DRAFT, FULL, SKETCH_TIMES, Precision
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Iteration
from scgw_kernel.settings import Solver
from scgw_kernel.solver.convergence import evaluate, green_change, require_bounded, residual_limit
from scgw_kernel.solver.dyson import Dyson, electron_count
from scgw_kernel.solver.energies import energy, grand_potential
from scgw_kernel.solver.mixing import Diis, Trial, damped
from scgw_kernel.solver.sketches import SKETCHES_IN_A_WHOLE, Evaluator
from scgw_kernel.solver.state import Potentials, State

# Drafts end when the residual is within this factor of its limit, which is about one iteration away,
DRAFT_FACTOR = 8
# and at this residual at the latest, in Ha, which is still well above their error.
DRAFT_RESIDUAL = 3e-4
# From this energy tolerance up, in Ha, a run with sketches takes drafts to its end: they change it by about 3e-6 Ha.
TIGHTEST_FOR_DRAFTS = 3e-5
# The accuracy of the times after the drafts, in units of the energy tolerance,
TIMES_FACTOR = 10
# and the loosest that it may be.
LOOSEST_TIMES = 1e-5
# DIIS judges a residual by these. It is smooth in the frequency, so the others would only take memory.
MIXING_FREQUENCIES = slice(None, None, 3)


@dataclass(frozen=True)
class SelfConsistentGw:
    solver: Solver
    functional: Functional
    dyson: Dyson
    evaluator: Evaluator
    allows_drafts: bool  # whether early iterations may take a lower precision

    def step(self, state: State, mixer: Diis) -> State:
        """One turn of the loop: Σ[G], its mixture with the earlier Σ, and the G of that by Dyson's equation."""
        began = time.perf_counter()
        dyson = self.dyson
        is_sketch = self._next_is_sketch(state)
        proposal = self._evaluate(state, mixer, is_sketch)
        potentials = Potentials(proposal.phi, None, state.green.mu, proposal.energy)
        trial, residual = _trial(dyson, state.sigma, proposal.sigma, self.solver.damping)
        head, dielectric, constant = proposal.head, proposal.dielectric, proposal.constant
        # Σ[G] is large, and is kept only if this iteration is the last.
        may_be_needed = residual < residual_limit(self.solver.energy_tolerance) and not self.evaluator.takes_sketches
        evaluated = (state.green, proposal) if may_be_needed else None
        del proposal

        mixer.add(trial)
        sigma = _unpacked(dyson, *mixer.extrapolate())
        green = dyson.solve(sigma)

        record = _record(dyson, state, sigma, green, potentials, residual, began).model_copy(
            update={"is_sketch": is_sketch}
        )
        history = (*state.history, dyson.backend.world.broadcast(record))
        following = State(sigma, green, history, potentials, head, dielectric, constant=constant)
        if not self.is_converged(following):
            return following
        potentials = replace(potentials, grand=grand_potential(dyson, state, potentials.phi))
        return replace(following, potentials=potentials, evaluated=evaluated)

    def _evaluate(self, state: State, mixer: Diis, is_sketch: bool) -> Evaluation:
        """Σ[G]. On the exact path, this comes down to `self.functional(state.green, grid)`."""
        if is_sketch:
            return self.evaluator.sketch(state.green, self.dyson, self._sketch_precision)
        if self.evaluator.takes_sketches:
            mixer.clear()  # its trials are those of another functional
        return self.evaluator.whole(state.green, self.dyson, self.precision(state), self._sketch_precision)

    def precision(self, state: State) -> Precision:
        if not self.allows_drafts:
            return FULL
        if self._next_is_sketch(state):
            return self._sketch_precision
        if self.evaluator.takes_sketches and self.solver.energy_tolerance >= TIGHTEST_FOR_DRAFTS:
            return DRAFT
        return enough_precision(state.history, self.solver.energy_tolerance, self.solver.max_iterations)

    @property
    def _sketch_precision(self) -> Precision:
        return Precision(self.solver.energy_tolerance >= TIGHTEST_FOR_DRAFTS, SKETCH_TIMES)

    def _next_is_sketch(self, state: State) -> bool:
        return self.evaluator.next_is_sketch(state.history, self._has_settled(state))

    def is_converged(self, state: State) -> bool:
        return self._has_settled(state) and self.evaluator.is_precise(state.history)

    def _has_settled(self, state: State) -> bool:
        if not state.history or (last := state.history[-1]).energy_change is None:
            return False
        residual = max(last.sigma_residual, last.green_change, abs(last.mu_change))
        tolerance = self.solver.energy_tolerance
        return abs(last.energy_change) < tolerance and residual < residual_limit(tolerance)

    def finished(self, state: State) -> State:
        """G gets the exact number of electrons.

        A run that was resumed with a looser tolerance may have converged without a step, and so has no Ω yet.
        """
        if self.is_converged(state) and state.potentials and state.potentials.grand is None:
            evaluation = evaluate(self.functional, state.green, self.dyson)
            grand = grand_potential(self.dyson, state, evaluation.phi)
            potentials = replace(state.potentials, phi=evaluation.phi, grand=grand, mu=state.green.mu)
            state = replace(state, potentials=potentials, evaluated=(state.green, evaluation))
        return replace(state, green=self.dyson.with_exact_count(state.sigma, state.green))

    def on_host(self) -> "SelfConsistentGw":
        return replace(self, dyson=self.dyson.moved_to(self.dyson.backend.on_host()))

    def spare_steps(self, state: State) -> int:
        """A draft or a sketch is much quicker than the iteration that may follow it."""
        return SKETCHES_IN_A_WHOLE if state.history[-1].is_sketch else 2 if self.allows_drafts else 0


def enough_precision(history: tuple[Iteration, ...], tolerance: float, max_iterations: int) -> Precision:
    """The precision of the next iteration: a draft, as long as later ones will wash out its error."""
    near = max(DRAFT_FACTOR * residual_limit(tolerance), DRAFT_RESIDUAL)
    if len(history) + 1 < max_iterations and (not history or history[-1].sigma_residual > near):
        return DRAFT
    return Precision(times=min(TIMES_FACTOR * tolerance, LOOSEST_TIMES))


def _trial(dyson: Dyson, old: SelfEnergy, new: SelfEnergy, damping: float) -> tuple[Trial, float]:
    """The damped step in upper triangles, and the largest Dyson residual G⁻¹ − G₀⁻¹ + Σ[G]: the change of Σ."""
    backend, triangles = dyson.backend, dyson.triangles
    static = upper_triangle(damped(old.static, new.static, damping))
    static_change = upper_triangle(new.static - old.static)
    size = new.static.shape[-1]
    frequencies = len(dyson.grid.frequencies[MIXING_FREQUENCIES])
    dynamic = dyson.zeros((len(dyson.grid.times), static.shape[-1]))
    sampled = dyson.zeros((frequencies, size, size), np.complex64)
    single = np.float32 if dyson.problem.spin.is_real else np.complex64  # ample for a difference

    def fill(k: int) -> np.ndarray:
        before, after = (triangles.pack(dyson.read(sigma.dynamic, k)) for sigma in (old, new))
        dynamic.write(k, damped(before, after, damping))
        residual = triangles.to_frequency((after - before).astype(single), backend.upload(static_change[:, k]))
        sampled.write(k, triangles.join(math.sqrt(dyson.problem.weights[k]) * residual[:, :, MIXING_FREQUENCIES]))
        return backend.download(triangles.largest(residual))

    largest = float(np.max(dyson.over_k(fill)))
    return Trial((static, dynamic.local), sampled.local.view(np.float32)), largest


def _unpacked(dyson: Dyson, static: Array, dynamic: Array) -> SelfEnergy:
    """Σ from the upper triangles that the mixer holds."""
    sigma = SelfEnergy(from_upper_triangle(dyson.backend.download(static)), dyson.zeros())
    packed = replace(sigma.dynamic, local=dynamic)
    dyson.over_k(lambda k: sigma.dynamic.write(k, dyson.triangles.unpack(packed.read(k))))
    return sigma


def _record(
    dyson: Dyson, old: State, sigma: SelfEnergy, green: Green, potentials: Potentials, residual: float, began: float
) -> Iteration:
    problem = dyson.problem
    require_bounded(old.history, residual)
    before = old.history[-1].energy if old.history else None
    total = energy(dyson, sigma, green, potentials).total
    if dyson.fixed_mu is None:
        total -= green.mu * (electron_count(problem, green.density) - problem.electrons)
    return Iteration(
        energy=total,
        mu=green.mu,
        energy_change=None if before is None else total - before,
        mu_change=green.mu - old.green.mu,
        sigma_residual=residual,
        green_change=green_change(dyson, old.green, green),
        seconds=time.perf_counter() - began,
    )
