"""From the moments or the multiplicity that a file gives, to one starting moment for each atom."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, ground_state_magnetic_moments

from scgw_kernel.settings.labels import element_of, is_ghost

# Bohr magnetons: computed moments that differ by less than this are taken as equal.
NOISE = 0.05
# The same for moments that were worked out from rounded components.
ROUNDING = 2e-3
# The atomic numbers at which d or f shells fill.
TRANSITION_ELEMENTS = frozenset([*range(21, 30), *range(39, 47), *range(57, 79), *range(89, 104)])


def nuclear_charges(labels: Sequence[str]) -> np.ndarray:
    return np.array([0 if is_ghost(label) else atomic_numbers[element_of(label)] for label in labels])


def electron_count(labels: Sequence[str], charge: float) -> int:
    return round(nuclear_charges(labels).sum() - charge)


def without_noise(moments: np.ndarray, labels: Sequence[str], noise: float = NOISE) -> np.ndarray:
    """Give one size to those moments, (A,) or (A, 3), of an element that are nearly equal, and none to tiny ones.

    The last digits of a computed moment would otherwise make equivalent atoms differ, and take the symmetry away.
    """
    sizes = np.linalg.norm(moments.reshape(len(labels), -1), axis=1)
    tidy, elements = np.zeros(len(labels)), nuclear_charges(labels)
    left = sizes >= noise
    while left.any():
        smallest = np.where(left, sizes, np.inf).argmin()
        alike = left & (elements == elements[smallest]) & (sizes < sizes[smallest] + noise)
        tidy[alike] = sizes[alike].mean().round(4)
        left &= ~alike
    factors = np.divide(tidy, sizes, out=np.zeros(len(labels)), where=tidy > 0)
    return (moments.T * factors).T.round(12) + 0.0


def along_one_axis(moments: np.ndarray, labels: Sequence[str]) -> np.ndarray | None:
    """The signed sizes (A,) of moments that are numbers (A,) or vectors (A, 3); None if they are not collinear."""
    if moments.ndim == 1:
        return moments
    axis = np.linalg.svd(moments, full_matrices=False)[2][0]
    axis *= np.sign(axis[np.abs(axis).round(6).argmax()])
    along = moments @ axis
    if np.linalg.norm(moments - np.outer(along, axis), axis=1).max() > NOISE * min(1, np.abs(along).max()):
        return None
    return without_noise(along, labels, ROUNDING)


def shared_out(magnetisation: float, labels: Sequence[str]) -> np.ndarray:
    """Moments (A,) with this sum: on the transition elements, else on the atoms beyond helium, else on all."""
    numbers = nuclear_charges(labels)
    by_hunds_rule = np.isin(numbers, list(TRANSITION_ELEMENTS)) * np.nan_to_num(ground_state_magnetic_moments[numbers])
    weights = next(own for own in (by_hunds_rule, numbers > 2, numbers > 0, np.ones(len(labels))) if own.any())
    return magnetisation * weights / weights.sum() + 0.0
