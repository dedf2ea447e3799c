"""Where μ lies."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from scgw_kernel.errors import DivergedError

ELECTRON_TOLERANCE = 1e-10


def balance(
    levels: np.ndarray, slopes: np.ndarray, weights: np.ndarray, electrons: float, beta: float
) -> tuple[float, float]:
    """The μ at which levels ξ = levels − slopes·μ hold the electrons, and the number of thermal carriers there.

    In a cold gap N(μ) is flat to machine precision. The electrons above the gap are therefore set equal to the holes
    below it in logarithms, which has one sharp root at any temperature.
    """
    order = np.argsort(levels / slopes)
    levels, slopes, weights = levels[order], slopes[order], weights[order]
    filled = np.cumsum(weights) <= electrons + 1e-9
    remainder = electrons - weights[filled].sum()
    log_remainder = np.log(remainder) if remainder > 1e-9 else -np.inf

    def log_carriers(mu: float) -> tuple[float, float]:
        scaled = beta * (levels - slopes * mu)
        terms = np.log(weights) - np.logaddexp(0, np.where(filled, -scaled, scaled))
        return np.logaddexp.reduce(terms[~filled]), np.logaddexp.reduce(terms[filled], initial=log_remainder)

    crossings = levels / slopes
    margin = 50 / beta / slopes.min()
    mu = brentq(lambda mu: np.subtract(*log_carriers(mu)), crossings[0] - margin, crossings[-1] + margin, xtol=1e-14)
    return mu, float(np.exp(log_carriers(mu)[0]))


def occupations(levels: np.ndarray, beta: float) -> np.ndarray:
    """The Fermi function of levels measured from μ."""
    return expit(-beta * levels)


def nearest_root(excess: Callable[[float], float], guess: float, first_step: float) -> float:
    """The μ at which the rising function excess(μ) = N(μ) − N₀ vanishes, searched for outwards from `guess`."""
    known: dict[float, float] = {}

    def snapped(mu: float) -> float:
        if mu not in known:
            value = excess(mu)
            known[mu] = 0.0 if abs(value) < ELECTRON_TOLERANCE else value
        return known[mu]

    near = guess
    step = -np.sign(snapped(guess)) * first_step
    for _ in range(60):
        if snapped(near) * snapped(near + step) <= 0:
            return near if step == 0 else brentq(snapped, near, near + step, xtol=1e-15)
        near, step = near + step, 4 * step
    raise DivergedError("no chemical potential gives the right number of electrons; restart with solver.damping = 0.5")
