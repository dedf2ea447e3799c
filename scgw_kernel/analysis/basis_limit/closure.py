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


def closure(
    problem: Problem, system: System, bands: MeshBands, edges: list[EdgeOrbitals], sample: Sample, backend: Backend
) -> Closure:
    """All ranks call this."""
    mesh, roots, components = problem.mesh, np.sqrt(sample.weights), system.components
    targets = _spread_points(problem)
    on_sample = _values(system, np.array([edge.momentum for edge in edges]), sample.points)
    # (P, c, d) for each edge, and normalised on the sample.
    orbitals = [
        np.tensordot(roots[:, None] * values, edge.coefficients.reshape(values.shape[1], components, -1), 1)
        for values, edge in zip(on_sample, edges, strict=True)
    ]
    orbitals = [psi / np.linalg.norm(psi) for psi in orbitals]
    transfers = [_transfers(system, edge.momentum, mesh.points[targets]) for edge in edges]
    top = max(bands.levels[spin, :, count - 1].max() for spin, count in enumerate(bands.filled) if count)

    def at_target(place: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        point = targets[place]
        parent, count = mesh.parent[point], problem.counts[mesh.parent[point]] // components
        values = roots[:, None] * _values(system, mesh.points[[point]], sample.points)[0] @ problem.coefficients[point]
        basis = np.linalg.qr(values[:, :count])[0]
        # (S, bands, c, n): rows of the solver's orbitals at this point.
        rows = problem.spin.image_of_rows(bands.vectors[:, parent].swapaxes(1, 2), point)
        rows, levels = rows.reshape(*rows.shape[:2], components, -1), mesh.unfold(bands.levels, point)
        filled, density = [], np.zeros(len(roots))
        for spin, number in enumerate(bands.filled):
            states = np.einsum("pi,bci->pcb", values, rows[spin, :number], optimize=True)
            fading = 1 / (1 + ((top - levels[spin, :number]) / VALENCE_DEPTH) ** 8)
            density += problem.spin.occupancy * (np.abs(states) ** 2).sum(axis=1) @ fading / sample.weights
            filled.append(np.linalg.qr(states.reshape(len(roots) * components, number))[0])
        missing, in_filled = np.zeros((len(edges), len(LENGTHS), len(roots))), np.zeros((len(edges), len(LENGTHS)))
        for index, (psi, (waves, target_of)) in enumerate(zip(orbitals, transfers, strict=True)):
            for length in np.flatnonzero((target_of == place).any(axis=1)):
                phases = np.exp(1j * sample.points @ waves[length, target_of[length] == place].T)
                kicked = (psi[..., None] * phases[:, None, None]).reshape(len(roots), -1)
                missing[index, length] = (np.abs(kicked - basis @ (adjoint(basis) @ kicked)) ** 2).sum(axis=1)
                shares = adjoint(filled[edges[index].spin]) @ kicked.reshape(len(roots) * components, -1)
                in_filled[index, length] = (np.abs(shares) ** 2).sum()
        return missing / DIRECTIONS, in_filled / DIRECTIONS, density / len(targets)

    lanes = backend.within(80 * len(roots) * system.cell.nao)
    lengths = np.array([np.linalg.norm(waves, axis=2).mean(axis=1) for waves, _ in transfers])
    return Closure(lengths, *map(sum, zip(*lanes.gather(at_target, range(len(targets))), strict=True)))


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


def _transfers(system: System, momentum: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
