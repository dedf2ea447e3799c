"""Shells of Gaussians c r^l Y_lm exp(−α r²), in PySCF's order and normalisation."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto


class Radial(NamedTuple):
    """One contraction, which stands for 2l + 1 functions from index `start` on."""

    atom: int
    l: int
    start: int
    exponents: np.ndarray
    coefficients: np.ndarray

    @property
    def functions(self) -> slice:
        return slice(self.start, self.start + 2 * self.l + 1)


def radials(mol: Any) -> list[Radial]:
    found, start = [], 0
    for shell in range(mol.nbas):
        l = int(mol.bas_angular(shell))
        for column in mol._libcint_ctr_coeff(shell).T:
            found.append(Radial(int(mol.bas_atom(shell)), l, start, mol.bas_exp(shell), column))
            start += 2 * l + 1
    return found


@functools.cache
def _monomials(l: int) -> tuple[np.ndarray, np.ndarray]:
    powers = (
        [np.bincount(axes, minlength=3) for axes in itertools.combinations_with_replacement(range(3), l)]
        if l
        else [[0] * 3]
    )
    return np.array(powers).T, gto.cart2sph(l)


def solid_harmonics(l: int, vectors: np.ndarray) -> np.ndarray:
    """r^l Y_lm at vectors (P, 3), with real orthonormal Y_lm: shape (P, 2l + 1)."""
    (x, y, z), to_spherical = _monomials(l)
    powers = np.ones((l + 1, 3, len(vectors)))
    for order in range(l):
        powers[order + 1] = powers[order] * vectors.T
    return (powers[x, 0] * powers[y, 1] * powers[z, 2]).T @ to_spherical


def wigner_matrix(l: int, rotation: np.ndarray) -> np.ndarray:
    """W with Y_m(R⁻¹ r) = Σ_m' Y_m'(r) W[m', m], for a Cartesian rotation R, proper or not."""
    directions = np.random.default_rng(0).normal(size=(8 * l + 4, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    return np.linalg.lstsq(solid_harmonics(l, directions), solid_harmonics(l, directions @ rotation), rcond=None)[0]


def with_primitives(mol: Any, change: Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]) -> Any:
    """A copy in which change(l, exponents) gives each shell's new exponents and a factor on each coefficient."""
    changed = mol.copy()
    changed._env = mol._env.copy()
    for shell, record in enumerate(mol._bas):
        exponents, factors = change(mol.bas_angular(shell), mol.bas_exp(shell))
        coefficients = (mol._libcint_ctr_coeff(shell) * factors[:, None]).T.ravel()
        changed._env[record[gto.PTR_EXP] :][: len(exponents)] = exponents
        changed._env[record[gto.PTR_COEFF] :][: len(coefficients)] = coefficients
    return changed


def without_steep(mol: Any, limit: float) -> Any:
    """A copy without the primitives steeper than `limit`."""
    return with_primitives(mol, lambda _, exponents: (exponents, exponents <= limit))
