"""The state of a run, and one iteration of scGW."""

import time
from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import from_upper_triangle, upper_triangle
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.errors import DivergedError
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Dielectric, Energy, Iteration
from scgw_kernel.runtime import spill
from scgw_kernel.selfenergy.functional import Evaluation, Functional
from scgw_kernel.selfenergy.precision import DRAFT, Precision
from scgw_kernel.solver.dyson import TEMPORARIES, Dyson, electron_count
from scgw_kernel.solver.mixing import Diis, Trial, damped
from scgw_kernel.solver.quasiparticles import Quasiparticles

# The limit on the residuals of G, Σ and μ, in units of the energy tolerance.
RESIDUAL_FACTOR = 100
# However loose that is, the gap should be good to a few meV.
LOOSEST_RESIDUAL = 5e-4
# A residual this many times the first one will not come back.
RUNAWAY_FACTOR = 100
# Drafts end when the residual is within this factor of its limit, and at this residual at the latest.
DRAFT_FACTOR, DRAFT_RESIDUAL = 8, 3e-4
# The accuracy of the times after that, in units of the energy tolerance, and at the worst.
TIMES_FACTOR, LOOSEST_TIMES = 10, 1e-5
# DIIS judges a residual by these. It is smooth in the frequency, so the others would only take memory.
MIXING_FREQUENCIES = slice(None, None, 3)


@dataclass(frozen=True)
class Potentials:
    """Φ and Ω of the G that entered the last iteration. Ω is stationary, so its error is of second order."""

    phi: float
    grand: float
    mu: float
    energy: float = 0.0  # what the finite-size correction adds to E


@dataclass(frozen=True)
class State:
    """In scGW, `green` solves the Dyson equation with `sigma`. With `quasiparticles`, `sigma` is Σ[`green`]."""

    sigma: SelfEnergy
    green: Green
    history: tuple[Iteration, ...] = ()
    potentials: Potentials | None = None
    head: np.ndarray | None = None  # (K, B): ε⁻¹₀₀(q, iΩ) − 1
    dielectric: Dielectric | None = None
    evaluated: tuple[Green, Evaluation] | None = None  # the last G that went in, and what came out
    quasiparticles: Quasiparticles | None = None


def evaluate(functional: Functional, green: Green, dyson: Dyson, precision: Precision) -> Evaluation:
    try:
        return functional(green, dyson.grid, precision=precision)
    except np.linalg.LinAlgError:
        raise DivergedError("G is no longer causal, so screening fails; restart with solver.damping = 0.5") from None


def iterate(
    state: State,
    functional: Functional,
    dyson: Dyson,
    mixer: Diis,
    damping: float,
    tolerance: float,
    precision: Precision,
) -> State:
    """One iteration. What was evaluated is kept only if the new state has converged to `tolerance`."""
    began = time.perf_counter()
    proposal = evaluate(functional, state.green, dyson, precision)
    potentials = Potentials(proposal.phi, grand_potential(dyson, state, proposal.phi), state.green.mu, proposal.energy)
    trial, residual = _trial(dyson, state.sigma, proposal.sigma, damping)
    head, dielectric = proposal.head, proposal.dielectric
    evaluated = (state.green, proposal) if residual < residual_limit(tolerance) else None
    del proposal
    mixer.add(trial)
    sigma = _unpacked(dyson, *mixer.extrapolate())
    green = dyson.solve(sigma)
    record = _record(dyson, state, sigma, green, potentials, residual, began)
    history = (*state.history, dyson.backend.world.broadcast(record))
    return State(
        sigma, green, history, potentials, head, dielectric, evaluated if is_converged(history, tolerance) else None
    )


def _trial(dyson: Dyson, old: SelfEnergy, new: SelfEnergy, damping: float) -> tuple[Trial, float]:
    """The damped step in upper triangles, and the largest Dyson residual G⁻¹ − G₀⁻¹ + Σ[G]: the change of Σ."""
    static, (spins, count, times, size, _) = upper_triangle(damped(old.static, new.static, damping)), new.dynamic.shape
    dynamic = spill.zeros((spins, count, times, static.shape[-1]), new.dynamic.dtype)
    sampled = spill.zeros((spins, count, len(dyson.grid.frequencies[MIXING_FREQUENCIES]), size, size), np.complex64)

    def fill(k: int) -> float:
        before, after = dyson.at(old.dynamic, k), dyson.at(new.dynamic, k)
        dyson.at(dynamic, k)[...] = upper_triangle(damped(before, after, damping))
        residual = dyson.grid.to_frequency(after - before)
        residual += (new.static[:, k] - old.static[:, k])[:, None]
        dyson.at(sampled, k)[...] = np.sqrt(dyson.problem.weights[k]) * residual[:, MIXING_FREQUENCIES]
        return np.abs(residual).max()

    largest = float(np.max(dyson.over_k(fill)))
    return Trial((static, dynamic), sampled.view(np.float32)), largest


