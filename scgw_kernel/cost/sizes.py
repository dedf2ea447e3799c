"""The sizes of a job, from formulas alone: nothing here grows with the cell's volume or with pairs of k-points."""

import numpy as np
import scipy.linalg

from scgw_kernel.axes.imaginary import product_for
from scgw_kernel.axes.ir_tables import estimated_size
from scgw_kernel.cost.model import Sizes
from scgw_kernel.integrals.one_body import takes_x2c_of_atoms
from scgw_kernel.integrals.quadrature import count_points
from scgw_kernel.system.species import Species
from scgw_kernel.system.system import System


def sizes_of(system: System, least_cutoff: float) -> Sizes:
    settings, mesh, kinds = system.settings, system.point_group_mesh, set(system.species)
    levels = np.ravel([_extreme_levels(kind) for kind in kinds])
    product = product_for(settings.solver.beta, levels, settings.solver.cutoff_scale, least_cutoff)
    pairs, ways = mesh.count_pairs()
    grid, grid_bytes = count_points(system) if system.symmetry else (0, 0)
    is_relativistic = settings.hamiltonian.relativistic != "none" and not takes_x2c_of_atoms(system)
    translations = (
        int(system.symmetry.pure_translations.sum()) if system.symmetry and settings.structure.symmetry else 1
    )
    return Sizes(
        n=system.orbital_count,
        q=system.auxiliary_count,
        nk=len(mesh),
        k=len(mesh.irreducible),
        times=estimated_size(product),
        spins=system.spins,
        components=system.components,
        operations=len(mesh.group.spatial) * translations,
        pairs=pairs,
        ways=ways,
        grid=grid,
        grid_bytes=grid_bytes,
        is_real=mesh.is_real,
        atoms=len(system.species),
        thc_points=-np.log10(settings.thc_accuracy) * sum(14 * int(kind.atom.nao) ** 0.69 for kind in system.species),
        has_drafts=system.takes_short_cuts,
        relativistic_primitives=sum(int(kind.atom.npgto_nr()) for kind in system.species) if is_relativistic else 0,
    )


def _extreme_levels(kind: Species) -> tuple[float, float]:
    """Roughly the lowest and the highest level that an atom's basis has, in Ha."""
    kinetic = kind.atom.intor("int1e_kin")
    if kind.pseudo or kind.ecp:
        return -1.0, float(kinetic.diagonal().max()) + 1
    bare = scipy.linalg.eigvalsh(kinetic + kind.atom.intor("int1e_nuc"), kind.atom.intor("int1e_ovlp"))
    return -0.4 * kind.charge**2, float(bare[-1]) + kind.charge
