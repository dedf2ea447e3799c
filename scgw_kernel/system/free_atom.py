"""The occupied orbitals of a free, spherical atom, with all electrons or with a core potential.

They are the yardstick for a basis set, so they are found in a nearly complete set of Gaussians. The field is Xα's, with
Latter's tail and without relativity, which is good to a few percent of an orbital's weight.
"""

import functools
import json
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers
from pyscf import gto
from pyscf.data.elements import CONFIGURATION
from scipy.special import erf, gamma

from scgw_kernel.settings.basis_formats.entries import Shell
from scgw_kernel.system.core_sets import radial_parts

STEP = 0.04  # in ln r
RADII = np.exp(np.arange(np.log(2e-6), np.log(50), STEP))  # bohr
VOLUMES = STEP * RADII**3  # r² dr
EXPONENT_RATIO = 2.2
LEAST_EXPONENT = 0.012  # 1/bohr²
# Beyond the Gaussians that pseudo-orbitals need, some potentials have false states.
STEEPEST_WITH_POTENTIAL = 400.0
X_ALPHA = 0.75
ITERATIONS = 30
MIXING = 0.3
# The subshells in the order in which they join a core: by n, or with an open f shell left out.
CORE_ORDER = "sspspdspdfspdfsp"
CORE_ORDER_WITHOUT_4F = "sspspdspdsp"
CORE_ORDER_WITHOUT_5F = "sspspdspdfspdsp"
# For the 4f and the 5f series: the elements, and the electrons in the shells below.
F_SERIES = ((range(57, 72), 46), (range(89, 104), 78))
# A bare ion's lowest f level over its lowest p level is above 2 if that f shell is in the valence, and else about 1.
OPEN_F_DEPTH = 1.5


class Subshells(NamedTuple):
    """The occupied orbitals of one angular momentum, from the lowest up."""

    shell: Shell  # with one contraction for each orbital
    electrons: np.ndarray  # in each, over all m
    levels: np.ndarray  # Ha


def free_atom(element: str, pseudo: Any, ecp: Any) -> list[Subshells]:
    return _solve(element, json.dumps([pseudo, ecp]))


def overlaps(subshells: Subshells, functions: Any) -> np.ndarray:
    """(N, orbitals, 2l + 1): the overlaps of a one-atom Mole's N functions with each orbital."""
    reference = gto.Mole().build(False, False, atom=functions.atom, basis=[subshells.shell], spin=None, verbose=0)
    return gto.intor_cross("int1e_ovlp", functions, reference).reshape(functions.nao, len(subshells.electrons), -1)


@functools.cache
def _solve(element: str, potentials: str) -> list[Subshells]:
    number, (pseudo, ecp) = atomic_numbers[element], json.loads(potentials)
    charge = sum(pseudo[0]) if pseudo else number - (ecp[0] if ecp else 0)
    steepest = STEEPEST_WITH_POTENTIAL if charge < number else 300.0 * number**2
    exponents = np.exp(np.arange(np.log(LEAST_EXPONENT), np.log(steepest), np.log(EXPONENT_RATIO)))
    channels = [_Channel(l, exponents, charge, pseudo, ecp) for l in range(4)]
    counts = pseudo[0] if pseudo else _valence_counts(number, number - charge, channels)
    filled = [(channel, _fill(count, channel.l)) for channel, count in zip(channels, counts, strict=False) if count]

    screening = (charge - 1) * (1 - np.exp(-RADII * charge ** (1 / 3))) / RADII
    for _ in range(ITERATIONS):
        density = np.zeros(len(RADII))  # 4π n(r)
        for channel, electrons in filled:
            density += electrons @ (channel.states(screening)[1][:, : len(electrons)].T @ channel.values) ** 2
        screening += MIXING * (_screening(density, charge) - screening)

    atom = []
    for channel, electrons in filled:
        levels, vectors = (part[..., : len(electrons)] for part in channel.states(screening))
        primitives = np.column_stack([exponents, channel.primitives @ vectors])
        atom.append(Subshells([channel.l, *primitives.tolist()], electrons, levels))
    return atom


def _screening(density: np.ndarray, charge: int) -> np.ndarray:
    """Hartree and exchange potentials in Ha, of no more than the other electrons' charge."""
    shares = density * VOLUMES
    hartree = np.cumsum(shares) / RADII + (shares / RADII).sum() - np.cumsum(shares / RADII)
    exchange = -1.5 * X_ALPHA * (3 * density / (4 * np.pi**2)) ** (1 / 3)
    return np.minimum(hartree + exchange, (charge - 1) / RADII)


