"""G from Σ at every k, by `equations.dyson`, with the chemical potential that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from scgw_kernel.arrays import adjoint, hermitian_part, real_if
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.errors import DivergedError
from scgw_kernel.gw import equations
from scgw_kernel.problem import Green, Problem, SelfEnergy
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.team import Team
from scgw_kernel.solver.chemical_potential import balance, nearest_root, occupations

# μ follows the electron count once thermal carriers account for this share of the miscount.
CARRIER_SHARE = 0.1
# The arrays of the size of G(iω) at one k that a lane has alive.
TEMPORARIES = 6

Outcome = TypeVar("Outcome")


def fill_levels(
    problem: Problem, levels: np.ndarray, beta: float, slopes: np.ndarray | None = None
) -> tuple[float, float]:
    """μ and the thermal carriers of levels (S, K, n) that hold the problem's electrons."""
    present = np.broadcast_to(problem.present, levels.shape)
    weights = np.broadcast_to(problem.weights[:, None], levels.shape)[present]
    return balance(
        levels[present], np.ones_like(weights) if slopes is None else slopes[present], weights, problem.electrons, beta
    )


def mean_field_density(
    problem: Problem, potential: np.ndarray, beta: float, team: Team, mu: float | None = None
) -> np.ndarray:
    """γ at this μ, or with the problem's electrons. It is the same to the last digit on all ranks."""
    levels, vectors = problem.diagonalise(problem.hcore + potential, team.share(len(problem.hcore)))
    levels = team.sum(levels)
    filled = occupations(levels - (fill_levels(problem, levels, beta)[0] if mu is None else mu), beta)
    return team.sum(vectors * filled[..., None, :] @ adjoint(vectors))


def electron_count(problem: Problem, density: np.ndarray) -> float:
    return problem.total(np.trace(density, axis1=-1, axis2=-2))


