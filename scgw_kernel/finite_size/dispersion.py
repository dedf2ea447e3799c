"""The dielectric tensor at q → 0, from the values at the nearest points of the mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.geometry import minkowski_reduce

from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.problem import Problem, Transfer

# 1/(ε − 1 + OFFSET) is what is fitted. The offset makes the fit linear in a weak response.
OFFSET = 0.05
# The fit reaches this many of the mesh's longest steps: two points along each of the main directions.
WINDOW = 2.35
# What the points do not fix, of the anisotropy or the slope, is taken to be zero.
RIDGE = 1e-3
SLOPE_RIDGE = 3e-3
# The mean of q̂q̂q̂q̂ over all directions.
ISOTROPIC_FOURTH = sum(np.einsum(f"{pairs}->abcd", np.eye(3), np.eye(3)) for pairs in ("ab,cd", "ac,bd", "ad,bc")) / 15
# The least `fall` that is assumed on a mesh with too few shells to show it.
UNSEEN_FALL = 0.75
# The fit is held back once T falls below this share of the values that it is fitted to.
LEAST_RATIO = 0.24


@dataclass(frozen=True)
class Dispersion:
    """A least-squares fit 1/(ε(q) − 1 + s) = q̂·T·q̂ + b(q̂) q², with b of fourth order in q̂.

    T is a fixed linear combination of the values.
    """

    transfers: np.ndarray  # (F,): the irreducible q that take part
    squares: np.ndarray  # (F,): their q², in 1/bohr²
    shares: np.ndarray  # (F,): of all points in the fit, those that each stands for
    weights: np.ndarray  # (F, 3, 3)
    slope_weights: np.ndarray  # (F,): likewise for the mean of b
    longest_step: float  # of the mesh, in 1/bohr

    @classmethod
    def design(cls, problem: Problem, transfers: list[Transfer]) -> "Dispersion":
        assert problem.lattice is not None
        mesh = problem.mesh
        reciprocal = 2 * np.pi * np.linalg.inv(problem.lattice).T
        momenta = np.array([transfer.momentum for transfer in transfers])
        lengths = np.linalg.norm(momenta, axis=1)
        steps = mesh_steps(problem.coulomb.supercell)
        # A step that is a whole reciprocal vector leads to no other point.
        cells = steps @ problem.lattice.T / (2 * np.pi)
        longest = np.linalg.norm(steps[np.abs(cells - np.rint(cells)).max(axis=1) > 1e-6], axis=1).max()
        inside = np.flatnonzero((lengths > 0) & (lengths < WINDOW * longest))
        chosen = np.array([q for q in inside if _has_one_direction(momenta[q], reciprocal)] or inside)

        stars = (momenta[chosen] @ np.linalg.inv(reciprocal) @ mesh.group.on_momenta.swapaxes(1, 2)) @ reciprocal
        squares = lengths[chosen] ** 2
        units = stars / lengths[chosen, None]
        second = np.einsum("gfa,gfb->fab", units, units) / len(units) - np.eye(3) / 3
        fourth = np.einsum("gfa,gfb,gfc,gfd->fabcd", *[units] * 4) / len(units) - ISOTROPIC_FOURTH
        radial = (squares / squares.min())[:, None]
        design = np.hstack([radial**0, radial, second.reshape(-1, 9), radial * fourth.reshape(-1, 81)])
        shares = mesh.star_sizes[chosen] / mesh.star_sizes[chosen].sum()
        weighted = design.T * shares
        ridge = np.diag(np.repeat([0, RIDGE, SLOPE_RIDGE], [1, 10, 81]))
        solution = np.linalg.solve(weighted @ design + ridge, weighted)
        weights = solution[0, :, None, None] * np.eye(3) + solution[2:11].T.reshape(-1, 3, 3)
        return cls(
            chosen, squares, shares, weights, solution[1] / squares.min(), float(np.linalg.norm(steps, axis=1).max())
        )

    @property
    def shells(self) -> int:
        return len(np.unique((self.squares / self.squares.min()).round(3)))

    def fall(self, responses: np.ndarray) -> float:
        """The share of ε − 1 that is lost within one step of the mesh: the small parameter of the whole model."""
        inverses = _inverses(responses)[0]
        limit = max(
            float(np.trace(np.tensordot(inverses, self.weights, 1))) / 3, LEAST_RATIO / (self.shares @ (1 / inverses))
        )
        rise = abs(float(self.slope_weights @ inverses)) * self.longest_step**2
        share = rise / (limit + rise)
        # Fewer shells do not show the fall.
        return share if self.shells >= 3 else max(share, UNSEEN_FALL)

    def tensor(self, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ε (3, 3) from ε(q) − 1 at the F points, and its derivative (F, 3, 3) by each.

        In a metal, the response less its Thomas-Fermi part can be negative, and ε then has no effect. The bounds that
        keep it positive there are far from the values of an insulator.
        """
        inverses, slopes = _inverses(responses)
        values, axes = np.linalg.eigh(np.tensordot(inverses, self.weights, 1))
        # The eigenvalues of T are bounded in units of the values' harmonic mean, which has the crystal's symmetry.
        unit = 1 / (self.shares @ (1 / inverses))
        ratios = values / unit
        bounded, bound_slopes = _bounded(ratios, LEAST_RATIO)
        steps = ratios[:, None] - ratios
        is_apart = np.abs(steps) > 1e-8
        divided = np.where(is_apart, (bounded[:, None] - bounded) / np.where(is_apart, steps, 1), bound_slopes)
        by_unit = (self.shares * (unit / inverses) ** 2)[:, None, None] * np.diag(bounded - bound_slopes * ratios)
        changes = slopes[:, None, None] * (divided * (axes.T @ self.weights @ axes) + by_unit)
        scaled = axes / (unit * bounded)
        return (1 - OFFSET) * np.eye(3) + scaled @ axes.T, -scaled @ changes @ scaled.T


def _bounded(values: Any, knee: float) -> tuple[Any, Any]:
    """The values and their slopes: unchanged above the knee, and never below half of it. A kink would make Σ jump."""
    share = knee / (knee + 2 * np.maximum(knee - values, 0))
    return np.maximum(values, knee) - knee / 2 * (1 - share), share**2


def _inverses(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1/(ε − 1 + OFFSET), which is what is fitted, and its slopes by ε."""
    shifted, slopes = _bounded(responses + OFFSET, 0.8 * OFFSET)
    return 1 / shifted, -slopes / shifted**2


def mesh_steps(supercell: np.ndarray) -> np.ndarray:
    """The three shortest independent vectors between points of the mesh, as rows, in 1/bohr."""
    return minkowski_reduce(2 * np.pi * np.linalg.inv(supercell).T)[0]


def _has_one_direction(momentum: np.ndarray, reciprocal: np.ndarray) -> bool:
    """On an edge or corner of the zone, several images of q are equally short, and any choice would break symmetry."""
    length = float(np.linalg.norm(momentum))
    images = momentum + lattice_points(reciprocal, 2.001 * length) @ reciprocal
    shortest = images[np.linalg.norm(images, axis=1) < length * (1 + 1e-6)]
    return bool(np.linalg.norm(np.cross(shortest, momentum), axis=1).max() < 1e-6 * length**2)
