"""The fitting functions on a quadrature."""

from collections.abc import Callable, Iterator

import numpy as np

from scgw_kernel.arrays import conjugate_if
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Channel, Fitting, auxiliary_cell
from scgw_kernel.integrals.potentials import FarPotential, NearPotentials, Potentials, split_exponent
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.system.system import System


def _primitive_values(system: System, points: list[int], soft_limit: float) -> Callable[[Patch], np.ndarray]:
    """What the fitting functions are made of, as (q, point, P), at these mesh points."""
    assert system.crystal is not None
    momenta = system.mesh.points[points]
    if system.settings.hamiltonian.metric == "coulomb":
        return Potentials(system.crystal, system.coulomb, system.auxiliary, momenta, soft_limit)
    return BlochValues(auxiliary_cell(system), system.cartesian(momenta), soft_limit)


class FittingValues:
    """The fitting functions of some channels on a quadrature."""

    def __init__(self, system: System, channels: list[Channel], soft_limit: float) -> None:
        assert system.crystal is not None
        self._coulomb, self._channels = system.coulomb, channels
        self._primitive = _primitive_values(system, [channel.point for channel in channels], soft_limit)

    def __call__(self, patch: Patch) -> list[np.ndarray]:
        """For each channel, weight × u_Q at the points: (point, Q + p)."""
        return [
            patch.weights[:, None]
            * np.hstack([primitive @ channel.coefficients, channel.probes.values(self._coulomb, patch.points)])
            for channel, primitive in zip(self._channels, self._primitive(patch), strict=True)
        ]


class StarValues:
    """What the fitting functions of each irreducible q are made of, and its probes, at the points g⁻¹r.

    g are the operations that lead from q to some `points` of the mesh. The plane waves are simply evaluated there, so
    only their amplitudes at the irreducible q are held. The rest is evaluated at r and gq, and rotated back.
    """

    def __init__(self, system: System, fitting: Fitting, points: np.ndarray, soft_limit: float) -> None:
        crystal, mesh = system.crystal, system.mesh
        assert crystal is not None
        self._crystal, self._mesh, self._fitting, self._points = crystal, mesh, fitting, points
        self._coulomb = system.coulomb
        self.stars = [np.flatnonzero(mesh.parent[points] == q) for q in range(len(mesh.irreducible))]
        self._rotations = [fitting.to_image(point).T for point in points]
        self._far: list[FarPotential] = []
        self._near: Callable[[Patch], np.ndarray]
        if system.settings.hamiltonian.metric == "coulomb":
            limit = split_exponent(crystal, len(points), soft_limit)
            self._near = NearPotentials(crystal, system.auxiliary, mesh.points[points], limit, soft_limit)
            momenta = mesh.points[mesh.irreducible]
            self._far = [FarPotential(crystal, system.coulomb, system.auxiliary, q, limit) for q in momenta]
        else:
            self._near = _primitive_values(system, points.tolist(), soft_limit)

    def __call__(self, patch: Patch) -> list[np.ndarray]:
        """For each q, weight × values as (star × point, P + p)."""
        near, values = self._near(patch), []
        for q, star in enumerate(self.stars):
            moved = np.concatenate(list(self._pulled_back(patch.points, star)))
            probes = self._fitting.probes(q).values(self._coulomb, moved)
            whole = np.empty((len(star), len(patch.points), near.shape[2] + probes.shape[1]), complex)
            for own, member in zip(whole, star, strict=True):
                rotated = (self._rotations[member] @ near[member].T).T
                own[:, : near.shape[2]] = conjugate_if(self._mesh.conjugated[self._points[member]], rotated)
            flat = whole.reshape(len(moved), -1)
            flat[:, near.shape[2] :] = probes
            if self._far:
                flat[:, : near.shape[2]] += self._far[q](moved)
            whole *= patch.weights[:, None]
            values.append(flat)
        return values

    def _pulled_back(self, positions: np.ndarray, star: np.ndarray) -> Iterator[np.ndarray]:
        lattice, group = self._crystal.lattice, self._mesh.group
        fractional = positions @ np.linalg.inv(lattice)
        for operation in self._mesh.operation[self._points[star]]:
            yield (fractional - group.translations[operation]) @ np.linalg.inv(group.rotations[operation]).T @ lattice
