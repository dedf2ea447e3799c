"""Steps on stacks of matrices that are much quicker than their plain forms, for NumPy and CuPy arrays alike."""

import numpy as np

from scgw_kernel.arrays import Array, adjoint, array_module, on_host, split

# Larger matrices are inverted by blocks, in matrix products, which takes less than half the time of LAPACK's solve.
SMALLEST_BLOCK = 40
# The same without a Cholesky factorisation in each block.
SMALLEST_GENERAL_BLOCK = 20
# cuBLAS's batched inverse is meant for small matrices: above this size, CuPy's own `solve` avoids it.
SMALLEST_DEVICE_BLOCK = 256
# Without pivots, the rounding grows up to the cube of the elements of A⁻¹B. Beyond this, the plain inverse takes over.
LARGEST_MULTIPLIER = 50


def gram(matrices: Array) -> Array:
    """M† M for a contiguous stack (t, rows, Q), as a real symmetric product, which takes half the work."""
    if matrices.dtype.kind != "c":
        return matrices.swapaxes(1, 2) @ matrices
    parts = matrices.view(np.float64)
    blocks = parts.swapaxes(1, 2) @ parts
    return blocks[:, ::2, ::2] + blocks[:, 1::2, 1::2] + 1j * (blocks[:, ::2, 1::2] - blocks[:, 1::2, ::2])


def invert_positive(matrices: Array) -> tuple[Array, Array]:
    """The inverses and ln det of a positive definite stack (B, n, n), by Schur complements."""
    xp = array_module(matrices)
    if matrices.shape[-1] <= (SMALLEST_BLOCK if xp is np else SMALLEST_DEVICE_BLOCK):
        pivots = xp.diagonal(xp.linalg.cholesky(matrices), axis1=1, axis2=2).real
        return xp.linalg.inv(matrices), 2 * xp.log(pivots).sum(axis=1)
    top, bottom = split(matrices.shape[-1], 2)
    first, first_logarithm = invert_positive(matrices[:, top, top])
    coupling = first @ matrices[:, top, bottom]
    second, second_logarithm = invert_positive(matrices[:, bottom, bottom] - matrices[:, bottom, top] @ coupling)
    corner = coupling @ -second
    inverse = xp.empty(matrices.shape, dtype=matrices.dtype)
    inverse[:, top, top], inverse[:, top, bottom] = first - corner @ adjoint(coupling), corner
    inverse[:, bottom, top], inverse[:, bottom, bottom] = adjoint(corner), second
    return inverse, first_logarithm + second_logarithm


def invert_dissipative(matrices: Array, is_symmetric: bool = False) -> Array:
    """The inverses of a stack (..., n, n) whose anti-Hermitian part is definite, as that of G⁻¹(iω) is.

    Every diagonal block and Schur complement of such a matrix is of the same kind, and so has an inverse. Matrices
    that equal their transpose take a third less work.
    """
    inverse = array_module(matrices).empty(matrices.shape, dtype=matrices.dtype)
    _invert_into(inverse, matrices, is_symmetric)
    return inverse


def _invert_into(inverse: Array, matrices: Array, is_symmetric: bool) -> None:
    """[[A, B], [C, D]]⁻¹ = [[A⁻¹ + U S⁻¹ L, U S⁻¹], [S⁻¹ L, S⁻¹]], for U = −A⁻¹B, L = −C A⁻¹ and S = D + C U."""
    xp = array_module(matrices)
    if matrices.shape[-1] <= (SMALLEST_GENERAL_BLOCK if xp is np else SMALLEST_DEVICE_BLOCK):
        inverse[...] = xp.linalg.inv(matrices)
        return
    top, bottom = split(matrices.shape[-1], 2)
    first, second = inverse[..., top, top], inverse[..., bottom, bottom]
    _invert_into(first, matrices[..., top, top], is_symmetric)
    negated = -first
    upper = negated @ matrices[..., top, bottom]
    if on_host(abs(upper).max()) > LARGEST_MULTIPLIER:
        inverse[...] = xp.linalg.inv(matrices)
        return
    lower = upper.swapaxes(-1, -2) if is_symmetric else matrices[..., bottom, top] @ negated
    _invert_into(second, matrices[..., bottom, bottom] + matrices[..., bottom, top] @ upper, is_symmetric)
    corner = upper @ second
    inverse[..., top, bottom] = corner
    inverse[..., bottom, top] = corner.swapaxes(-1, -2) if is_symmetric else second @ lower
    first += corner @ lower


def orthonormal_combinations(overlap: np.ndarray, threshold: float) -> np.ndarray:
    """C (N, n) with C† S C = 1, from the eigenvectors of S (N, N) whose eigenvalues exceed the threshold."""
    values, vectors = np.linalg.eigh(overlap)
    return vectors[:, values > threshold] / np.sqrt(values[values > threshold])
