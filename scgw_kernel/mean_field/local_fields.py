"""The density on the reduced quadrature, and the matrices of its local potentials, at a cost linear in Nk."""

import threading
from collections.abc import Callable

import numpy as np
from pyscf import dft

from scgw_kernel.arrays import adjoint
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Channel
from scgw_kernel.integrals.fitting_values import FittingValues
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.quadrature import COARSE, Fineness, Patch, Quadrature, crystal_quadrature
from scgw_kernel.mean_field.exchange_correlation import density_of_factors, exchange_correlation, local_density
from scgw_kernel.problem import Anchor
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.team import Team
from scgw_kernel.system.system import System

MOLECULAR_GRID_LEVEL = 4
FEWEST_POINTS, MOST_POINTS = 56, 280
# The orbitals' values are kept from pass to pass, up to this share of the memory that is left, and this many bytes
# on all ranks together.
KEPT_SHARE, KEPT_BYTES = 0.3, 1e9
# An occupation below this is rounding.
EMPTY = 1e-13


def _quadrature(system: System, fineness: Fineness | None) -> Quadrature:
    if system.crystal:
        return crystal_quadrature(system, reduced=True, fineness=fineness)
    grids = dft.gen_grid.Grids(system.cell)
    grids.level = MOLECULAR_GRID_LEVEL
    grids.build()
    return Quadrature([Patch(grids.coords, grids.weights, False)], np.inf)


def weighted_density(system: System, coefficients: np.ndarray, density: np.ndarray, team: Team) -> np.ndarray:
    """γ (S, K, n, n), summed over any components, between atomic orbitals on `mesh.half`, with each point's weight."""
    mesh, (points, counts) = system.mesh, system.mesh.half
    weights = counts * system.spin.occupancy / len(mesh)
    weighted = np.zeros(
        (len(density), len(points), *[coefficients.shape[1]] * 2), np.result_type(coefficients, density)
    )
    for place in team.share(len(points)):
        own = coefficients[points[place]]
        weighted[:, place] = weights[place] * own @ mesh.unfold(density, points[place]) @ adjoint(own)
    return team.sum(weighted)


