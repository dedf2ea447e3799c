"""The Γ-centred mesh, its irreducible points, and the distinct pairs of points."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import conjugate_if
from scgw_kernel.axes.symmetry import Group, exchange_if


class Pair(NamedTuple):
    """The mesh points left = k + q and right = k, standing for `weight` pairs that the little group of q relates."""

    left: int
    right: int
    weight: int
    # Time reversal with Hermiticity gives the pair (−k, −k − q) from the same integrals. True if that one is distinct.
    two_way: bool


def keeps_mesh(rotation: np.ndarray, mesh: tuple[int, ...]) -> bool:
    scaled = rotation.T * np.array(mesh)[:, None] / np.array(mesh)
    return bool(np.allclose(scaled, np.rint(scaled)))


def kept_by(group: Group, shape: np.ndarray) -> tuple[int, ...]:
    """The coarsest mesh, at least as fine as `shape` (3,), with equal counts along the axes that the group mixes."""
    is_mixed = np.abs(group.rotations).sum(axis=0) > 0
    is_linked = np.linalg.matrix_power(is_mixed | is_mixed.T, 2)
    return tuple(int(shape[linked].max()) for linked in is_linked)


@dataclass(frozen=True)
class KMesh:
    """Points are numbered in C order of their integer coordinates. The same mesh serves k and q."""

    shape: tuple[int, ...]
    group: Group

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def addresses(self) -> np.ndarray:
        return np.indices(self.shape).reshape(3, -1).T

    @cached_property
    def points(self) -> np.ndarray:
        """(Nk, 3) fractional, in [0, 1)."""
        return self.addresses / np.array(self.shape)

    def index(self, addresses: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(addresses, -1, 0)), self.shape, mode="wrap")

    def shifted(self, k: int, q: int) -> int:
        """The point k + q."""
        return int(self.index(self.addresses[k] + self.addresses[q]))

    @cached_property
    def images(self) -> np.ndarray:
        """(G, Nk): where each operation takes each point."""
        return self.index(np.rint(self.points @ self.group.on_momenta.swapaxes(1, 2) * self.shape).astype(int))

    @cached_property
    def opposite(self) -> np.ndarray:
        return self.index(-self.addresses)

    @cached_property
    def half(self) -> tuple[np.ndarray, np.ndarray]:
        """One of each k and −k, and how many points it stands for."""
        points = np.flatnonzero(self.opposite >= np.arange(len(self)))
        return points, np.where(self.opposite[points] == points, 1, 2)

    @cached_property
    def irreducible(self) -> np.ndarray:
        return np.unique(self.images.min(axis=0))

    @cached_property
    def parent(self) -> np.ndarray:
        """(Nk,): the position in `irreducible` of the point that stands for each."""
        return np.searchsorted(self.irreducible, self.images.min(axis=0))

    @cached_property
    def operation(self) -> np.ndarray:
        """(Nk,): an operation that takes the parent to each point."""
        return (self.images[:, self.irreducible[self.parent]] == np.arange(len(self))).argmax(axis=0)

    @cached_property
    def conjugated(self) -> np.ndarray:
        """(Nk,): whether matrices at a point are the conjugates of its parent's, or simply equal to them."""
        return self.group.antiunitary[self.operation]

    @cached_property
    def exchanged(self) -> np.ndarray:
        """(Nk,): whether each spin at a point is the other one at its parent."""
        return self.group.exchanges[self.operation]

    @cached_property
    def star_sizes(self) -> np.ndarray:
        return np.bincount(self.parent)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.star_sizes / len(self)

    @cached_property
    def conjugation(self) -> int | None:
        """Time reversal, alone or with inversion, if it fixes every point. Then spin-free matrices can be real."""
        group = self.group
        fixes_all = group.antiunitary & (self.images == np.arange(len(self))).all(axis=1)
        inverts = (group.rotations == -np.eye(3)).all(axis=(1, 2))
        candidates = np.flatnonzero(fixes_all & (inverts | (np.arange(len(group)) == len(group.spatial))))
        return int(candidates[group.exchanges[candidates].argmin()]) if len(candidates) else None

    @property
    def is_real(self) -> bool:
        return self.conjugation is not None

    @property
    def dtype(self) -> type:
        """That of spin-free matrices."""
        return float if self.is_real else complex

    def little_group(self, point: int) -> np.ndarray:
        return np.flatnonzero(self.images[:, point] == point)

    def coset_chain(self, point: int, real: bool) -> list[list[int]]:
        """The levels over which to average at a point. For real matrices, conjugation does nothing and is left out."""
        return self.group.coset_chain(tuple(self.little_group(point)), (self.conjugation or 0) if real else 0)

    def unfold(self, matrices: np.ndarray, point: int) -> np.ndarray:
        """matrices[spin, irreducible k, ...] at any mesh point."""
        return conjugate_if(self.conjugated[point], exchange_if(self.exchanged[point], matrices[:, self.parent[point]]))

    def pairs(self, q: int) -> list[Pair]:
        """The distinct pairs (k + q, k) for the mesh point q."""
        lowest = self.images[self.little_group(q)].min(axis=0)
        left = self.index(self.addresses + self.addresses[q])
        partner = lowest[self.opposite[left]]
        return [
            Pair(int(left[k]), int(k), int(weight), bool(partner[k] != k))
            for k, weight in zip(*np.unique(lowest, return_counts=True), strict=True)
            if partner[k] >= k
        ]

    def count_pairs(self) -> tuple[int, int]:
        """How many `pairs` there are over all irreducible q, and how many ways they go, by Burnside's lemma."""
        points = np.arange(len(self))
        fixed = (self.images == points).sum(axis=1)
        fixed_by_square = (np.take_along_axis(self.images, self.images, axis=1) == points).sum(axis=1)
        ways = int((fixed**2).sum()) // len(self.group)
        return (ways + int(fixed_by_square.sum()) // len(self.group)) // 2, ways
