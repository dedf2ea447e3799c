"""Small helpers on stacks of matrices, for NumPy and CuPy arrays alike."""

import math
import sys
from typing import Any, TypeAlias

import numpy as np

# An array on the host or on the device.
Array: TypeAlias = Any


def array_module(array: Array) -> Any:
    """NumPy or CuPy, whichever the array belongs to."""
    return np if isinstance(array, np.ndarray | np.generic) else sys.modules["cupy"]


def on_host(array: Array) -> np.ndarray:
    """The array itself, or a copy if it is on a device."""
    xp = array_module(array)
    return array if xp is np else xp.asnumpy(array)


def trace(matrices: Array) -> Array:
    return array_module(matrices).trace(matrices, axis1=-2, axis2=-1)


def add_to_diagonal(matrices: Array, values: Array) -> Array:
    """Add values[..., w] to the diagonal of each of the matrices[..., w, n, n], in place."""
    diagonal = array_module(matrices).arange(matrices.shape[-1])
    matrices[..., diagonal, diagonal] += values[..., None]
    return matrices


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: Array) -> Array:
    return 0.5 * (matrices + adjoint(matrices))


def conjugate_if(flag: Any, array: Array) -> Array:
    return array.conj() if flag else array


def real_if(flag: bool, array: Array) -> Array:
    """Drop an imaginary part that symmetry makes zero."""
    return array.real.copy() if flag and array.dtype.kind == "c" else array


def transform(matrix: Array, stack: Array) -> Array:
    """out[..., a, i, j] = Σ_b matrix[a, b] stack[..., b, i, j]."""
    flat = stack.reshape(*stack.shape[:-2], stack.shape[-2] * stack.shape[-1])
    return (matrix @ flat).reshape(*stack.shape[:-3], matrix.shape[0], *stack.shape[-2:])


def as_real_rows(stack: Array) -> Array:
    """A view of a contiguous stack of real or complex matrices with one real row for each."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:])).view(float)


def as_real_vectors(matrices: Array) -> Array:
    """Each real or complex matrix of a stack (..., n, n) as one real vector, so that u·v = Re tr U†V."""
    flat = matrices.reshape(*matrices.shape[:-2], matrices.shape[-2] * matrices.shape[-1])
    return array_module(flat).ascontiguousarray(flat).view(float)


def batches(count: int, size: int) -> list[slice]:
    """The fewest slices of at most `size` items that cover range(count), as even as can be."""
    return split(count, -(-count // max(1, size)))


def split(count: int, parts: int) -> list[slice]:
    """At most `parts` non-empty slices that cover range(count), as even as can be."""
    parts = min(parts, count)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def upper_triangle(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices (..., n, n) as (..., n(n + 1)/2)."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2).take(
        rows * matrices.shape[-1] + columns, axis=-1
    )


def from_upper_triangle(triangles: np.ndarray) -> np.ndarray:
    size = math.isqrt(2 * triangles.shape[-1])
    places, upper = np.zeros((size, size), int), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(triangles.shape[-1])
    matrices = triangles.take(places, axis=-1)
    if np.iscomplexobj(matrices):
        matrices.imag *= np.sign(np.arange(size) - np.arange(size)[:, None])
    return matrices
