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

    def __init__(self, grid: TimeGrid, is_real: bool, upload: Callable[[np.ndarray], Array], size: int) -> None:
        """For matrices of this size. If X(τ) `is_real`, so are A and B, and X(iω) equals its transpose."""
        self.size, self.is_real = size, is_real
        self.frequencies = upload(grid.frequencies)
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
        self._product_kernel = upload(grid.product_kernel())
        # How many elements of the matrix each one of the triangle stands for.
        self._multiplicities = upload(np.where(rows == columns, 1.0, 2.0))

    def pack(self, matrices: Array) -> Array:
        """The triangles of Hermitian matrices (..., n, n)."""
        return _take(_flattened(matrices), self._upper)

    def unpack(self, triangles: Array) -> Array:
        """The reverse of `pack`."""
        matrices = _take(triangles, self._places)
        if not self.is_real:
            components = matrices.view(float)
            components *= self._signs
        return matrices

    def to_frequency(self, triangles: Array, static: Array, frequencies: slice = slice(None)) -> Array:
        """The parts of static + X(iω), for X(τ) (S, T, m) and a Hermitian `static` (S, m), in the precision of X."""
        xp, precision = array_module(triangles), np.finfo(triangles.dtype).dtype
        matrix = self._to_parts[:, frequencies].astype(precision, copy=False)
        real = matrix.reshape(2 * matrix.shape[1], matrix.shape[2]) @ xp.ascontiguousarray(triangles).view(precision)
        parts = real.view(triangles.dtype).reshape(len(triangles), *matrix.shape[:2], triangles.shape[-1])
        hermitian = parts[:, 0]
        hermitian += static[:, None]
        return parts

    def to_time(self, parts: Array) -> Array:
        """X(τ), followed by X(β⁻): (S, T + 1, m), from the contiguous parts at all frequencies."""
        return (self._to_time @ parts.reshape(len(parts), -1, parts.shape[-1]).view(float)).view(parts.dtype)

    def join(self, parts: Array) -> Array:
        """The whole matrices A + iB: (S, W, n, n)."""
        return _take(self._elements(parts), self._places if self.is_real else self._places_in_both)

    def split(self, matrices: Array) -> tuple[Array, Array]:
        """The reverse of `join`: A and B, each (S, W, m)."""
        upper = self.pack(matrices)
        if self.is_real:
            return upper.real, upper.imag
        mirrored = _take(_flattened(matrices), self._lower).conj()
        return 0.5 * (upper + mirrored), 0.5j * (mirrored - upper)

    def trace_of_product(self, first: Array, second: Array) -> Array:
        """(S,): (1/β) Σ_n tr A(iω_n) B(iω_n), for the triangles (S, T, m) of A(τ) and, contiguous, of B(τ)."""
        products = (first * self._multiplicities).view(float) @ second.view(float).swapaxes(1, 2)
        return (products * self._product_kernel).sum(axis=(1, 2))

    def largest(self, parts: Array) -> Array:
        """The largest size of an element of A + iB."""
        return abs(self._elements(parts)).max()

    def _elements(self, parts: Array) -> Array:
        """The distinct elements of A + iB: its upper triangle, followed by the lower one unless that is the same."""
        xp, hermitian, other = array_module(parts), parts[:, 0], parts[:, 1]
        if self.is_real:
            upper = xp.empty(hermitian.shape, dtype=np.result_type(parts.dtype, np.complex64))
            upper.real[...], upper.imag[...] = hermitian, other
            return upper
        other = 1j * other
        return xp.concatenate([hermitian + other, (hermitian - other).conj()], axis=-1)


def _take(values: Array, places: Array) -> Array:
    """values[..., places]. NumPy is a quarter quicker if it may wrap the places, as CuPy always does."""
    return values.take(places, axis=-1, mode="wrap") if array_module(values) is np else values.take(places, axis=-1)


def _flattened(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)
