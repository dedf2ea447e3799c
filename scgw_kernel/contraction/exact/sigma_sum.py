"""The exact Σ: the sum of `equations.self_energy` over the distinct pairs (k + q, k)."""

import threading
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import Array, batches
from scgw_kernel.contraction.exact.pairs import Task
from scgw_kernel.gw import equations
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.backend import Backend


class Term(NamedTuple):
    """A part of W at one irreducible q."""

    q: int
    size: int  # Q
    # (t, r, r) where the lanes compute, at the first half of the times or at the only one. None is the identity.
    interaction: Array | None = None
    # (Q + p, r): the combinations of fitting functions and probes that it acts between. None is the Q functions.
    basis: np.ndarray | None = None


class SigmaSum:
    """Σ (S, K, T, n, n) for a G of that shape, or exchange for γ with T = 1. The ranks of a node add to one array."""

    def __init__(self, name: str, green: np.ndarray, problem: Problem, backend: Backend) -> None:
        self._green = green
        self._mesh, self._spin = problem.mesh, problem.spin
        self._backend = backend
        self._total = backend.world.zeros(name, green.shape, green.dtype)
        self._lock = threading.Lock()

    def total(self) -> np.ndarray:
        """All ranks call this together. It is not yet averaged over the little groups."""
        return self._backend.world.sum_over_nodes(self._total)

    def add(self, term: Term, task: Task) -> None:
        """Add one pair's share. V·P is formed once for τ and β − τ, for all channels and for both ways."""
        backend = self._backend
        xp = self._backend.xp
        mesh = self._mesh
        pair = task.pair
        last_time = self._green.shape[2] - 1
        times = np.array([task.times, last_time - task.times] if last_time else [task.times])
        vertex = backend.upload(task.vertex)
        if term.basis is None:
            vertex = xp.ascontiguousarray(vertex[:, :, : term.size])
        else:
            vertex = vertex @ backend.upload(term.basis)

        # The way back has V transposed, and gives the transpose of Σ_k from the transpose of G_{k+q}.
        ways = [(pair.left, pair.right, False), (pair.right, pair.left, True)][: 1 + pair.two_way]
        adjoints = [
            xp.ascontiguousarray(vertex.conj().transpose((0, 2, 1) if is_back else (1, 2, 0))) for *_, is_back in ways
        ]
        greens = [backend.upload(self._spin.image(self._green[:, mesh.parent[k], times], k)) for _, k, _ in ways]
        sigmas = [xp.empty(green.shape, dtype=green.dtype) for green in greens]
        for part in batches(len(task.times), backend.batch_size((2 + 2 * len(greens[0])) * vertex.nbytes)):
            screened = vertex[None]
            if term.interaction is not None:
                interaction = term.interaction[backend.upload(task.times[part])]
                screened = (vertex.reshape(-1, vertex.shape[2]) @ interaction).reshape(-1, *vertex.shape)
            for (*_, is_back), adjoint, green, sigma in zip(ways, adjoints, greens, sigmas, strict=True):
                if is_back:
                    transposed = equations.self_energy(screened.swapaxes(1, 2), green[:, :, part].conj(), adjoint)
                    sigma[:, :, part] = transposed.conj()
                else:
                    sigma[:, :, part] = equations.self_energy(screened, green[:, :, part], adjoint)
        for (target, *_), sigma in zip(ways, sigmas, strict=True):
            self._add_at_parent(target, times, backend.download(sigma), pair.weight * mesh.star_sizes[term.q])

    def _add_at_parent(self, point: int, times: np.ndarray, channels: np.ndarray, pairs: int) -> None:
        """The term at a mesh point stands for this many `pairs`, which lead to all points of its star alike."""
        parent = self._mesh.parent[point]
        share = pairs / self._mesh.star_sizes[parent] / len(self._mesh)
        matrices = self._spin.pulled_back(share * channels, point)
        with self._lock, self._backend.world.exclusive():
            self._total[:, parent, times] += matrices
