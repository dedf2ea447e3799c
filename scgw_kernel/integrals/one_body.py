"""S and H₀ in the atomic orbitals, at any k.

In a crystal, the local potential of the nuclei is integrated on the quadrature. That agrees with PySCF's own nuclear
attraction, which takes minutes for k off a mesh.
"""

import functools
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto, lib, scf
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc.gto.pseudo import pp_int
from pyscf.pbc.x2c import sfx2c1e as periodic_x2c
from pyscf.x2c import sfx2c1e, x2c

from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.integrals.local_matrices import local_matrices
from scgw_kernel.integrals.potentials import Potentials
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings.geometry import nearest_atoms
from scgw_kernel.system.gaussians import with_primitives
from scgw_kernel.system.system import System

POINT_CHARGE = 1e24  # an exponent, in 1/bohr²
# The arrays of the size of the uncontracted H₀ that the decoupling has alive at one k.
X2C_ARRAYS = 40
# Of the overlap between primitives: a hundred times below the lowest `overlap_threshold`.
X2C_THRESHOLD = 1e-11
# The weight of the fit around a nucleus is exp(−this·r²/d²), for the shortest bond d.
CORE_WEIGHT = 50.0
CORE_RIDGE = 1e-9


def overlap(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, N, N) at fractional momenta (K, 3)."""
    if not len(momenta):
        return np.zeros((0, system.cell.nao, system.cell.nao), complex if system.crystal else float)
    if system.crystal is None:
        return system.cell.intor("int1e_ovlp")[None]
    return np.array(system.cell.pbc_intor("int1e_ovlp", hermi=1, kpts=system.cartesian(momenta)), complex)


def core_hamiltonian(system: System, momenta: np.ndarray, backend: Backend) -> np.ndarray:
    """(K, N, N) in Ha: kinetic energy and nuclei or pseudopotentials, without the G = 0 term.

    All ranks call this together, each with its own momenta, or with none.
    """
    if system.crystal is not None:
        return _periodic_hamiltonian(system, momenta, backend)
    if not len(momenta):
        return np.zeros((0, system.cell.nao, system.cell.nao))
    if system.settings.hamiltonian.relativistic == "sfx2c":
        return sfx2c1e.SpinFreeX2CHelper(system.cell).get_hcore()[None]
    with warnings.catch_warnings():
        # PySCF does not list the components of its own integrals for a pseudopotential, and rightly assumes one.
        warnings.filterwarnings("ignore", "Function int1e_r.*not found")
        return scf.hf.get_hcore(system.cell)[None]


def _periodic_hamiltonian(system: System, momenta: np.ndarray, backend: Backend) -> np.ndarray:
    is_relativistic, cell = system.settings.hamiltonian.relativistic == "sfx2c", system.cell
    if is_relativistic:
        cell, contraction = periodic_x2c.SpinFreeX2CHelper(system.cell).get_xmol(system.cell)
    nuclei = functools.partial(NuclearPotential, system)
    nuclear = local_matrices(system, cell, momenta, nuclei, backend, gradients=is_relativistic)
    if not len(momenta):
        return np.zeros((0, system.cell.nao, system.cell.nao), complex)
    if not is_relativistic:
        return nuclear[:, 0] + nonlocal_part(system, momenta)
    kinetic, overlaps = (
        np.asarray(cell.pbc_intor(name, hermi=1, kpts=system.cartesian(momenta)), complex)
        for name in ("int1e_kin", "int1e_ovlp")
    )

    def decouple(k: int) -> np.ndarray:
        return contraction.T @ _decoupled(kinetic[k], nuclear[k, 0], nuclear[k, 1], overlaps[k]) @ contraction

    return np.array(list(backend.within(X2C_ARRAYS * kinetic[0].nbytes).map(decouple, range(len(momenta)))))


def _decoupled(kinetic: np.ndarray, nuclear: np.ndarray, gradient: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The spin-free X2C Hamiltonian, from T, V, ⟨∇|V|∇⟩ and S between primitives.

    Nearly dependent combinations keep T + V. PySCF gives them no energy at all, and so false bands in the gap.
    """
    values, vectors = np.linalg.eigh(metric)
    basis = vectors[:, values > X2C_THRESHOLD] / np.sqrt(values[values > X2C_THRESHOLD])
    t, v, w, s = (hermitian_part(adjoint(basis) @ matrix @ basis) for matrix in (kinetic, nuclear, gradient, metric))
    duals = metric @ basis
    change = x2c._x2c1e_get_hcore(t, v, w, s, lib.param.LIGHT_SPEED) - t - v
    return kinetic + nuclear + duals @ change @ adjoint(duals)


