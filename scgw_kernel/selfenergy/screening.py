"""From the bubble P₀ to the screened P, at one q."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, adjoint, as_real_rows, batches, hermitian_part, split, transform
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.problem import Transfer
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import ALONE, Team
from scgw_kernel.selfenergy.interaction import ProbeTerm

# Larger matrices are inverted by halves, in matrix products, which takes less than half the time of LAPACK's solve.
SMALLEST_BLOCK = 40
# cuBLAS's batched inverse is meant for small matrices: above this size, CuPy's own `solve` avoids it.
SMALLEST_DEVICE_BLOCK = 256
CLOUD_ACCURACY = 1e-10
# The arrays of the size of a batch that its solution has alive.
SOLVE_ARRAYS = 8


class Response(NamedTuple):
    # (3, B): the terms of ½ (1/β) Σ_n [ln det(1 − P₀) + tr P₀]; ε⁻¹₀₀(iΩ) − 1; and P₀ between the probes
    scalars: np.ndarray
    clouds: Array  # (B, Q + p, p): the total potential that each probe brings about


def invert_positive(matrices: Array, xp: Any) -> tuple[Array, Array]:
    """The inverses and ln det of a positive definite stack (B, n, n), by Schur complements."""
    if matrices.shape[-1] <= (SMALLEST_BLOCK if xp is np else SMALLEST_DEVICE_BLOCK):
        pivots = xp.diagonal(xp.linalg.cholesky(matrices), axis1=1, axis2=2).real
        return xp.linalg.inv(matrices), 2 * xp.log(pivots).sum(axis=1)
    top, bottom = split(matrices.shape[-1], 2)
    first, first_logarithm = invert_positive(matrices[:, top, top], xp)
    coupling = first @ matrices[:, top, bottom]
    second, second_logarithm = invert_positive(matrices[:, bottom, bottom] - matrices[:, bottom, top] @ coupling, xp)
    corner = coupling @ -second
    inverse = xp.empty(matrices.shape, dtype=matrices.dtype)
    inverse[:, top, top], inverse[:, top, bottom] = first - corner @ adjoint(coupling), corner
    inverse[:, bottom, top], inverse[:, bottom, bottom] = adjoint(corner), second
    return inverse, first_logarithm + second_logarithm


class Screening:
    """The ranks of `team` share the frequencies. The grids that are passed in are `moved` to the lanes."""

    def __init__(self, transfer: Transfer, backend: Backend, team: Team = ALONE) -> None:
        self._size, self._probes, self._backend, self._team = transfer.size, transfer.probes, backend, team
        self._average = transfer.symmetriser()
        if backend.xp is not np:
            self._average = self._average.in_one_block(backend.held)

    def __call__(self, response: Array, grid: ThinGrid) -> Response:
        """Replace P₀(τ), before its average over the little group, by P(τ), with P(iΩ) = (1 − P₀)⁻¹ P₀.

        `response` is contiguous, of shape (T/2, Q + p, Q + p) or padded beyond that. The p probes take no part in the
        screening, and get zeros: ε⁻¹₀₀ − 1 = P₀[p, p] + P₀[p, Q] (1 − P₀)⁻¹ P₀[Q, p].
        """
        backend, team, size, probes = self._backend, self._team, self._size, self._probes
        xp, count, whole, mine = backend.xp, len(grid.boson_frequencies), size + probes, team.part(len(grid.boson_sum))
        average, identity = replace(self._average, matrices=backend.upload(self._average.matrices)), xp.eye(size)
        scalars, clouds = xp.zeros((3, count)), xp.zeros((count, whole, probes), dtype=response.dtype)
        spectrum = backend.large((mine.stop - mine.start, *response.shape[1:]), response.dtype)
        in_time, in_frequency = as_real_rows(response), as_real_rows(spectrum)
        columns = batches(in_time.shape[1], backend.batch_size(16 * count))

        def trace(matrices: Array) -> Array:
            return xp.trace(matrices, axis1=1, axis2=2).real

        def forward(part: slice) -> None:
            backend.store(
                in_frequency, np.s_[:, part], grid.boson_to_frequency[mine] @ backend.upload(in_time[:, part])
            )

        def solve(own: slice) -> None:
            part = slice(mine.start + own.start, mine.start + own.stop)
            full = average(hermitian_part(backend.upload(spectrum[own, :whole, :whole])))
            inverse, logarithm = invert_positive(identity - full[:, :size, :size], xp)
            spectrum[own] = 0
            backend.store(spectrum, np.s_[own, :size, :size], inverse - identity)
            scalars[0, part] = logarithm + trace(full[:, :size, :size])
            if probes:
                induced = inverse @ full[:, :size, size:]
                clouds[part, :size], clouds[part, size:] = induced, xp.eye(probes)
                scalars[2, part] = trace(full[:, size:, size:])
                scalars[1, part] = trace(full[:, size:, size:] + full[:, size:, :size] @ induced)

        def back(part: slice) -> None:
            backend.store(in_time, np.s_[:, part], grid.boson_to_time[:, mine] @ backend.upload(in_frequency[:, part]))

        matrix_bytes = response.nbytes / len(response)
        for_each_lane = max(-(-len(spectrum) // backend.lanes), int(backend.least_bytes / matrix_bytes))
        step = min(
            backend.batch_size(2 * matrix_bytes), int(backend.memory / backend.lanes / SOLVE_ARRAYS / matrix_bytes)
        )
        backend.run(forward, columns)
        backend.run(solve, batches(len(spectrum), min(step, for_each_lane)))
        backend.run(back, columns)
        on_host = backend.download(scalars)
        if not np.isfinite(on_host).all():
            raise np.linalg.LinAlgError("1 − P₀ is not positive definite")  # a NaN in P₀ can pass a factorisation
        on_host[0] *= 0.5 * grid.boson_sum
        on_host[1:] /= max(1, probes)
        if team.size == 1:
            return Response(on_host, clouds)
        team.sum(response)
        return Response(team.sum(on_host), team.sum(backend.download(clouds)))

    def add_probe_term(self, response: Array, clouds: Array, term: ProbeTerm, grid: ThinGrid) -> None:
        """To P(τ), for the clouds that came with it."""
        backend, xp, whole = self._backend, self._backend.xp, self._size + self._probes
        factors = backend.upload(np.array(np.broadcast_arrays(*term))[:, :, None, None] / self._probes)
        weighted, conjugate, bare = factors[0] * clouds, adjoint(clouds), factors[1] * xp.eye(self._probes)

        def add(rows: slice) -> None:
            products = weighted[:, rows] @ conjugate
            addition = (grid.boson_to_time @ as_real_rows(products)).view(products.dtype)
            backend.add(response, np.s_[:, rows, :whole], addition.reshape(-1, *products.shape[1:]))

        backend.run(add, batches(whole, backend.batch_size(2 * clouds.nbytes / self._probes)))
        backend.add(response, np.s_[:, self._size : whole, self._size : whole], -transform(grid.boson_to_time, bare))


def along_clouds(clouds: np.ndarray, term: ProbeTerm, grid: TimeGrid) -> tuple[np.ndarray, np.ndarray]:
    """The addition to P(τ) as U X(τ) U†: U (Q + p, r) spans the clouds (B, Q + p, p), and X is (T/2, r, r)."""
    size, probes = clouds.shape[1:]
    bare = np.eye(size, probes, probes - size)
    vectors, values, _ = np.linalg.svd(np.hstack([bare, *clouds]), full_matrices=False)
    basis = vectors[:, values > CLOUD_ACCURACY * values[0]]
    clouds, bare = adjoint(basis) @ clouds, adjoint(basis) @ bare
    addition = term.screened[:, None, None] * clouds @ adjoint(clouds) - term.bare[:, None, None] * bare @ adjoint(bare)
    return basis, transform(grid.boson_to_time, addition / probes)


def cost(s: Sizes, functions: float) -> Cost:
    at_one_q = s.times / 2 * functions**2 * s.word
    flop = s.k * at_one_q * (functions + 180)
    return Cost(iteration=Stage(flop, memory=at_one_q, temporaries=(SOLVE_ARRAYS + 2) * functions**2 * s.word))
