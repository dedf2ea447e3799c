"""S and H₀ in the atomic orbitals, at any k.

In a crystal, the local potential of the nuclei is integrated on the quadrature. That agrees with PySCF's own nuclear
attraction, which takes minutes for k off a mesh.
"""

import warnings
from collections.abc import Callable

import numpy as np
from pyscf import gto, lib, scf
from pyscf.pbc.gto.pseudo import pp_int
from pyscf.pbc.x2c import sfx2c1e as periodic_x2c
from pyscf.x2c import sfx2c1e, x2c

from scgw_kernel.arrays import adjoint, batches
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.coulomb import Potentials
from scgw_kernel.integrals.quadrature import (
    BYTES_PER_POINT,
    Patch,
    Quadrature,
    crystal_quadrature,
    orbit_representatives,
)
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.system import System

POINT_CHARGE = 1e24  # an exponent, in 1/bohr²
POINTS_PER_CHUNK = 256
MOMENTA_PER_PASS = 128

# From a patch to values (S, point) of potentials that have the crystal's symmetry.
LocalPotential = Callable[[Patch], np.ndarray]


def overlap(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, N, N) at fractional momenta (K, 3)."""
    if system.crystal is None:
        return system.cell.intor("int1e_ovlp")[None]
    return np.array(system.cell.pbc_intor("int1e_ovlp", hermi=1, kpts=system.cartesian(momenta)), complex)


def core_hamiltonian(system: System, momenta: np.ndarray, backend: Backend) -> np.ndarray:
    """(K, N, N) in Ha: kinetic energy and nuclei or pseudopotentials, without the G = 0 term."""
    if system.crystal is not None:
        return with_local_potential(
            system, momenta, lambda _: lambda patch: np.zeros((0, len(patch.weights))), backend
        )[0]
    if system.settings.hamiltonian.relativistic == "sfx2c":
        return sfx2c1e.SpinFreeX2CHelper(system.cell).get_hcore()[None]
    with warnings.catch_warnings():
        # PySCF does not list the components of its own integrals for a pseudopotential, and rightly assumes one.
        warnings.filterwarnings("ignore", "Function int1e_r.*not found")
        return scf.hf.get_hcore(system.cell)[None]


def with_local_potential(
    system: System, momenta: np.ndarray, make_potential: Callable[[float], LocalPotential], backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """H₀ (K, N, N) of a crystal, and the matrices (S, K, N, N) of make_potential(soft limit) from the same orbital
    values.
    """
    quadrature = crystal_quadrature(system, reduced=False, with_nuclei=True)
    nuclei, extra = _NuclearPotential(system, quadrature.soft_limit), make_potential(quadrature.soft_limit)
    chunks = []
    for patch in quadrature.patches:
        first, orbit = orbit_representatives(patch.points @ np.linalg.inv(system.cell.a), system.mesh.group)
        order = np.argsort(first)  # keeps the points sorted by region
        distinct = Quadrature(
            [Patch(patch.points[first[order]], np.ones(len(first)), patch.soft)], quadrature.soft_limit
        )
        pieces = backend.map(lambda piece: np.vstack([nuclei(piece), extra(piece)]), distinct.chunks(POINTS_PER_CHUNK))
        weighted = np.hstack(list(pieces))[:, np.argsort(order)[orbit]] * patch.weights
        chunks += [
            Patch(patch.points[part], weighted[:, part], patch.soft) for part in batches(len(orbit), POINTS_PER_CHUNK)
        ]
    parts = [
        _matrices(system, system.cartesian(momenta[part]), chunks, quadrature.soft_limit, backend)
        for part in batches(len(momenta), MOMENTA_PER_PASS)
    ]
    return np.concatenate([core for core, _ in parts]), np.concatenate([potential for _, potential in parts], axis=1)


def _matrices(
    system: System, kpts: np.ndarray, chunks: list[Patch], soft_limit: float, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each chunk are (1 + S, point), and hold the potentials, the nuclear one first."""
    cell, contraction = system.cell, None
    if system.settings.hamiltonian.relativistic == "sfx2c":
        cell, contraction = periodic_x2c.SpinFreeX2CHelper(cell).get_xmol(cell)
    atomic_values = BlochValues(cell, kpts, soft_limit, gradients=contraction is not None)

    def integrate(patch: Patch) -> list[np.ndarray]:
        values = atomic_values(patch).reshape(len(kpts), -1, len(patch.points), cell.nao)
        contracted = values[:, 0] if contraction is None else values[:, 0] @ contraction
        gradients = values[:, 1:].reshape(len(kpts), -1, cell.nao)
        return [
            adjoint(values[:, 0]) * patch.weights[0] @ values[:, 0],
            adjoint(gradients) * np.tile(patch.weights[0], values.shape[1] - 1) @ gradients,
            adjoint(contracted) * patch.weights[1:, None, None] @ contracted,
        ]

    nuclear, gradient_nuclear, extra = backend.add_up(integrate, chunks, "one-body integrals")
    kinetic = np.array(cell.pbc_intor("int1e_kin", hermi=1, kpts=kpts), complex)
    if contraction is None:
        return kinetic + nuclear + (np.array(pp_int.get_pp_nl(cell, kpts)) if cell._pseudo else 0), extra
    overlaps = np.array(cell.pbc_intor("int1e_ovlp", hermi=1, kpts=kpts), complex)
    decoupled = backend.map(
        lambda k: x2c._x2c1e_get_hcore(kinetic[k], nuclear[k], gradient_nuclear[k], overlaps[k], lib.param.LIGHT_SPEED),
        range(len(kpts)),
    )
    return contraction.T @ np.array(list(decoupled)) @ contraction, extra


class _NuclearPotential:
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
        lattice = self._crystal.lattice
        for centre, pseudo in zip(self._centres, self._pseudos, strict=True):
            if pseudo and pseudo[2] and not (patch.soft and 0.5 / pseudo[1] ** 2 > self._soft_limit):
                images = (
                    centre + lattice_points(lattice, 9 * pseudo[1] + np.linalg.norm(lattice, axis=1).sum()) @ lattice
                )
                squared = ((patch.points[:, None] - images) ** 2).sum(axis=2) / pseudo[1] ** 2
                potential += (np.exp(-squared / 2) * np.polynomial.polynomial.polyval(squared, pseudo[3])).sum(axis=1)
        return potential


def cost(s: Sizes) -> Cost:
    # X2C needs the uncontracted functions, with their gradients.
    functions, components = (s.relativistic_primitives, 4) if s.relativistic_primitives else (1.5 * s.n, 1)
    flop = s.grid * components * functions * (1e5 + 24 * s.k * functions)
    return Cost(integrals_flop=flop, least_memory=s.grid * BYTES_PER_POINT, disk=64 * s.nk * s.n**2)
