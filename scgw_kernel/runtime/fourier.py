"""The Fourier transform over a k-mesh, on the CPU."""

import functools

import numpy as np
import scipy.fft

from scgw_kernel.arrays import batches

# Along a short axis, a matrix product is up to twice as fast as an FFT, which spends its time on strided copies.
LONGEST_PRODUCT = 12
# A block of columns this large stays in a core's cache through all three axes.
BLOCK_BYTES = 300_000


@functools.cache
def _matrix(length: int, inverse: bool) -> np.ndarray:
    return (scipy.fft.ifft if inverse else scipy.fft.fft)(np.eye(length))


def over_mesh(fields: np.ndarray, inverse: bool) -> np.ndarray:
    """`fftn` or `ifftn` over the first three axes of (n₁, n₂, n₃, columns). It may overwrite its input."""
    shape = fields.shape[:3]
    if max(shape) > LONGEST_PRODUCT:
        return (scipy.fft.ifftn if inverse else scipy.fft.fftn)(fields, axes=(0, 1, 2), overwrite_x=True)
    fields = fields.astype(complex, copy=False)
    first, second, third = (_matrix(length, inverse) for length in shape)
    for columns in batches(fields.shape[3], BLOCK_BYTES // fields[..., 0].nbytes):
        block = fields[..., columns]
        partial = second @ (third @ block).reshape(*shape[:2], -1)
        block[...] = (first @ partial.reshape(shape[0], -1)).reshape(block.shape)
    return fields
