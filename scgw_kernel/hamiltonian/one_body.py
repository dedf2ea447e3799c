"""S and H₀ in the atomic orbitals, at any k."""

import numpy as np
from pyscf import scf
from pyscf.pbc import df
from pyscf.pbc.x2c import sfx2c1e as periodic_x2c
from pyscf.x2c import sfx2c1e

from scgw_kernel.hamiltonian.system import System


def overlap(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, N, N) at fractional momenta (K, 3)."""
    if system.crystal is None:
        return system.cell.intor("int1e_ovlp")[None]
    return np.array(system.cell.pbc_intor("int1e_ovlp", hermi=1, kpts=system.cartesian(momenta)), complex)


def core_hamiltonian(system: System, momenta: np.ndarray) -> np.ndarray:
    """(K, N, N) in Ha: kinetic energy and nuclei or pseudopotentials, without the G = 0 term."""
    cell, relativistic = system.cell, system.settings.hamiltonian.relativistic == "sfx2c"
    if system.crystal is None:
        return (sfx2c1e.SpinFreeX2CHelper(cell).get_hcore() if relativistic else scf.hf.get_hcore(cell))[None]
    kpts = system.cartesian(momenta)
    if relativistic:
        return np.array(periodic_x2c.SpinFreeX2CHelper(cell).get_hcore(cell, kpts), complex)
    fitting = df.GDF(cell, kpts)
    nuclear = fitting.get_pp(kpts) if cell._pseudo else fitting.get_nuc(kpts)
    return np.array(cell.pbc_intor("int1e_kin", hermi=1, kpts=kpts), complex) + np.reshape(nuclear, (-1, cell.nao, cell.nao))
