"""The few of a grid's times that determine a self-energy, or a bubble, to a given accuracy.

Both are sums of exp(−τω) with amplitudes of the order of ω, and count through integrals over τ. So the times are the
pivots of the kernel τω exp(−τω), and the other times follow by the least-squares combination of its rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import Array
from scgw_kernel.axes.imaginary import TimeGrid

# Poles nearer to μ than this, in Ha, count as much as those here.
LOWEST_WEIGHT = 0.02
# The poles reach this far beyond the cutoff, so that a grid which is too small still shows its tail.
REACH = 2.0


@dataclass(frozen=True)
class ThinGrid:
    """With t times in the first half, and the bosonic members of a `TimeGrid`."""

    early: np.ndarray  # (t,) among the T
    to_all: np.ndarray | None  # (T, 2t), from `chosen`; None if that is all
    boson_frequencies: np.ndarray
    boson_to_frequency: Array  # (B, t)
    boson_to_time: Array  # (t, B)
    boson_sum: np.ndarray
    chosen: np.ndarray  # (2t,): `early`, and then β − τ of each

    @classmethod
    def of(cls, grid: TimeGrid, accuracy: float) -> "ThinGrid":
        """An accuracy of zero keeps all times."""
        early, to_all, to_frequency = np.arange(grid.half), None, grid.boson_to_frequency
        if accuracy:
            positive = np.geomspace(0.3 / grid.beta, REACH * grid.cutoff, 3 * len(grid.times))
            poles = np.concatenate([-positive, positive])
            weights = np.minimum(grid.times, grid.times[::-1]) + 1 / grid.cutoff
            kernel = weights[:, None] * grid.free_propagator(poles) * np.abs(poles).clip(LOWEST_WEIGHT)
            triangle, pivots = scipy.linalg.qr(kernel[: grid.half].T, mode="r", pivoting=True)
            early = np.sort(pivots[np.abs(triangle.diagonal()) > accuracy * abs(triangle[0, 0])])
        chosen = np.concatenate([early, len(grid.times) - 1 - early])
        if len(early) < grid.half:
            to_all = np.linalg.lstsq(kernel[chosen].T, kernel.T, rcond=1e-12)[0].T * weights[chosen] / weights[:, None]
            to_frequency = to_frequency @ sum(np.split(to_all[: grid.half], 2, axis=1))
        return cls(
            early, to_all, grid.boson_frequencies, to_frequency, grid.boson_to_time[early], grid.boson_sum, chosen
        )

    def moved(self, upload: Callable[[np.ndarray], Array]) -> "ThinGrid":
        return replace(
            self, boson_to_frequency=upload(self.boson_to_frequency), boson_to_time=upload(self.boson_to_time)
        )
