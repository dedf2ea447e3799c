"""How well the basis holds an edge orbital ψ after a plasmon has given it the momentum q.

The self-energy sums |⟨m|exp(iq·r)|ψ⟩|² over all states m. In a complete basis those shares add up to one.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from scgw_kernel.analysis.basis_limit.edge_orbitals import EdgeOrbitals, MeshBands
from scgw_kernel.analysis.basis_limit.sample import Sample
from scgw_kernel.arrays import adjoint, batches
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.system import System

# The lengths of q, in 1/bohr. Below them every basis is nearly complete, and above them none holds anything.
LENGTHS = np.array([0.5, 0.9, 1.3, 1.8, 2.3, 2.9, 3.7, 4.8, 6.5, 9.0, 13.0])
DIRECTIONS = 24
# In Ha below the valence edge. Deeper electrons fade out of the valence density.
VALENCE_DEPTH = 1.3
POINTS_AT_ONCE = 512


class Closure(NamedTuple):
    """For E edges and L lengths of q, as means over its directions and over degenerate orbitals."""

    lengths: np.ndarray  # (E, L), in 1/bohr: near `LENGTHS`, as the mesh allows
    missing: np.ndarray  # (E, L, P): the part of ψ exp(iq·r) outside the basis, squared, times each point's weight
    in_filled: np.ndarray  # (E, L): its share in the filled bands
    valence_density: np.ndarray  # (P,), in 1/bohr³


class _Kicks(NamedTuple):
    """One edge, with the momenta that it is given."""

    orbitals: np.ndarray  # (P, c, d): times the root of each point's weight, and normalised together
    spin: int
    waves: np.ndarray  # (L, D, 3), in 1/bohr
    target_of: np.ndarray  # (L, D): the target that each leads to


def closure(
    problem: Problem, system: System, bands: MeshBands, edges: list[EdgeOrbitals], sample: Sample, backend: Backend
) -> Closure:
    """Each q leads to one of a few *targets* on the mesh, where the filled bands are known. All ranks call this."""
    targets, roots = _spread_points(problem), np.sqrt(sample.weights)[:, None]
    momenta, kicks = problem.mesh.points[targets], []
    on_sample = roots * _values(system, np.array([edge.momentum for edge in edges]), sample.points)
    for values, edge in zip(on_sample, edges, strict=True):
        orbitals = np.tensordot(values, edge.coefficients.reshape(values.shape[1], system.components, -1), 1)
        kicks.append(_Kicks(orbitals / np.linalg.norm(orbitals), edge.spin, *_waves(system, edge.momentum, momenta)))
    del on_sample

    def at_targets(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        missing, in_filled = np.zeros((len(edges), len(LENGTHS), len(roots))), np.zeros((len(edges), len(LENGTHS)))
        density = np.zeros(len(roots))
        for target, values in zip(
            range(len(targets))[part], _values(system, momenta[part], sample.points), strict=True
        ):
            basis, filled, of_target = _spaces(problem, bands, targets[target], roots * values)
            density += of_target / sample.weights / len(targets)
            for (edge, kick), length in itertools.product(enumerate(kicks), range(len(LENGTHS))):
                phases = np.exp(1j * sample.points @ kick.waves[length, kick.target_of[length] == target].T)
                kicked = (kick.orbitals[..., None] * phases[:, None, None]).reshape(len(roots), -1)
                missing[edge, length] += (np.abs(kicked - basis @ (adjoint(basis) @ kicked)) ** 2).sum(axis=1)
                shares = adjoint(filled[kick.spin]) @ kicked.reshape(len(roots) * system.components, -1)
                in_filled[edge, length] += (np.abs(shares) ** 2).sum()
        return missing / DIRECTIONS, in_filled / DIRECTIONS, density

    # The Bloch sums at several momenta cost little more than those at one.
    target_bytes = 48 * len(roots) * system.cell.nao
    lanes = backend.within(3 * target_bytes)
    at_once = min(-(-len(targets) // (lanes.world.size * lanes.lanes)), int(lanes.memory / lanes.lanes / target_bytes))
    parts = lanes.gather(at_targets, list(batches(len(targets), max(1, at_once))))
    lengths = np.array([np.linalg.norm(kick.waves, axis=2).mean(axis=1) for kick in kicks])
    return Closure(lengths, *(np.sum(terms, axis=0) for terms in zip(*parts, strict=True)))


def _spaces(
    problem: Problem, bands: MeshBands, point: int, atomic: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """At a mesh point, from the atomic orbitals (P, N) times the root of each point's weight.

    They are an orthonormal basis (P, n) of all orbitals, one (cP, filled) of the filled bands of each spin, and the
    valence electrons (P,) at each point.
    """
    mesh, components = problem.mesh, problem.spin.components
    parent, values = mesh.parent[point], atomic @ problem.coefficients[point]
    rows = problem.spin.image_of_rows(bands.vectors[:, parent].swapaxes(1, 2), point)
    rows, levels = rows.reshape(*rows.shape[:2], components, -1), mesh.unfold(bands.levels, point)
    top = max(bands.levels[spin, :, count - 1].max() for spin, count in enumerate(bands.filled) if count)
    filled, electrons = [], np.zeros(len(values))
    for spin, count in enumerate(bands.filled):
        states = np.tensordot(values, rows[spin, :count], (1, 2)).swapaxes(1, 2)  # (P, c, filled)
        fading = 1 / (1 + ((top - levels[spin, :count]) / VALENCE_DEPTH) ** 8)
        electrons += problem.spin.occupancy * (np.abs(states) ** 2).sum(axis=1) @ fading
        filled.append(np.linalg.qr(states.reshape(len(values) * components, count))[0])
    return np.linalg.qr(values[:, : problem.counts[parent] // components])[0], filled, electrons


def _values(system: System, momenta: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The atomic Bloch orbitals (K, P, N) at fractional momenta (K, 3), and at points (P, 3) in any cell."""
    cells = np.zeros_like(points)
    if system.crystal:
        cells = np.floor(points @ np.linalg.inv(system.crystal.lattice))
        points = points - cells @ system.crystal.lattice
    values_at = BlochValues(system.cell, system.cartesian(momenta), np.inf, is_quick=True)
    values = np.concatenate(
        [values_at(Patch.at(points[part])) for part in batches(len(points), POINTS_AT_ONCE)], axis=1
    )
    return values * np.exp(2j * np.pi * momenta @ cells.T)[..., None]


