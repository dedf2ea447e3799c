"""The table of all results."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from datetime import UTC
from typing import Any

import numpy as np
from aiida import orm
from ase.formula import Formula

from aiida_scgw.queries import wording
from aiida_scgw.queries.provenance import SOLVE, SPECTRA, conclusions_of
from scgw_kernel.analysis.names import conventional_formula
from scgw_kernel.results import Bands


@dataclasses.dataclass(frozen=True)
class Row:
    """One result. `pk` and `uuid` are those of its `output_parameters`; `label` is the structure's."""

    pk: int
    uuid: str
    label: str
    formula: str
    basis: str
    kmesh: tuple[int, int, int]
    beta: float
    finite_size: str
    method: str
    converged: bool
    energy: float | None  # scGW alone has one
    mesh_gap_ev: float | None
    gap_ev: float | None
    gap_error_ev: float | None  # of the continuation alone
    gap_total_error_ev: float | None = None  # all but that of the basis
    scheme: str = "scgw"
    start: str | None = None  # which matters in G₀W₀
    spin_orbit: bool = False
    magnetisation: float | None = None  # None if restricted
    charge: float = 0.0  # in e, for the cell of `formula`
    is_metal: bool = False
    failed_checks: tuple[str, ...] = ()  # where the result contradicts its input, or plain sense
    screening: str = "rpa"
    run_label: str = ""  # of the outermost work chain that made it, or else of its job
    date: str = ""  # when it was stored, as ISO 8601 in UTC
    volume: float | None = None  # in Å³, of the cell of `formula`; None for a molecule
    # Where the edges lie: the name of a point or a segment of the path, or None off it; and in reciprocal vectors.
    vbm_label: str | None = None
    cbm_label: str | None = None
    vbm_kpoint: tuple[float, float, float] | None = None
    cbm_kpoint: tuple[float, float, float] | None = None
    direct_gap_ev: float | None = None
    valence_width_ev: float | None = None
    valence_width_error_ev: float | None = None
    # The principal masses of the first band at each edge, in electron masses. A warped band has none.
    hole_masses: tuple[float | None, ...] = ()
    electron_masses: tuple[float | None, ...] = ()
    d_band_centres_ev: dict[str, float] = dataclasses.field(default_factory=dict, hash=False)  # by kind of atom
    # `best_estimate`: in the limit of mesh and basis. None without a gap, and before format 5.
    best_gap_ev: float | None = None
    best_error_ev: float | None = None
    best_vbm_ev: float | None = None
    best_cbm_ev: float | None = None


# β and the charge are printed to six digits.
PRINTED_PRECISION = 5e-6
_PLACE = ["dbcomputer_id", "attributes.remote_path"]
_PATHS = {
    "formula": "system.formula",
    "basis": "system.basis",
    "kmesh": "system.kmesh",
    "method": "system.method",
    "energy": "energy.total",
    "start": "start.method",
    "spin_orbit": "system.spin_orbit",
    "charge": "system.charge",
    "space_group": "system.space_group",
    **{f"{edge}_{key}": f"bands.{edge}.{key}" for edge in ("vbm", "cbm") for key in ("label", "kpoint")},
    **{key: f"bands.{key}" for key in ("direct_gap_ev", "valence_width_ev", "valence_width_error_ev")},
    **{f"best_{key}": f"best_estimate.{key}" for key in ("gap_ev", "error_ev", "vbm_ev", "cbm_ev")},
    "hole_masses": "bands.vbm.masses",
    "electron_masses": "bands.cbm.masses",
    "d_band_centres_ev": "bands.d_bands",
}
# The fields of a `Row` that are no part of the stored result.
_FROM_NODES = "pk", "uuid", "label", "run_label", "date", "volume"


def find_results(
    formula: str | None = None,
    basis: str | None = None,
    kmesh: int | Sequence[int] | None = None,
    beta: float | None = None,
    converged: bool | None = None,
    scheme: str | None = None,
    charge: float | None = None,
    screening: str | None = None,
) -> list[Row]:
    """Results that match all that is given, oldest first. A solve whose spectra exist is listed once, with them.

    `formula` matches any cell of that composition, with its elements in any order: "Si" finds Si2. `charge` is that of
    the computed cell, and 0 finds the neutral systems alone. A result and its copies from the cache are one.
    """
    composition = None if formula is None else _composition(formula)
    rows = _all_rows(basis)
    if composition is not None:
        formulas = {own for own in {row.formula for row in rows} if Formula(own).reduce()[0] == composition}
        rows = [row for row in rows if row.formula in formulas]
    mesh = (kmesh,) * 3 if isinstance(kmesh, int) else kmesh and tuple(kmesh)
    return [
        row
        for row in rows
        if mesh in (None, row.kmesh)
        and converged in (None, row.converged)
        and (scheme is None or row.scheme == scheme.lower())
        and (screening is None or row.screening == screening.lower())
        and (beta is None or math.isclose(row.beta, beta, rel_tol=PRINTED_PRECISION))
        and (charge is None or math.isclose(row.charge, charge, rel_tol=PRINTED_PRECISION))
    ]


