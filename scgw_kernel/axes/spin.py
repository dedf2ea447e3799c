"""Spin: how matrices hold it, and what symmetry does to it.

The solver's matrices are (S, ..., cn, cn): S blocks between n orbitals with c components each, at the index c·i + σ.

                  S   c   electrons in a level
    restricted    1   1   2
    collinear     2   1   1
    spinors       1   2   1

The interaction is spin-free, and sees S c² *channels* B_a (n, n), with M = Σ_a B_a ⊗ e_a and e = (1, −iσx, −iσy, −iσz).
With those factors, time reversal is the plain conjugate of each channel, and an operation mixes them by a real matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from scgw_kernel.arrays import Array, adjoint, array_module, conjugate_if, real_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import exchange_if

QUATERNIONS = np.array([[[1, 0], [0, 1]], [[0, -1j], [-1j, 0]], [[0, -1], [1, 0]], [[-1j, 0], [0, 1j]]])


def from_channels(channels: Array) -> Array:
    """One block (..., cn, cm), from its channels (c², ..., n, m)."""
    if len(channels) == 1:
        return channels[0]
    *stack, rows, columns = channels.shape[1:]
    block = array_module(channels).zeros((*stack, rows, 2, columns, 2), dtype=complex)
    for channel, row, column in np.argwhere(QUATERNIONS).tolist():
        block[..., row, :, column] += complex(QUATERNIONS[channel, row, column]) * channels[channel]
    return block.reshape(*stack, 2 * rows, 2 * columns)


def to_channels(block: Array) -> Array:
    """The four channels (4, ..., n, m) of a block (..., 2n, 2m) between spinors."""
    *stack, rows, columns = block.shape
    channels = array_module(block).zeros((4, *stack, rows // 2, columns // 2), dtype=complex)
    for channel, row, column in np.argwhere(QUATERNIONS).tolist():
        channels[channel] += complex(QUATERNIONS[channel, row, column]).conjugate() / 2 * block[..., row::2, column::2]
    return channels


def spread(matrices: np.ndarray, components: int) -> np.ndarray:
    """A spin-free (..., n, m) as (..., cn, cm)."""
    return matrices if components == 1 else np.kron(matrices, np.eye(components))


@dataclass(frozen=True)
class Spin:
    """The spinors at a mesh point are the orbitals there times the `turns` of the operation that leads to it. So
    matrices are equal at all points of a star, or conjugate, as they are without spin. Channels refer to fixed axes.
    """

    mesh: KMesh
    blocks: int
    turns: np.ndarray  # (G, c, c): a spinor s becomes U s, or U s* with time reversal

    @classmethod
    def of(cls, mesh: KMesh, lattice: np.ndarray | None, blocks: int, components: int) -> "Spin":
        group = mesh.group
        if components == 1:
            return cls(mesh, blocks, np.ones((len(group), 1, 1)))
        axes = np.eye(3) if lattice is None else lattice.T
        rotations = axes @ group.rotations @ np.linalg.inv(axes)
        proper = Rotation.from_matrix(rotations * np.linalg.det(rotations)[:, None, None])
        turns = np.tensordot(np.roll(proper.as_quat(), 1, axis=1), QUATERNIONS, 1)
        return cls(mesh, blocks, np.where(group.antiunitary[:, None, None], turns @ QUATERNIONS[2], turns))

    @property
    def components(self) -> int:
        return self.turns.shape[1]

    @property
    def occupancy(self) -> int:
        """Electrons in a level."""
        return 2 // (self.blocks * self.components)

    @property
    def channel_count(self) -> int:
        return self.blocks * self.components**2

    @property
    def channel_occupancy(self) -> int:
        """The weight of each channel in a trace over spin."""
        return 2 // self.blocks

    @cached_property
    def mixing(self) -> np.ndarray:
        """(G, C, C): an operation takes channels B to mixing·B, or mixing·B* with time reversal."""
        group, c = self.mesh.group, self.components
        units = QUATERNIONS[: c**2, :c, :c]
        sources = np.where(group.antiunitary[:, None, None, None], units.conj(), units)
        moved = self.turns[:, None] @ sources @ adjoint(self.turns)[:, None]
        within = np.einsum("bxy,gaxy->gba", units.conj(), moved).real / c
        orders = (exchange_if(exchanges, np.eye(self.blocks)) for exchanges in group.exchanges)
        return np.array([np.kron(order, own) for order, own in zip(orders, within, strict=True)])

    @cached_property
    def mixes(self) -> np.ndarray:
        """(G,): False where `mixing` is the identity."""
        return np.abs(self.mixing - np.eye(self.channel_count)).max(axis=(1, 2)) > 1e-9

    @property
    def has_real_channels(self) -> bool:
        return self.mesh.conjugation is not None and not self.mixes[self.mesh.conjugation]

    @property
    def is_real(self) -> bool:
        """Whether the solver's matrices are."""
        return self.has_real_channels and self.components == 1

    def channels(self, matrices: Array) -> Array:
        """(C, ..., n, n), of matrices that have the crystal's symmetry."""
        if self.components == 1:
            return matrices
        return real_if(self.has_real_channels, to_channels(matrices[0]))

    def joined(self, channels: Array) -> Array:
        """The reverse of `channels`."""
        return channels if self.components == 1 else from_channels(channels)[None]

    def adopted(self, channels: np.ndarray) -> np.ndarray:
        """`joined`, for the channels of a run that may differ from this one in its spin-orbit coupling."""
        kept = np.zeros((self.channel_count, *channels.shape[1:]), channels.dtype)
        kept[: len(channels)] = channels[: len(kept)]
        return real_if(self.is_real, self.joined(kept))

    def traced(self, matrices: np.ndarray) -> np.ndarray:
        """(S, ..., n, n): summed over the components."""
        return self.components * self.channels(matrices)[: self.blocks]

    def summed(self, matrices: np.ndarray) -> np.ndarray:
        """(..., n, n): summed over the components and the blocks."""
        return real_if(self.mesh.is_real, self.traced(matrices).sum(axis=0))

    def spread(self, matrices: np.ndarray) -> np.ndarray:
        return spread(matrices, self.components)

    def spinors(self, orbitals: np.ndarray, point: int) -> np.ndarray:
        """(cN, cn), from the orbitals (N, n) at a mesh point."""
        return np.kron(orbitals, self.turns[self.mesh.operation[point]])

    def image(self, at_parent: np.ndarray, point: int) -> np.ndarray:
        """The channels at a mesh point, from the matrices at its parent."""
        operation, channels = self.mesh.operation[point], self.channels(at_parent)
        channels = np.tensordot(self.mixing[operation], channels, 1) if self.mixes[operation] else channels
        return conjugate_if(self.mesh.conjugated[point], channels)

    def pulled_back(self, channels: np.ndarray, point: int) -> np.ndarray:
        """The reverse of `image`."""
        operation = self.mesh.operation[point]
        channels = np.tensordot(self.mixing[operation].T, channels, 1) if self.mixes[operation] else channels
        return self.joined(conjugate_if(self.mesh.conjugated[point], channels))

    def image_of_rows(self, at_parent: np.ndarray, point: int) -> np.ndarray:
        """States (S, ..., cn) of the parent at a mesh point, in fixed axes, and ordered by component first."""
        mesh = self.mesh
        rows = conjugate_if(mesh.conjugated[point], exchange_if(mesh.exchanged[point], at_parent))
        if self.components == 1:
            return rows
        by_component = rows.reshape(*rows.shape[:-1], -1, self.components).swapaxes(-1, -2)
        return (self.turns[mesh.operation[point]] @ by_component).reshape(rows.shape)
