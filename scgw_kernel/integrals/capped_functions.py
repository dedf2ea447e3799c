"""Auxiliary functions as they look from afar.

Outside its own range, a Gaussian has the potential of any other with the same multipole. So once exponents are capped
at a limit, all steeper Gaussians of one atom and angular momentum are multiples of one, and few functions differ.
"""

from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.system.gaussians import Radial, radials, solid_harmonics


def _multipoles(shell: Radial) -> np.ndarray:
    """Of each primitive: the factor of (−i)^l p^l Y_lm(p) in its Fourier transform at small p."""
    return shell.coefficients * (np.pi / shell.exponents) ** 1.5 / (2 * shell.exponents) ** shell.l


def fourier(shells: list[Radial], centres: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """∫ χ(r) exp(−ip·r) dr at waves p (G, 3) in 1/bohr, as (G, functions)."""
    squared = (waves**2).sum(axis=1)
    harmonics = {l: (-1j) ** l * solid_harmonics(l, waves) for l in {shell.l for shell in shells}}
    structure = np.exp(-1j * waves @ centres.T)
    columns = [np.zeros((len(waves), 0))]
    for shell in shells:
        radial = np.exp(-squared[:, None] / (4 * shell.exponents)) @ _multipoles(shell)
        columns.append(harmonics[shell.l] * (radial * structure[:, shell.atom])[:, None])
    return np.hstack(columns)


class CappedFunctions:
    """Each of P functions is its diffuse part, plus `moments` times one of U Gaussians whose exponent is the limit."""

    def __init__(self, auxiliary: Any, limit: float) -> None:
        shells = radials(auxiliary)
        self.centres = auxiliary.atom_coords()
        self.steep = [shell._replace(coefficients=shell.coefficients * (shell.exponents > limit)) for shell in shells]
        self.diffuse = [
            shell._replace(coefficients=shell.coefficients * (shell.exponents <= limit))
            for shell in shells
            if shell.exponents.min() <= limit
        ]
        # (D,): the functions that have a diffuse part
        self.with_diffuse = np.concatenate([np.zeros(0, int), *(np.r_[shell.functions] for shell in self.diffuse)])

        units: dict[tuple[int, int], Radial] = {}
        count = 0
        for atom, l in dict.fromkeys((shell.atom, shell.l) for shell in shells):
            coefficient = (limit / np.pi) ** 1.5 * (2 * limit) ** l  # for a multipole of one
            units[atom, l] = Radial(atom, l, count, np.array([limit]), np.array([coefficient]))
            count += 2 * l + 1
        self.units = list(units.values())
        # (P,) each: which of the U stands for a function's steep part, and its factor
        self.unit_of = np.concatenate([np.r_[units[shell.atom, shell.l].functions] for shell in shells])
        self.moments = np.concatenate([np.full(2 * shell.l + 1, _multipoles(shell).sum()) for shell in self.steep])

    def fourier(self, waves: np.ndarray) -> np.ndarray:
        """(G, D + U): the transforms of the diffuse parts, and of the U Gaussians."""
        return fourier(self.diffuse + self.units, self.centres, waves)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """From anything linear in the D + U parts, as the last axis, to the same for the P functions."""
        count = len(self.with_diffuse)
        expanded = values.take(count + self.unit_of, axis=-1)
        expanded *= self.moments
        expanded[..., self.with_diffuse] += values[..., :count]
        return expanded


class DistinctFunctions(NamedTuple):
    """Those of P functions that still differ once they are capped. Each of the P is a multiple of one of them."""

    auxiliary: Any  # a Mole with their shells alone
    source: np.ndarray  # (P,): among them
    factors: np.ndarray  # (P,)

    @classmethod
    def of(cls, auxiliary: Any, limit: float) -> "DistinctFunctions":
        shells, ends = iter(radials(auxiliary)), auxiliary.ao_loc_nr()
        kept: list[int] = []
        source: list[int] = []
        factors: list[float] = []
        first_steep: dict[tuple[int, int], tuple[int, float]] = {}  # its place among the kept, and its multipole
        count = 0
        for index in range(auxiliary.nbas):
            contractions = [next(shells) for _ in range(auxiliary.bas_nctr(index))]
            shell, size = contractions[0], ends[index + 1] - ends[index]
            is_steep, multipole = shell.exponents.min() > limit, _multipoles(shell).sum()
            if is_steep and (shell.atom, shell.l) in first_steep:
                start, unit = first_steep[shell.atom, shell.l]
                source += [*range(start, start + 2 * shell.l + 1)] * len(contractions)
                factors += [_multipoles(part).sum() / unit for part in contractions for _ in range(2 * shell.l + 1)]
                continue
            # A contraction may have next to no multipole, and could then not stand for the others.
            if is_steep and len(shell.exponents) == 1:
                first_steep[shell.atom, shell.l] = count, multipole
            kept.append(index)
            source += range(count, count + size)
            factors += [1.0] * size
            count += size
        fewer = auxiliary.copy()
        fewer._bas = auxiliary._bas[kept]
        return cls(fewer, np.array(source), np.array(factors))
