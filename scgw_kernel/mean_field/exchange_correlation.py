"""The exchange-correlation potential of LDA or PBE, on the quadrature."""

import numpy as np
from pyscf import dft

from scgw_kernel.arrays import adjoint
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.quadrature import Patch, Quadrature, crystal_quadrature
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.system import System

FUNCTIONALS = {"lda": "lda,vwn", "pbe": "pbe,pbe"}
MOLECULAR_GRID_LEVEL = 4
POINTS_PER_CHUNK = 256


def local_quadrature(system: System, reduced: bool) -> Quadrature:
    if system.crystal:
        return crystal_quadrature(system, reduced)
    grids = dft.gen_grid.Grids(system.cell)
    grids.level = MOLECULAR_GRID_LEVEL
    grids.build()
    return Quadrature([Patch(grids.coords, grids.weights, False)], np.inf)


def local_density(values: np.ndarray, density: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """ρ[spin, c, point] from orbital values (k, c, point, n) and γ (S, k, n, n); c is the value and any gradient."""
    contracted = (values[:, 0] @ (weights[:, None, None] * density)).conj()
    rho = np.einsum("skpi,kcpi->scp", contracted, values).real
    rho[:, 1:] *= 2
    return rho


def exchange_correlation(name: str, rho: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weighted derivatives of the energy by ρ and its gradient, shaped like `rho`, and the energy."""
    kind = "GGA" if rho.shape[1] > 1 else "LDA"
    argument = rho if kind == "GGA" else rho[:, 0]
    per_electron, derivatives = dft.numint.NumInt().eval_xc_eff(
        FUNCTIONALS[name], argument if len(rho) == 2 else argument[0], deriv=1, xctype=kind
    )[:2]
    return derivatives.reshape(rho.shape) * weights, float(per_electron @ (weights * rho[:, 0].sum(axis=0)))


def local_matrices(values: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    """(k, S, n, n): matrices whose Hermitian part is the potential with these weighted derivatives."""
    scaled = derivatives.copy()
    scaled[:, 1:] *= 2
    return adjoint(values[:, :1]) @ np.einsum("scp,kcpi->kspi", scaled, values)


class ExchangeCorrelation:
    """LDA or PBE on the reduced quadrature, at a cost linear in the number of k-points."""

    def __init__(self, name: str, system: System, orbitals: Orbitals, backend: Backend) -> None:
        self._name, self._orbitals, self._backend, self._mesh = name, orbitals, backend, system.mesh
        quadrature = local_quadrature(system, reduced=True)
        self._points, counts = system.mesh.half
        self._weights = counts * (2 // system.spins) / len(system.mesh)
        momenta = system.cartesian(system.mesh.points[self._points])
        self._atomic_values = BlochValues(system.cell, momenta, quadrature.soft_limit, gradients=name == "pbe")
        self._chunks = quadrature.chunks(POINTS_PER_CHUNK)
        self._kept: dict[int, np.ndarray] = {}

    def __call__(self, density: np.ndarray) -> tuple[np.ndarray, float]:
        """The potential (S, K, n, n) and the energy."""
        unfolded = np.stack([self._mesh.unfold(density, k) for k in self._points], axis=1)

        def integrate(index: int) -> list[np.ndarray]:
            values = self._values(index)
            rho = local_density(values, unfolded, self._weights)
            derivatives, energy = exchange_correlation(self._name, rho, self._chunks[index].weights)
            return [local_matrices(values, derivatives), np.array(energy)]

        matrices, energy = self._backend.add_up(integrate, range(len(self._chunks)), "exchange-correlation")
        return self._orbitals.average_stars(matrices).swapaxes(0, 1), float(energy)

    def _values(self, index: int) -> np.ndarray:
        if index in self._kept:
            return self._kept[index]
        atomic = self._atomic_values(self._chunks[index])
        values = atomic.reshape(len(atomic), -1, *atomic.shape[-2:]) @ self._orbitals.coefficients[self._points, None]
        if (index + 1) * values.nbytes < 2 * self._backend.memory:
            self._kept[index] = values
        return values
