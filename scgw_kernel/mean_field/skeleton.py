"""A few of a quadrature's points around an atom, whose values of the orbitals fix those at all the others.

Within one atomic sphere, the orbitals at all k span far fewer functions than there are points, so that

    φ(p) ≈ Σ_s T[p, s] φ(s)      and      Σ_p v(p) φ(p)† φ(p) ≈ φ(s)† (Tᵀ v T) φ(s),

with one real T for every k. The orbitals are then needed on the skeleton s alone.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import batches
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.mean_field.exchange_correlation import local_density
from scgw_kernel.system.system import System

# What the skeleton may miss of a normalised orbital, in the norm of the `importance`: in √Ha.
TOLERANCE = 1e-6
# The span is found from this many random combinations of the orbitals, which is also the largest skeleton.
SAMPLES = 512
# A sphere with fewer points has none to spare.
FEWEST_POINTS = 150
POINTS_AT_ONCE = 112


@dataclass(frozen=True)
class Skeleton:
    """Of P points, counted through some patches."""

    chosen: list[Patch]  # r of them
    to_all: np.ndarray | None = None  # (P, r): T, or None if all are chosen

    @property
    def size(self) -> int:
        return sum(len(patch.points) for patch in self.chosen)

    def values(self, orbitals: BlochValues) -> np.ndarray:
        """(K, r, N)."""
        parts = [orbitals(chunk) for chunk in chunks_of(self.chosen)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def density(self, values: np.ndarray, density: np.ndarray) -> np.ndarray:
        """ρ (S, P), from `values` (K, r, N) and the weighted γ (S, K, N, N)."""
        if self.to_all is None:
            return local_density(values[:, None], density)[:, 0]
        between = np.zeros((len(density), self.size, self.size))  # Re γ(s, s′)
        for at_k, matrices in zip(values, density.swapaxes(0, 1), strict=True):
            between += (at_k @ matrices).view(float) @ at_k.view(float).T
        return (self.to_all @ between * self.to_all).sum(axis=2)

    def operator(self, weights: np.ndarray) -> np.ndarray:
        """Tᵀ v T as (S, r, r), from v with the quadrature's weights (S, P). If all points are chosen, v itself."""
        return weights if self.to_all is None else self.to_all.T * weights[:, None] @ self.to_all


class SkeletonFinder:
    def __init__(self, system: System, soft_limit: float) -> None:
        """It samples orbitals that are orthonormal, since those are what must come out well in a dependent basis."""
        generator, size = np.random.default_rng(0), system.cell.nao
        momenta = generator.random((int(np.clip(2 * SAMPLES // size, 4, 32)), 3))
        self._orbitals = BlochValues(system.cell, system.cartesian(momenta), soft_limit)
        values, vectors = np.linalg.eigh(one_body.overlap(system, momenta))
        orthonormal = vectors / np.sqrt(values.clip(system.settings.hamiltonian.overlap_threshold))[:, None]
        mixing = orthonormal @ generator.normal(size=(len(momenta), size, 2 * SAMPLES)).view(complex)
        # The samples are Re Σ_k φ(k) mixing(k), as one real product.
        self._mixing = np.stack([mixing.real, -mixing.imag], axis=2).reshape(-1, SAMPLES)
        self._mixing /= np.sqrt(len(momenta) * SAMPLES)

    def __call__(self, patches: list[Patch], importance: np.ndarray) -> Skeleton:
        """For the points of one sphere, with about the size of weight × potential at each, (P,) in Ha bohr³."""
        if len(importance) < FEWEST_POINTS:
            return Skeleton(patches)
        scales = np.sqrt(importance)[:, None]
        parts = (self._orbitals(chunk).swapaxes(0, 1) for chunk in chunks_of(patches))
        samples = scales * np.vstack([part.reshape(len(part), -1).view(float) @ self._mixing for part in parts])
        squares, axes = np.linalg.eigh(samples.T @ samples)
        span = samples @ axes[:, squares > TOLERANCE**2]
        rank = span.shape[1]
        if not 0 < rank < min(0.9 * SAMPLES, 0.7 * len(span)):
            return Skeleton(patches)
        # The pivots of Gaussian elimination on the leading functions are points at which they differ well.
        order, lower, _ = scipy.linalg.lu(span[:, ::-1], p_indices=True)
        rows = np.flatnonzero(order < rank)
        to_all = np.linalg.solve(lower[order[rows]].T, lower[order].T).T * scales[rows, 0] / scales
        ends = np.cumsum([len(patch.points) for patch in patches])
        is_chosen = np.split(order < rank, ends[:-1])
        return Skeleton([_part(patch, mask) for patch, mask in zip(patches, is_chosen, strict=True)], to_all)


def by_sphere(crystal: Crystal, patches: list[Patch]) -> list[list[Patch]]:
    """The points of these patches around each atom that has any. They are moved by lattice vectors to lie beside it."""
    spheres: dict[int, list[Patch]] = {}
    cells = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    for patch in patches:
        fractional = patch.points @ np.linalg.inv(crystal.lattice)
        nearest, atoms, moved = np.full(len(fractional), np.inf), np.zeros(len(fractional), int), patch.points.copy()
        for (atom, site), cell in itertools.product(enumerate(crystal.sites), cells):
            offsets = (fractional - site - np.rint(fractional - site) + cell) @ crystal.lattice
            distances = np.linalg.norm(offsets, axis=1)
            is_nearer = distances < nearest - 1e-8
            nearest[is_nearer], atoms[is_nearer] = distances[is_nearer], atom
            moved[is_nearer] = site @ crystal.lattice + offsets[is_nearer]
        for atom in np.unique(atoms):
            spheres.setdefault(atom, []).append(_part(patch._replace(points=moved), atoms == atom))
    return list(spheres.values())


def _part(patch: Patch, selection: np.ndarray | slice) -> Patch:
    return Patch(patch.points[selection], patch.weights[selection], patch.soft)


def chunks_of(patches: list[Patch]) -> list[Patch]:
    """Without any that would be empty."""
    return [_part(patch, part) for patch in patches for part in batches(len(patch.points), POINTS_AT_ONCE)]
