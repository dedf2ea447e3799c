"""The fitting functions on a quadrature."""

from collections.abc import Callable, Iterator

import numpy as np

from scgw_kernel.arrays import conjugate_if
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.capped_functions import DistinctFunctions
from scgw_kernel.integrals.fitting import Channel, Fitting, auxiliary_cell
from scgw_kernel.integrals.potentials import FarPotential, NearPotentials, Potentials, constant_part, split_exponent
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.system.bloch import Representation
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

    It serves either the soft patches or the others. On the soft ones, few potentials differ, and only those are given.
    """

    def __init__(self, system: System, fitting: Fitting, points: np.ndarray, soft_limit: float, soft: bool) -> None:
        crystal, mesh = system.crystal, system.mesh
        assert crystal is not None
        self._crystal, self._mesh, self._fitting, self._points = crystal, mesh, fitting, points
        self._coulomb = system.coulomb
        self.stars = [np.flatnonzero(mesh.parent[points] == q) for q in range(len(mesh.irreducible))]
        is_coulomb = system.settings.hamiltonian.metric == "coulomb"
        self._distinct = DistinctFunctions.of(system.auxiliary, soft_limit if soft and is_coulomb else np.inf)
        auxiliary = self._distinct.auxiliary
        representation = Representation(system, auxiliary)
        self._rotations = [
            representation.matrix(mesh.operation[point], mesh.irreducible[mesh.parent[point]]).T for point in points
        ]
        self._far: list[FarPotential] = []
        # At q = 0, each potential is its multiple of a distinct one, plus a constant.
        self._constants = np.zeros(system.auxiliary.nao)
        self._near: Callable[[Patch], np.ndarray]
        if is_coulomb:
            limit = split_exponent(crystal, len(points), soft_limit)
            self._near = NearPotentials(crystal, auxiliary, mesh.points[points], limit, soft_limit)
            momenta = mesh.points[mesh.irreducible]
            self._far = [FarPotential(crystal, system.coulomb, auxiliary, q, limit) for q in momenta]
            whole, of_distinct = (constant_part(system.coulomb, each, limit) for each in (system.auxiliary, auxiliary))
            self._constants = whole - self._distinct.factors * of_distinct[self._distinct.source]
        else:
            self._near = _primitive_values(system, points.tolist(), soft_limit)

    def __call__(self, patch: Patch) -> list[np.ndarray]:
        """For each q, weight × values as (star × point, distinct functions + p + 1). The last is one."""
        near, values = self._near(patch), []
        for q, star in enumerate(self.stars):
            moved = np.concatenate(list(self._pulled_back(patch.points, star)))
            probes = self._fitting.probes(q).values(self._coulomb, moved)
            whole = np.empty((len(star), len(patch.points), near.shape[2] + probes.shape[1] + 1), complex)
            for own, member in zip(whole, star, strict=True):
                rotated = (self._rotations[member] @ near[member].T).T
                own[:, : near.shape[2]] = conjugate_if(self._mesh.conjugated[self._points[member]], rotated)
            flat = whole.reshape(len(moved), -1)
            flat[:, near.shape[2] : -1] = probes
            flat[:, -1] = 1
            if self._far:
                flat[:, : near.shape[2]] += self._far[q](moved)
            whole *= patch.weights[:, None]
            values.append(flat)
        return values

    def expand(self, q: int, sums: np.ndarray) -> np.ndarray:
        """From sums over the values at q, as (rows, distinct functions + p + 1), to (rows, P + p)."""
        distinct = self._distinct
        if distinct.auxiliary.nao == len(distinct.source):
            return sums[:, :-1]
        probes = np.arange(distinct.auxiliary.nao, sums.shape[1] - 1)
        expanded = sums.take(np.concatenate([distinct.source, probes]), axis=1)
        expanded[:, : len(distinct.factors)] *= distinct.factors
        if q == 0:
            expanded[:, : len(distinct.factors)] += sums[:, -1:] * self._constants
        return expanded

    def _pulled_back(self, positions: np.ndarray, star: np.ndarray) -> Iterator[np.ndarray]:
        lattice, group = self._crystal.lattice, self._mesh.group
        fractional = positions @ np.linalg.inv(lattice)
        for operation in self._mesh.operation[self._points[star]]:
            yield (fractional - group.translations[operation]) @ np.linalg.inv(group.rotations[operation]).T @ lattice
