"""The schemes side by side."""

from aiida import orm
from aiida.engine import calcfunction

from aiida_scgw.functions.convergence import failed_checks_of, point_of
from scgw_kernel.results import Result


@calcfunction
def compare_schemes(missing: orm.List, **results: orm.Dict) -> orm.Dict:
    """A row for the mean field and for each scheme, from the cheapest on. Gaps are in eV."""
    nodes = [results[scheme] for scheme in ("g0w0", "qsgw", "qsgw_ladder", "scgw") if scheme in results]
    found = [Result.model_validate(node.get_dict()) for node in nodes]
    start = found[0].start
    rows = [{"name": start.method.upper(), "gap": start.gap_ev, "error": None, "mesh_gap": start.mesh_gap_ev}]
    rows += [
        {"name": own.scheme_name, "gap": own.gap_ev, "error": own.gap_total_error_ev, "mesh_gap": own.mesh_gap_ev}
        for own in found
    ]
    points = [point_of(node.get_dict()) for node in nodes]
    for row, point in zip(rows[1:], points, strict=True):
        row["best_estimate"] = point["best_estimate"]
    checks = failed_checks_of(points)
    return orm.Dict({"schemes": rows, "points": points, "missing": missing.get_list(), "failed_checks": checks})