class LocalFields:
    def __init__(
        self, system: System, orbitals: Orbitals, gradients: bool, backend: Backend, is_coarse: bool = False
    ) -> None:
        """With `is_coarse`, it takes a quadrature that is good to about 1e-3."""
        self._system, self._orbitals = system, orbitals
        quadrature, self._points = _quadrature(system, COARSE if is_coarse else None), system.mesh.half[0]
        momenta, self._soft_limit = system.mesh.points[self._points], quadrature.soft_limit
        self._atomic_values = BlochValues.of(system, momenta, quadrature.soft_limit, gradients)
        point_bytes = 16 * len(momenta) * system.cell.nao * (4 if gradients else 1)
        length = int(np.clip(backend.memory / backend.lanes / (3 * point_bytes), FEWEST_POINTS, MOST_POINTS))
        self._backend = backend.within(3 * length * point_bytes)
        self._chunks, self._kept = quadrature.share(backend.world).chunks(length), dict[int, np.ndarray]()
        self._most_kept = min(KEPT_SHARE * spill.room(), KEPT_BYTES / backend.world.size) / (length * point_bytes)

    def exchange_correlation(self, name: str, density: np.ndarray) -> tuple[np.ndarray, float]:
        """The potential (S, K, n, n) and the energy of γ (S, K, n, n)."""
        spin, energies = self._system.spin, {}
        density_at = self._density_at(spin.traced(density))

        def potential(index: int, values: np.ndarray) -> np.ndarray:
            rho = density_at(values[:, :1] if name == "lda" else values)
            derivatives, energies[index] = exchange_correlation(name, rho, self._chunks[index].weights)
            return derivatives

        matrices = self._matrices(potential, len(density), "exchange-correlation").swapaxes(0, 1)
        matrices = self._orbitals.symmetrise(spin.spread(matrices))
        return matrices, sum(self._backend.world.collect(lambda: sum(energies[index] for index in sorted(energies))))

    def anchor(self, symmetric: Channel, density: np.ndarray) -> Anchor:
        """The Hartree term of γ (S, K, n, n), fitted by the `symmetric` functions."""
        total = self._system.spin.summed(density)
        fitting_values = FittingValues(self._system, [symmetric], self._soft_limit)
        density_at = self._density_at(total[None])

        def on_chunk(index: int) -> tuple[np.ndarray, np.ndarray]:
            functions = fitting_values(self._chunks[index])[0].real.copy()
            return functions, density_at(self._values(index)[:, :1])[0, 0] @ functions

        chunks = list(self._backend.map(on_chunk, range(len(self._chunks))))
        fit = self._backend.world.sum(sum((own for _, own in chunks), np.zeros(symmetric.size)))
        potential = self._matrices(lambda index, _: (chunks[index][0] @ fit)[None, None], 1, "Hartree")[:, 0]
        return Anchor(total, fit, self._orbitals.symmetrise_spin_free(potential))

    def _density_at(self, density: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function from a chunk's values to ρ, for γ (S, K, n, n). A cold mean field's γ has a low rank."""
        system, coefficients = self._system, self._orbitals.coefficients
        occupations, states = np.linalg.eigh(density)
        order = np.argsort(-np.abs(occupations), axis=-1)
        rank = self._backend.world.broadcast(int((np.abs(occupations) > EMPTY).sum(axis=-1).max()))
        if 2 * rank >= system.cell.nao:
            weighted = weighted_density(system, coefficients, density, self._backend.world)
            return lambda values: local_density(values, weighted)
        occupations = np.take_along_axis(occupations, order[..., :rank], axis=-1)
        states = np.take_along_axis(states, order[..., None, :rank], axis=-1)
        mesh, (points, counts) = system.mesh, system.mesh.half
        left = np.stack([coefficients[k] @ mesh.unfold(states, k) for k in points], axis=1)
        weights = np.stack([mesh.unfold(occupations, k) for k in points], axis=1) * counts[:, None]
        right = np.ascontiguousarray(adjoint(left) * weights[..., None] * (system.spin.occupancy / len(mesh)))
        return lambda values: density_of_factors(values, left, right)

    def _matrices(self, potential: Callable[[int, np.ndarray], np.ndarray], spins: int, label: str) -> np.ndarray:
        """(K, S, n, n), not yet symmetrised.

        `potential` gives a chunk's weighted derivatives (S, c, point) by ρ and by any gradient of it.
        """
        coefficients, lock = self._orbitals.coefficients[self._points, None], threading.Lock()
        totals = np.zeros((len(coefficients), spins, coefficients.shape[2], coefficients.shape[2]), coefficients.dtype)

        def add(index: int) -> None:
            values = self._values(index)
            derivatives = potential(index, values)
            derivatives[:, 1:] *= 2  # the Hermitian part is taken later
            for total, own in zip(totals, values, strict=True):
                scaled = np.einsum("scp,cpi->spi", derivatives, own[: derivatives.shape[1]].view(float))
                term = adjoint(own[0]) @ scaled.view(own.dtype)
                with lock:
                    total += term

        self._backend.run(add, range(len(self._chunks)), label)
        world = self._backend.world
        totals, own = world.sum(totals), world.part(len(totals))
        projected = adjoint(coefficients[own]) @ totals[own] @ coefficients[own]
        exchanged = self._system.mesh.exchanged[self._points[own]]
        projected[exchanged] = projected[exchanged, ::-1]
        return world.sum(self._orbitals.sum_stars(projected, own))

    def _values(self, index: int) -> np.ndarray:
        """(k, c, point, N)."""
        if index in self._kept:
            return self._kept[index]
        values = self._atomic_values(self._chunks[index])
        values = values.reshape(len(values), -1, *values.shape[-2:])
        if index < self._most_kept:
            self._kept[index] = values
        return values
