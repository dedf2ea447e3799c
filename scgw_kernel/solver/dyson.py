"""G from Σ at every k, with the chemical potential that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np

from scgw_kernel.arrays import Array, adjoint, trace
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.triangles import Triangles
from scgw_kernel.errors import DivergedError
from scgw_kernel.problem import Green, Orbitals, Problem, SelfEnergy
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import ARRAYS_AT_ONE_K, Divided
from scgw_kernel.runtime.team import Team
from scgw_kernel.solver.chemical_potential import ELECTRON_TOLERANCE, balance, nearest_root, occupations
from scgw_kernel.solver.dyson_at_k import DysonAtK

# μ follows the electron count once thermal carriers account for this share of the miscount.
CARRIER_SHARE = 0.1
# The arrays of the size of G(iω) at one k that a lane has alive on the host.
TEMPORARIES = 6
# In Ha. The error of the balanced μ is of second order in its last shift, so one of this size ends the search.
SETTLED_SHIFT = 1e-6
# In Ha: the longest step with which the search for the exact count begins.
LONGEST_STEP = 0.05
# Newton's method goes on for as long as each step reduces the miscount by this factor.
NEWTON_GAIN = 4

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
    """Each k is treated alone, by the rank that owns it, so that no temporary has the size of G.

    Functions of time or frequency are where the back end computes, and static matrices are on the host.
    """

    problem: Problem
    grid: TimeGrid
    fixed_mu: float | None = None
    backend: Backend = field(default_factory=Backend)

    def moved_to(self, backend: Backend) -> "Dyson":
        """This solver on a back end, or on its host if it is a device that has no room for the work at one k."""
        return replace(self, backend=backend.able_to_hold(self._lane_bytes(backend)))

    def _lane_bytes(self, backend: Backend) -> int:
        """A device takes larger batches than the host, whose cache limits them."""
        hcore = self.problem.hcore
        elements = self.problem.spins * len(self.grid.times) * hcore[0].size
        return elements * (TEMPORARIES * 8 if backend.xp is np else 2 * ARRAYS_AT_ONE_K * hcore.itemsize)

    @property
    def triangles(self) -> Triangles:
        """The packing into upper triangles, and its transforms, for n × n matrices."""
        return self._triangles(self.problem.hcore.shape[-1])

    @cached_property
    def _triangles(self) -> Callable[[int], Triangles]:
        """`triangles` for blocks of any size."""
        return cache(partial(Triangles, self.grid, self.problem.spin.is_real, self.backend.upload))

    def over_k(self, function: Callable[[int], Outcome]) -> list[Outcome]:
        """Each rank takes its points, and gets the outcomes of all, which must be on the host."""
        return self.backend.within(self._lane_bytes(self.backend)).gather(function, range(len(self.problem.hcore)))

    def read(self, function: Divided, k: int) -> Array:
        """The function's values at one k, where the back end computes."""
        return self.backend.upload(function.at(k))

    def zeros(self, at_one_k: tuple[int, ...] | None = None, dtype: Any = None) -> Divided:
        """Zeros (S, K, ...) with this shape at each k and spin. By default, a function of τ: (S, K, T, n, n)."""
        hcore = self.problem.hcore
        shape = (self.problem.spins, len(hcore), *(at_one_k or (len(self.grid.times), *hcore.shape[1:])))
        return Divided.zeros(shape, dtype or hcore.dtype, self.backend.world, self.backend)

    def mean_field(self, potential: np.ndarray) -> Green:
        """G of a static potential, in closed form."""
        levels, vectors = self.problem.diagonalise(self.problem.hcore + potential)
        mu = fill_levels(self.problem, levels, self.grid.beta)[0] if self.fixed_mu is None else self.fixed_mu
        mu = self.backend.world.broadcast(mu)
        time = self.zeros()
        weights = self.grid.free_propagator(levels - mu)[..., None, :]

        def fill(k: int) -> None:
            orbitals = self.backend.upload(vectors[:, k, None])
            time.write(k, orbitals * self.backend.upload(weights[:, k]) @ adjoint(orbitals))

        self.over_k(fill)
        density = vectors * occupations(levels - mu, self.grid.beta)[..., None, :] @ adjoint(vectors)
        return Green(mu, time, density, orbitals=Orbitals(levels - mu, vectors))

    def solve(self, sigma: SelfEnergy) -> Green:
        """G for this Σ, by `equations.dyson` at each k, with its μ.

        Across a cold gap every μ is self-consistent, and following the electron count would leave μ wherever the
        iteration happened to drift. So μ is held where the quasiparticle carriers balance, until the miscount has
        fallen to their order.
        """
        lowest = self._at_lowest_frequency(sigma)
        if not np.isfinite(self.over_k(lambda k: self.backend.download(abs(lowest.read(k)).max()))).all():
            raise DivergedError("the self-energy is no longer finite; restart with solver.damping = 0.5")
        if self.fixed_mu is not None:
            return self._green(sigma, self.fixed_mu, self.zeros())
        mu, carriers = self._balanced_mu(lowest)
        green = self._green(sigma, mu, self.zeros())
        if carriers < CARRIER_SHARE * max(abs(self._excess(green)), 1e-8):
            return green
        return self._counted(sigma, green, green.time)

    def with_exact_count(self, sigma: SelfEnergy, green: Green) -> Green:
        """From the G that `solve` gave for this Σ: μ moves as little as makes the number of electrons exact."""
        if self.fixed_mu is not None or abs(self._excess(green)) < ELECTRON_TOLERANCE:
            return green
        return self._counted(sigma, green, self.zeros())

    def hamiltonian(self, sigma: SelfEnergy, k: int, frequencies: slice = slice(None)) -> Array:
        """H₀ + Σ(iω): (S, W, n, n)."""
        triangles = self.triangles
        dynamic, static = map(triangles.pack, self._terms(sigma, k))
        return triangles.join(triangles.to_frequency(dynamic, static, frequencies))

    def static_potential(self, sigma: SelfEnergy) -> np.ndarray:
        """(S, K, n, n): the Hermitian part of Σ at the lowest frequency, which tells the levels near μ."""
        lowest = self._at_lowest_frequency(sigma)
        return np.stack(lowest.map(lambda parts: parts[:, 0]), axis=1) - self.problem.hcore

    def propagator(self, sigma: SelfEnergy, k: int, mu: float) -> Array:
        """G(iω): (S, W, n, n)."""
        return self._at(sigma, k).in_frequency(mu)

    def trace_log(self, sigma: SelfEnergy, mu: float) -> float:
        """Tr ln(−G⁻¹). The static part is summed in closed form; the rest, ln det(1 − G_F Σ̃), decays as 1/ω²."""
        problem, grid, backend = self.problem, self.grid, self.backend

        def at(k: int) -> np.ndarray:
            count = problem.counts[k]
            levels = np.linalg.eigvalsh((problem.hcore[k] + sigma.static[:, k])[:, :count, :count]) - mu
            free = np.log(np.abs(1j * grid.frequencies[:, None] - levels[:, None])).sum(axis=-1)
            whole = backend.download(self._at(sigma, k).log_determinant(mu))
            return np.logaddexp(0, -grid.beta * levels).sum(axis=-1) / grid.beta + grid.frequency_sum(whole - free)

        return problem.total(np.stack(self.over_k(at), axis=1))

    def trace_of_product(self, first: Divided, second: Divided) -> float:
        """Tr A B per cell, with the sum over frequencies, for two functions of τ."""

        def at(k: int) -> np.ndarray:
            packed = (self.triangles.pack(self.read(function, k)) for function in (first, second))
            return self.backend.download(self.triangles.trace_of_product(*packed))

        return self.problem.total(np.stack(self.over_k(at), axis=1))

    def _terms(self, sigma: SelfEnergy, k: int) -> tuple[Array, Array]:
        """Σ̃(τ) (S, T, n, n), and H₀ + the static Σ (S, n, n), where the back end computes."""
        return self.read(sigma.dynamic, k), self.backend.upload(self.problem.hcore[k] + sigma.static[:, k])

    def _at(self, sigma: SelfEnergy, k: int) -> DysonAtK:
        return DysonAtK(*self._terms(sigma, k), int(self.problem.counts[k]), self._triangles, self.backend)

    def _green(self, sigma: SelfEnergy, mu: float, time: Divided) -> Green:
        """G at this μ, which is written into `time`."""

        def fill(k: int) -> tuple[np.ndarray, np.ndarray]:
            green, traces = self._at(sigma, k).in_time(mu)
            time.write(k, green[:, :-1])
            return -self.backend.download(green[:, -1]), self.backend.download(traces)

        density, traces = (np.stack(at_all_k, axis=1) for at_all_k in zip(*self.over_k(fill), strict=True))
        return Green(mu, time, density, coupling=self.problem.total(traces))

    def _excess(self, green: Green) -> float:
        """N − N₀, the same to the last digit on all ranks."""
        return self.backend.world.broadcast(electron_count(self.problem, green.density) - self.problem.electrons)

    def _counted(self, sigma: SelfEnergy, green: Green, time: Divided) -> Green:
        """The G with the exact count, from one at a nearby μ. Each new G is written into `time`.

        Newton's method, with dN/dμ = −Tr G G, needs two or three steps where N(μ) is smooth. Where N is flat, or rises
        exponentially, the root is bracketed instead.
        """
        agreed = self.backend.world.broadcast
        guess = green.mu
        excess = self._excess(green)
        first_step = None
        while abs(excess) >= ELECTRON_TOLERANCE:
            slope = agreed(-self.trace_of_product(green.time, green.time))
            if first_step is None:
                first_step = min(LONGEST_STEP, 4 * abs(excess) / (1 + abs(slope)))
            if abs(excess) < slope * LONGEST_STEP:
                green, before = self._green(sigma, green.mu - excess / slope, time), excess
                if abs(excess := self._excess(green)) < abs(before) / NEWTON_GAIN:
                    continue
            root = nearest_root(lambda mu: agreed(self._count(sigma, mu) - self.problem.electrons), guess, first_step)
            return self._green(sigma, root, time)
        return green

    def _count(self, sigma: SelfEnergy, mu: float) -> float:
        """N(μ), without the transform of G to time."""
        traces = self.over_k(lambda k: self.backend.download(trace(self.propagator(sigma, k, mu))))
        return self.problem.total(self.grid.frequency_sum(np.stack(traces, axis=1)))

    def _at_lowest_frequency(self, sigma: SelfEnergy) -> Divided:
        """(S, K, 2, n, n): the Hermitian A and B of H₀ + Σ(iω₀) = A + iB."""
        lowest = self.zeros((2, *self.problem.hcore.shape[1:]))

        def fill(k: int) -> None:
            dynamic, static = (term.reshape(*term.shape[:-2], -1) for term in self._terms(sigma, k))
            lowest.write(k, self.triangles.to_frequency(dynamic, static, slice(1)).reshape(lowest.at(k).shape))

        self.over_k(fill)
        return lowest

    def _balanced_mu(self, lowest: Divided) -> tuple[float, float]:
        """The μ at which thermal electrons and holes balance, and their number. This overwrites `lowest`.

        They fill the quasiparticle levels ξ = eig Z^½ (A − μ) Z^½, with 1/Z = 1 − B/ω₀. Their slopes by μ are −⟨Z⟩.
        """
        problem, backend, xp = self.problem, self.backend, self.backend.xp
        size = lowest.shape[-1]
        agreed = backend.world.broadcast

        def begin(k: int) -> np.ndarray:
            """Replace A and B by Z^½ A Z^½ and Z. Returns the eigenvalues of A."""
            n = int(problem.counts[k])
            parts = lowest.read(k)
            levels = xp.zeros((problem.spins, size))
            for spin in range(problem.spins):
                static, damping = parts[spin, 0, :n, :n], parts[spin, 1, :n, :n]
                levels[spin, :n] = xp.linalg.eigvalsh(static)
                values, vectors = xp.linalg.eigh(xp.eye(n) - damping / float(self.grid.frequencies[0]))
                # A causal Σ has 1/Z ≥ 1; an extrapolated one may not.
                root = vectors * xp.maximum(values, 0.5) ** -0.5 @ adjoint(vectors)
                static[...], damping[...] = root @ static @ root, root @ root
            lowest.write(k, parts)
            return backend.download(levels)

        def levels_and_slopes(k: int) -> np.ndarray:
            n = int(problem.counts[k])
            parts = lowest.read(k)
            found = xp.zeros((2, problem.spins, size))
            for spin in range(problem.spins):
                static, weight = parts[spin, 0, :n, :n], parts[spin, 1, :n, :n]
                levels, states = xp.linalg.eigh(static - mu * weight)
                found[0, spin, :n], found[1, spin, :n] = levels, (states.conj() * (weight @ states)).real.sum(axis=0)
            return backend.download(found)

        mu, carriers = agreed(fill_levels(problem, np.stack(self.over_k(begin), axis=1), self.grid.beta))
        for _ in range(3):
            levels, slopes = np.stack(self.over_k(levels_and_slopes), axis=2)
            shift, carriers = agreed(fill_levels(problem, levels, self.grid.beta, slopes))
            mu += shift
            if abs(shift) < SETTLED_SHIFT:
                break
        return mu, carriers
