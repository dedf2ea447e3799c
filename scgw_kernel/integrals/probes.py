"""Probes: plane waves that follow the fitting functions of each q, and read out the head of ε⁻¹."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import adjoint, conjugate_if
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.space_group import Crystal
from scgw_kernel.axes.symmetry import Group, real_gauge
from scgw_kernel.coulomb.bulk import Coulomb
from scgw_kernel.system.system import System


@dataclass(frozen=True)
class Probes:
    waves: np.ndarray  # (p, 3) fractional: the shortest images of q that its little group relates
    coefficients: np.ndarray  # (p, p): each probe, in those waves

    @classmethod
    def at(cls, system: System, point: int) -> "Probes":
        """The probes of an irreducible mesh point. A molecule or a single k-point has none."""
        mesh, crystal = system.mesh, system.crystal
        if crystal is None or len(mesh) == 1:
            return NO_PROBES
        images = mesh.group.on_momenta[mesh.little_group(point)] @ shortest_image(crystal, mesh.points[point])
        waves = np.unique(np.rint(images * mesh.shape).astype(int), axis=0) / np.array(mesh.shape)
        if mesh.conjugation is None:
            return cls(waves, np.eye(len(waves)))
        return cls(waves, real_gauge(_on_waves(waves, mesh.group, mesh.conjugation)).toarray())

    def values(self, coulomb: Coulomb, points: np.ndarray) -> np.ndarray:
        """(point, p) at Cartesian points, made of √v(q) exp(iq·r)."""
        waves = self.waves @ (2 * np.pi * np.linalg.inv(coulomb.lattice).T)
        return np.exp(1j * points @ waves.T) * coulomb.probe_amplitudes(waves) @ self.coefficients

    def action(self, group: Group, operation: int) -> np.ndarray:
        """D (p, p) of an operation in the little group of q."""
        conjugated = conjugate_if(group.antiunitary[operation], self.coefficients)
        return adjoint(self.coefficients) @ _on_waves(self.waves, group, operation) @ conjugated


NO_PROBES = Probes(np.zeros((0, 3)), np.zeros((0, 0)))


def _on_waves(waves: np.ndarray, group: Group, operation: int) -> np.ndarray:
    """D (p, p) between the waves. An operation turns exp(ip·r) into a phase times exp(ip'·r)."""
    images = waves @ group.on_momenta[operation].T
    phases = np.exp(-2j * np.pi * images @ group.translations[operation])
    return np.isclose(waves[:, None], images).all(axis=2) * phases


def shortest_image(crystal: Crystal, momentum: np.ndarray) -> np.ndarray:
    nearby = momentum - np.rint(momentum)
    images = nearby + lattice_points(crystal.reciprocal, 2 * float(np.linalg.norm(nearby @ crystal.reciprocal)) + 1e-9)
    return images[np.linalg.norm(images @ crystal.reciprocal, axis=1).round(9).argmin()]
