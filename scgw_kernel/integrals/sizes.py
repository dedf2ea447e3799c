"""The sizes of a job, from formulas alone: nothing here grows with the cell's volume or with pairs of k-points."""

import numpy as np

from scgw_kernel.axes.imaginary import product_for
from scgw_kernel.axes.ir_tables import estimated_size
from scgw_kernel.cost import Sizes
from scgw_kernel.integrals.quadrature import count_points
from scgw_kernel.system.system import System


def sizes_of(system: System, least_cutoff: float) -> Sizes:
    settings, mesh, kinds = system.settings, system.rough_mesh, set(system.species)
    # The highest level is about twice the kinetic energy of the steepest function, and the lowest about −Z²/2.
    highest = 2 * max(float(kind.atom.intor("int1e_kin").diagonal().max()) for kind in kinds)
    lowest = min(-1.0 if kind.pseudo else -(kind.charge**2) / 2 for kind in kinds)
    product = product_for(settings.solver.beta, np.array([lowest, highest]), settings.solver.cutoff_scale, least_cutoff)
    pairs, ways = mesh.count_pairs()
    grid, grid_bytes = count_points(system) if system.symmetry else (0, 0)
    is_relativistic = settings.hamiltonian.relativistic == "sfx2c"
    return Sizes(
        n=system.orbital_count,
        q=system.auxiliary_count,
        nk=len(mesh),
        k=len(mesh.irreducible),
        times=estimated_size(product),
        spins=system.spins,
        operations=len(mesh.group.spatial) * (system.primitive_cells if settings.structure.symmetry else 1),
        pairs=pairs,
        ways=ways,
        grid=grid,
        grid_bytes=grid_bytes,
        is_real=mesh.is_real,
        atoms=len(system.species),
        thc_points=-np.log10(settings.thc_accuracy) * sum(14 * int(kind.atom.nao) ** 0.69 for kind in system.species),
        is_rough=system.is_rough,
        relativistic_primitives=sum(int(kind.atom.npgto_nr()) for kind in system.species) if is_relativistic else 0,
    )
