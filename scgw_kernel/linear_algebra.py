"""Two steps on stacks of matrices that are much quicker than their plain forms, for NumPy and CuPy arrays alike."""

import numpy as np

from scgw_kernel.arrays import Array, adjoint, array_module, split

# Larger matrices are inverted by blocks, in matrix products, which takes less than half the time of LAPACK's solve.
SMALLEST_BLOCK = 40
# cuBLAS's batched inverse is meant for small matrices: above this size, CuPy's own `solve` avoids it.
SMALLEST_DEVICE_BLOCK = 256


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