def _unpacked(dyson: Dyson, static: np.ndarray, dynamic: np.ndarray) -> SelfEnergy:
    sigma = SelfEnergy(from_upper_triangle(static), dyson.zeros())

    def fill(k: int) -> None:
        dyson.at(sigma.dynamic, k)[...] = from_upper_triangle(dyson.at(dynamic, k))

    dyson.over_k(fill)
    return sigma


def energy(dyson: Dyson, sigma: SelfEnergy, green: Green, potentials: Potentials | None) -> Energy:
    """Galitskii-Migdal: E = E_nuclear + Tr H₀γ + ½ Tr ΣG, with the finite-size correction's own term."""
    problem = dyson.problem
    static = problem.nuclear_energy + problem.expectation(problem.hcore + 0.5 * sigma.static, green.density)
    correlation = 0.5 * dyson.trace_of_product(sigma.dynamic, green.time) + (potentials.energy if potentials else 0.0)
    return Energy(total=static + correlation, static=static, correlation=correlation)


def grand_potential(dyson: Dyson, state: State, phi: float) -> float:
    """Ω = E_nuclear + Φ[G] − Tr ΣG − Tr ln(−G⁻¹)."""
    problem, sigma, green = dyson.problem, state.sigma, state.green
    coupling = problem.expectation(sigma.static, green.density) + dyson.trace_of_product(sigma.dynamic, green.time)
    return problem.nuclear_energy + phi - coupling - dyson.trace_log(sigma, green.mu)


def residual_limit(tolerance: float) -> float:
    return min(RESIDUAL_FACTOR * tolerance, LOOSEST_RESIDUAL)


def enough_precision(history: tuple[Iteration, ...], tolerance: float, max_iterations: int) -> Precision:
    """For the next iteration: a draft, as long as later ones will wash out its error."""
    near = max(DRAFT_FACTOR * residual_limit(tolerance), DRAFT_RESIDUAL)
    if len(history) + 1 < max_iterations and (not history or history[-1].sigma_residual > near):
        return DRAFT
    return Precision(times=min(TIMES_FACTOR * tolerance, LOOSEST_TIMES))


def is_converged(history: tuple[Iteration, ...], tolerance: float) -> bool:
    if not history or history[-1].energy_change is None:
        return False
    last = history[-1]
    residual = max(last.sigma_residual, last.green_change, abs(last.mu_change))
    return abs(history[-1].energy_change) < tolerance and residual < residual_limit(tolerance)


def require_bounded(history: tuple[Iteration, ...], residual: float) -> None:
    if not residual < (RUNAWAY_FACTOR * max(history[0].sigma_residual, 0.1) if history else np.inf):
        raise DivergedError(f"the residual has grown to {residual:.1e} Ha; restart with solver.damping = 0.5")


def green_change(dyson: Dyson, old: Green, new: Green) -> float:
    return float(max(dyson.over_k(lambda k: np.abs(dyson.at(new.time, k) - dyson.at(old.time, k)).max())))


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


def typical_iterations(tolerance: float) -> int:
    return round(5 - 0.8 * np.log10(tolerance))


def cost(s: Sizes, diis_size: int) -> Cost:
    """Of the Dyson equation, the mixing and its checkpoints."""
    flop, function = s.function_bytes * (500 + 80 * s.components * s.n / s.function_word), s.function_bytes
    stage = Stage(
        flop,
        serial_flop=150 * function + 1e9,
        memory=(3.5 + 0.35 * diis_size) * function,
        temporaries=8 * TEMPORARIES * s.channels * s.times * s.n**2,
    )
    return Cost(iteration=stage, disk=(1.7 * (max(2, diis_size) + 1) + 2) * function)
