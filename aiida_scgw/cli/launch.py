"""`aiida-scgw launch`."""

import sys
from typing import Any

import click
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.common import NO_DAEMON, WORK_CHAINS, input_errors_reported
from aiida_scgw.cli.dry_run import plan_here
from aiida_scgw.cli.recipe import Recipe, recipe_options
from aiida_scgw.cli.sources import structure_from
from scgw_kernel.errors import InputError


@click.command()
@recipe_options
@click.argument("source", metavar="STRUCTURE")
@click.option("--dry-run", is_flag=True, help="Print the runs and their cost here, and store nothing.")
@click.option("--label", default="", help="A label for the work chain. An earlier one gives it up.")
@click.option("-d", "--daemon", is_flag=True, help="Submit to the daemon, in place of running here.")
@decorators.with_dbenv()
def launch(source: str, dry_run: bool, label: str, daemon: bool, **options: Any) -> None:
    """Run a WORKFLOW on a STRUCTURE.

    WORKFLOW is bands, gap, compare, kmesh_convergence, tdl, basis_sweep, thermodynamics or eos. STRUCTURE is a
    structure file, the PK or UUID of a structure node, or an input file of the kernel, whose keys override the
    protocol.
    """
    with input_errors_reported():
        recipe = Recipe(**options)
        builder = recipe.builder(*structure_from(source, recipe.changes, recipe.spin_type, recipe.moments))
        builder.metadata.label = label
        if dry_run:
            echo.echo("\n".join(plan_here(builder)))
        else:
            _start(builder, daemon)


def _start(builder: Any, daemon: bool) -> None:
    from aiida import engine
    from aiida.cmdline.utils.ascii_vis import format_call_graph
    from aiida.common.exceptions import InvalidOperation

    from aiida_scgw.findings import Findings
    from aiida_scgw.job_status import Watcher
    from aiida_scgw.local_runs import POLL_SECONDS, LocalRuns

    if daemon:
        try:
            node = engine.submit(builder)
        except InvalidOperation:
            raise InputError(NO_DAEMON) from None
        _take_label(node)
        echo.echo_success(f"submitted process {node.pk}; follow it with `verdi data scgw show {node.pk}`")
        return
    with LocalRuns() as local:
        node = local.schedule(builder)
        _take_label(node)
        watcher = Watcher(node)
        while not node.is_terminated:
            local.sleep(POLL_SECONDS)
            for line in watcher.news():
                echo.echo(line)
    echo.echo(f"\n{format_call_graph(node)}\n")
    has_failed_checks = False
    if "output_parameters" in node.outputs or "study" in node.outputs:
        findings = Findings.of(node)
        echo.echo(findings.text())
        has_failed_checks = bool(findings.failed_checks)
        if findings.is_comparison:
            findings.figures()["study"].savefig(plot := f"scgw-{node.pk}-study.png", dpi=200)
            echo.echo(f"\nThe bands are in {plot}")
    if not node.is_finished_ok:
        echo.echo_error(f"process {node.pk}: {node.exit_message or node.exception or node.process_status}")
        sys.exit(1)
    stored = f"stored as process {node.pk}; `aiida-scgw report {node.pk}` writes a page about it"
    if has_failed_checks:
        echo.echo_warning(f"the result has a FAILED CHECK, which is named above. It is {stored}")
    else:
        echo.echo_success(stored)


def _take_label(node: Any) -> None:
    """Rename the earlier runs with this node's label, since AiiDA's commands refuse a label that names two nodes."""
    from aiida import orm

    from aiida_scgw.queries.batches import BATCH_KEY

    filters = {"label": node.label, "process_type": WORK_CHAINS, "id": {"<": node.pk}}
    for earlier in orm.QueryBuilder().append(orm.WorkChainNode, filters=filters).all(flat=True) if node.label else ():
        if BATCH_KEY not in earlier.base.extras.all:  # there the label is the name of a row
            earlier.label = f"{node.label} (run {earlier.pk})"
            echo.echo_report(f"Process {earlier.pk} had this label, and is called '{earlier.label}' from here on")
