"""Periodic Coulomb potentials and the Coulomb metric of the auxiliary functions, by Ewald's split.

A Gaussian steeper than η is replaced by one of exponent η with the same multipole. The replacement is summed in plane
waves, without G = 0; the difference has a short-ranged potential, and is summed in real space.
"""

import itertools
import threading
from typing import Any

import numpy as np
from pyscf import gto, lib
from scipy.interpolate import CubicSpline
from scipy.special import gamma, gammainc

from scgw_kernel.arrays import adjoint, batches
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.gaussians import Radial, radials, solid_harmonics, with_primitives

POTENTIAL_DECAY = 27.0
# The metric is inverted down to eigenvalues of 1e-10, so it needs every digit.
METRIC_DECAY = 40.0
SMALLEST_RADIUS = 1e-10
WAVES_AT_ONCE = 400


def _fourier(shells: list[Radial], centres: np.ndarray, waves: np.ndarray, limit: float, only: str = "") -> np.ndarray:
    """∫ χ(r) exp(−ip·r) dr at waves p (G, 3), with exponents capped at `limit`: shape (G, N).

    `only` selects the primitives up to the limit ("diffuse"), or those above it, "steep" as they are or "capped".
    """
    squared = (waves**2).sum(axis=1)
    harmonics = {l: (-1j) ** l * solid_harmonics(l, waves) for l in {shell.l for shell in shells}}
    structure = np.exp(-1j * waves @ centres.T)
    columns = []
    for atom, l, _, exponents, coefficients in shells:
        amplitudes = coefficients * (np.pi / exponents) ** 1.5 / (2 * exponents) ** l
        if only:
            amplitudes = amplitudes * ((exponents <= limit) if only == "diffuse" else (exponents > limit))
        widths = exponents if only == "steep" else np.minimum(exponents, limit)
        columns.append(
            harmonics[l] * (np.exp(-squared[:, None] / (4 * widths)) @ amplitudes * structure[:, atom])[:, None]
        )
    return np.hstack(columns)


def _coulomb_kernel(waves: np.ndarray, volume: float) -> np.ndarray:
    squared = (waves**2).sum(axis=1)
    return np.divide(4 * np.pi / volume, squared, out=np.zeros_like(squared), where=squared > 1e-14)


def _steep_moments(shells: list[Radial], limit: float) -> tuple[np.ndarray, np.ndarray]:
    """For the primitives above `limit` in each function: Σ charge, and Σ charge × (1/limit − 1/α)."""
    charges, spreads = np.zeros((2, shells[-1].functions.stop))
    for shell in shells:
        if shell.l == 0:
            each = (
                shell.coefficients * (np.pi / shell.exponents) ** 1.5 / np.sqrt(4 * np.pi) * (shell.exponents > limit)
            )
            charges[shell.start], spreads[shell.start] = each.sum(), each @ (1 / limit - 1 / shell.exponents)
    return charges, spreads


