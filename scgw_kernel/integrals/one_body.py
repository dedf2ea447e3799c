"""S and H₀ in the atomic orbitals, at any k.

In a crystal, the local potential of the nuclei is integrated on the quadrature. That agrees with PySCF's own nuclear
attraction, which takes minutes for k off a mesh.
"""

import functools
import warnings

import numpy as np
from pyscf import gto, scf

from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.spin import from_channels
from scgw_kernel.integrals import core_potentials, relativity
from scgw_kernel.integrals.local_matrices import local_matrices
from scgw_kernel.integrals.potentials import Potentials
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.system import System

POINT_CHARGE = 1e24  # an exponent, in 1/bohr²


def overlap(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, N, N) at fractional momenta (K, 3)."""
    if not len(momenta):
        return np.zeros((0, system.cell.nao, system.cell.nao), complex if system.crystal else float)
    if system.crystal is None:
        return system.cell.intor("int1e_ovlp")[None]
    return np.array(system.cell.pbc_intor("int1e_ovlp", hermi=1, kpts=system.cartesian(momenta)), complex)


def core_hamiltonian(system: System, momenta: np.ndarray, backend: Backend) -> np.ndarray:
    """(K, cN, cN) in Ha: kinetic energy and nuclei or core potentials, without the G = 0 term.

    All ranks call this together, each with its own momenta, or with none.
    """
    size = system.components * system.cell.nao
    if system.crystal is None:
        return _molecular_hamiltonian(system)[None] if len(momenta) else np.zeros((0, size, size))
    is_relativistic = system.settings.hamiltonian.relativistic != "none"
    is_decoupled_whole = is_relativistic and not takes_x2c_of_atoms(system)
    cell = relativity.uncontracted(system.cell)[0] if is_decoupled_whole else system.cell
    nuclei = functools.partial(NuclearPotential, system)
    nuclear = local_matrices(system, cell, momenta, nuclei, backend, gradients=is_decoupled_whole)
    if not len(momenta):
        return np.zeros((0, size, size), complex)
    if is_decoupled_whole:
        return relativity.periodic_hamiltonian(system, momenta, nuclear, backend)
    hamiltonian = system.spin.spread(nuclear[:, 0]) + nonlocal_part(system, momenta, backend)
    return hamiltonian + relativity.atomic_relativity(system, momenta) if is_relativistic else hamiltonian


def takes_x2c_of_atoms(system: System) -> bool:
    """The free atoms' X2C is within about 0.01 mHa of the crystal's own in each level, and much cheaper."""
    return system.takes_short_cuts


def _molecular_hamiltonian(system: System) -> np.ndarray:
    if system.settings.hamiltonian.relativistic != "none":
        return relativity.molecular_hamiltonian(system)
    with warnings.catch_warnings():
        # PySCF does not list the components of its own integrals for a pseudopotential, and rightly assumes one.
        warnings.filterwarnings("ignore", "Function int1e_r.*not found")
        channels = scf.hf.get_hcore(system.cell)[None]
    if system.components > 1:
        channels = np.concatenate([channels, core_potentials.molecular_coupling(system.cell)])
    return from_channels(channels)


def nonlocal_part(system: System, momenta: np.ndarray, backend: Backend) -> np.ndarray:
    """(K, cN, cN) of a crystal: the kinetic energy, and what any core potentials add to `NuclearPotential`."""
    channels = core_potentials.periodic_channels(system, momenta, backend)
    channels[0] += system.cell.pbc_intor("int1e_kin", hermi=1, kpts=system.cartesian(momenta))
    return from_channels(channels)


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
        charges = gto.Mole().build(False, False, atom=cell.atom, basis=basis, unit="bohr", spin=None, verbose=0)
        self._potentials = Potentials(system.crystal, system.coulomb, charges, np.zeros((1, 3)), soft_limit)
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
