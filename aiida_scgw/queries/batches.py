"""The table of a batch."""

import dataclasses

from aiida import orm

from aiida_scgw.queries import wording
from aiida_scgw.queries.provenance import conclusion_of, runs_behind
from scgw_kernel.analysis.names import conventional_formula
from scgw_kernel.settings.overrides import merged

# In the extras of a batch's work chains, and of its group.
BATCH_KEY, BATCH_REFUSALS = "scgw_batch_key", "scgw_batch_refusals"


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
    charge: float | None = None  # in e, for the cell of `formula`
    failed_checks: tuple[str, ...] = ()  # of every run that the figures rest on
    screening: str | None = None
    best_gap_ev: float | None = None  # in the limit of mesh and basis
    best_error_ev: float | None = None


def find_batch(group: str) -> list[BatchRow]:
    """The table of a group that `aiida-scgw batch` filled, by source. Of several tries at one run, it has the last."""
    found = orm.QueryBuilder().append(orm.Group, filters={"label": group}).first(flat=True)
    if found is None:
        raise ValueError(f"there is no group '{group}'; see `verdi group list`")
    chains = sorted((node for node in found.nodes if isinstance(node, orm.WorkChainNode)), key=lambda node: node.pk)
    latest = {node.base.extras.get(BATCH_KEY, node.pk): node for node in chains}
    refusals = found.base.extras.get(BATCH_REFUSALS, [])
    refused = (BatchRow(name, "refused", message=reason) for name, reason, *_ in refusals)
    return sorted([*map(_batch_row, latest.values()), *refused], key=lambda row: row.label)


def _batch_row(chain: orm.WorkChainNode) -> BatchRow:
    state = "failed" if chain.is_failed else chain.process_state.value if chain.is_terminated else "running"
    row = BatchRow(
        chain.label,
        state,
        chain.pk,
        wording.formula_of_structure(chain.inputs.structure),
        message=chain.exit_message or "",
        charge=_given_charge(chain),
        failed_checks=tuple(wording.checks_behind(chain)),
    )
    if chain.is_finished_ok and "output_parameters" in chain.outputs:
        result = chain.outputs.output_parameters.get_dict()
        system = result["system"]
        row = dataclasses.replace(
            row,
            formula=conventional_formula(system["formula"]),
            charge=system.get("charge", 0.0),
            is_metal=wording.is_metal(result),
            gap_ev=result["gap_ev"],
            gap_error_ev=result.get("gap_total_error_ev"),
            magnetisation=result["magnetisation"],
            scheme=result.get("scheme", "scgw"),
            screening=result.get("screening", "rpa"),
            basis=system["basis"],
            kmesh=tuple(system["kmesh"]),
        )
    conclusion = conclusion_of(chain)
    if conclusion is not None and (gap := conclusion.get("gap")):
        runs = (job.outputs.output_parameters.get_dict() for job in runs_behind(conclusion))
        is_metal = conclusion.get("is_metal", row.is_metal or all(map(wording.is_metal, runs)))
        row = dataclasses.replace(row, gap_ev=gap["value"], gap_error_ev=gap["error"], is_metal=is_metal)
    if conclusion is not None and (best := conclusion.get("best_estimate")):
        row = dataclasses.replace(row, best_gap_ev=best["gap_ev"], best_error_ev=best["error_ev"])
    return row


def _given_charge(chain: orm.WorkChainNode) -> float:
    parameters = chain.inputs.parameters.get_dict() if "parameters" in chain.inputs else {}
    return float(merged({}, parameters).get("structure", {}).get("charge", 0.0))
