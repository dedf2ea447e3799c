"""H₀ + Hartree + LDA exchange-correlation of a given density, exactly, at any k.

Along a band path this leaves only the small difference Σ_xc − V_xc to interpolate.
"""

import numpy as np

from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import FittingValues, constant_channel
from scgw_kernel.integrals.one_body import LocalPotential, with_local_potential
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.mean_field.exchange_correlation import exchange_correlation, local_density
from scgw_kernel.problem import Problem
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.system import System


def band_model(
    system: System, problem: Problem, density: np.ndarray, fitted: np.ndarray, momenta: np.ndarray, backend: Backend
) -> np.ndarray:
    """(S, P, N, N) between atomic orbitals at fractional momenta, for γ (S, K, n, n) and its fit (A,) by the Hartree
    term.
    """
    mesh = system.mesh
    points, counts = mesh.half
    unfolded = np.stack([mesh.unfold(density, k) for k in points], axis=1)

    def make_potential(soft_limit: float) -> LocalPotential:
        hartree = FittingValues(system, [constant_channel(problem.symmetric_functions @ fitted[:, None])], soft_limit)
        atomic_values = BlochValues(system.cell, system.cartesian(mesh.points[points]), soft_limit)

        def potential(patch: Patch) -> np.ndarray:
            values = (atomic_values(patch) @ problem.coefficients[points])[:, None]
            rho = local_density(values, unfolded, counts * problem.degeneracy / len(mesh))
            return hartree(patch)[0][:, 0].real + exchange_correlation("lda", rho, patch.weights)[0][:, 0]

        return potential

    core, electronic = with_local_potential(system, momenta, make_potential, backend)
    return core + electronic
