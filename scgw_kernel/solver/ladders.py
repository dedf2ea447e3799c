"""`solver.screening = "ladder"`: from the RPA's bubble to the one with ladders, on all ranks.

The steps are the RPA's static W, the kernel that it gives between the pairs, and the gain of the bubble at each q.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, batches, real_if, transform
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.contraction.separable_ladders import separable_ladders
from scgw_kernel.gw import ladders
from scgw_kernel.gw.contraction import Bubble
from scgw_kernel.gw.functional import Functional
from scgw_kernel.gw.ladders import Pairs, Unstable
from scgw_kernel.gw.pairs import PairBands, PairKernel, bands_in_window
from scgw_kernel.problem import LOWER_RANK_FACTOR, Green, Orbitals, Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.progress import progress
from scgw_kernel.settings import Settings
from scgw_kernel.solver.ladder_limits import instability, require_insulator
from scgw_kernel.units import HARTREE_EV

# The steps of Davidson's method: enough to bring the lowest exciton within a few percent of its binding energy.
STABILITY_STEPS = 12


class Summation(NamedTuple):
    """How the ladders are summed at one q."""

    few_pairs: int  # up to this many, H is diagonalised; beyond them, `separable_ladders` takes over
    blocks: int  # of amplitudes in the separable kernel
    ratio: float  # of the energies at which that gathers the pairs; its error is about (ratio − 1)²/6
    is_single: bool  # whether THC's kernel may round as in float32

    def diagonalises(self, pairs: float, functions: float) -> bool:
        """Whether the pairs are few, or no more than the amplitudes of a separable kernel would be."""
        return pairs <= max(self.few_pairs, self.blocks * functions)


PRECISE = Summation(few_pairs=1200, blocks=2, ratio=1.05, is_single=False)
# Where THC's own error hides those of its other short cuts, it hides that of this one too.
QUICK = Summation(few_pairs=400, blocks=1, ratio=1.12, is_single=True)


def with_ladders(functional: Functional, settings: Settings, backend: Backend, lower_rank: bool = False) -> Functional:
    """The functional with the screening that the settings ask for. `lower_rank` says which of THC's ranks it has."""
    if settings.solver.screening == "rpa":
        return functional
    is_exact = functional.problem.summary.method == "df"
    accuracy = 0.0 if is_exact else settings.thc_accuracy
    window = settings.ladder_window_ev / HARTREE_EV
    summation = QUICK if settings.allows_rough and not is_exact else PRECISE
    accuracy *= LOWER_RANK_FACTOR if lower_rank else 1
    return replace(functional, ladders=Ladders(settings, window, accuracy, summation, backend))


@dataclass(frozen=True)
class Ladders:
    """The `VertexCorrection` of the ladders between the bands within a window. All ranks call it together."""

    settings: Settings
    window: float  # in Ha
    accuracy: float  # of THC's kernel between the pairs
    summation: Summation
    backend: Backend

    def bubble(self, green: Green, grid: TimeGrid, rpa: Functional) -> Bubble:
        """See `gw.functional.VertexCorrection`."""
        assert green.orbitals is not None, "the ladders need the G of a static potential"
        # Eigenvectors have a free choice, and the ranks share vertices between them.
        orbitals = self.backend.world.broadcast(green.orbitals)
        require_insulator(self.settings, rpa.problem, orbitals.levels)
        return self.added_to(rpa.contraction.bubble(green, grid), orbitals, rpa)

    def added_to(self, bubble: Bubble, orbitals: Orbitals, rpa: Functional) -> Bubble:
        """The RPA's bubble of these orbitals, with the ladders. One that is held is changed in its place."""
        problem = rpa.problem
        world = self.backend.world
        stored = self._stored(bubble)
        static, constant = static_screening(stored, rpa, self.backend)
        for bands in bands_in_window(problem, orbitals, self.window):
            kernel = rpa.contraction.pair_kernel(bands, static, self.accuracy, self.summation.is_single)
            source = _PairSource(problem, bands, kernel, constant)
            world.together(partial(self._require_stable, source))
            world.together(partial(self._add_gains, stored, source))
            del kernel, source
        if bubble.is_held:
            return bubble
        return stored._replace(at=lambda q: np.array(stored.at(q)), is_held=False)

    def _stored(self, bubble: Bubble) -> Bubble:
        """The bubble is needed twice, so one that is not held is kept, on disk if need be."""
        if bubble.is_held:
            return bubble
        kept = {q: spill.kept(bubble.at(q)) for q in progress(bubble.transfers, len(bubble.transfers), "polarisation")}
        return bubble._replace(at=kept.__getitem__, is_held=True)

    def _require_stable(self, source: "_PairSource") -> None:
        """Look for an exciton below zero at q = 0 and at the q of the gap. It takes a few applications of K."""
        mesh = source.problem.mesh
        world = self.backend.world
        lowest = [source.bands.energies(mesh, q).min() for q in range(len(mesh.irreducible))]
        momenta = sorted({0, int(np.argmin(lowest))})
        for q in momenta[world.part(len(momenta))]:
            pairs = source.at(q, with_densities=False)
            if len(pairs.energies) and (exciton := ladders.lowest_exciton(pairs, STABILITY_STEPS)) <= 0:
                raise instability(self.settings, source.problem, q, float(pairs.energies[0]), exciton)

    def _add_gains(self, bubble: Bubble, source: "_PairSource") -> None:
        backend = self.backend
        grid = bubble.grid
        for q in progress(bubble.transfers, len(bubble.transfers), "ladders"):
            pairs = source.at(q)
            if not len(pairs.energies):
                continue
            try:
                gain = real_if(source.problem.mesh.is_real, self._gain(pairs, grid.boson_frequencies))
            except Unstable:
                raise instability(self.settings, source.problem, q, float(pairs.energies[0])) from None
            target = bubble.at(q)
            width = gain.shape[-1]
            for rows in batches(width, backend.on_host().batch_size(gain[:, 0].nbytes)):
                backend.add(target, np.s_[:, rows, :width], transform(grid.boson_to_time, gain[:, rows]))

    def _gain(self, pairs: Pairs, frequencies: np.ndarray) -> np.ndarray:
        summation = self.summation
        if summation.diagonalises(*pairs.densities.shape):
            return ladders.exact_gain(pairs, frequencies)
        return separable_ladders(pairs, frequencies, summation.blocks, summation.ratio, self.backend.on_host())