def coulomb_metrics(crystal: Crystal, auxiliary: Any, momenta: np.ndarray, backend: Backend) -> np.ndarray:
    """J[q, P, Q] = (χ^q_P | χ^q_Q) for fractional momenta (K, 3)."""
    # Plane waves are paid for at every momentum, the real-space sum only once.
    limit = max(12.0, 36 / len(momenta) ** (1 / 3)) / crystal.volume ** (2 / 3)
    shells, centres = radials(auxiliary), auxiliary.atom_coords()
    steep = with_primitives(auxiliary, lambda _, a: (a, a > limit))
    capped = with_primitives(auxiliary, lambda l, a: (np.minimum(a, limit), (a > limit) * (limit / a) ** (l + 1.5)))
    metrics, lock = spill.zeros((len(momenta), auxiliary.nao, auxiliary.nao), complex), threading.Lock()
    reach = np.sqrt(2 * METRIC_DECAY / limit)
    separations = centres[:, None] - centres
    ranges = auxiliary.aoslice_by_atom()
    cells = lattice_points(crystal.lattice, reach + np.linalg.norm(separations, axis=2).max())
    cells = cells[[tuple(cell) >= (0, 0, 0) for cell in cells]]
    phases = np.exp(2j * np.pi * momenta @ cells.T) * np.where(cells.any(axis=1), 1, 0.5)

    def add_short_range(atoms: tuple[int, ...]) -> None:
        near = np.linalg.norm(separations[atoms] - cells @ crystal.lattice, axis=1) <= reach
        if near.any():
            span, rows, columns = ranges[list(atoms), :2].ravel().tolist(), *(slice(*ranges[a, 2:]) for a in atoms)
            blocks = [
                _displaced_integrals(steep, shift, span) - _displaced_integrals(capped, shift, span)
                for shift in cells[near] @ crystal.lattice
            ]
            with lock:
                metrics[:, rows, columns] += np.tensordot(phases[:, near], blocks, 1)

    charges, spreads = _steep_moments(shells, limit)

    def add_long_range(q: int) -> None:
        metric, nearest = metrics[q], (momenta[q] - np.rint(momenta[q])) @ crystal.reciprocal
        metric += adjoint(metric).copy()
        cutoff = np.sqrt(4 * METRIC_DECAY * limit)
        waves = nearest + lattice_points(crystal.reciprocal, cutoff + np.linalg.norm(nearest)) @ crystal.reciprocal
        waves = waves[np.linalg.norm(waves, axis=1) <= cutoff]
        smooth = np.concatenate([[r.exponents.min() <= limit] * (2 * r.l + 1) for r in shells])
        for part in batches(len(waves), WAVES_AT_ONCE):
            root = np.sqrt(_coulomb_kernel(waves[part], crystal.volume))[:, None]
            diffuse, hard, soft = (
                root * _fourier(shells, centres, waves[part], limit, only) for only in ("diffuse", "steep", "capped")
            )
            half = adjoint(diffuse[:, smooth]) @ (diffuse / 2 + hard)
            metric += adjoint(soft) @ soft
            metric[smooth] += half
            metric[:, smooth] += adjoint(half)
        if not nearest.any():
            metric -= np.pi / crystal.volume * (np.outer(charges, spreads) + np.outer(spreads, charges))

    backend.run(add_short_range, list(np.ndindex(auxiliary.natm, auxiliary.natm)), "Coulomb metric")
    backend.run(add_long_range, range(len(momenta)), "Coulomb metric")
    return metrics


def _displaced_integrals(mol: Any, shift: np.ndarray, shells: list[int]) -> np.ndarray:
    """Between two ranges of shells, the second of them moved by `shift`."""
    displaced = mol.view(type(mol))
    displaced._env = mol._env.copy()
    displaced._env[mol._atm[:, gto.PTR_COORD, None] + np.arange(3)] += shift
    atoms, basis, numbers = gto.conc_env(mol._atm, mol._bas, mol._env, displaced._atm, displaced._bas, displaced._env)
    span = (*shells[:2], *(mol.nbas + shell for shell in shells[2:]))
    with lib.with_omp_threads(1):  # the caller runs one pair of atoms on each thread
        return gto.moleintor.getints("int2c2e_sph", atoms, basis, numbers, span, cintopt=lib.c_null_ptr())


