"""From the bubble P₀ to the screened P, at one q."""

from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, adjoint, as_real_rows, batches, hermitian_part, split, transform
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.problem import Transfer
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import Team
from scgw_kernel.selfenergy.interaction import ProbeTerm

# Larger matrices are inverted by halves, in matrix products, which takes less than half the time of LAPACK's solve.
SMALLEST_BLOCK = 40
CLOUD_ACCURACY = 1e-10


class Response(NamedTuple):
    # (3, B): the terms of ½ (1/β) Σ_n [ln det(1 − P₀) + tr P₀]; ε⁻¹₀₀(iΩ) − 1; and P₀ between the probes
    scalars: np.ndarray
    clouds: np.ndarray  # (B, Q + p, p): the total potential that each probe brings about


def share_of(count: int, team: Team) -> slice:
    return [*split(count, team.size), *[slice(0, 0)] * team.size][team.rank]


def invert_positive(matrices: Array, xp: Any) -> tuple[Array, Array]:
    """The inverses and ln det of a positive definite stack (B, n, n), by Schur complements."""
    if matrices.shape[-1] <= SMALLEST_BLOCK:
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


def screen(
    response: np.ndarray, transfer: Transfer, grid: TimeGrid | ThinGrid, backend: Backend, team: Team
) -> Response:
    """Replace P₀(τ), before its average over the little group, by P(τ), with P(iΩ) = (1 − P₀)⁻¹ P₀.

    `response` is contiguous, of shape (T/2, Q + p, Q + p) or padded beyond that. The p probes take no part in the
    screening, and get zeros: ε⁻¹₀₀ − 1 = P₀[p, p] + P₀[p, Q] (1 − P₀)⁻¹ P₀[Q, p]. The ranks of the team share the
    frequencies.
    """
    xp, size, count = backend.xp, transfer.size, len(grid.boson_frequencies)
    whole, mine = size + transfer.probes, share_of(count, team)
    average, scalars = transfer.symmetriser.moved(backend.upload), np.zeros((3, count))
    clouds = np.zeros((count, whole, transfer.probes), response.dtype)
    spectrum = backend.large((mine.stop - mine.start, *response.shape[1:]), response.dtype)
    in_time, in_frequency = as_real_rows(response), spectrum.reshape(len(spectrum), response[0].size).view(float)
    to_frequency, to_time = backend.upload(grid.boson_to_frequency[mine]), backend.upload(grid.boson_to_time[:, mine])
    columns = batches(in_time.shape[1], backend.batch_size(16 * count))

    def trace(matrices: Array) -> Array:
        return xp.trace(matrices, axis1=1, axis2=2).real

    def forward(part: slice) -> None:
        in_frequency[:, part] = to_frequency @ backend.upload(in_time[:, part])

    def solve(own: slice) -> None:
        part = slice(mine.start + own.start, mine.start + own.stop)
        full = average(hermitian_part(spectrum[own, :whole, :whole]))
        inverse, logarithm = invert_positive(xp.eye(size) - full[:, :size, :size], xp)
        spectrum[own] = 0
        spectrum[own, :size, :size] = inverse - xp.eye(size)
        scalars[0, part] = backend.download(logarithm + trace(full[:, :size, :size]))
        if not np.isfinite(scalars[0, part]).all():
            raise np.linalg.LinAlgError("1 − P₀ is not positive definite")  # NumPy has raised already; CuPy does not
        if transfer.probes:
            induced = inverse @ full[:, :size, size:]
            probes = full[:, size:, size:] + full[:, size:, :size] @ induced
            clouds[part, :size], clouds[part, size:] = backend.download(induced), np.eye(transfer.probes)
            scalars[2, part] = backend.download(trace(full[:, size:, size:])) / transfer.probes
            scalars[1, part] = backend.download(trace(probes)) / transfer.probes

    def back(part: slice) -> None:
        in_time[:, part] = backend.download(to_time @ in_frequency[:, part])

    backend.run(forward, columns)
    step = min(backend.batch_size(2 * response[0].nbytes), -(-len(spectrum) // backend.lanes))
    backend.run(solve, batches(len(spectrum), step))
    backend.run(back, columns)
    team.sum(response)
    scalars[0] *= 0.5 * grid.boson_sum
    return Response(team.sum(scalars), team.sum(clouds))


def along_clouds(clouds: np.ndarray, term: ProbeTerm, grid: TimeGrid | ThinGrid) -> tuple[np.ndarray, np.ndarray]:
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
    return Cost(iteration=Stage(flop, memory=at_one_q, temporaries=10 * functions**2 * s.word))
