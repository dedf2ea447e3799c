"""The X2C1e Hamiltonian, spin-free or in two components."""

from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto, lib
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc.x2c import sfx2c1e as periodic_x2c
from pyscf.x2c import sfx2c1e, x2c

from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.spin import from_channels
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings.geometry import nearest_atoms
from scgw_kernel.system.gaussians import with_primitives
from scgw_kernel.system.system import System

# The arrays of the size of the uncontracted H₀ that the decoupling has alive at one k.
X2C_ARRAYS = 40
# Of the overlap between primitives: a hundred times below the lowest `overlap_threshold`.
X2C_THRESHOLD = 1e-11
# The weight of the fit around a nucleus is exp(−this·r²/d²), for the shortest bond d.
CORE_WEIGHT = 50.0
CORE_RIDGE = 1e-9


def uncontracted(cell: Any) -> tuple[Any, np.ndarray]:
    """The cell of the primitives, and the orbitals in them."""
    return periodic_x2c.SpinFreeX2CHelper(cell).get_xmol(cell)


def molecular_hamiltonian(system: System) -> np.ndarray:
    """(cN, cN)."""
    if system.components == 1:
        return sfx2c1e.SpinFreeX2CHelper(system.cell).get_hcore()
    order = np.arange(2 * system.cell.nao).reshape(2, -1).T.ravel()
    return x2c.SpinOrbitalX2CHelper(system.cell).get_hcore()[np.ix_(order, order)]


def periodic_hamiltonian(system: System, momenta: np.ndarray, nuclear: np.ndarray, backend: Backend) -> np.ndarray:
    """(K, cN, cN), from V and the channels of σ·p V σ·p between the `uncontracted` functions, as (K, 1 + c², P, P).

    Nearly dependent combinations keep T + V. PySCF gives them no energy at all, and so false bands in the gap.
    """
    (cell, contraction), spread = uncontracted(system.cell), system.spin.spread
    kinetic, overlaps = (
        np.asarray(cell.pbc_intor(name, hermi=1, kpts=system.cartesian(momenta)), complex)
        for name in ("int1e_kin", "int1e_ovlp")
    )

    def decouple(k: int) -> np.ndarray:
        values, vectors = np.linalg.eigh(overlaps[k])
        basis = vectors[:, values > X2C_THRESHOLD] / np.sqrt(values[values > X2C_THRESHOLD])
        parts = (adjoint(basis) @ own @ basis for own in (kinetic[k], nuclear[k, 0], nuclear[k, 1:], overlaps[k]))
        duals, plain = spread(contraction.T @ overlaps[k] @ basis), kinetic[k] + nuclear[k, 0]
        return spread(contraction.T @ plain @ contraction) + duals @ _change(system, *parts) @ adjoint(duals)

    lanes = backend.within(X2C_ARRAYS * system.components**2 * kinetic[0].nbytes)
    return np.array(list(lanes.map(decouple, range(len(momenta)))))


def _change(system: System, *parts: np.ndarray) -> np.ndarray:
    """X2C's Hamiltonian less T + V, from T, V, the channels of σ·p V σ·p, and S."""
    t, v, w, s = (hermitian_part(from_channels(own) if own.ndim == 3 else system.spin.spread(own)) for own in parts)
    return x2c._x2c1e_get_hcore(t, v, w, s, lib.param.LIGHT_SPEED) - t - v


def atomic_relativity(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, cN, cN): what X2C changes in each free atom, acting on the fit of an orbital by that atom's primitives.

    It is close to the crystal's own X2C, and needs overlaps alone. The fit is weighted by a Gaussian around the
    nucleus: one over all space would give a neighbour's smooth tail the wiggles of a core.
    """
    assert system.crystal is not None
    lattice, changes = system.crystal.lattice, {}
    exponent = CORE_WEIGHT / nearest_atoms(lattice, system.crystal.sites @ lattice)[0] ** 2

    def weighted(functions: Any) -> Any:
        return with_primitives(functions, lambda _, exponents: (exponents + exponent, np.ones(len(exponents))))

    for kind in set(system.species):
        atom = sfx2c1e.SpinFreeX2CHelper(kind.atom).get_xmol()[0]
        kinetic, nuclear, metric, (*curl, square) = (
            atom.intor(f"int1e_{x}") for x in ("kin", "nuc", "ovlp", "spnucsp")
        )
        channels = np.array([square, *np.negative(curl)])[: system.components**2]
        change = _change(system, kinetic, nuclear, channels, metric)
        metric = gto.intor_cross("int1e_ovlp", weighted(atom), atom)
        metric = system.spin.spread(metric + CORE_RIDGE * np.diag(metric.diagonal()))
        changes[kind] = np.linalg.solve(metric, adjoint(np.linalg.solve(metric, change)))
    operator = scipy.linalg.block_diag(*(changes[kind] for kind in system.species))
    duals = weighted(uncontracted(system.cell)[0])
    overlaps = periodic_gto.intor_cross("int1e_ovlp", duals, system.cell, kpts=system.cartesian(momenta))
    return np.array([adjoint(own) @ operator @ own for own in map(system.spin.spread, overlaps)])
