"""Fermionic functions between time and frequency, at the least cost, for NumPy and CuPy arrays alike.

X(τ) is Hermitian, so its upper triangle of m = n(n + 1)/2 elements is all that needs a transform. In frequency,

    X(iω) = A + iB        A = ∫ X(τ) cos ωτ dτ        B = ∫ X(τ) sin ωτ dτ

and the *parts* A and B are Hermitian again. Both transforms are therefore real matrices that act on triangles.
`TimeGrid` has the plain forms, on whole matrices.
"""

from collections.abc import Callable

import numpy as np

from scgw_kernel.arrays import Array, array_module
from scgw_kernel.axes.imaginary import TimeGrid


class Triangles:
    """Triangles are (..., m), by rows as in `arrays.upper_triangle`. The parts at one k are (S, 2, W, m)."""

    def __init__(self, grid: TimeGrid, size: int, is_real: bool, upload: Callable[[np.ndarray], Array]) -> None:
        """For matrices of this size. If X(τ) `is_real`, so are A and B, and X(iω) equals its transpose."""
        self._is_real = is_real
        rows, columns = np.triu_indices(size)
        # Where each element of a triangle, and its mirror image, lie in a flattened matrix.
        self._upper, self._lower = upload(rows * size + columns), upload(columns * size + rows)
        # Where each element of a matrix lies in its triangle, and in the upper triangle followed by the lower.
        places = np.zeros((size, size), int)
        places[columns, rows] = places[rows, columns] = np.arange(len(rows))
        self._places = upload(places)
        self._places_in_both = upload(places + len(rows) * np.tri(size, k=-1, dtype=int))
        # The factors on the real and the imaginary part of each element that make a symmetric matrix Hermitian.
        sides = np.sign(np.arange(size) - np.arange(size)[:, None])
        self._signs = upload(np.stack([np.ones(sides.shape), sides], axis=-1).reshape(size, 2 * size))

        forward, backward = grid.to_frequency_matrix, grid.to_time_matrix
        self._to_parts = upload(np.stack([forward.real, forward.imag]))  # (2, W, T)
        self._to_time = upload(2 * np.hstack([backward.real, -backward.imag]))  # (T + 1, 2W)

    def pack(self, matrices: Array) -> Array:
        """The triangles of Hermitian matrices (..., n, n)."""
        return _flattened(matrices).take(self._upper, axis=-1)

    def unpack(self, triangles: Array) -> Array:
        """The reverse of `pack`."""
        matrices = triangles.take(self._places, axis=-1)
        if not self._is_real:
            components = matrices.view(float)
            components *= self._signs
        return matrices

    def to_frequency(self, triangles: Array, static: Array, frequencies: slice = slice(None)) -> Array:
        """The parts of static + X(iω), for X(τ) (S, T, m) and a Hermitian `static` (S, m)."""
        xp, matrix = array_module(triangles), self._to_parts[:, frequencies]
        real = matrix.reshape(2 * matrix.shape[1], matrix.shape[2]) @ xp.ascontiguousarray(triangles).view(float)
        parts = real.view(triangles.dtype).reshape(len(triangles), *matrix.shape[:2], triangles.shape[-1])
        hermitian = parts[:, 0]
        hermitian += static[:, None]
        return parts

    def to_time(self, parts: Array) -> tuple[Array, Array]:
        """X(τ) (S, T, m) and X(β⁻) (S, m), from the contiguous parts at all frequencies."""
        real = self._to_time @ parts.reshape(len(parts), -1, parts.shape[-1]).view(float)
        triangles = real.view(parts.dtype)
        return triangles[:, :-1], triangles[:, -1]

    def join(self, parts: Array) -> Array:
        """The whole matrices A + iB: (S, W, n, n)."""
        return self._elements(parts).take(self._places if self._is_real else self._places_in_both, axis=-1)

    def split(self, matrices: Array) -> tuple[Array, Array]:
        """The reverse of `join`: A and B, each (S, W, m)."""
        upper = self.pack(matrices)
        if self._is_real:
            return upper.real, upper.imag
        mirrored = _flattened(matrices).take(self._lower, axis=-1).conj()
        return 0.5 * (upper + mirrored), 0.5j * (mirrored - upper)

    def largest(self, parts: Array) -> Array:
        """The largest size of an element of A + iB."""
        return abs(self._elements(parts)).max()

    def _elements(self, parts: Array) -> Array:
        """The distinct elements of A + iB: its upper triangle, followed by the lower one unless that is the same."""
        xp, hermitian, other = array_module(parts), parts[:, 0], parts[:, 1]
        if self._is_real:
            upper = xp.empty(hermitian.shape, dtype=complex)
            upper.real[...], upper.imag[...] = hermitian, other
            return upper
        other = 1j * other
        return xp.concatenate([hermitian + other, (hermitian - other).conj()], axis=-1)


def _flattened(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)
