"""What the model of the long range says of the crystal, and of the mesh."""

import numpy as np

from scgw_kernel.results import Dielectric
from scgw_kernel.selfenergy.finite_size.dispersion import Dispersion
from scgw_kernel.selfenergy.finite_size.long_range import LongRange


class DielectricReport:
    def __init__(self, problem, transfers) -> None:
        supercell = problem.lattice * np.array(problem.mesh.shape)[:, None]
        self.model = LongRange(supercell, len(problem.mesh), Dispersion.design(problem, transfers))

    def of_model(self, kappa_squared, head, grid):
        fit = self.model.dispersion
        responses = 1 / (1 + head[fit.transfers, 0]) - 1 - kappa_squared[0] / fit.squares
        e = np.trace(fit.tensor(responses)[0]) / 3
        return Dielectric(
            epsilon_infinity=e,
            epsilon_infinity_error=0,
            inverse_static=1 / e,
            inverse_static_error=kappa_squared[0],
            power=2,
            order=1,
            shells=len(fit.squares),
            anisotropic=False,
        )
