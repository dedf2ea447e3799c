"""H₀ + Hartree + LDA exchange-correlation of a given density, at any k.

Along a band path this leaves only the small difference Σ_xc − V_xc to interpolate, and the little by which the
crystal's X2C differs from that of its atoms.
"""

import functools

import numpy as np

from scgw_kernel.arrays import batches
from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Channel
from scgw_kernel.integrals.fitting_values import FittingValues
from scgw_kernel.integrals.local_matrices import LocalPotential, local_matrices, star_sizes
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.integrals.relativity import atomic_relativity
from scgw_kernel.mean_field.exchange_correlation import exchange_correlation, local_density
from scgw_kernel.mean_field.local_fields import weighted_density
from scgw_kernel.mean_field.skeleton_matrices import Electrostatic, lda_matrices
from scgw_kernel.problem import Problem
from scgw_kernel.runtime import schedule, spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.system import System


def electrostatic_potential(system: System, charge: np.ndarray, soft_limit: float) -> Electrostatic:
    """That of a crystal's nuclei, and of the electrons' `charge` (P,) in the auxiliary functions."""
    nuclei = one_body.NuclearPotential(system, soft_limit)
    hartree = FittingValues(system, [Channel(0, charge[:, None])], soft_limit)

    def potential(patch: Patch) -> np.ndarray:
        patch = patch._replace(weights=np.ones(len(patch.points)))
        return nuclei(patch)[0] + hartree(patch)[0][:, 0].real

    return potential


def band_model(
    system: System, problem: Problem, density: np.ndarray, fitted: np.ndarray, momenta: np.ndarray, backend: Backend
) -> np.ndarray:
    """(P, S, cN, cN) between atomic orbitals at fractional momenta, for γ (S, K, n, n) and its fit (A,) by the Hartree
    term.
    """
    return model_between(system, system, problem, density, fitted, momenta, backend)


def model_between(
    basis: System,
    system: System,
    problem: Problem,
    density: np.ndarray,
    fitted: np.ndarray,
    momenta: np.ndarray,
    backend: Backend,
) -> np.ndarray:
    """The `band_model` between the orbitals of `basis`, which is the same crystal, perhaps with other functions."""
    weighted = weighted_density(system, problem.coefficients, problem.spin.traced(density), backend.world)
    make_electrostatic = functools.partial(electrostatic_potential, system, problem.symmetric_functions @ fitted)

    def make_potential(soft_limit: float) -> LocalPotential:
        electrostatic = make_electrostatic(soft_limit)
        atomic_values = BlochValues(system.cell, system.cartesian(system.mesh.points[system.mesh.half[0]]), soft_limit)

        def potential(patch: Patch) -> np.ndarray:
            rho = local_density(atomic_values(patch)[:, None], weighted)
            return electrostatic(patch) + exchange_correlation("lda", rho, np.ones(len(patch.points)))[0][:, 0]

        return potential

    world, size = backend.world, system.components * basis.cell.nao
    share = np.sort(np.array(schedule.assign(star_sizes(system.mesh.group, momenta), world.size)[world.rank], int))
    if system.takes_short_cuts and basis is system:
        local = lda_matrices(system, momenta[share], make_electrostatic, weighted, backend)
    else:
        local = local_matrices(basis, basis.cell, momenta[share], make_potential, backend)
    shape = (len(momenta), system.spins, size, size)
    model = local if world.size == 1 and local.shape == shape else spill.zeros(shape, complex)
    for part in batches(len(share), int(backend.memory / (200 * size**2))):
        rest = one_body.nonlocal_part(basis, momenta[share[part]], backend)
        if system.settings.hamiltonian.relativistic != "none":
            rest += atomic_relativity(basis, momenta[share[part]])
        model[share[part]] = system.spin.spread(local[part]) + rest[:, None]
    return world.sum(model)
