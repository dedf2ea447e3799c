"""The self-consistency loop."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.errors import DivergedError
from scgw_kernel.problem import Green, Problem, SelfEnergy
from scgw_kernel.results import Dielectric, Energy, Iteration
from scgw_kernel.selfenergy.functional import Evaluation, Functional
from scgw_kernel.solver.dyson import Dyson, electron_count
from scgw_kernel.solver.mixing import Diis, Trial, damped, flatten

# The limit on the residuals of G, Σ and μ, in units of the energy tolerance.
RESIDUAL_FACTOR = 100
# However loose that is, the gap should be good to a few meV.
LOOSEST_RESIDUAL = 5e-4
# A residual this many times the first one will not come back.
RUNAWAY_FACTOR = 100
TYPICAL_ITERATIONS = 10


@dataclass(frozen=True)
class Potentials:
    """Φ and Ω of the G that entered the last iteration. Ω is stationary, so its error is of second order."""

    phi: float
    grand: float
    mu: float
    energy: float = 0.0  # what the finite-size correction adds to E


@dataclass(frozen=True)
class State:
    """`green` solves the Dyson equation with `sigma`."""

    sigma: SelfEnergy
    green: Green
    history: tuple[Iteration, ...] = ()
    potentials: Potentials | None = None
    head: np.ndarray | None = None  # (K, B): ε⁻¹₀₀(q, iΩ) − 1
    dielectric: Dielectric | None = None
    evaluated: tuple[Green, Evaluation] | None = None  # the last G that went in, and what came out


def iterate(state: State, functional: Functional, dyson: Dyson, mixer: Diis, damping: float) -> Iterator[State]:
    """Yield the state after each iteration, for as long as the caller asks."""
    problem, grid = dyson.problem, dyson.grid
    while True:
        began = time.perf_counter()
        try:
            proposal = functional(state.green, grid)
        except np.linalg.LinAlgError:
            raise DivergedError(
                "G is no longer causal, so screening fails; restart with solver.damping = 0.5"
            ) from None
        # The Dyson residual G⁻¹ − G₀⁻¹ + Σ[G] is the change of Σ.
        residual = grid.to_frequency(proposal.sigma.dynamic - state.sigma.dynamic)
        residual += (proposal.sigma.static - state.sigma.static)[:, :, None]
        step = tuple(damped(old, new, damping) for old, new in zip(state.sigma, proposal.sigma, strict=True))
        mixer.add(Trial(step, flatten(np.sqrt(problem.weights)[:, None, None, None] * residual)))
        sigma = SelfEnergy(*mixer.extrapolate())
        green = dyson.solve(sigma)

        potentials = Potentials(
            proposal.phi, grand_potential(dyson, state, proposal.phi), state.green.mu, proposal.energy
        )
        record = _record(dyson, state, sigma, green, potentials, float(np.abs(residual).max()), began)
        state = State(
            sigma,
            green,
            (*state.history, record),
            potentials,
            proposal.head,
            proposal.dielectric,
            (state.green, proposal),
        )
        yield state


def energy(problem: Problem, grid: TimeGrid, sigma: SelfEnergy, green: Green, potentials: Potentials | None) -> Energy:
    """Galitskii-Migdal: E = E_nuclear + Tr H₀γ + ½ Tr ΣG, with the finite-size correction's own term."""
    static = problem.nuclear_energy + problem.expectation(problem.hcore + 0.5 * sigma.static, green.density)
    correlation = 0.5 * problem.total(grid.trace_of_product(sigma.dynamic, green.time))
    correlation += potentials.energy if potentials else 0.0
    return Energy(total=static + correlation, static=static, correlation=correlation)


def grand_potential(dyson: Dyson, state: State, phi: float) -> float:
    """Ω = E_nuclear + Φ[G] − Tr ΣG − Tr ln(−G⁻¹)."""
    problem, sigma, green = dyson.problem, state.sigma, state.green
    coupling = problem.expectation(sigma.static, green.density) + problem.total(
        dyson.grid.trace_of_product(sigma.dynamic, green.time)
    )
    return problem.nuclear_energy + phi - coupling - dyson.trace_log(sigma, green.mu)


def is_converged(history: tuple[Iteration, ...], tolerance: float) -> bool:
    if not history or history[-1].energy_change is None:
        return False
    last = history[-1]
    residual = max(last.sigma_residual, last.green_change, abs(last.mu_change))
    return abs(history[-1].energy_change) < tolerance and residual < min(RESIDUAL_FACTOR * tolerance, LOOSEST_RESIDUAL)


def _record(
    dyson: Dyson, old: State, sigma: SelfEnergy, green: Green, potentials: Potentials, residual: float, began: float
) -> Iteration:
    problem = dyson.problem
    if old.history and residual > RUNAWAY_FACTOR * max(old.history[0].sigma_residual, 0.1):
        raise DivergedError(f"the residual has grown to {residual:.1e} Ha; restart with solver.damping = 0.5")
    total = energy(problem, dyson.grid, sigma, green, potentials).total
    if dyson.fixed_mu is None:
        total -= green.mu * (electron_count(problem, green.density) - problem.electrons)
    return Iteration(
        energy=total,
        mu=green.mu,
        energy_change=total - old.history[-1].energy if old.history else None,
        mu_change=green.mu - old.green.mu,
        sigma_residual=residual,
        green_change=float(np.abs(green.time - old.green.time).max()),
        seconds=time.perf_counter() - began,
    )


def cost(s: Sizes, diis_size: int) -> Cost:
    """Of the Dyson equation, the mixing and its checkpoints."""
    function = s.spins * s.k * s.times * s.n**2 * s.word
    return Cost(
        iteration_flop=200 * s.k * s.times * s.spins * s.n**3 + 2e9,
        least_memory=(2 * diis_size + 12) * function,
        disk=(2.5 * diis_size + 2) * function,
    )