class Potentials:
    """v^q_P(r), the potential of each auxiliary Bloch sum, at a fixed list of momenta."""

    def __init__(self, crystal: Crystal, auxiliary: Any, momenta: np.ndarray, soft_limit: float) -> None:
        self._crystal, self._momenta = crystal, momenta - np.rint(momenta)
        # Plane waves are paid for at every momentum, the real-space sum only once.
        self._limit = min(soft_limit, max(6.0, 14 / len(momenta) ** (1 / 3)) / crystal.volume ** (2 / 3))
        self._reach = np.sqrt(POTENTIAL_DECAY / self._limit)
        self._centres, self._size = auxiliary.atom_coords(), auxiliary.nao
        shells = radials(auxiliary)
        self._shells = [[shell for shell in shells if shell.atom == atom] for atom in range(auxiliary.natm)]
        self._splines = {soft: self._tabulate(soft_limit if soft else np.inf) for soft in (False, True)}
        self._average = np.pi / crystal.volume * _steep_moments(shells, self._limit)[1]
        diameter = np.linalg.norm(np.array(list(itertools.product((-1, 1), repeat=3))) @ crystal.lattice, axis=1).max()
        self._cells = lattice_points(crystal.lattice, self._reach + diameter)

        self._offsets = self._momenta @ crystal.reciprocal
        cutoff = np.sqrt(4 * POTENTIAL_DECAY * self._limit)
        self._orders = lattice_points(crystal.reciprocal, cutoff + np.linalg.norm(self._offsets, axis=1).max())
        vectors = self._orders @ crystal.reciprocal
        self._expansions = []
        for offset in self._offsets:
            inside = np.flatnonzero(np.linalg.norm(vectors + offset, axis=1) <= cutoff)
            waves = vectors[inside] + offset
            amplitudes = _coulomb_kernel(waves, crystal.volume)[:, None] * _fourier(
                shells, self._centres, waves, self._limit
            )
            self._expansions.append((inside, spill.kept(amplitudes)))

    def __call__(self, patch: Patch) -> np.ndarray:
        """(q, point, P), for points inside the cell."""
        values = self._short_range(patch)
        # exp(iG·r) is a product of one factor for each axis, which spares nearly all the exponentials.
        highest, angles = np.abs(self._orders).max(), self._crystal.reciprocal @ patch.points.T
        factors = np.exp(1j * np.arange(-highest, highest + 1)[:, None] * angles[:, None])
        plane_waves = factors[0, self._orders[:, 0] + highest]
        for axis in 1, 2:
            plane_waves *= factors[axis, self._orders[:, axis] + highest]
        for value, offset, (inside, amplitudes) in zip(values, self._offsets, self._expansions, strict=True):
            value += np.exp(1j * (patch.points @ offset))[:, None] * (plane_waves[inside].T @ amplitudes)
            if not offset.any():
                value -= self._average
        return values

    def _tabulate(self, cap: float) -> list[CubicSpline]:
        """For each atom, in ln r, the potentials of its shells with exponents capped at `cap`, less those at η."""
        logarithms = np.linspace(np.log(SMALLEST_RADIUS), np.log(self._reach), 7000)
        r = np.exp(logarithms)[:, None]
        splines: dict[bytes, CubicSpline] = {}
        keys = [b"".join(s.exponents.tobytes() + s.coefficients.tobytes() for s in shells) for shells in self._shells]
        for key, shells in zip(keys, self._shells, strict=True):
            if key not in splines:
                columns = []
                for _, l, _, exponents, coefficients in shells:
                    inner, outer = (gammainc(l + 0.5, np.minimum(exponents, a) * r * r) for a in (cap, self._limit))
                    columns.append(
                        (inner - outer)
                        / r ** (l + 1)
                        @ (np.pi * gamma(l + 0.5) * coefficients / exponents ** (l + 1.5))
                    )
                splines[key] = CubicSpline(logarithms, np.transpose(columns))
        return [splines[key] for key in keys]

    def _short_range(self, patch: Patch) -> np.ndarray:
        count = len(patch.points)
        values = np.empty((len(self._momenta), count, self._size), complex)
        middle = patch.points.mean(axis=0)
        spread = np.linalg.norm(patch.points - middle, axis=1).max()
        for centre, shells, spline in zip(self._centres, self._shells, self._splines[patch.soft], strict=True):
            images = centre + self._cells @ self._crystal.lattice
            near = np.linalg.norm(images - middle, axis=1) < self._reach + spread
            vectors = patch.points - images[near, None]
            distances = np.sqrt(np.einsum("ipx,ipx->ip", vectors, vectors)).clip(SMALLEST_RADIUS)
            inside = distances < self._reach
            used = inside.any(axis=1)
            inside, vectors, distances = inside[used], vectors[used], distances[used]
            radial = np.zeros((len(shells), *distances.shape))
            radial[:, inside] = spline(np.log(distances[inside])).T
            directions = (vectors / distances[..., None]).reshape(-1, 3)
            angles = 2 * np.pi * self._momenta @ self._cells[near][used].T
            phases = np.concatenate([np.cos(angles), np.sin(angles)])
            for l, members in itertools.groupby(range(len(shells)), lambda index, shells=shells: shells[index].l):  # type: ignore[misc]
                indices = list(members)
                harmonics = solid_harmonics(l, directions).T.reshape(2 * l + 1, *distances.shape)
                terms = radial[indices[0] : indices[-1] + 1, None] * harmonics
                summed = (phases @ terms).reshape(-1, 2, len(angles), count).transpose(1, 2, 3, 0)
                target = values[:, :, shells[indices[0]].start : shells[indices[-1]].functions.stop]
                target.real, target.imag = summed
        return values
