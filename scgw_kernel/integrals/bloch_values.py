"""Values of Bloch sums on a quadrature."""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.pbc.gto import eval_gto

from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.system.gaussians import without_steep
from scgw_kernel.system.system import System

NEGLIGIBLE_VALUE = 1e-12
# Under THC's short cuts. A nearly dependent basis magnifies it to 1e-5 at the most.
QUICK_NEGLIGIBLE_VALUE = 3e-9


def _reach(cell: Any, shell: int, negligible: float) -> float:
    """The radius beyond which a shell is negligible. PySCF's own estimate has a margin that doubles the work."""
    exponents, amplitudes = cell.bas_exp(shell), np.abs(cell._libcint_ctr_coeff(shell)).max(axis=1)
    radii = np.sqrt(30 / exponents)
    for _ in range(2):
        radii = np.sqrt(np.log(1 + amplitudes * radii ** cell.bas_angular(shell) / negligible) / exponents)
    return float(radii.max())


class BlochValues:
    """Bloch sums of the functions of a cell at fixed momenta, whole or soft."""

    def __init__(
        self, cell: Any, momenta: np.ndarray, soft_limit: float, gradients: bool = False, is_quick: bool = False
    ) -> None:
        """`momenta` is (K, 3) in 1/bohr. For a molecule it holds one zero vector."""
        self._cells = {False: cell, True: without_steep(cell, soft_limit)}
        self._name = "GTOval_sph_deriv1" if gradients else "GTOval_sph"
        self._lattice_sum: dict[str, np.ndarray] = {}
        if hasattr(cell, "lattice_vectors"):
            negligible = QUICK_NEGLIGIBLE_VALUE if is_quick else NEGLIGIBLE_VALUE
            radii = np.array([_reach(cell, shell, negligible) for shell in range(cell.nbas)])
            cells = eval_gto.get_lattice_Ls(cell, rcut=radii.max())
            self._lattice_sum = {"kpts": momenta, "rcut": radii, "Ls": cells[np.argsort(np.linalg.norm(cells, axis=1))]}

    @classmethod
    def of(
        cls, system: System, momenta: np.ndarray, soft_limit: float = np.inf, gradients: bool = False
    ) -> "BlochValues":
        """Those of a system's orbitals, at fractional momenta (K, 3), as precise as its other integrals."""
        return cls(system.cell, system.cartesian(momenta), soft_limit, gradients, system.takes_short_cuts)

    def __call__(self, patch: Patch) -> np.ndarray:
        """(K, point, N), or (K, 4, point, N) with the gradient after the value."""
        cell = self._cells[patch.soft]
        with lib.with_omp_threads(1):  # the callers run one patch on each thread
            if not self._lattice_sum:
                return np.ascontiguousarray(cell.eval_gto(self._name, patch.points)[None])
            return np.array(eval_gto.eval_gto(cell, self._name, patch.points, **self._lattice_sum), complex, order="C")
