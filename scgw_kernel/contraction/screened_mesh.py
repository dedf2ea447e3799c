"""P at all irreducible q, each on the ranks that screen it: the `MeshPart` of W, for both contractions."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.contraction.screening import Response, Screening
from scgw_kernel.gw.contraction import Bubble
from scgw_kernel.gw.interaction import ProbeTerm, Responses
from scgw_kernel.problem import Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.progress import progress
from scgw_kernel.runtime.team import ALONE, Team


class ScreenedMesh:
    """A bubble that is held is screened once, in its place. Any other is computed and screened each time it is asked
    for, and only its small `Response` is kept.
    """

    def __init__(
        self,
        bubble: Bubble,
        screenings: Mapping[int, Screening],
        problem: Problem,
        backend: Backend,
        team: Team = ALONE,
    ) -> None:
        """`screenings` are those of this rank's q, which all ranks of its `team` have in common."""
        self.grid = bubble.grid
        self._bubble = bubble
        self._screenings = screenings
        self._mesh = problem.mesh
        self._backend = backend
        self._team = team
        self._lanes_grid = bubble.grid.moved(backend.upload)
        self._found: dict[int, Response] = {}
        self._included: dict[int, ProbeTerm] = {}  # the term that each held P has in it
        if bubble.is_held:
            backend.world.together(self._screen_the_rest)

    def _screen_the_rest(self) -> None:
        waiting = [q for q in self._screenings if q not in self._found]
        for q in progress(waiting, len(waiting), "screening"):
            self.at(q)

    def at(self, q: int, term: ProbeTerm | None = None) -> Array:
        matrices = self._bubble.at(q)
        screening = self._screenings[q]
        if not (self._bubble.is_held and q in self._found):
            self._found[q] = screening(matrices, self._lanes_grid)
        included = self._included.pop(q, None)
        probes = self._found[q].screened_probes
        if included is not term:
            if included is not None:
                screening.add_probe_term(matrices, probes, ProbeTerm(*(-part for part in included)), self._lanes_grid)
            if term is not None:
                screening.add_probe_term(matrices, probes, term, self._lanes_grid)
        if term is not None and self._bubble.is_held:
            self._included[q] = term
        return matrices

    def screened_probes(self, q: int) -> np.ndarray:
        if q not in self._found:
            self.at(q)
        return self._backend.download(self._found[q].screened_probes)

    @cached_property
    def responses(self) -> Responses:
        self._screen_the_rest()
        count = len(self._mesh.irreducible)
        world = self._backend.world
        phi = np.zeros(count)
        head, bare_head = np.zeros((2, count, len(self.grid.boson_frequencies)))
        if self._team.is_root:
            for q, response in self._found.items():
                phi[q], head[q], bare_head[q] = response.phi, response.head, response.bare_head
        return Responses(float(self._mesh.weights @ world.sum(phi)), world.sum(head), world.sum(bare_head))

    def by_owner(self) -> np.ndarray:
        world = self._backend.world
        count = len(self._mesh.irreducible)
        largest = max(
            world.collect(lambda: max((screening.size for screening in self._screenings.values()), default=0))
        )
        shape = len(self.grid.early), largest, largest
        if self._bubble.is_held:  # by its owners already
            share = spill.zeros((len(self._screenings), *shape), self._mesh.dtype)
            for place, q in enumerate(self._screenings):
                self._copy(q, share[place])
            return share
        whole = world.zeros("screened", (count, *shape), self._mesh.dtype)
        for q in self._screenings:
            self._copy(q, whole[q])
        return world.sum_over_nodes(whole)[world.part(count)]

    def _copy(self, q: int, target: np.ndarray) -> None:
        size = self._screenings[q].size
        screened = self.at(q)
        if self._team.is_root:
            target[:, :size, :size] = self._backend.download(screened[:, :size, :size])
