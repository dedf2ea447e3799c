"""The speed of this machine."""

import time

import numpy as np


def zgemm_rate(size: int = 1500, repeats: int = 3) -> float:
    """FLOP/s of a complex matrix product, at 8 size³ operations; the best of a few tries."""
    generator = np.random.default_rng(0)
    matrix = generator.random((size, size)) + 1j * generator.random((size, size))
    other, product, seconds = matrix.copy(), np.empty_like(matrix), []
    for _ in range(repeats):
        began = time.perf_counter()
        np.matmul(matrix, other, out=product)
        seconds.append(time.perf_counter() - began)
    return 8 * size**3 / min(seconds)
