"""Finding results in the provenance graph, and what lies behind them."""

from aiida_scgw.queries.batches import BatchRow, find_batch
from aiida_scgw.queries.export import to_csv, to_json
from aiida_scgw.queries.provenance import SOLVE as SOLVE
from aiida_scgw.queries.provenance import SPECTRA as SPECTRA
from aiida_scgw.queries.provenance import chain_behind, structure_behind
from aiida_scgw.queries.results import Row, band_summary, find_results

__all__ = [
    "BatchRow",
    "Row",
    "band_summary",
    "chain_behind",
    "find_batch",
    "find_results",
    "structure_behind",
    "to_csv",
    "to_json",
]
