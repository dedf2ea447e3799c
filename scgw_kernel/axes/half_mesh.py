"""The Fourier transform between real functions of the lattice vectors and half of the mesh, in matrix products.

A function of k with F(−k) = F(k)* is held as two real planes, Re F and Im F, at each point of a set that has one of
each k and −k. Over a small mesh one dense product is the fastest transform. A larger one takes two: along one axis, and
across the other two. The set then consists of whole lines, and has both of a few pairs.
"""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import Array
from scgw_kernel.axes.kmesh import KMesh

# In operations for each number: what it typically costs to compute a plane, and to pass over it once more.
PLANE_COST = 250
PASS_COST = 30


@dataclass(frozen=True)
class HalfMesh:
    points: np.ndarray  # (H,) on the mesh
    weights: np.ndarray  # (H,): the share of the mesh that each stands for
    along: Array | None  # (2L, 2L), for lines of L points
    across: Array  # (Nk/L, 2H/L)

    @classmethod
    def of(cls, mesh: KMesh) -> "HalfMesh":
        def lines(axis: int | None) -> np.ndarray:
            """(H/L, L)."""
            indices = np.arange(len(mesh)).reshape(mesh.shape)
            every = (
                indices.reshape(-1, 1) if axis is None else np.moveaxis(indices, axis, 2).reshape(-1, mesh.shape[axis])
            )
            return every[mesh.opposite[every[:, 0]] >= every[:, 0]]

        def cost(points: np.ndarray) -> float:
            length = points.shape[1]
            return points.size * (PLANE_COST + 2 * len(mesh) / length + (length > 1) * (4 * length + PASS_COST))

        points = min(map(lines, (None, 0, 1, 2)), key=cost)
        on_line = mesh.addresses[points[0, -1]] > 0
        cells = mesh.addresses[~mesh.addresses[:, on_line].any(axis=1)]
        angles = 2 * np.pi * cells @ mesh.points[points[:, 0]].T
        across = np.stack([np.cos(angles), -np.sin(angles)], axis=2).reshape(len(cells), -1)
        steps = np.arange(points.shape[1])
        turns = np.exp(2j * np.pi * np.outer(steps, steps) / len(steps))[..., None] * np.array([1, 1j])
        along = np.array([turns.real, turns.imag]).reshape(2 * len(steps), -1) if len(steps) > 1 else None
        points = points.ravel()
        return cls(points, np.where(np.isin(mesh.opposite[points], points), 1, 2) / len(mesh), along, across)

    def weighted(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The first step of the transform for each line, (lines, rows, 2L), and the second if there is one.

        The first includes the weights, and the `signs` (H,) of the imaginary parts.
        """
        first, second = (self.across, None) if self.along is None else (self.along, self.across)
        factors = self.weights[:, None] * np.stack([np.ones(len(signs)), signs], axis=1)
        return first * factors.reshape(-1, 1, first.shape[1]), second

    def to_cells(self, planes: Array) -> Array:
        """f(R) = Re Σ_k F(k) exp(ik·R), from (H, 2, e) that include `weights`, to Nk·e values in no stated order."""
        if self.along is not None:
            planes = self.along @ planes.reshape(-1, len(self.along), planes.shape[-1])
        return self.across @ planes.reshape(self.across.shape[1], -1)

    def to_planes(self, cells: Array) -> Array:
        """F(k) = Σ_R f(R) exp(−ik·R) as (H, 2, e)."""
        planes = self.across.T @ cells
        if self.along is not None:
            planes = self.along.T @ planes.reshape(self.across.shape[1] // 2, len(self.along), -1)
        return planes.reshape(len(self.points), 2, -1)
