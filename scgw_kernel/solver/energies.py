"""The total energy and the grand potential of a G and its Σ, in Ha per cell."""

from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Energy
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.state import Potentials, State


def _dynamic_coupling(dyson: Dyson, sigma: SelfEnergy, green: Green) -> float:
    """Tr Σ̃G, for the G that belongs to this Σ."""
    return dyson.trace_of_product(sigma.dynamic, green.time) if green.coupling is None else green.coupling


def energy(dyson: Dyson, sigma: SelfEnergy, green: Green, potentials: Potentials | None) -> Energy:
    """Galitskii-Migdal: E = E_nuclear + Tr H₀γ + ½ Tr ΣG, with the finite-size correction's own term."""
    problem = dyson.problem
    static = problem.nuclear_energy + problem.expectation(problem.hcore + 0.5 * sigma.static, green.density)
    correlation = 0.5 * _dynamic_coupling(dyson, sigma, green) + (potentials.energy if potentials else 0.0)
    return Energy(total=static + correlation, static=static, correlation=correlation)


def grand_potential(dyson: Dyson, state: State, phi: float) -> float:
    """Ω = E_nuclear + Φ[G] − Tr ΣG − Tr ln(−G⁻¹)."""
    problem, sigma, green = dyson.problem, state.sigma, state.green
    coupling = problem.expectation(sigma.static, green.density) + _dynamic_coupling(dyson, sigma, green)
    return problem.nuclear_energy + phi - coupling - dyson.trace_log(sigma, green.mu)
