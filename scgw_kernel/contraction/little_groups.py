"""The last step of a sum over the distinct pairs or points alone: the average over the little group of each k."""

import numpy as np

from scgw_kernel.arrays import Array, hermitian_part
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided


def average_static(matrices: np.ndarray, symmetrisers: list[Symmetriser], backend: Backend) -> np.ndarray:
    """For (S, K, n, n), which all ranks have whole."""
    averaged = backend.on_host().gather(
        lambda k: symmetrisers[k](hermitian_part(matrices[:, k])), range(len(symmetrisers))
    )
    return np.stack(averaged, axis=1)


def average_dynamic(function: Divided, symmetrisers: list[Symmetriser]) -> Divided:
    """For (S, K, T, n, n), in place, by the function's back end."""
    backend = function.backend

    def average(k: int, matrices: Array) -> Array:
        symmetriser = symmetrisers[k] if backend.xp is np else symmetrisers[k].in_one_block(backend.constant)
        return symmetriser(hermitian_part(matrices))

    function.update(average)
    return function