def _spread_points(problem: Problem) -> list[int]:
    """Up to eight points of the mesh: those nearest to a mesh of 2×2×2."""
    corners = np.array(list(itertools.product((0.0, 0.499), repeat=3)))
    distances = np.abs((problem.mesh.points - corners[:, None] + 0.5) % 1 - 0.5).sum(axis=2)
    return sorted(set(distances.argmin(axis=1).tolist()))


def _waves(system: System, momentum: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Waves q (L, D, 3) in 1/bohr, each of which leads from `momentum` to one of the `targets`, and which (L, D)."""
    steps = np.arange(DIRECTIONS) + 0.5
    cosines, angles = 2 * steps / DIRECTIONS - 1, np.pi * (1 + np.sqrt(5)) * steps  # Fibonacci's spiral
    sines = np.sqrt(1 - cosines**2)
    spiral = np.stack([sines * np.cos(angles), sines * np.sin(angles), cosines], axis=1)
    waves = LENGTHS[:, None, None] * (spiral @ Rotation.random(len(LENGTHS), 0).as_matrix())
    if system.crystal is None:
        return waves, np.zeros(waves.shape[:2], int)
    reciprocal, offsets = system.crystal.reciprocal, targets - momentum
    wanted = (waves @ np.linalg.inv(reciprocal))[:, :, None]
    allowed = (offsets + np.rint(wanted - offsets)) @ reciprocal
    nearest = np.linalg.norm(allowed - waves[:, :, None], axis=3).argmin(axis=2)
    return np.take_along_axis(allowed, nearest[..., None, None], axis=2)[:, :, 0], nearest
