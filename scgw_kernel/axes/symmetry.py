"""Symmetry operations, and how they act on Bloch functions and on matrices between them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from scgw_kernel.arrays import Array, adjoint, conjugate_if

NEGLIGIBLE_COUPLING = 1e-11
NARROWEST_BLOCK = 32


def exchange_if(flag: Any, by_spin: Array) -> Array:
    """A view with the first axis, that of spin, reversed."""
    return by_spin[::-1] if flag else by_spin


@dataclass(frozen=True)
class Group:
    """Operations x → R x + t on fractional coordinates, with or without time reversal. The identity is first."""

    rotations: np.ndarray  # (G, 3, 3) integers
    translations: np.ndarray  # (G, 3)
    antiunitary: np.ndarray  # (G,)
    exchanges: np.ndarray  # (G,): whether it also exchanges the two spins of an antiferromagnet

    @classmethod
    def with_time_reversal(
        cls, rotations: np.ndarray, translations: np.ndarray, exchanges: np.ndarray | None = None
    ) -> "Group":
        flags = np.repeat([False, True], len(rotations))
        exchanges = np.zeros(len(flags), bool) if exchanges is None else np.tile(exchanges, 2)
        return cls(np.tile(rotations, (2, 1, 1)), np.tile(translations, (2, 1)), flags, exchanges)

    @classmethod
    def trivial(cls) -> "Group":
        return cls.with_time_reversal(np.eye(3, dtype=int)[None], np.zeros((1, 3)))

    def __len__(self) -> int:
        return len(self.rotations)

    @cached_property
    def spatial(self) -> np.ndarray:
        """The operations without time reversal."""
        return np.flatnonzero(~self.antiunitary)

    @cached_property
    def on_momenta(self) -> np.ndarray:
        """(G, 3, 3): the action on fractional k."""
        inverse = np.rint(np.linalg.inv(self.rotations)).astype(int).swapaxes(1, 2)
        return np.where(self.antiunitary[:, None, None], -inverse, inverse)

    def move(self, points: np.ndarray) -> np.ndarray:
        """(G, P, 3): the images of fractional points (P, 3)."""
        return points @ self.rotations.swapaxes(1, 2) + self.translations[:, None]

    @cached_property
    def products(self) -> np.ndarray:
        """products[a, b] is the operation 'b, then a'. An operation is told by where it takes a generic point."""
        images = self.move(np.array([[0.1234567, 0.3719031, 0.8051973]]))[:, 0]
        spatial = len(self.spatial)
        found = match_sites(self.move(images).reshape(-1, 3), images[:spatial]).reshape(len(self), len(self))
        return found + spatial * (self.antiunitary[:, None] ^ self.antiunitary)

    def coset_chain(self, members: tuple[int, ...], first: int) -> list[list[int]]:
        """Coset representatives along a chain of subgroups from {1, first} up to the group `members`.

        Averaging over each level in turn averages over the group, at the cost of the sum of the indices in place of
        their product: 6 operations in place of 48.
        """
        if (members, first) not in self._chains:
            inside, levels = self._generated([first]), []
            while len(inside) < len(members):
                larger = min((self._generated([*inside, g]) for g in self._cosets(inside, np.array(members))), key=len)
                levels.append(self._cosets(inside, larger))
                inside = larger
            self._chains[members, first] = levels
        return self._chains[members, first]

    @cached_property
    def _chains(self) -> dict[tuple[tuple[int, ...], int], list[list[int]]]:
        return {}

    def _cosets(self, subgroup: np.ndarray, members: np.ndarray) -> list[int]:
        lowest = self.products[np.ix_(members, subgroup)].min(axis=1)
        return [int(g) for g in np.unique(lowest) if g != 0]

    def _generated(self, generators: Sequence[int]) -> np.ndarray:
        members = np.unique([0, *generators])
        while len(grown := np.unique(self.products[np.ix_(members, members)])) > len(members):
            members = grown
        return members


def match_sites(points: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The index of the site nearest to each point, modulo the lattice. Both are fractional."""
    return cKDTree(sites % 1 % 1, boxsize=1).query(points % 1 % 1)[1]