@dataclass(frozen=True)
class Dyson:
    """Each k is treated alone, by the rank that owns it, so that no temporary has the size of G."""

    problem: Problem
    grid: TimeGrid
    fixed_mu: float | None = None
    backend: Backend = field(default_factory=Backend)

    def over_k(self, function: Callable[[int], Outcome]) -> list[Outcome]:
        """Each rank takes its own points, and gets the outcomes of all."""
        size = TEMPORARIES * 8 * self.problem.spins * len(self.grid.times) * self.problem.hcore[0].size
        return self.backend.within(size).gather(function, range(len(self.problem.hcore)))

    def zeros(self) -> Divided:
        """For a function of τ: (S, K, T, n, n)."""
        hcore = self.problem.hcore
        shape = (self.problem.spins, len(hcore), len(self.grid.times), *hcore.shape[1:])
        return Divided.zeros(shape, hcore.dtype, self.backend.world)

    def mean_field(self, potential: np.ndarray) -> Green:
        """G of a static potential, in closed form."""
        levels, vectors = self.problem.diagonalise(self.problem.hcore + potential)
        mu = fill_levels(self.problem, levels, self.grid.beta)[0] if self.fixed_mu is None else self.fixed_mu
        mu = self.backend.world.broadcast(mu)
        time, weights = self.zeros(), self.grid.free_propagator(levels - mu)[..., None, :]

        def fill(k: int) -> None:
            time.at(k)[...] = vectors[:, k, None] * weights[:, k] @ adjoint(vectors[:, k, None])

        self.over_k(fill)
        return Green(mu, time, vectors * occupations(levels - mu, self.grid.beta)[..., None, :] @ adjoint(vectors))

    def solve(self, sigma: SelfEnergy, exact_count: bool = False) -> Green:
        """G for this Σ.

        Across a cold gap every μ is self-consistent, and following the electron count would leave μ wherever the
        iteration happened to drift. So μ is held where the quasiparticle carriers balance, until the miscount has
        fallen to their order. With `exact_count`, μ then moves as little as makes the count exact.
        """
        lowest = np.stack(self.over_k(lambda k: self.hamiltonian(sigma, k, slice(1))[:, 0]), axis=1)
        if not np.isfinite(lowest).all():
            raise DivergedError("the self-energy is no longer finite; restart with solver.damping = 0.5")
        if self.fixed_mu is not None:
            return self._green(sigma, self.fixed_mu, self.zeros())
        agreed = self.backend.world.broadcast
        mu, carriers = agreed(self._balanced_mu(lowest))
        green = self._green(sigma, mu, self.zeros())
        miscount = agreed(abs(electron_count(self.problem, green.density) - self.problem.electrons))
        if not exact_count and carriers < CARRIER_SHARE * max(miscount, 1e-8):
            return green

        def excess(mu: float) -> float:
            traces = self.over_k(lambda k: np.trace(self.propagator(sigma, k, mu), axis1=-1, axis2=-2))
            count = self.problem.total(self.grid.frequency_sum(np.stack(traces, axis=1)))
            return agreed(count - self.problem.electrons)

        step = min(0.05, 4 * miscount / (1 + self.grid.beta * carriers))
        return self._green(sigma, nearest_root(excess, mu, step + 1e-14), green.time)

    def hamiltonian(self, sigma: SelfEnergy, k: int, frequencies: slice = slice(None)) -> np.ndarray:
        """H₀ + Σ(iω): (S, W, n, n)."""
        hamiltonian = self.grid.to_frequency(sigma.dynamic.at(k), frequencies)
        hamiltonian += (self.problem.hcore[k] + sigma.static[:, k])[:, None]
        return hamiltonian

    def static_potential(self, sigma: SelfEnergy) -> np.ndarray:
        """(S, K, n, n): the Hermitian part of Σ at the lowest frequency, which tells the levels near μ."""
        lowest = np.concatenate(self.over_k(lambda k: self.hamiltonian(sigma, k, slice(1))), axis=1)
        return real_if(self.problem.spin.is_real, hermitian_part(lowest)) - self.problem.hcore

    def propagator(self, sigma: SelfEnergy, k: int, mu: float) -> np.ndarray:
        """G(iω): (S, W, n, n)."""
        green = equations.dyson(self.grid.frequencies, mu, self.hamiltonian(sigma, k))
        present = self.problem.present[k]
        return green if present.all() else green * present

    def trace_log(self, sigma: SelfEnergy, mu: float) -> float:
        """Tr ln(−G⁻¹). The static part is summed in closed form; the rest, ln det(1 − G_F Σ̃), decays as 1/ω²."""
        problem, grid = self.problem, self.grid

        def at(k: int) -> np.ndarray:
            count = problem.counts[k]
            levels = np.linalg.eigvalsh((problem.hcore[k] + sigma.static[:, k])[:, :count, :count]) - mu
            free = np.log(np.abs(1j * grid.frequencies[:, None] - levels[:, None])).sum(axis=-1)
            inverse = equations.inverse_green(grid.frequencies, mu, self.hamiltonian(sigma, k))
            whole = np.linalg.slogdet(inverse[..., :count, :count])[1]
            return np.logaddexp(0, -grid.beta * levels).sum(axis=-1) / grid.beta + grid.frequency_sum(whole - free)

        return problem.total(np.stack(self.over_k(at), axis=1))

    def trace_of_product(self, first: Divided, second: Divided) -> float:
        """Tr A B per cell, with the sum over frequencies, for two functions of τ."""
        traces = self.over_k(lambda k: self.grid.trace_of_product(first.at(k), second.at(k)))
        return self.problem.total(np.stack(traces, axis=1))

    def _green(self, sigma: SelfEnergy, mu: float, time: Divided) -> Green:
        def fill(k: int) -> np.ndarray:
            time.at(k)[...], end = self.grid.to_time(self.propagator(sigma, k, mu), self.problem.spin.is_real)
            return -end

        return Green(mu, time, np.stack(self.over_k(fill), axis=1))

    def _balanced_mu(self, lowest: np.ndarray) -> tuple[float, float]:
        """The μ at which thermal electrons and holes balance, and their number.

        They fill the quasiparticle levels ξ = eig Z^½ (H − μ) Z^½, for H = H₀ + Σ at the `lowest` frequency.
        """
        problem, identity = self.problem, np.eye(lowest.shape[-1])
        static, damping = (real_if(problem.spin.is_real, hermitian_part(factor * lowest)) for factor in (1, 1j))
        roots = {}

        def begin(k: int) -> np.ndarray:
            n = problem.counts[k]
            values, vectors = np.linalg.eigh((identity + damping[:, k] / self.grid.frequencies[0])[:, :n, :n])
            # A causal Σ has 1/Z ≥ 1; an extrapolated one may not.
            roots[k] = vectors * values.clip(0.5)[..., None, :] ** -0.5 @ adjoint(vectors)
            return np.pad(np.linalg.eigvalsh(static[:, k, :n, :n]), ((0, 0), (0, len(identity) - n)))

        def levels_and_slopes(k: int) -> np.ndarray:
            root, n = roots[k], problem.counts[k]
            levels, states = np.linalg.eigh(root @ (static[:, k] - mu * identity)[:, :n, :n] @ root)
            return np.pad([levels, (np.abs(root @ states) ** 2).sum(axis=-2)], ((0, 0), (0, 0), (0, len(identity) - n)))

        mu, carriers = fill_levels(problem, np.stack(self.over_k(begin), axis=1), self.grid.beta)
        for _ in range(3):
            levels, slopes = np.stack(self.over_k(levels_and_slopes), axis=2)
            shift, carriers = fill_levels(problem, levels, self.grid.beta, slopes)
            mu += shift
        return mu, carriers
