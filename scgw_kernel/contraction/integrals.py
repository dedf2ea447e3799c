"""What the contractions need of a problem's two-body integrals."""

from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.contraction.hartree import Hartree
from scgw_kernel.problem import Hypercontraction, Problem, Transfer
from scgw_kernel.runtime.team import Team

if TYPE_CHECKING:
    from scgw_kernel.system.system import System


class Integrals(Protocol):
    """The large arrays are fetched when they are needed.

    THC's integrals also have a `lower_rank`, with fewer points and fewer functions to screen in. It measures the error.
    """

    problem: Problem
    symmetrisers: list[Symmetriser]  # for each irreducible k
    transfers: list[Transfer]  # for each irreducible q

    @property
    def method(self) -> Literal["df", "thc"]: ...

    def system(self) -> "System":
        """The atoms and their basis. This loads PySCF, which Σ[G] does not need."""

    def hartree(self, team: Team, lower_rank: bool = False) -> Hartree: ...

    def block(self, q: int, index: int) -> np.ndarray:
        """(n, n, Q + p): the exact V of one of the `pairs` of an irreducible q."""

    def hypercontraction(self, lower_rank: bool = False) -> Hypercontraction: ...
