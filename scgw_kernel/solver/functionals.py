"""Putting Σ[G] together from the integrals, their contraction and a finite-size correction."""

from scgw_kernel.contraction.exact.density_fitted import DensityFitted
from scgw_kernel.contraction.integrals import Integrals
from scgw_kernel.contraction.thc.hypercontracted import Hypercontracted
from scgw_kernel.finite_size.head import FittedHead
from scgw_kernel.finite_size.screened import Screened
from scgw_kernel.gw.contraction import Contraction
from scgw_kernel.gw.functional import Functional
from scgw_kernel.gw.interaction import Correction
from scgw_kernel.runtime.backend import Backend


def functional_of(
    integrals: Integrals, finite_size: str, backend: Backend, memory: float = 0.0, lower_rank: bool = False
) -> Functional:
    """All ranks call this together. `backend` is where the self-energy is computed.

    The exact path keeps up to `memory` bytes of its integrals. THC takes its `lower_rank` to measure its error.
    """
    problem, world = integrals.problem, backend.world
    contraction: Contraction
    if integrals.method == "df":
        contraction = DensityFitted(integrals, backend, memory)
    else:
        contraction = Hypercontracted.of(integrals, backend, lower_rank)
    correction: Correction
    # A single k-point has no q ≠ 0 to tell the screening by.
    if finite_size == "screened" and len(problem.mesh) > 1:
        correction = Screened(problem, integrals.transfers, world.gather)
    else:
        correction = FittedHead(problem, integrals.transfers, finite_size, world.gather)
    return Functional(problem, integrals.hartree(world, lower_rank), contraction, correction)
