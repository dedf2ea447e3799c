"""A fast Fourier transform over the mesh, in matrix products, for NumPy and CuPy arrays alike.

It serves convolutions, so the lattice vectors come in no stated order. Each axis is taken in factors, as by Cooley and
Tukey, and the cost is Nk times the sum of all factors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import Array, adjoint

# Up to this length, one product is quicker than two passes over the array.
LARGEST_FACTOR = 16


@dataclass(frozen=True)
class MeshTransform:
    # For each step: the size of the earlier axes, and a matrix (f, f) for each value of this axis's earlier factors.
    forward: list[tuple[int, Array]]
    backward: list[tuple[int, Array]]

    @classmethod
    def of(cls, shape: tuple[int, ...], dtype: np.dtype, upload: Callable[[np.ndarray], Array]) -> "MeshTransform":
        steps = [(math.prod(shape[:axis]), step) for axis, length in enumerate(shape) for step in _steps(length)]
        return cls(
            [(before, upload(step.astype(dtype))) for before, step in steps],
            [(before, upload(adjoint(step).astype(dtype, order="C"))) for before, step in reversed(steps)],
        )

    def to_cells(self, values: Array) -> Array:
        """f(R) = Σ_k F(k) exp(−ik·R), for F (Nk, ...)."""
        return _apply(self.forward, values)

    def to_mesh(self, values: Array) -> Array:
        """Nk F(k) = Σ_R f(R) exp(ik·R), for an f (Nk, ...) in the order of `to_cells`."""
        return _apply(self.backward, values)


def _apply(steps: list[tuple[int, Array]], values: Array) -> Array:
    shape = values.shape
    for before, matrices in steps:
        values = matrices @ values.reshape(before, *matrices.shape[:2], -1)
    return values.reshape(shape)


def _steps(length: int) -> list[np.ndarray]:
    """Each step turns the leading digit of k into the next digit of R, from its lowest up."""
    steps, known, rest = [], np.zeros(1), length  # `known` is R, as far as its digits go
    while rest > 1:
        divisors = [factor for factor in range(2, rest + 1) if rest % factor == 0]
        factor = max((factor for factor in divisors if factor <= LARGEST_FACTOR), default=divisors[0])
        cells = known[:, None] + length // rest * np.arange(factor)
        rest //= factor
        steps.append(np.exp(-2j * np.pi / length * cells[:, :, None] * rest * np.arange(factor)))
        known = cells.ravel()
    return steps
