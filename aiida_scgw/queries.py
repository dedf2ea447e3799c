"""Finding results in the provenance graph, and what lies behind them."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

from aiida import orm
from aiida.common.links import LinkType
from ase.formula import Formula

__all__ = ["BatchRow", "Row", "chain_behind", "find_batch", "find_results", "structure_behind", "to_csv", "to_json"]

SOLVE, SPECTRA = "aiida.calculations:scgw.solve", "aiida.calculations:scgw.spectra"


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


@dataclasses.dataclass(frozen=True)
class BatchRow:
    """One source of a batch. `pk` is that of its work chain."""

    label: str
    state: str  # finished, failed, refused, killed, excepted or running
    pk: int | None = None
    formula: str | None = None
    is_metal: bool | None = None
    gap_ev: float | None = None
    gap_error_ev: float | None = None  # the work chain's whole error bar
    magnetisation: float | None = None
    scheme: str | None = None
    basis: str | None = None
    kmesh: tuple[int, int, int] | None = None
    message: str = ""


# In the extras of a batch's work chains, and of its group.
BATCH_KEY, BATCH_REFUSALS = "scgw_batch_key", "scgw_batch_refusals"
# β is printed to six digits.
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
}


def find_results(
    formula: str | None = None,
    basis: str | None = None,
    kmesh: int | Sequence[int] | None = None,
    beta: float | None = None,
    converged: bool | None = None,
    scheme: str | None = None,
) -> list[Row]:
    """Results that match all that is given, oldest first. A solve whose spectra exist is listed once, with them.

    `formula` matches any cell of that composition: "Si" finds Si2. A result and its copies from the cache are one.
    """
    fields = [field.name for field in dataclasses.fields(Row)][3:]
    query = orm.QueryBuilder().append(
        orm.CalcJobNode,
        tag="job",
        filters={"process_type": {"in": [SOLVE, SPECTRA]}},
        project=["id", "process_type"],
    )
    query.append(orm.StructureData, with_outgoing="job", edge_filters={"label": "structure"}, project="label")
    query.append(
        orm.Dict,
        with_incoming="job",
        edge_filters={"label": "output_parameters"},
        filters={"attributes.system.basis": basis.lower()} if basis else {},
        project=["id", "uuid", *(f"attributes.{_PATHS.get(name, name)}" for name in fields)],
    )
    places, superseded, distinct = _places(), _places_with_spectra(), dict[Any, Row]()
    for job, kind, label, pk, uuid, *values in sorted(query.all(), key=lambda found: found[3]):
        place = places.get(job, job)
        if kind == SPECTRA or place not in superseded:
            row = dict(zip(fields, values, strict=True))
            row.update(kmesh=tuple(row["kmesh"]), converged=bool(row["converged"]), scheme=row["scheme"] or "scgw")
            row["spin_orbit"] = bool(row["spin_orbit"])
            distinct.setdefault((kind, place, *row.values()), Row(pk, uuid, label, **row))
    rows = [row for row in distinct.values() if beta is None or math.isclose(row.beta, beta, rel_tol=PRINTED_PRECISION)]
    rows = [row for row in rows if scheme is None or row.scheme == scheme.lower()]
    mesh = (kmesh,) * 3 if isinstance(kmesh, int) else kmesh and tuple(kmesh)
    formulas = {row.formula for row in rows}
    if formula is not None:
        formulas = {own for own in formulas if Formula(own).reduce()[0] == Formula(formula).reduce()[0]}
    matching = (
        row
        for row in rows
        if row.formula in formulas and mesh in (None, row.kmesh) and converged in (None, row.converged)
    )
    return sorted(matching, key=lambda row: row.pk)


def find_batch(group: str) -> list[BatchRow]:
    """The table of a group that `aiida-scgw batch` filled, by source. Of several tries at one run, it has the last."""
    found = orm.QueryBuilder().append(orm.Group, filters={"label": group}).first(flat=True)
    if found is None:
        raise ValueError(f"there is no group '{group}'; see `verdi group list`")
    chains = sorted((node for node in found.nodes if isinstance(node, orm.WorkChainNode)), key=lambda node: node.pk)
    latest = {node.base.extras.get(BATCH_KEY, node.pk): node for node in chains}
    refused = (BatchRow(name, "refused", message=reason) for name, reason in found.base.extras.get(BATCH_REFUSALS, []))
    return sorted([*map(_batch_row, latest.values()), *refused], key=lambda row: row.label)


def _batch_row(chain: orm.WorkChainNode) -> BatchRow:
    state = "failed" if chain.is_failed else chain.process_state.value if chain.is_terminated else "running"
    row = BatchRow(chain.label, state, chain.pk, chain.inputs.structure.get_formula(), message=chain.exit_message or "")
    outputs = {name: chain.outputs[name].get_dict() for name in ("study", "estimate") if name in chain.outputs}
    if chain.is_finished_ok and "output_parameters" in chain.outputs:
        result = chain.outputs.output_parameters.get_dict()
        system = result["system"]
        row = dataclasses.replace(
            row,
            **{name: result[name] for name in ("is_metal", "gap_ev", "magnetisation")},
            **{name: system[name] for name in ("formula", "basis")},
            gap_error_ev=result.get("gap_total_error_ev"),
            scheme=result.get("scheme", "scgw"),
            kmesh=tuple(system["kmesh"]),
        )
    if gap := (study := outputs.get("estimate", outputs.get("study", {}))).get("gap"):
        is_metal = study.get("is_metal", row.is_metal)
        row = dataclasses.replace(row, gap_ev=gap["value"], gap_error_ev=gap["error"], is_metal=is_metal)
    return row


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


def chain_behind(node: orm.Node) -> list[orm.Node]:
    """The calculations and data that a node was made from, by stored links alone: oldest first, and itself last."""
    found, waiting = {node.pk: node}, [node]
    while waiting:
        for parent in (
            waiting.pop().base.links.get_incoming(link_type=(LinkType.CREATE, LinkType.INPUT_CALC)).all_nodes()
        ):
            if parent.pk not in found:
                found[parent.pk] = parent
                waiting.append(parent)
    return sorted(found.values(), key=lambda own: (own is node, own.ctime))


def structure_behind(node: orm.Node) -> orm.StructureData:
    """The structure that the scGW jobs behind a node were run on."""
    jobs = [own for own in chain_behind(node) if (own.process_type or "").startswith("aiida.calculations:scgw.")]
    if not jobs:
        raise ValueError(f"node {node.pk} does not come from an scGW calculation")
    return jobs[-1].inputs.structure


def to_json(rows: Iterable[Row | BatchRow]) -> str:
    return json.dumps([dataclasses.asdict(row) for row in rows], indent=1, ensure_ascii=False) + "\n"


def to_csv(rows: Iterable[Row | BatchRow]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, tuple):
            return "x".join(map(str, value))
        is_formula = isinstance(value, str) and (
            value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
        )
        return f"'{value}" if is_formula else value

    text, rows = io.StringIO(), list(rows)
    writer = csv.writer(text)
    writer.writerow(field.name for field in dataclasses.fields(rows[0] if rows else Row))
    writer.writerows(map(cell, vars(row).values()) for row in rows)
    return text.getvalue()
