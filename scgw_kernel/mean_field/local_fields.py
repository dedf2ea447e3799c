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
from scgw_kernel.integrals.quadrature import Patch, Quadrature, crystal_quadrature
from scgw_kernel.mean_field.exchange_correlation import exchange_correlation, local_density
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


def _quadrature(system: System) -> Quadrature:
    if system.crystal:
        return crystal_quadrature(system, reduced=True)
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
    def __init__(self, system: System, orbitals: Orbitals, gradients: bool, backend: Backend) -> None:
        self._system, self._orbitals = system, orbitals
        quadrature, self._points = _quadrature(system), system.mesh.half[0]
        momenta, self._soft_limit = system.cartesian(system.mesh.points[self._points]), quadrature.soft_limit
        self._atomic_values = BlochValues(system.cell, momenta, quadrature.soft_limit, gradients)
        point_bytes = 16 * len(momenta) * system.cell.nao * (4 if gradients else 1)
        length = int(np.clip(backend.memory / backend.lanes / (3 * point_bytes), FEWEST_POINTS, MOST_POINTS))
        self._backend = backend.within(3 * length * point_bytes)
        self._chunks, self._kept = quadrature.share(backend.world).chunks(length), dict[int, np.ndarray]()
        self._most_kept = min(KEPT_SHARE * spill.room(), KEPT_BYTES / backend.world.size) / (length * point_bytes)

    def exchange_correlation(self, name: str, density: np.ndarray) -> tuple[np.ndarray, float]:
        """The potential (S, K, n, n) and the energy of γ (S, K, n, n)."""
        spin, energies = self._system.spin, {}
        weighted = weighted_density(
            self._system, self._orbitals.coefficients, spin.traced(density), self._backend.world
        )

        def potential(index: int, values: np.ndarray) -> np.ndarray:
            rho = local_density(values[:, :1] if name == "lda" else values, weighted)
            derivatives, energies[index] = exchange_correlation(name, rho, self._chunks[index].weights)
            return derivatives

        matrices = self._matrices(potential, len(density), "exchange-correlation").swapaxes(0, 1)
        matrices = self._orbitals.symmetrise(spin.spread(matrices))
        return matrices, sum(self._backend.world.collect(lambda: sum(energies[index] for index in sorted(energies))))

    def anchor(self, symmetric: Channel, density: np.ndarray) -> Anchor:
        """The Hartree term of γ (S, K, n, n), fitted by the `symmetric` functions."""
        total = self._system.spin.summed(density)
        fitting_values = FittingValues(self._system, [symmetric], self._soft_limit)
        weighted = weighted_density(self._system, self._orbitals.coefficients, total[None], self._backend.world)

        def on_chunk(index: int) -> tuple[np.ndarray, np.ndarray]:
            functions = fitting_values(self._chunks[index])[0].real.copy()
            return functions, local_density(self._values(index)[:, :1], weighted)[0, 0] @ functions

        chunks = list(self._backend.map(on_chunk, range(len(self._chunks))))
        fit = self._backend.world.sum(sum((own for _, own in chunks), np.zeros(symmetric.size)))
        potential = self._matrices(lambda index, _: (chunks[index][0] @ fit)[None, None], 1, "Hartree")[:, 0]
        return Anchor(total, fit, self._orbitals.symmetrise_spin_free(potential))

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
