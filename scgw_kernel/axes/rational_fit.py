"""Rational fits of many functions of imaginary frequency at once, by the AAA algorithm.

That is Nakatsukasa, Sète and Trefethen's (SIAM J. Sci. Comput. 40, A1494), for functions with f(−iω) = f(iω)*. The fit

    r(z) = N(z)/D(z),   D(z) = Σ_j w_j/(z − iω_j) + w_j*/(z + iω_j),   N(z) = the same with w_j f(iω_j) for w_j,

passes through the data at its support frequencies ±ω_j. Each step adds the frequency that is fitted worst to them, and
takes the weights w that minimise |f D − N| at the others. Adding both signs together halves the steps, and makes the
least-squares problem real. The poles are then real, or come in conjugate pairs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import batches

# Enough to hide the cost of NumPy's calls, and few enough to stay in cache.
FUNCTIONS_AT_ONCE = 96
# Inverse iteration squares its matrix this often.
SQUARINGS = 3


class _Fits(NamedTuple):
    """F fits that have the same number m of support frequencies."""

    frequencies: np.ndarray  # (F, m): ω_j
    values: np.ndarray  # (F, m): f(iω_j)
    weights: np.ndarray  # (F, m): w_j


def poles_and_residues(
    frequencies: np.ndarray, values: np.ndarray, tolerance: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each row of f(iω) (F, W), at positive frequencies (W,): the complex poles of its fit, and their residues.

    A fit ends when it is within `tolerance` × max |f| of the data, or when the data determine no further weights.
    """
    found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for part in batches(len(values), FUNCTIONS_AT_ONCE):
        for rows, fits in _greedy_fits(frequencies, values[part], tolerance):
            poles = _poles(fits)
            found |= dict(zip(part.start + rows, zip(poles, _residues(fits, poles), strict=True), strict=True))
    return [found[row] for row in range(len(values))]


def _greedy_fits(frequencies: np.ndarray, values: np.ndarray, tolerance: float) -> Iterator[tuple[np.ndarray, _Fits]]:
    """Yields the rows of `values` (F, W) that are finished at each step, with their fits."""
    count, most_steps = len(frequencies), max(1, len(frequencies) // 2)
    # With the factor i left out of all denominators: D = Σ_j Re w_j even[j] + i Im w_j odd[j], as [j, ω].
    direct = 1 / (frequencies - frequencies[:, None] + np.diag(np.full(count, np.inf)))
    mirrored = 1 / (frequencies + frequencies[:, None])
    even, odd = direct + mirrored, direct - mirrored

    rows, allowed = np.arange(len(values)), tolerance * np.abs(values).max(axis=1)
    support, errors = np.zeros((len(values), 0), int), np.abs(values - values.real.mean(axis=1, keepdims=True))
    # Loewner's matrix: f D − N at each frequency, for a unit of each Re w_j and Im w_j. It is zero at the support.
    loewner = np.zeros((len(values), 2 * most_steps, count), complex)
    for step in range(1, most_steps + 1):
        each, worst = np.arange(len(rows))[:, None], errors.argmax(axis=1)
        support, added = np.column_stack([support, worst]), values[each, worst[:, None]]
        at_plus, at_minus = (values - added) * direct[worst], (values - added.conj()) * mirrored[worst]
        loewner[:, 2 * step - 2], loewner[:, 2 * step - 1] = at_plus + at_minus, 1j * (at_plus - at_minus)
        loewner[each, 2 * step - 2 : 2 * step, support] = 0
        loewner[each[:, 0], : 2 * step, worst] = 0

        equations = loewner[:, : 2 * step].view(float)
        solution = _least_singular_vectors(equations.swapaxes(1, 2))[:, None]
        misfits = (solution @ equations).view(complex)
        denominators = np.hypot(solution[..., ::2] @ even[support], solution[..., 1::2] @ odd[support])
        errors = (np.abs(misfits) / denominators.clip(1e-200))[:, 0]

        is_done = ~(errors.max(axis=1) > allowed) | (step == most_steps)
        if is_done.any():
            fits = frequencies[support], values[each, support], solution[:, 0].view(complex)
            yield rows[is_done], _Fits(*(array[is_done] for array in fits))
            rows, values, allowed, support, errors, loewner = (
                array[~is_done] for array in (rows, values, allowed, support, errors, loewner)
            )
        if not len(rows):
            return


def _least_singular_vectors(matrices: np.ndarray) -> np.ndarray:
    """The unit vectors x (F, m) that minimise |A x|, for real A = QR of shape (F, rows, m).

    A high power of (RᵀR)⁻¹ projects on x, at a fraction of the cost of a singular value decomposition.
    """
    triangles, diagonal = np.asarray(np.linalg.qr(matrices, mode="r")), np.arange(matrices.shape[2])
    # Data that are exactly rational make R singular.
    pivots, rounding = triangles[:, diagonal, diagonal], 1e-17 * np.abs(triangles).max(axis=1) + 1e-100
    triangles[:, diagonal, diagonal] = np.where(np.abs(pivots) > rounding, pivots, rounding)
    inverses = np.linalg.inv(triangles)
    power = inverses @ inverses.swapaxes(1, 2)
    power /= np.trace(power, axis1=1, axis2=2)[:, None, None]
    for _ in range(SQUARINGS):
        power = power @ power
    vectors = power[np.arange(len(power)), power[:, diagonal, diagonal].argmax(axis=1)]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _poles(fits: _Fits) -> np.ndarray:
    """The zeros (F, 2m − 1) of D.

    With a real matrix A that has the eigenvalues ±iω_j, D(z) = cᵀ (z − A)⁻¹ b. The 1/z at its zeros are eigenvalues of
    A⁻¹ − A⁻¹ b cᵀ A⁻¹/(cᵀ A⁻¹ b), whose only other one is 0. Working in 1/z makes the poles near μ the most precise.
    """
    size = 2 * fits.weights.shape[1]
    first, second = np.arange(0, size, 2), np.arange(1, size, 2)
    inverse = np.zeros((len(fits.weights), size, size))
    inverse[:, first, second], inverse[:, second, first] = 1 / fits.frequencies, -1 / fits.frequencies
    # b holds Re w_j and Im w_j in turn, and c picks the real parts.
    column, row = inverse @ fits.weights.view(float)[:, :, None], inverse[:, first].sum(axis=1, keepdims=True)
    at_zero = column[:, first].sum(axis=1, keepdims=True)
    at_zero = np.where(at_zero == 0, 1e-16 * np.abs(column).max(axis=1, keepdims=True), at_zero)  # a pole at μ itself
    reciprocals = np.linalg.eigvals(inverse - column * row / at_zero).astype(complex)
    reciprocals = np.take_along_axis(reciprocals, np.abs(reciprocals).argsort(axis=1)[:, 1:], axis=1)
    return 1 / np.where(reciprocals == 0, 1e-100, reciprocals)


def _residues(fits: _Fits, poles: np.ndarray) -> np.ndarray:
    """N/D′ at the poles (F, p). A spurious pole on a support frequency gets one that is not finite."""
    nodes, values, weights = (
        np.concatenate([array, array.conj()], axis=1)[:, :, None]
        for array in (1j * fits.frequencies, fits.values, fits.weights)
    )
    with np.errstate(all="ignore"):
        cauchy = 1 / (poles[:, :, None] - nodes.swapaxes(1, 2))
        return -((cauchy @ (weights * values)) / (cauchy**2 @ weights))[:, :, 0]
