"""The specific heat from a series of temperatures. The AiiDA plugin uses this too."""

import itertools
from collections.abc import Iterable

from scgw_kernel.errors import InputError
from scgw_kernel.results import Record, Result
from scgw_kernel.units import HARTREE_KELVIN


class SpecificHeat(Record):
    """Between two neighbouring temperatures, in k_B per cell. The two values agree if the results are consistent."""

    temperature_k: float
    from_energy: float  # (ΔE − μ ΔN)/ΔT
    from_entropy: float  # T ΔS/ΔT
    error: float  # what the convergence test leaves open in either


def specific_heat(results: Iterable[Result]) -> list[SpecificHeat]:
    """Central differences over converged results of one system."""
    series = sorted(results, key=lambda result: -result.beta)
    steps = []
    for cold, hot in itertools.pairwise(series):
        if not (cold.thermodynamics and hot.thermodynamics and cold.energy and hot.energy):
            raise InputError("only a converged scGW result has an entropy; converge it, or leave it out")
        if cold.beta == hot.beta or (cold.system, cold.finite_size) != (hot.system, hot.finite_size):
            raise InputError("the results must be of one system and finite_size, each at its own solver.beta")
        mean, step = (1 / cold.beta + 1 / hot.beta) / 2, 1 / hot.beta - 1 / cold.beta
        heat = hot.energy.total - cold.energy.total - (hot.mu + cold.mu) / 2 * (hot.electrons - cold.electrons)
        steps.append(
            SpecificHeat(
                temperature_k=HARTREE_KELVIN * mean,
                from_energy=heat / step,
                from_entropy=mean * (hot.thermodynamics.entropy - cold.thermodynamics.entropy) / step,
                error=mean * (hot.thermodynamics.entropy_error + cold.thermodynamics.entropy_error) / step,
            )
        )
    return steps
