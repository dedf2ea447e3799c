"""The exact vertices between bands at any pair of points, from those of the distinct pairs."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import adjoint, conjugate_if
from scgw_kernel.contraction.bands import MovedOrbitals
from scgw_kernel.contraction.integrals import Integrals
from scgw_kernel.integrals.probes import Probes


class _Route(NamedTuple):
    """How one of the stored pairs of an irreducible q leads to another pair of that q."""

    stored: int  # the index of that pair
    is_reversed: bool  # whether time reversal and Hermiticity first turn (k + q, k) into (−k, −k − q)
    steps: tuple[int, ...]  # then these members of the little group's chain act, one after another


class _LittleGroup(NamedTuple):
    operations: list[int]  # the members of its chain
    on_functions: np.ndarray  # (members, Q + p, Q + p): the D of each
    routes: dict[int, _Route]  # by the mesh point k


class ExactVertices:
    def __init__(self, integrals: Integrals) -> None:
        self._integrals = integrals
        self._mesh = integrals.problem.mesh
        self._system = integrals.system()
        self._orbitals = MovedOrbitals(self._system, integrals.problem)
        # Its matrices are large, and callers go through the k of one q.
        self._little_group = functools.lru_cache(maxsize=1)(self._find_little_group)

    def __call__(self, k: int, q: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """See `Contraction.vertices`."""
        mesh = self._mesh
        parent = int(mesh.parent[q])
        to_q = int(mesh.operation[q])
        group = self._little_group(parent)
        route = group.routes[int(np.flatnonzero(mesh.images[to_q] == k)[0])]
        pair = self._integrals.transfers[parent].pairs[route.stored]
        block = self._integrals.block(parent, route.stored)
        ends = (pair.left, pair.right)
        rotations = [*(group.operations[step] for step in route.steps), to_q]
        operations = rotations
        if route.is_reversed:
            block, ends = block.swapaxes(0, 1), ends[::-1]
            operations = [len(mesh.group.spatial), *rotations]
        left, right = (self._orbitals.express(*given, operations) for given in zip((left, right), ends, strict=True))

        # Each antiunitary step conjugates the vertex, so the bands are conjugated as often beforehand.
        is_conjugated = mesh.group.antiunitary[rotations].sum() % 2
        left, right = conjugate_if(is_conjugated, left), conjugate_if(is_conjugated, right)
        vertices = np.einsum("cia,ijQ,cjb->abQ", left.conj(), block, right, optimize=True)
        for step in route.steps:
            vertices = conjugate_if(mesh.group.antiunitary[group.operations[step]], vertices)
            vertices = vertices @ adjoint(group.on_functions[step])
        return conjugate_if(mesh.conjugated[q], vertices)

    def _find_little_group(self, q: int) -> _LittleGroup:
        mesh = self._mesh
        transfer = self._integrals.transfers[q]
        point = mesh.irreducible[q]
        chain = mesh.coset_chain(point, mesh.is_real)
        operations = [operation for level in chain for operation in level]

        # Every element of the group is at most one member of each level, applied in the order of the levels.
        levels = [[(), *((operations.index(member),) for member in level)] for level in chain]
        elements = [sum(choice, ()) for choice in itertools.product(*levels)]
        routes: dict[int, _Route] = {}
        for is_reversed, steps in itertools.product((False, True), elements):
            for stored, pair in enumerate(transfer.pairs):
                k = mesh.opposite[pair.left] if is_reversed else pair.right
                for step in steps:
                    k = mesh.images[operations[step], k]
                routes.setdefault(int(k), _Route(stored, is_reversed, steps))

        # A real gauge stores each D without its phase. The probes are plane waves, whose phase is known.
        on_functions = transfer.symmetriser().matrices.astype(complex)
        if transfer.probes:
            probes = Probes.at(self._system, point)
            for matrix, operation in zip(on_functions, operations, strict=True):
                stored_block = matrix[transfer.size :, transfer.size :]
                matrix *= np.vdot(stored_block, probes.action(mesh.group, operation)) / transfer.probes
        return _LittleGroup(operations, on_functions, routes)