def band_summary(node: orm.Node | Row | int) -> Bands:
    """All that is stored of the bands: levels at the named points, edges with their masses, valence width, d bands.

    It takes a row or its `pk`, a job of `scgw.spectra`, a work chain with `output_parameters`, or that output itself.
    """
    found = node if isinstance(node, orm.Node) else orm.load_node(node.pk if isinstance(node, Row) else node)
    result = conclusions_of(found).get("output_parameters") if isinstance(found, orm.ProcessNode) else found
    if not isinstance(result, orm.Dict) or not result.get("bands"):
        raise ValueError(f"node {found.pk} has no bands; give a finished scgw.bands, or a row that has a gap_ev")
    return Bands.model_validate(result["bands"])


def _composition(formula: str) -> Formula:
    # ASE tells a bad formula by errors of several kinds, most of them without a message.
    with contextlib.suppress(ValueError, IndexError, KeyError, ZeroDivisionError):
        if len(composition := Formula(formula.strip(), strict=True).reduce()[0]):
            return composition
    raise ValueError(
        f"'{formula}' is not a formula; write each element with its capital, as in H2 or ZnS, and no charge"
    )


def _all_rows(basis: str | None) -> list[Row]:
    fields = [*(field.name for field in dataclasses.fields(Row) if field.name not in _FROM_NODES), "space_group"]
    query = orm.QueryBuilder().append(
        orm.CalcJobNode,
        tag="job",
        filters={"process_type": {"in": [SOLVE, SPECTRA]}},
        project=["id", "process_type", "label"],
    )
    query.append(
        orm.StructureData,
        with_outgoing="job",
        edge_filters={"label": "structure"},
        project=["label", "attributes.cell"],
    )
    query.append(
        orm.Dict,
        with_incoming="job",
        edge_filters={"label": "output_parameters"},
        filters={"attributes.system.basis": basis.lower()} if basis else {},
        project=["id", "uuid", "ctime", *(f"attributes.{_PATHS.get(name, name)}" for name in fields)],
    )
    places, superseded, distinct = _places(), _places_with_spectra(), dict[Any, Row]()
    run_label = _run_labels()
    for job, kind, job_label, label, cell, pk, uuid, ctime, *values in sorted(query.all(), key=lambda found: found[5]):
        place = places.get(job, job)
        if kind == SPECTRA or place not in superseded:
            stored = dict(zip(fields, values, strict=True))
            volume = abs(float(np.linalg.det(cell))) if stored["space_group"] else None
            date, figures = ctime.astimezone(UTC).isoformat(timespec="seconds"), _figures(stored)
            row = Row(pk, uuid, label, run_label=run_label(job) or job_label, date=date, volume=volume, **figures)
            distinct.setdefault((kind, place, repr(figures)), row)
    return list(distinct.values())


def _run_labels() -> Callable[[int], str]:
    """The function from a job's PK to the outermost label among its callers. One query serves all jobs."""
    query = orm.QueryBuilder().append(orm.WorkflowNode, tag="caller", project=["id", "label"])
    query.append(
        orm.ProcessNode, with_incoming="caller", filters={"process_type": {"like": "aiida.%:scgw.%"}}, project="id"
    )
    callers = {called: (caller, label) for caller, label, called in query.all()}

    def outermost(pk: int) -> str:
        return (outermost(callers[pk][0]) or callers[pk][1]) if pk in callers else ""

    return outermost


def _figures(stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Row` from what the database gives, which is None for a key that an older result lacks."""
    result = stored | {"system": {"space_group": stored.pop("space_group")}}
    return stored | {
        "formula": conventional_formula(stored["formula"]),
        "kmesh": tuple(stored["kmesh"]),
        "converged": bool(stored["converged"]),
        "scheme": stored["scheme"] or "scgw",
        "screening": stored["screening"] or "rpa",
        "spin_orbit": bool(stored["spin_orbit"]),
        "charge": float(stored["charge"] or 0.0),
        "is_metal": wording.is_metal(result),
        "failed_checks": tuple(wording.failed_checks(result)),
        **{key: stored[key] and tuple(stored[key]) for key in ("vbm_kpoint", "cbm_kpoint")},
        **{key: tuple((stored[key] or [{}])[0].get("principal") or ()) for key in ("hole_masses", "electron_masses")},
        "d_band_centres_ev": {own["kind"]: own["centre_ev"] for own in stored["d_band_centres_ev"] or ()},
    }


def _places() -> dict[int, tuple[int, str]]:
    """Where each job's files are. A copy from the cache has the same place, even after export and import."""
    query = orm.QueryBuilder().append(
        orm.CalcJobNode, tag="job", filters={"process_type": {"in": [SOLVE, SPECTRA]}}, project="id"
    )
    query.append(orm.RemoteData, with_incoming="job", project=_PLACE)
    return {job: (computer, path) for job, computer, path in query.all()}


def _places_with_spectra() -> set[tuple[int, str]]:
    query = orm.QueryBuilder().append(
        orm.CalcJobNode, tag="spectra", filters={"process_type": SPECTRA, "attributes.exit_status": 0}
    )
    return {
        (computer, path)
        for computer, path in query.append(orm.RemoteData, with_outgoing="spectra", project=_PLACE).all()
    }