@dataclass(frozen=True)
class SiteMap:
    """Operation g takes site a to site targets[g, a] in the cell shifts[g, a]."""

    targets: np.ndarray  # (G, A)
    shifts: np.ndarray  # (G, A, 3)

    @classmethod
    def of(cls, group: Group, sites: np.ndarray) -> "SiteMap":
        images = group.move(sites)
        targets = match_sites(images.reshape(-1, 3), sites).reshape(len(group), -1)
        return cls(targets, np.rint(images - sites[targets]).astype(int))

    def phases(self, operation: int, image: np.ndarray) -> np.ndarray:
        """exp(−2πi k'·L_a) for each site a, where k' is the fractional momentum after the operation."""
        return np.exp(-2j * np.pi * (self.shifts[operation] @ image))


@dataclass(frozen=True)
class Symmetriser:
    """The average of a Hermitian matrix over a little group: M → D M D†, or D M* D† with time reversal."""

    matrices: Array  # (M, n, n): the D of the coset representatives
    antiunitary: np.ndarray  # (M,)
    levels: np.ndarray  # (M,): the level of each in the chain of subgroups
    blocks: list[slice]  # on the diagonal; every D is zero outside them
    exchanges: np.ndarray  # (M,): whether each also reverses the first axis of the stack, which is then that of spin

    def __call__(self, stack: Array) -> Array:
        for level in np.unique(self.levels):
            members = np.flatnonzero(self.levels == level).tolist()
            total = stack.astype(np.result_type(stack.dtype, self.matrices.dtype))
            from_left = total.copy() if len(self.blocks) > 1 else None
            for member in members:
                matrix, source = self.matrices[member], conjugate_if(self.antiunitary[member], stack)
                source = exchange_if(self.exchanges[member], source)
                if from_left is None:
                    total += matrix @ source @ adjoint(matrix)
                    continue
                for block in self.blocks:
                    from_left[..., block, :] = matrix[block, block] @ source[..., block, :]
                for block in self.blocks:
                    total[..., block] += from_left[..., block] @ adjoint(matrix[block, block])
            total *= 1 / (1 + len(members))
            stack = total
        return stack

    @classmethod
    def of(
        cls, matrices: np.ndarray, antiunitary: np.ndarray, levels: np.ndarray, exchanges: np.ndarray | None = None
    ) -> "Symmetriser":
        """In the eigenvectors of a symmetric metric, each D mixes degenerate ones alone, and is block diagonal."""
        size = matrices.shape[-1]
        coupled = (np.abs(matrices) > NEGLIGIBLE_COUPLING).any(axis=0)
        reach = np.maximum.accumulate(np.where(coupled | coupled.T, np.arange(size), 0).max(axis=1, initial=0))
        edges = [0]
        for edge in np.flatnonzero(reach <= np.arange(size)) + 1:
            if edge - edges[-1] >= NARROWEST_BLOCK and size - edge >= NARROWEST_BLOCK:
                edges.append(int(edge))
        blocks = [slice(a, b) for a, b in itertools.pairwise([*edges, size])]
        return cls(
            matrices, antiunitary, levels, blocks, np.zeros(len(levels), bool) if exchanges is None else exchanges
        )

    def in_one_block(self, upload: Callable[[np.ndarray], Array]) -> "Symmetriser":
        """For a GPU, where a few large products are quicker than many small ones."""
        return replace(self, matrices=upload(self.matrices), blocks=[slice(None)])


def real_gauge(conjugation: np.ndarray) -> csr_array:
    """A unitary W whose columns the map c → U c* leaves unchanged, for U = `conjugation`, a permutation with phases
    that has U U* = 1."""
    own = np.arange(len(conjugation))
    partners = np.abs(conjugation).argmax(axis=0) if len(own) else own
    # The two columns of a pair are c + U c*, for c = e and c = i e on the first of the pair.
    first, second = np.minimum(own, partners), np.maximum(own, partners)
    phases = conjugation[second, first].astype(complex)
    factors = np.where(partners == own, np.sqrt(phases) / 2, np.where(own == first, 1, 1j) / np.sqrt(2))
    entries = np.concatenate([factors, phases * factors.conj()])
    return csr_array((entries, (np.concatenate([first, second]), np.tile(own, 2))), shape=conjugation.shape)


def without_phase(matrix: np.ndarray) -> np.ndarray:
    """The real matrix that equals `matrix` up to an overall phase."""
    return (matrix * np.exp(-0.5j * np.angle(np.sum(matrix * matrix)))).real
