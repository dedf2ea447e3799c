"""What the model of the long range says of the crystal, and of the error that the mesh leaves."""

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.finite_size.long_range import LongRange
from scgw_kernel.gw.interaction import Responses
from scgw_kernel.results import Dielectric, LongRangeSummary
from scgw_kernel.units import HARTREE_EV

# The factors in the estimated errors of ε and of the gap, calibrated by benchmarks/mesh_limit.py.
EPSILON_FACTOR = 1.5
GAP_FACTOR = 0.7


def describe(model: LongRange, kappa_squared: float, head: np.ndarray) -> Dielectric:
    """The dielectric constants and their errors, from the static κ² and from ε⁻¹₀₀ − 1 (K, B)."""
    fit = model.dispersion
    kappa_squared = max(0.0, kappa_squared)
    responses = model.epsilon(head)[:, 0] - 1 - kappa_squared / fit.squares
    tensor = fit.tensor(responses)[0]
    fall = fit.fall(responses)
    epsilon = float(np.trace(tensor)) / 3
    response = abs(epsilon - 1)
    error = EPSILON_FACTOR * response * fall**2
    if fit.shells < 3:
        error = response * fall / (1 - fall)
    # The fit's step from the nearest points to q = 0 is of first order in the fall, and what it leaves of second.
    limit = 1 + response + error * (fit.shells < 3)
    step = 1 / (1 + (limit - 1) * (1 - fall)) - 1 / limit
    return Dielectric(
        epsilon_infinity=epsilon,
        epsilon_infinity_error=error,
        inverse_static=1 / epsilon,
        inverse_static_error=error / epsilon**2,
        power=2,
        order=min(1, fit.shells - 1),
        shells=fit.shells,
        anisotropic=bool(np.ptp(np.linalg.eigvalsh(tensor)) > 1e-6),
        long_range=LongRangeSummary(
            tensor=tensor.tolist(),
            tensor_error=error,
            kappa_squared=kappa_squared,
            gap_error_ev=HARTREE_EV * GAP_FACTOR * model.coulomb.madelung_scale * step * fall,
        ),
    )


def describe_unapplied(
    model: LongRange, kappa_squared: np.ndarray, responses: Responses, grid: TimeGrid, madelung: float, phi: float
) -> LongRangeSummary:
    """How far this model is from another correction, which adds `madelung` to the static W₀₀, and `phi` to Φ̃."""
    terms = model.terms(grid.boson_frequencies, kappa_squared, model.epsilon(responses.head))
    summary = describe(model, kappa_squared[0], responses.head).long_range
    assert summary is not None
    missed = model.coulomb.madelung(summary.kappa_squared, np.array(summary.tensor))
    excess = {
        "gap_excess_ev": HARTREE_EV * (madelung - missed),
        "energy_excess": phi - model.missed_phi(terms, kappa_squared, responses.bare_head, grid),
    }
    return summary.model_copy(update=excess)
