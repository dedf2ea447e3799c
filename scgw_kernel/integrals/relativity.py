"""The X2C1e Hamiltonian, spin-free or in two components."""

import logging
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto, lib
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc.x2c import sfx2c1e as periodic_x2c
from pyscf.x2c import sfx2c1e, x2c

from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.spin import from_channels
from scgw_kernel.linear_algebra import orthonormal_combinations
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
# In Ha. The quadrature's error in σ·p V σ·p must stay below 4c² times this.
LEAST_KINETIC_ENERGY = 1e-5
# The scale, in Ha, and the limit of `disagreement`. `make benchmark PARTS=dense` shows what sound crystals reach.
SMALL_CHANGE = 0.1
LARGEST_DISAGREEMENT = 0.1

log = logging.getLogger(__name__)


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
    What X2C changes is checked against the free atoms' change, which takes its place at a k where the two disagree.
    """
    (cell, contraction), spread = uncontracted(system.cell), system.spin.spread
    kinetic, overlaps = (
        np.asarray(cell.pbc_intor(name, hermi=1, kpts=system.cartesian(momenta)), complex)
        for name in ("int1e_kin", "int1e_ovlp")
    )
    of_atoms = atomic_relativity(system, momenta)

    def decouple(k: int) -> np.ndarray:
        basis = orthonormal_combinations(overlaps[k], X2C_THRESHOLD)
        parts = (adjoint(basis) @ own @ basis for own in (kinetic[k], nuclear[k, 0], nuclear[k, 1:], overlaps[k]))
        duals = spread(contraction.T @ overlaps[k] @ basis)
        change = duals @ _change(system, *parts) @ adjoint(duals)
        orbitals = orthonormal_combinations(
            contraction.T @ overlaps[k] @ contraction, system.settings.hamiltonian.overlap_threshold
        )
        if (distance := disagreement(change, of_atoms[k], spread(orbitals))) > LARGEST_DISAGREEMENT:
            log.info("X2C at k = %s is %.2g off the free atoms'; theirs is taken", momenta[k].round(4), distance)
            change = of_atoms[k]
        return spread(contraction.T @ (kinetic[k] + nuclear[k, 0]) @ contraction) + change

    lanes = backend.within(X2C_ARRAYS * system.components**2 * kinetic[0].nbytes)
    return np.array(list(lanes.map(decouple, range(len(momenta)))))


def disagreement(change: np.ndarray, expected: np.ndarray, orbitals: np.ndarray) -> float:
    """How far two corrections (N, N) are apart, relative to their size, within orthonormal `orbitals` (N, n).

    This is the norm of M^−½ (change − expected) M^−½ with M = |expected| + `SMALL_CHANGE`. So a core is allowed a share
    of its large correction, and a valence level a share of `SMALL_CHANGE`.
    """
    sizes, states = np.linalg.eigh(adjoint(orbitals) @ expected @ orbitals)
    scaled = orbitals @ states / np.sqrt(np.abs(sizes) + SMALL_CHANGE)
    return float(np.abs(np.linalg.eigvalsh(adjoint(scaled) @ (change - expected) @ scaled)).max())


def _change(system: System, *parts: np.ndarray) -> np.ndarray:
    """X2C's Hamiltonian less T + V, from T, V, the channels of σ·p V σ·p, and S."""
    t, v, w, s = (hermitian_part(from_channels(own) if own.ndim == 3 else system.spin.spread(own)) for own in parts)
    return decoupled(t, v, w, s) - t - v


def decoupled(kinetic: np.ndarray, nuclear: np.ndarray, pvp: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The X2C1e Hamiltonian in Ha, from T, V, W = σ·p V σ·p and S, all (n, n).

    It has the electronic levels E of the modified Dirac equation, and their large components A, orthonormalised:

        | V   T         | |A|   | S   0     | |A|
        | T   W/4c² − T | |B| = | 0   T/2c² | |B| E,       H = R† E R,   R = (A† S A)^−½ A† S

    At Γ, diffuse primitives in a dense crystal add up to a constant. It has no small component σ·p φ, and rounding
    alone would decide the energy of one: if it came out high, it would be counted as an electron's in place of a 1s.
    So what has next to no kinetic energy gets no small component, and keeps its T.
    """
    size, c_squared = len(overlap), lib.param.LIGHT_SPEED**2
    energies, states = np.linalg.eigh(kinetic)
    is_flat = energies < LEAST_KINETIC_ENERGY
    flat, small = states[:, is_flat], states[:, ~is_flat] * np.sqrt(2 * c_squared / energies[~is_flat])
    dirac = np.block(
        [
            [nuclear + flat * energies[is_flat] @ adjoint(flat), kinetic @ small],
            [adjoint(small) @ kinetic, adjoint(small) @ (pvp / (4 * c_squared) - kinetic) @ small],
        ]
    )
    metric = scipy.linalg.block_diag(overlap, adjoint(small) @ kinetic @ small / (2 * c_squared))
    levels, solutions = scipy.linalg.eigh(dirac, metric)
    large = solutions[:size, -size:]
    norms, axes = np.linalg.eigh(adjoint(large) @ overlap @ large)
    rotation = axes / np.sqrt(norms.clip(np.finfo(float).eps)) @ adjoint(axes) @ adjoint(large) @ overlap
    return adjoint(rotation) * levels[-size:] @ rotation


def atomic_relativity(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, cN, cN): what X2C changes in each free atom, acting on the fit of an orbital by that atom's primitives.

    It is close to the crystal's own X2C, and needs overlaps alone. The fit is weighted by a Gaussian around the
    nucleus: one over all space would give a neighbour's smooth tail the wiggles of a core.
    """
    assert system.crystal is not None
    lattice, changes, metrics = system.crystal.lattice, {}, {}
    exponent = CORE_WEIGHT / nearest_atoms(lattice, system.crystal.sites @ lattice)[0] ** 2

    def weighted(functions: Any) -> Any:
        return with_primitives(functions, lambda _, exponents: (exponents + exponent, np.ones(len(exponents))))

    for kind in set(system.species):
        atom = sfx2c1e.SpinFreeX2CHelper(kind.atom).get_xmol()[0]
        kinetic, nuclear, metric, (*curl, square) = (
            atom.intor(f"int1e_{x}") for x in ("kin", "nuc", "ovlp", "spnucsp")
        )
        channels = np.array([square, *np.negative(curl)])[: system.components**2]
        changes[kind] = _change(system, kinetic, nuclear, channels, metric)
        metric = gto.intor_cross("int1e_ovlp", weighted(atom), atom)
        metrics[kind] = metric + CORE_RIDGE * np.diag(metric.diagonal())
    operator = scipy.linalg.block_diag(*(changes[kind] for kind in system.species))
    # The metric is nearly singular. With its inverse on both sides of the operator, rounding would reach 10 mHa.
    factors = scipy.linalg.lu_factor(scipy.linalg.block_diag(*(metrics[kind] for kind in system.species)))
    duals = weighted(uncontracted(system.cell)[0])
    overlaps = periodic_gto.intor_cross("int1e_ovlp", duals, system.cell, kpts=system.cartesian(momenta))
    fits = (system.spin.spread(scipy.linalg.lu_solve(factors, overlap)) for overlap in overlaps)
    return np.array([adjoint(fit) @ operator @ fit for fit in fits])
