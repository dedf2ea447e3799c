"""The last step of a sum over the distinct pairs or points alone: the average over the little group of each k."""

import numpy as np

from scgw_kernel.arrays import Array, hermitian_part, transform
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.axes.thin_grid import ThinGrid
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided


def average_static(matrices: np.ndarray, symmetrisers: list[Symmetriser], backend: Backend) -> np.ndarray:
    """The average of matrices (S, K, n, n), which all ranks have whole."""
    averaged = backend.on_host().gather(
        lambda k: symmetrisers[k](hermitian_part(matrices[:, k])), range(len(symmetrisers))
    )
    return np.stack(averaged, axis=1)


def average_dynamic(function: Divided, symmetrisers: list[Symmetriser], thin: ThinGrid | None = None) -> Divided:
    """Average a function (S, K, T, n, n) in place, on its back end. The times of a `thin` grid give all others."""
    backend = function.backend
    to_all, chosen = None, None
    if thin is not None and thin.to_all is not None:
        to_all, chosen = backend.upload(thin.to_all), backend.upload(thin.chosen)

    def average(k: int, matrices: Array) -> Array:
        symmetriser = symmetrisers[k] if backend.xp is np else symmetrisers[k].in_one_block(backend.constant)
        if to_all is None:
            return symmetriser(hermitian_part(matrices))
        return transform(to_all, symmetriser(hermitian_part(matrices[:, chosen])))

    function.update(average)
    return function
