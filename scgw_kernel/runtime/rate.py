"""The speed of this machine. Each figure is the best of a few tries."""

import math
import time
from collections.abc import Callable

import numpy as np

from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import MESSAGE_BYTES, Team

TRIES = 3
LARGEST_ON_DEVICE = 4096


def best_seconds(work: Callable[[], object]) -> float:
    best = math.inf
    for _ in range(TRIES):
        began = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - began)
    return best


def _random_matrix(size: int) -> np.ndarray:
    return np.random.default_rng(0).random((size, 2 * size)).view(complex)


def zgemm_rate(size: int = 1500) -> float:
    """FLOP/s of a complex matrix product, at 8 size³ operations."""
    matrix = _random_matrix(size)
    other, product = matrix.copy(), np.empty_like(matrix)
    return 8 * size**3 / best_seconds(lambda: np.matmul(matrix, other, out=product))


def device_rates(backend: Backend) -> tuple[float, float]:
    """The zgemm rate in FLOP/s, and the bytes that go up and down in a second."""
    matrix = _random_matrix(min(LARGEST_ON_DEVICE, math.isqrt(int(backend.memory / 64))))
    on_device = backend.upload(matrix)
    product = best_seconds(lambda: backend.download((on_device @ on_device)[0]))  # a download waits for the device
    return 8 * len(matrix) ** 3 / product, 2 * matrix.nbytes / best_seconds(
        lambda: backend.download(backend.upload(matrix))
    )


def message_rate(team: Team) -> float:
    """The bytes that each rank sends to the next in a second, all at once."""
    leaving, arriving = np.ones((2, MESSAGE_BYTES), np.uint8)

    def pass_on() -> None:
        team.swap({(team.rank + 1) % team.size: leaving}, {(team.rank - 1) % team.size: arriving})
        team.barrier()

    return MESSAGE_BYTES / best_seconds(pass_on)
