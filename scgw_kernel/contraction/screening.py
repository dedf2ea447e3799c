"""From the bubble P₀(τ) to the screened P(τ) at one q: to frequency, through the equations in batches, and back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, adjoint, as_real_rows, batches, hermitian_part, trace, transform
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.gw import equations
from scgw_kernel.gw.interaction import ProbeTerm
from scgw_kernel.problem import Transfer
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import ALONE, Team

# The span of the screened probes is cut at the accuracy of the time grid.
SPAN_ACCURACY = 1e-10
# The arrays of the size of a batch that its solution has alive.
SOLVE_ARRAYS = 8


class Response(NamedTuple):
    """The few numbers that Φ and the long range need of P at one q."""

    phi: float  # the rings' sum over the frequencies, in Ha
    head: np.ndarray  # (B,): ε⁻¹₀₀(iΩ) − 1
    bare_head: np.ndarray  # (B,): P₀ between the probes
    screened_probes: Array  # (B, Q + p, p): the total potential that each probe brings about


class Screening:
    """Screens at one q. The ranks of `team` share the frequencies. Grids must have been `moved` to the lanes."""

    def __init__(self, transfer: Transfer, backend: Backend, team: Team = ALONE) -> None:
        self.size = transfer.size
        self._probes = transfer.probes
        self._backend = backend
        self._team = team
        self._average = transfer.symmetriser()
        if backend.xp is not np:
            self._average = self._average.in_one_block(backend.held)

    def __call__(self, in_time: Array, grid: ThinGrid) -> Response:
        """Replace P₀(τ), before its average over the little group, by P(τ).

        `in_time` is contiguous, of shape (t, Q + p, Q + p) or padded beyond that. The p probes take no part in the
        screening, and get zeros.
        """
        backend, team = self._backend, self._team
        my_frequencies = team.part(len(grid.boson_frequencies))
        in_frequency = backend.large((my_frequencies.stop - my_frequencies.start, *in_time.shape[1:]), in_time.dtype)
        # The average commutes with the transform, and is taken on the side that has fewer matrices.
        averages_in_time = len(in_time) < len(in_frequency)
        if averages_in_time:
            self._average_in_place(in_time)
        self._transform(grid.boson_to_frequency[my_frequencies], in_time, in_frequency, grid)
        if not averages_in_time:
            self._average_in_place(in_frequency)
        rings, head, bare_head, screened_probes = self._solve(in_frequency, my_frequencies.start, grid)
        self._transform(grid.boson_to_time[:, my_frequencies], in_frequency, in_time, grid)
        if team.size > 1:
            team.sum(in_time)
            rings, head, bare_head = map(team.sum, (rings, head, bare_head))
            screened_probes = team.sum(backend.download(screened_probes))
        return Response(float(grid.boson_sum @ rings), head, bare_head, screened_probes)

    def _average_in_place(self, stack: Array) -> None:
        backend = self._backend
        width = self.size + self._probes
        average = replace(self._average, matrices=backend.upload(self._average.matrices))

        def apply(batch: slice) -> None:
            place = np.s_[batch, :width, :width]
            backend.store(stack, place, average(hermitian_part(backend.upload(stack[place]))))

        backend.run(apply, batches(len(stack), self._frequencies_at_once(stack)))

    def _transform(self, matrix: Array, source: Array, target: Array, grid: ThinGrid) -> None:
        """target[a] = Σ_b matrix[a, b] source[b], for a real matrix, in batches of the stacks' elements."""
        backend = self._backend
        source, target = as_real_rows(source), as_real_rows(target)

        def apply(columns: slice) -> None:
            backend.store(target, np.s_[:, columns], matrix @ backend.upload(source[:, columns]))

        backend.run(apply, batches(source.shape[1], backend.batch_size(16 * len(grid.boson_frequencies))))

    def _solve(self, stack: Array, first: int, grid: ThinGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray, Array]:
        """Replace P₀(iΩ) by P(iΩ), at the frequencies from the `first` on.

        Returns Φ's rings, the head, the bare head and the screened probes, with zeros at all other frequencies:

            b = (1 + P) P₀[Q, p]            ε⁻¹₀₀ − 1 = P₀[p, p] + P₀[p, Q] b,   as a mean over the probes
        """
        backend, xp = self._backend, self._backend.xp
        size = self.size
        probes = self._probes
        width = self.size + self._probes
        # One array, so that a device sends the three to the host at once.
        figures = xp.zeros((3, len(grid.boson_frequencies)))
        rings, head, bare_head = figures[0], figures[1], figures[2]
        screened_probes = xp.zeros((len(rings), width, probes), dtype=stack.dtype)

        def solve(batch: slice) -> None:
            frequencies = slice(first + batch.start, first + batch.stop)
            bubble = backend.upload(stack[batch, :width, :width]).copy()
            screened, log_determinant = equations.screen(bubble[:, :size, :size])
            rings[frequencies] = equations.phi(bubble[:, :size, :size], log_determinant)
            stack[batch] = 0
            backend.store(stack, np.s_[batch, :size, :size], screened)
            if probes:
                induced = bubble[:, :size, size:] + screened @ bubble[:, :size, size:]
                screened_probes[frequencies, :size] = induced
                screened_probes[frequencies, size:] = xp.eye(probes)
                bare_head[frequencies] = trace(bubble[:, size:, size:]).real / probes
                head[frequencies] = trace(bubble[:, size:, size:] + bubble[:, size:, :size] @ induced).real / probes

        backend.run(solve, batches(len(stack), self._frequencies_at_once(stack)))
        on_host = backend.download(figures)
        if not np.isfinite(on_host).all():
            raise np.linalg.LinAlgError("1 − P₀ is not positive definite")  # a NaN in P₀ can pass a factorisation
        return on_host[0], on_host[1], on_host[2], screened_probes

    def _frequencies_at_once(self, stack: Array) -> int:
        """The size of a batch: what the cache and the workspace hold, while every lane has work worth a call."""
        backend = self._backend
        matrix_bytes = stack.shape[1] * stack.shape[2] * stack.dtype.itemsize
        for_each_lane = max(-(-len(stack) // backend.lanes), int(backend.least_bytes / matrix_bytes))
        in_workspace = int(backend.memory / backend.lanes / SOLVE_ARRAYS / matrix_bytes)
        return min(backend.batch_size(2 * matrix_bytes), in_workspace, for_each_lane)

    def add_probe_term(self, in_time: Array, screened_probes: Array, term: ProbeTerm, grid: ThinGrid) -> None:
        """Add a term to P(τ), in place, with the screened probes that came with that P."""
        backend = self._backend
        size = self.size
        width = self.size + self._probes
        factors = backend.upload(np.array(np.broadcast_arrays(*term))[:, :, None, None] / self._probes)
        screened_probes = backend.upload(screened_probes)
        weighted = factors[0] * screened_probes
        conjugate = adjoint(screened_probes)

        def add(rows: slice) -> None:
            products = weighted[:, rows] @ conjugate
            addition = (grid.boson_to_time @ as_real_rows(products)).view(products.dtype)
            backend.add(in_time, np.s_[:, rows, :width], addition.reshape(-1, *products.shape[1:]))

        backend.run(add, batches(width, backend.batch_size(2 * screened_probes.nbytes / self._probes)))
        bare = factors[1] * backend.xp.eye(self._probes)
        backend.add(in_time, np.s_[:, size:width, size:width], -transform(grid.boson_to_time, bare))


def in_low_rank(term: ProbeTerm, screened_probes: np.ndarray, grid: ThinGrid) -> tuple[np.ndarray, np.ndarray]:
    """A term of P(τ) as U X(τ) U†. U (Q + p, r) spans the screened probes (B, Q + p, p), and X is (t, r, r)."""
    width, probes = screened_probes.shape[1:]
    bare_probes = np.eye(width, probes, probes - width)
    vectors, values, _ = np.linalg.svd(np.hstack([bare_probes, *screened_probes]), full_matrices=False)
    basis = vectors[:, values > SPAN_ACCURACY * values[0]]
    screened, bare = adjoint(basis) @ screened_probes, adjoint(basis) @ bare_probes
    addition = term.screened[:, None, None] * screened @ adjoint(screened)
    addition -= term.bare[:, None, None] * bare @ adjoint(bare)
    return basis, transform(grid.boson_to_time, addition / probes)
