"""The exact P₀ at one q: the sum of `equations.polarisation` over its distinct pairs (k + q, k)."""

from collections.abc import Iterable

import numpy as np

from scgw_kernel.arrays import Array, batches, real_if
from scgw_kernel.contraction.exact.pairs import Task
from scgw_kernel.gw import equations
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.backend import Backend

# Eigenvalues of −G(τ) below this are left out of P₀. It is far below the accuracy of the time grid.
NEGLIGIBLE = 1e-13


def roots_of(green: np.ndarray, backend: Backend) -> np.ndarray:
    """Aᵀ with −G(τ) = A A†, for all of G (S, K, T, n, n): the largest columns of A first, and negligible ones zero.

    The ranks of a node share the work and the array, which the next call overwrites.
    """
    world = backend.world
    host = backend.on_host()
    roots = world.zeros("roots", green.shape, green.dtype)
    source, target = (array.reshape(-1, *green.shape[-2:]) for array in (green, roots))
    my_matrices = world.node.part(len(source))
    source, target = source[my_matrices], target[my_matrices]

    def factorise(part: slice) -> None:
        values, vectors = np.linalg.eigh(source[part])
        target[part] = vectors.swapaxes(1, 2) * np.sqrt(np.where(values < -NEGLIGIBLE, -values, 0))[..., None]

    host.run(factorise, batches(len(source), min(host.batch_size(green[0, 0, 0].nbytes), len(source) // host.lanes)))
    world.node.barrier()
    return roots


def sum_bubble(tasks: Iterable[Task], roots: np.ndarray, width: int, problem: Problem, backend: Backend) -> np.ndarray:
    """The tasks' share of P₀(τ) in the first half of the interval: (T/2, width, width), with width = Q + p."""
    xp, mesh, spin = backend.xp, problem.mesh, problem.spin
    last_time = roots.shape[2] - 1

    def roots_at(point: int, times: np.ndarray) -> np.ndarray:
        return spin.image_of_rows(roots[:, mesh.parent[point], times], point)

    def without_zeros(rows: np.ndarray) -> np.ndarray:
        return rows[:, : rows.any(axis=(0, 2)).sum()]

    def contribution(task: Task) -> tuple[np.ndarray, Array]:
        pair = task.pair
        vertex = backend.upload(task.vertex)
        total = xp.zeros((len(task.times), width, width), dtype=roots.dtype)
        parts = batches(len(task.times), backend.batch_size(3 * spin.components**3 * task.vertex.nbytes))
        # The way back is the same pair at β − τ.
        for times in (task.times, last_time - task.times)[: 1 + pair.two_way]:
            for left, right in zip(roots_at(pair.left, last_time - times), roots_at(pair.right, times), strict=True):
                for part in parts:
                    sides = without_zeros(left[part].conj()), without_zeros(right[part])
                    if all(side.size for side in sides):
                        total[part] += equations.polarisation(vertex, *map(backend.upload, sides))
        return task.times, real_if(mesh.is_real, total) * (spin.occupancy * pair.weight / len(mesh))

    bubble = xp.zeros((roots.shape[2] // 2, width, width), dtype=mesh.dtype)
    for times, term in backend.map(contribution, tasks):
        bubble[slice(None) if len(times) == len(bubble) else backend.upload(times)] += term
    return backend.download(bubble)
