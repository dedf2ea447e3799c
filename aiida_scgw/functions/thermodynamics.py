"""A series of temperatures."""

from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.queries.wording import checks_of_runs
from scgw_kernel.analysis.specific_heat import specific_heat
from scgw_kernel.results import Result


@calcfunction
def collect_thermodynamics(missing: orm.List, **results: orm.Dict) -> orm.Dict:
    """E, F and S at each temperature, C_V between them, and how far its two routes disagree at worst."""
    series = sorted(
        (Result.model_validate(node.get_dict()) for node in results.values()), key=lambda result: -result.beta
    )
    steps = specific_heat(series)
    points = [
        {"beta": r.beta, "energy": r.energy.total, "mu": r.mu, "electrons": r.electrons} | r.thermodynamics.model_dump()
        for r in series
        if r.thermodynamics and r.energy
    ]
    # Below its own error, a specific heat says nothing about consistency.
    mismatches = [abs(s.from_entropy / s.from_energy - 1) for s in steps if abs(s.from_energy) > 100 * s.error]
    return orm.Dict(
        {
            "points": points,
            "specific_heat": [step.model_dump() for step in steps],
            "largest_mismatch": max(mismatches, default=None),
            "missing": missing.get_list(),
            "failed_checks": checks_of_runs(result.model_dump() for result in series),
        }
    )
