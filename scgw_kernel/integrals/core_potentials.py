"""The projectors of GTH pseudopotentials and of effective core potentials (ECPs), as the channels of `Spin`.

An ECP is U_local(r) + Σ_l P_l [U_l(r) + U_l^SO(r) l·s] P_l around its atom. In a crystal it is integrated on spherical
shells, which serves any k. PySCF's own integrals need a supercell that fits all of them, and a band path has none.
"""

import functools
import threading
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc.gto.pseudo import pp_int
from scipy.integrate import lebedev_rule

from scgw_kernel.arrays import adjoint, batches
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings.geometry import nearest_atoms
from scgw_kernel.system.core_sets import radial_parts
from scgw_kernel.system.gaussians import radials, solid_harmonics
from scgw_kernel.system.species import Species
from scgw_kernel.system.system import System

NEGLIGIBLE_POTENTIAL = 1e-10  # Ha
RADIAL_STEP = 0.16
# The widest step between shells, over the shortest bond.
WIDEST_STEP = 0.04
LEBEDEV_ORDERS = np.array([*range(3, 32, 2), *range(35, 132, 6)])
POINTS_AT_ONCE = 224
# Around a molecule, so that no image is in reach of a projector.
VACUUM = 200.0  # bohr


def molecular_coupling(molecule: Any) -> np.ndarray:
    """(3, N, N)."""
    coupling = molecule.intor("ECPso") / 2 if molecule.has_ecp_soc() else np.zeros((3, molecule.nao, molecule.nao))
    if molecule._pseudo:
        box = periodic_gto.Cell(a=np.diag(np.ptp(molecule.atom_coords(), axis=0) + VACUUM), pseudo=molecule.pseudo)
        box.build(False, False, atom=molecule.atom, basis=molecule.basis, unit="bohr", verbose=0, spin=None)
        coupling -= pp_int.get_pp_soc(box)[0].real / 2
    return coupling


def periodic_channels(system: System, momenta: np.ndarray, backend: Backend) -> np.ndarray:
    """(c², K, N, N) in Ha, at fractional momenta."""
    cell, kpts = system.cell, system.cartesian(momenta)
    channels = np.zeros((system.components**2, len(kpts), cell.nao, cell.nao), complex)
    if cell._pseudo:
        channels[0] += pp_int.get_pp_nl(cell, kpts)
        if system.components > 1:
            channels[1:] -= pp_int.get_pp_soc(cell, kpts).swapaxes(0, 1) / 2
    for kind, centre in zip(system.species, cell.atom_coords(), strict=True):
        if kind.ecp:
            _add_ecp(channels, kind, centre, BlochValues(cell, kpts, np.inf), _shortest_bond(system), backend)
    return channels


def _shortest_bond(system: System) -> float:
    assert system.crystal is not None
    return nearest_atoms(system.crystal.lattice, system.cell.atom_coords())[0]


def _radii(kind: Species, bond: float) -> tuple[np.ndarray, np.ndarray]:
    """With their weights r² dr. They grow geometrically from the nucleus, and then in even steps."""
    steepest = 2 * max(shell.exponents.max() for shell in radials(kind.atom))
    steepest += max((term[0] for _, by_power in kind.ecp[1] for terms in by_power for term in terms), default=0.0)
    scale = WIDEST_STEP * bond / RADIAL_STEP
    # Terms in 1/r² have weight right up to the nucleus; exp(−e^−x) brings the radii there in few steps.
    x = RADIAL_STEP * np.arange(-20, 400)
    y = x - np.exp(-x) - np.log(10 * scale * np.sqrt(steepest))
    r, slopes = scale * np.logaddexp(0, y), scale * (1 + np.exp(-x)) / (1 + np.exp(-y))
    sizes = sum((np.abs(part).sum(axis=0) for part in radial_parts(kind.ecp, r).values()), np.zeros(len(r)))
    count = 1 + np.flatnonzero(sizes > NEGLIGIBLE_POTENTIAL).max(initial=-1)
    return r[:count], (RADIAL_STEP * slopes * r * r)[:count]


@functools.cache
def _rotation_generators(l: int) -> np.ndarray:
    """r × ∇ between real spherical harmonics: (3, 2l + 1, 2l + 1)."""
    shell = gto.Mole().build(False, False, atom="He 0 0 0", basis=[[l, [1.0, 1.0]]], verbose=0)
    return shell.intor("int1e_cg_irxp")


def _add_ecp(
    channels: np.ndarray, kind: Species, centre: np.ndarray, atomic_values: BlochValues, bond: float, backend: Backend
) -> None:
    (radii, weights), lock = _radii(kind, bond), threading.Lock()
    parts = {l: weights * part for l, part in radial_parts(kind.ecp, radii).items()}
    local, highest = parts.pop(-1, np.zeros((2, len(radii))))[0], max(shell.l for shell in radials(kind.atom))

    def add(shell: int) -> None:
        # The neighbours' functions bring in higher momenta, the closer they are.
        needed = (
            highest + max([highest, *parts]) + np.interp(radii[shell] / bond, [0.01, 0.1, 0.4, 0.8], [1, 7, 19, 60])
        )
        directions, shares = lebedev_rule(int(LEBEDEV_ORDERS[np.searchsorted(LEBEDEV_ORDERS, needed)]))
        terms, projections = np.zeros_like(channels), dict.fromkeys(parts, np.zeros(()))
        for part in batches(len(shares), POINTS_AT_ONCE):
            values = atomic_values(Patch.at(centre + radii[shell] * directions.T[part]))
            if abs(local[shell]) > NEGLIGIBLE_POTENTIAL * weights[shell]:
                terms[0] += adjoint(values) * (local[shell] * shares[part]) @ values
            for l in parts:
                projections[l] = projections[l] + solid_harmonics(l, directions.T[part]).T * shares[part] @ values
        for l, own in projections.items():
            terms[0] += parts[l][0, shell] * adjoint(own) @ own
            if len(terms) > 1:
                terms[1:] += parts[l][1, shell] / 2 * adjoint(own) @ _rotation_generators(l)[:, None] @ own
        with lock:
            channels[...] += terms

    backend.run(add, range(len(radii)), "core potentials")
