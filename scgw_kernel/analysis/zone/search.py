"""The extremes of bands in the whole zone, and their curvature. Energies are in Ha, and lengths of k in 1/bohr."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.axes.symmetry import Group

# The 13 axes of a cube: through its faces, then its edges, then its corners.
AXES = np.array(
    sorted((own for own in itertools.product((1, 0, -1), repeat=3) if own > (0, 0, 0)), key=np.count_nonzero), float
)
DIRECTIONS = AXES / np.linalg.norm(AXES, axis=1, keepdims=True)
# The six through the edges are enough to fix a quadratic form.
SEARCH_DIRECTIONS = DIRECTIONS[3:9]
# A search ends with steps of this length, which is also that of the differences for a mass.
LAST_STEP = 0.004
# Energies that differ by less are equal. Of equal points the first counts, so that a named one is not left for noise.
EQUAL = 1e-7
# The same for the outcomes of two searches, which may have ended at equivalent points of a run without symmetry.
EQUAL_EXTREMES = 2e-6
# Beside the best sampled point, at most this many others are followed, from at most RIVAL above it.
MOST_RIVALS, RIVAL = 3, 0.005
MOST_MOVES = 30

# From energies (..., S, N) to the values (...) whose minimum is sought.
Objective = Callable[[np.ndarray], np.ndarray]


class Minimum(NamedTuple):
    value: float
    momentum: np.ndarray  # (3,), fractional
    energies: np.ndarray  # (S, N): all bands there


class ZoneSearch:
    """It asks for the energies (P, S, N) at fractional momenta (P, 3), and only once for points that are equivalent."""

    def __init__(self, energies: Callable[[np.ndarray], np.ndarray], reciprocal: np.ndarray, group: Group) -> None:
        self._energies, self._reciprocal, self._to_fractions = energies, reciprocal, np.linalg.inv(reciprocal)
        self._operations = group.on_momenta[~group.exchanges]
        self._known: dict[tuple[int, ...], np.ndarray] = {}

    def minimum(self, objective: Objective, momenta: np.ndarray, sampled: np.ndarray, spacing: float) -> Minimum:
        """From the energies (P, S, N) that are `sampled` at momenta (P, 3), which lie about `spacing` apart."""
        values = objective(sampled)
        found = [
            self._descend(objective, Minimum(values[seed], momenta[seed], sampled[seed]), spacing / 2)
            for seed in self._seeds(values, momenta, spacing)
        ]
        lowest = min(own.value for own in found)
        return next(own for own in found if own.value < lowest + EQUAL_EXTREMES)

    def curvatures(self, centre: Minimum, directions: np.ndarray) -> np.ndarray:
        """(D, S, N): the second derivative of each band along Cartesian unit vectors (D, 3)."""
        forward, backward = np.split(self._around(centre.momentum, LAST_STEP * directions)[1], 2)
        return (forward + backward - 2 * centre.energies) / LAST_STEP**2

    def _seeds(self, values: np.ndarray, momenta: np.ndarray, spacing: float) -> list[int]:
        """The lowest points that have no lower one, or image of it, as a neighbour. Each stands for one valley."""
        candidates = np.flatnonzero(values < values.min() + RIVAL)
        seeds: list[int] = []
        is_left = np.ones(len(candidates), bool)
        is_on_slope = np.zeros(len(candidates), bool)
        while is_left.any() and len(seeds) <= MOST_RIVALS:
            place = int(np.argmax(is_left & (values[candidates] < values[candidates[is_left]].min() + EQUAL_EXTREMES)))
            if not is_on_slope[place]:
                seeds.append(int(candidates[place]))
            is_left[place] = False
            apart = (self._operations @ momenta[candidates[place]])[:, None] - momenta[candidates]
            distances = np.linalg.norm((apart - np.rint(apart)) @ self._reciprocal, axis=2).min(axis=0)
            is_on_slope |= distances < 1.5 * spacing
        return seeds

    def _descend(self, objective: Objective, best: Minimum, step: float) -> Minimum:
        """Newton's method on differences. Where a kink or a degeneracy defeats that, it takes the best point it saw."""
        step = max(step, LAST_STEP)
        for _ in range(MOST_MOVES):
            momenta, energies = self._around(best.momentum, step * SEARCH_DIRECTIONS)
            values = objective(energies)
            forward, backward = np.split(values, 2)
            gradient = np.linalg.lstsq(SEARCH_DIRECTIONS, (forward - backward) / (2 * step), rcond=None)[0]
            hessian = quadratic_form(SEARCH_DIRECTIONS, (forward + backward - 2 * best.value) / step**2)
            stiffness, axes = np.linalg.eigh(hessian)
            move = -axes @ (gradient @ axes / np.maximum(stiffness, np.linalg.norm(gradient) / (2 * step) + 1e-9))
            if -gradient @ move / 2 > EQUAL:
                momenta = np.vstack([best.momentum + move @ self._to_fractions, momenta])
                energies = np.concatenate([self._at(momenta[:1]), energies])
                values = objective(energies)
            place, distance = int(np.argmax(values < values.min() + EQUAL / 10)), 0.0
            if values[place] < best.value - EQUAL:
                distance = float(np.linalg.norm((momenta[place] - best.momentum) @ self._reciprocal))
                best = Minimum(values[place], momenta[place], energies[place])
            if distance < step / 2:
                if step == LAST_STEP:
                    break
                step = max(step / 8, LAST_STEP)
        return best

    def _around(self, centre: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The momenta at plus and then minus the Cartesian steps, and their energies."""
        momenta = centre + np.vstack([steps, -steps]) @ self._to_fractions
        return momenta, self._at(momenta)

    def _at(self, momenta: np.ndarray) -> np.ndarray:
        grains = 10**8
        images = np.rint(momenta @ self._operations.swapaxes(1, 2) * grains).astype(int) % grains
        keys = [min(map(tuple, star)) for star in images.swapaxes(0, 1).tolist()]
        if new := {key: momentum for key, momentum in zip(keys, momenta, strict=True) if key not in self._known}:
            self._known |= zip(new, self._energies(np.array(list(new.values()))), strict=True)
        return np.array([self._known[key] for key in keys])


def quadratic_form(directions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The symmetric T (3, 3) for which d·T·d fits the values (D,) along the directions (D, 3) best."""
    products = (directions[:, :, None] * directions[:, None]).reshape(-1, 9)
    return np.linalg.lstsq(products, values, rcond=1e-10)[0].reshape(3, 3)
