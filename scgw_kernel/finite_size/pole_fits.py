"""Fits of bosonic scalars w(iΩ) by poles, which make the model's terms fit for the time grid."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from scgw_kernel.axes.imaginary import TimeGrid

# Singular values of the poles' terms are damped below this share of the largest. The fit is then good to about that
# share, and its weights stay small enough for the grid's 1e-10.
POLE_FIT_STIFFNESS = 1e-7
# Where poles cannot follow, the damping rises to this multiple of the relative misfit.
MISFIT_STIFFNESS = 0.3
# Weights of one sign cannot make up for a pole that is missing, so this fit needs them densely: 30 to 100 a decade.
CAUSAL_POLES = 300
# In units of 1/β. No Matsubara frequency but zero tells lower poles apart.
LOWEST_POLE = 0.3


def _pole_terms(grid: TimeGrid, count: int) -> np.ndarray:
    """(B, count): p²/(Ω² + p²), for poles below half the cutoff."""
    poles = np.geomspace(LOWEST_POLE / grid.beta, grid.cutoff / 2, count)
    return poles**2 / (grid.boson_frequencies[:, None] ** 2 + poles**2)


def causal(values: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """Bosonic scalars (..., B), each fitted by poles whose weights have one sign.

    Weights that cancel do no harm on the imaginary axis, but a continuation would magnify them.
    """
    terms = _pole_terms(grid, CAUSAL_POLES)

    def fit(scalar: np.ndarray) -> np.ndarray:
        fits = (sign * terms @ nnls(terms, sign * scalar, maxiter=100 * CAUSAL_POLES)[0] for sign in (1, -1))
        return min(fits, key=lambda fitted: float(np.linalg.norm(fitted - scalar)))

    return np.apply_along_axis(fit, -1, values)


def within_grid(values: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """Bosonic scalars (..., B), fitted by poles below half the cutoff, so that their product with G fits the grid."""
    terms = np.column_stack([grid.boson_frequencies == 0, _pole_terms(grid, 3 * values.shape[-1])])
    left, singular, _ = np.linalg.svd(terms, full_matrices=False)
    parts = values @ left

    def fit(stiffness: Any) -> np.ndarray:
        return parts * singular**2 / (singular**2 + (stiffness * singular[0]) ** 2) @ left.T

    # What poles cannot follow, as where a bound of the model sets in, would give them huge weights that cancel.
    misfit = np.abs(fit(POLE_FIT_STIFFNESS) - values).max(axis=-1, keepdims=True)
    size = np.abs(values).max(axis=-1, keepdims=True)
    return fit(np.hypot(POLE_FIT_STIFFNESS, MISFIT_STIFFNESS * misfit / size.clip(1e-300)))
