"""What both contractions need for the vertices between bands at any point of the mesh.

They hold vertices for the irreducible points alone. Symmetry carries those to the others, where the orbitals that it
leads to differ from the problem's own by a unitary matrix.
"""

from collections.abc import Sequence

import numpy as np

from scgw_kernel.arrays import adjoint, conjugate_if
from scgw_kernel.problem import Problem
from scgw_kernel.system.bloch import Representation
from scgw_kernel.system.system import System

# Orbitals that were projected out are columns of zeros. Those that were kept are far above this share of the largest.
PADDING_CUT = 1e-10


class MovedOrbitals:
    def __init__(self, system: System, problem: Problem) -> None:
        self._problem = problem
        self._representation = Representation(system, system.cell)

    def express(self, bands: np.ndarray, point: int, operations: Sequence[int]) -> np.ndarray:
        """Bands in the orbitals that these operations, one after another, make of those at a mesh point.

        `bands` (c·n, a) are given in the problem's own orbitals, or spinors, where the operations lead. The result is
        (c, n, a), with the c components of spin along fixed axes.
        """
        problem, mesh = self._problem, self._problem.mesh
        moved = problem.coefficients[point]
        for operation in operations:
            conjugated = conjugate_if(mesh.group.antiunitary[operation], moved)
            moved = self._representation.matrix(operation, point) @ conjugated
            point = mesh.images[operation, point]
        unitary = np.linalg.pinv(problem.coefficients[point], PADDING_CUT) @ moved
        by_component = bands.reshape(len(unitary), problem.spin.components, -1)
        return adjoint(unitary) @ (problem.spin.turns[mesh.operation[point]] @ by_component).swapaxes(0, 1)
