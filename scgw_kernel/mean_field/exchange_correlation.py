"""The local parts of LDA, PBE and PBE0 at the points of a quadrature."""

import numpy as np
from pyscf import dft

FUNCTIONALS = {"lda": "lda,vwn", "pbe": "pbe,pbe", "pbe0": "pbe0"}
# The share of exact exchange that goes with the local part.
EXACT_EXCHANGE = {"pbe0": 0.25}


def local_density(values: np.ndarray, density: np.ndarray) -> np.ndarray:
    """ρ[spin, c, point] from values (k, c, point, N) and weighted γ (S, k, N, N); c is the value and any gradient."""
    rho = np.zeros((len(density), *values.shape[1:3]))
    for own, matrices in zip(values, density.swapaxes(0, 1), strict=True):
        rho += np.einsum("spi,cpi->scp", (own[0] @ matrices).view(float), own.view(float))
    rho[:, 1:] *= 2
    return rho


def density_of_factors(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`local_density` for γ = `left` `right`, as (S, k, N, r) and (S, k, r, N). It is quicker for a rank r < N/2."""
    rho = np.zeros((len(left), *values.shape[1:3]))
    for k, at_k in enumerate(values):
        rho += np.einsum("spi,cpi->scp", (at_k[0] @ left[:, k] @ right[:, k]).view(float), at_k.view(float))
    rho[:, 1:] *= 2
    return rho


def exchange_correlation(name: str, rho: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weighted derivatives of the energy by ρ and its gradient, shaped like `rho`, and the energy."""
    kind = "GGA" if rho.shape[1] > 1 else "LDA"
    argument = _without_cancelling_gradients(rho) if kind == "GGA" else rho[:, 0]
    per_electron, derivatives = dft.numint.NumInt().eval_xc_eff(
        FUNCTIONALS[name], argument if len(rho) == 2 else argument[0], deriv=1, xctype=kind
    )[:2]
    return derivatives.reshape(rho.shape) * weights, float(per_electron @ (weights * rho[:, 0].sum(axis=0)))


def _without_cancelling_gradients(rho: np.ndarray) -> np.ndarray:
    """They cancel midway between opposite moments. In libxc, their sum's square then rounds below zero: NaN."""
    cancel = np.linalg.norm(rho[:, 1:].sum(axis=0), axis=0) < 1e-6 * np.linalg.norm(rho[0, 1:], axis=0)
    parted = rho.copy()
    parted[0, 1:, cancel] *= 1 + 1e-5
    return parted
