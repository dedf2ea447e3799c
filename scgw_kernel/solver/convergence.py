"""When an iteration has converged, and when it never will."""

import numpy as np

from scgw_kernel.errors import DivergedError
from scgw_kernel.gw.functional import Evaluation, Functional
from scgw_kernel.problem import Green
from scgw_kernel.results import Iteration
from scgw_kernel.solver.dyson import Dyson

# The limit on the residuals of G, Σ and μ, in units of the energy tolerance.
RESIDUAL_FACTOR = 100
# However loose that is, the gap should be good to a few meV.
LOOSEST_RESIDUAL = 5e-4
# A residual this many times the first one will not come back. A first one below 0.1 Ha counts as that.
RUNAWAY_FACTOR = 100


def residual_limit(tolerance: float) -> float:
    """In Ha, for `solver.energy_tolerance`."""
    return min(RESIDUAL_FACTOR * tolerance, LOOSEST_RESIDUAL)


def evaluate(functional: Functional, green: Green, dyson: Dyson) -> Evaluation:
    """Σ[G], or the error that tells the user of a G which cannot be screened."""
    try:
        return functional(green, dyson.grid)
    except np.linalg.LinAlgError:
        reason = "G is no longer causal, so screening fails; restart with solver.damping = 0.5"
        if green.orbitals is not None and dyson.problem.summary.orbitals_dropped:
            # The G of a static potential is always causal.
            reason = (
                "the screening fails by rounding, as the basis is nearly linearly dependent; "
                "raise hamiltonian.overlap_threshold tenfold, or use hamiltonian.drop_diffuse"
            )
        raise DivergedError(reason) from None


def require_bounded(history: tuple[Iteration, ...], residual: float) -> None:
    if not residual < (RUNAWAY_FACTOR * max(history[0].sigma_residual, 0.1) if history else np.inf):
        raise DivergedError(f"the residual has grown to {residual:.1e} Ha; restart with solver.damping = 0.5")


def green_change(dyson: Dyson, old: Green, new: Green) -> float:
    """The largest change of an element of G(τ)."""
    download = dyson.backend.download
    return float(max(dyson.over_k(lambda k: download(abs(dyson.read(new.time, k) - dyson.read(old.time, k)).max()))))