def static_screening(bubble: Bubble, rpa: Functional, backend: Backend) -> tuple[list[np.ndarray], float]:
    """The RPA's P(Ω = 0) (Q, Q) at every irreducible q, and χ_W in Ha. All ranks call this together, and get both."""
    grid = bubble.grid
    one = np.ones((1, 1))
    to_static = grid.boson_to_frequency[:1]

    def at(q: int) -> Array:
        return transform(backend.beside(in_time := bubble.at(q), to_static), in_time)

    # On a grid of one time and one frequency, the transforms do nothing.
    static_grid = replace(grid, early=grid.early[:1], boson_frequencies=np.zeros(1), boson_sum=np.zeros(1))
    static_grid = replace(static_grid, boson_to_frequency=one, boson_to_time=one)
    held = {q: at(q) for q in bubble.transfers}
    screened = rpa.contraction.screen(bubble._replace(grid=static_grid, at=held.__getitem__))

    def without_probes(q: int) -> np.ndarray:
        _, width, probes = screened.screened_probes(q).shape
        return backend.download(screened.at(q))[0, : width - probes, : width - probes]

    mine = {q: without_probes(q) for q in bubble.transfers}
    found = {q: matrix for share in backend.world.collect(lambda: mine) for q, matrix in share.items()}
    constant = rpa.correction.static_madelung(screened.responses.head)
    return [found[q] for q in range(len(found))], backend.world.broadcast(constant)


@dataclass(frozen=True)
class _PairSource:
    """Lists the pairs of one spin that lie within the window, by rising energy."""

    problem: Problem
    bands: PairBands
    kernel: PairKernel
    constant: float  # χ_W, in Ha

    def at(self, q: int, with_densities: bool = True) -> Pairs:
        """The pairs of an irreducible q. One that is fading out of the window counts in K and ρ with its weight."""
        mesh = self.problem.mesh
        energies = self.bands.energies(mesh, q)
        weights = self.bands.weights(mesh, q).ravel()
        inside = np.flatnonzero(weights > 0)
        order = inside[np.argsort(energies.ravel()[inside], kind="stable")]
        fading = np.flatnonzero(weights[order] < 1)
        factors = weights[order][fading, None]

        def listed(array: np.ndarray) -> np.ndarray:
            rows = spill.zeros((len(order), array.shape[-1]), array.dtype)
            array.reshape(energies.size, -1).take(order, axis=0, out=rows, mode="clip")
            rows[fading] *= factors
            return rows

        def attraction(amplitudes: np.ndarray) -> np.ndarray:
            spread = spill.zeros((energies.size, amplitudes.shape[1]), amplitudes.dtype)
            spread[order] = amplitudes
            spread[order[fading]] *= factors
            return listed(self.kernel.apply(q, spread.reshape(*energies.shape, -1)))

        densities = listed(self.kernel.densities(q)) if with_densities else np.zeros((len(order), 0))
        densities *= math.sqrt(self.problem.spin.occupancy / len(mesh))
        return Pairs(energies.ravel()[order], densities, self.constant, attraction)