def nonlocal_part(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, N, N) of a crystal: the kinetic energy, and the projectors of any pseudopotentials."""
    cell, kpts = system.cell, system.cartesian(momenta)
    kinetic = np.asarray(cell.pbc_intor("int1e_kin", hermi=1, kpts=kpts), complex)
    return kinetic + pp_int.get_pp_nl(cell, kpts) if cell._pseudo else kinetic


def atomic_relativity(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, N, N): what X2C changes in each free atom, acting on the fit of an orbital by that atom's primitives.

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
        kinetic, nuclear, gradient, metric = (atom.intor(f"int1e_{name}") for name in ("kin", "nuc", "pnucp", "ovlp"))
        change = x2c._x2c1e_get_hcore(kinetic, nuclear, gradient, metric, lib.param.LIGHT_SPEED) - kinetic - nuclear
        metric = gto.intor_cross("int1e_ovlp", weighted(atom), atom)
        metric += CORE_RIDGE * np.diag(metric.diagonal())
        changes[kind] = np.linalg.solve(metric, np.linalg.solve(metric, change).T)
    operator = scipy.linalg.block_diag(*(changes[kind] for kind in system.species))
    duals = weighted(periodic_x2c.SpinFreeX2CHelper(system.cell).get_xmol(system.cell)[0])
    overlaps = periodic_gto.intor_cross("int1e_ovlp", duals, system.cell, kpts=system.cartesian(momenta))
    return np.array([adjoint(own) @ operator @ own for own in overlaps])


class NuclearPotential:
    """Point nuclei, or the local part of GTH pseudopotentials: a Gaussian charge, plus exp(−x²/2) Σ C_i x^2i in x =
    r/r_loc.
    """

    def __init__(self, system: System, soft_limit: float) -> None:
        assert system.crystal is not None
        cell, self._crystal, self._soft_limit = system.cell, system.crystal, soft_limit
        self._pseudos = [cell._pseudo.get(cell.atom_symbol(atom)) for atom in range(cell.natm)]
        exponents = np.array([0.5 / pseudo[1] ** 2 if pseudo else POINT_CHARGE for pseudo in self._pseudos])
        basis = {cell.atom_symbol(atom): [[0, [exponent, 1.0]]] for atom, exponent in enumerate(exponents)}
        clouds = gto.Mole().build(False, False, atom=cell.atom, basis=basis, unit="bohr", spin=None, verbose=0)
        self._potentials = Potentials(system.crystal, clouds, np.zeros((1, 3)), soft_limit)
        self._charges = -cell.atom_charges() / (2 * np.pi / exponents) ** 0.75
        self._centres = cell.atom_coords()
        # PySCF leaves out the G = 0 term of point charges, not of the Gaussian ones.
        self._offset = np.pi / system.crystal.volume * (cell.atom_charges() / exponents).sum()

    def __call__(self, patch: Patch) -> np.ndarray:
        potential = self._potentials(patch)[0].real @ self._charges + self._offset
        lattice, middle = self._crystal.lattice, patch.points.mean(axis=0)
        spread = np.linalg.norm(patch.points - middle, axis=1).max()
        for centre, pseudo in zip(self._centres, self._pseudos, strict=True):
            if pseudo and pseudo[2] and not (patch.soft and 0.5 / pseudo[1] ** 2 > self._soft_limit):
                images = (
                    centre + lattice_points(lattice, 9 * pseudo[1] + np.linalg.norm(lattice, axis=1).sum()) @ lattice
                )
                images = images[np.linalg.norm(images - middle, axis=1) < 9 * pseudo[1] + spread]
                squared = ((patch.points[:, None] - images) ** 2).sum(axis=2) / pseudo[1] ** 2
                potential += (np.exp(-squared / 2) * np.polynomial.polynomial.polyval(squared, pseudo[3])).sum(axis=1)
        return potential[None]


def cost(s: Sizes) -> Cost:
    # X2C needs the uncontracted functions, with their gradients.
    functions, components = (s.relativistic_primitives, 4) if s.relativistic_primitives else (s.n, 1)
    flop = 1.3 * s.reduced_grid * components * functions * (3e4 + s.half * (500 + 9 * functions))
    flop += s.k * functions**2 * (4e5 + 100 * components * functions)
    temporaries = max(s.grid_bytes, 16 * X2C_ARRAYS * s.relativistic_primitives**2)
    return Cost(Stage(flop, temporaries=temporaries), resident=64 * s.nk * s.n**2, disk=64 * s.nk * s.n**2)
