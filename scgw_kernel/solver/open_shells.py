"""Partly filled levels: finding them, and filling whole ones in their place.

Fermi's function spreads an open shell's electrons evenly over its degenerate orbitals, and a self-consistent field
keeps that symmetry. The state with whole occupations lies far lower, and has a gap.
"""

import math
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import adjoint, real_if
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.team import Team
from scgw_kernel.solver.dyson import fill_levels

# A level is partly filled if its occupation is this far from whole,
FRACTION = 0.01
# even at this inverse temperature, in 1/Ha.
COLD_BETA = 700.0
# In Ha. Bands that are narrower than this, and touch no other, are those of a defect, a molecule or a Mott insulator.
NARROW_BAND = 0.07
# In Ha: it chooses among degenerate orbitals, and reorders no others.
TIE_BREAKER = 1e-4


class OpenBands(NamedTuple):
    """The partly filled bands, together."""

    width: float  # Ha
    separation: float  # Ha, from the nearest other band; negative if they overlap

    @property
    def is_open_shell(self) -> bool:
        """Whether the bands are narrow and isolated, as a molecule's always are, and a metal's are not."""
        return self.width < NARROW_BAND and self.separation > 0


def open_bands(
    problem: Problem, potential: np.ndarray, beta: float, mu: float | None = None, fraction: float = FRACTION
) -> OpenBands | None:
    """The partly filled bands of H₀ + potential (S, K, n, n), if any, at `mu` or with the problem's electrons."""
    beta = max(beta, COLD_BETA)
    levels = problem.diagonalise(problem.hcore + potential)[0]
    mu = fill_levels(problem, levels, beta)[0] if mu is None else mu
    bands = levels[..., : problem.counts.min()] - mu
    reach = math.log(1 / fraction - 1) / beta
    bottoms, tops = bands.min(axis=1), bands.max(axis=1)
    is_open = (bottoms < reach) & (tops > -reach)
    if not is_open.any():
        return None
    bottom, top = bottoms[is_open].min(), tops[is_open].max()
    below, above = tops[tops <= -reach].max(initial=-np.inf), bottoms[bottoms >= reach].min(initial=np.inf)
    return OpenBands(float(top - bottom), float(min(bottom - below, above - top)))


def spin_counts(problem: Problem, magnetisation: float) -> list[tuple[int, int]]:
    """The whole numbers (N↑, N↓) with this N↑ − N↓, or else the two pairs on either side of it."""
    electrons = round(problem.electrons)
    up = (electrons + magnetisation) / 2
    nearest = {round(up)} if abs(up - round(up)) < FRACTION else {math.floor(up), math.ceil(up)}
    if magnetisation == 0:
        nearest = {max(nearest)}  # the other is its mirror image
    room = min(electrons, int(problem.counts.min()))
    return [(count, electrons - count) for count in sorted(nearest) if max(count, electrons - count) <= room]


def whole_density(problem: Problem, counts: tuple[int, int], team: Team, potential: np.ndarray) -> np.ndarray:
    """γ (2, K, n, n) of the lowest (N↑, N↓) orbitals of H₀ + potential at each k, the same on all ranks."""
    vectors = problem.diagonalise(problem.hcore + potential, team.share(len(problem.hcore)))[1]
    filled = np.arange(vectors.shape[-1]) < np.array(counts)[:, None, None, None]
    return team.sum(vectors * filled @ adjoint(vectors))


def tie_breaker(problem: Problem) -> np.ndarray:
    """(K, n, n): a tiny potential that differs on each symmetrised atomic orbital.

    It turns an open shell along the Cartesian axes, on any processor. A density functional's grid has those axes too,
    and would slowly turn any other choice.
    """
    steps = np.linspace(0, TIE_BREAKER, problem.overlap.shape[-1])[:, None]
    orbitals = [problem.in_lowdin_basis(point) for point in problem.mesh.irreducible]
    return real_if(problem.spin.is_real, np.array([adjoint(at_k) @ (steps * at_k) for at_k in orbitals]))