class _Channel:
    """The radial problem of one angular momentum, in orthonormal combinations of the Gaussians."""

    def __init__(self, l: int, exponents: np.ndarray, charge: int, pseudo: Any, ecp: Any) -> None:
        products, sums = np.outer(exponents, exponents), np.add.outer(exponents, exponents)
        overlap = (2 * np.sqrt(products) / sums) ** (l + 1.5)
        norms = np.sqrt(2 * (2 * exponents) ** (l + 1.5) / gamma(l + 1.5))
        self.l = l
        self.primitives = np.linalg.inv(np.linalg.cholesky(overlap)).T
        self.values = self.primitives.T @ (norms[:, None] * RADII**l * np.exp(-np.outer(exponents, RADII**2)))
        kinetic = self.primitives.T @ ((2 * l + 3) * products / sums * overlap) @ self.primitives
        self._ion = kinetic + self._matrix(_ionic_potential(l, charge, pseudo, ecp))
        if pseudo and l < len(pseudo[5:]) and pseudo[5 + l][1]:
            radius, size, strengths = pseudo[5 + l][:3]
            projectors = RADII ** (l + 2 * np.arange(size)[:, None]) * np.exp(-0.5 * (RADII / radius) ** 2)
            projections = self.values * VOLUMES @ projectors.T / np.sqrt(projectors**2 @ VOLUMES)
            self._ion += projections @ strengths @ projections.T

    def _matrix(self, potential: np.ndarray) -> np.ndarray:
        return self.values * (VOLUMES * potential) @ self.values.T

    def states(self, screening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self._ion + self._matrix(screening))


def _ionic_potential(l: int, charge: int, pseudo: Any, ecp: Any) -> np.ndarray:
    """In Ha: all but the projectors of a pseudopotential."""
    if pseudo:
        squared = (RADII / pseudo[1]) ** 2
        short_range = np.exp(-squared / 2) * np.polynomial.polynomial.polyval(squared, [*pseudo[3], 0.0])
        return short_range - charge * erf(np.sqrt(squared / 2)) / RADII
    parts = radial_parts(ecp, RADII) if ecp else {}
    return sum((parts[own][0] for own in (-1, l) if own in parts), -charge / RADII)


def _fill(electrons: int, l: int) -> np.ndarray:
    capacity = 4 * l + 2
    return np.minimum(capacity, electrons - capacity * np.arange(-(-electrons // capacity))).astype(float)


def _core_counts(order: str, electrons: int) -> np.ndarray | None:
    """The electrons by l in the first subshells of this order, if these hold just so many."""
    counts = np.zeros(4, int)
    for l in map("spdf".index, order):
        if counts.sum() < electrons:
            counts[l] += 4 * l + 2
    return counts if counts.sum() == electrons else None


def _valence_counts(number: int, core: int, channels: list[_Channel]) -> list[int]:
    """The electrons of the neutral atom by l, less those that an effective core potential stands for."""
    orders = CORE_ORDER, CORE_ORDER_WITHOUT_4F, CORE_ORDER_WITHOUT_5F
    inside = next((counts for order in orders if (counts := _core_counts(order, core)) is not None), None)
    for elements, below in F_SERIES:
        if number in elements and below < core < below + 14:
            # 54 electrons are xenon's shells, or 46 and eight of 4f. Only the first leaves a deep f level.
            p_level, f_level = (channels[l].states(np.zeros(len(RADII)))[0][0] for l in (1, 3))
            if inside is None or f_level > OPEN_F_DEPTH * p_level:
                s, p, outer_s, d = np.diff(np.minimum(number - core, [0, 2, 8, 10, 20])).tolist()
                return [s + outer_s, p, d]
    counts = np.array(CONFIGURATION[number])
    if inside is None or (inside > counts).any():
        return _outermost(counts, core)
    return (counts - inside).tolist()


def _outermost(counts: np.ndarray, core: int) -> list[int]:
    """For a core that is no set of whole subshells: the electrons are taken away from the inside."""
    counts = counts.copy()
    for l in map("spdf".index, 2 * CORE_ORDER):
        taken = min(core, 4 * l + 2, counts[l])
        counts[l] -= taken
        core -= taken
    return counts.tolist()
