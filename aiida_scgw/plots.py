"""Figures of stored results, to shape as you like. The options are those of `scgw_kernel.plots`."""

from typing import Any

from aiida import orm
from matplotlib.figure import Figure

from aiida_scgw.findings import Findings
from scgw_kernel import plots
from scgw_kernel.plots import Run, save

__all__ = ["plot_bands", "plot_dos", "run_of", "save"]


def run_of(node: orm.Node, scheme: str | None = None) -> Run:
    """The spectra of a work chain, a job or one of their outputs. `scheme` chooses among the runs of a comparison."""
    return Findings.of(node, scheme).run


def plot_bands(*nodes: orm.Node | Run, **options: Any) -> Figure:
    """The bands of one node or several."""
    return plots.plot_bands(*map(_as_run, nodes), **options)


def plot_dos(*nodes: orm.Node | Run, **options: Any) -> Figure:
    """The density of states of one node or several."""
    return plots.plot_dos(*map(_as_run, nodes), **options)


def _as_run(node: orm.Node | Run) -> Run:
    return run_of(node) if isinstance(node, orm.Node) else node
