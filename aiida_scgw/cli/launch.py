"""`aiida-scgw launch`."""

import sys
from typing import Any

import click
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.common import NO_DAEMON, input_errors_reported
from aiida_scgw.cli.dry_run import plan_here
from aiida_scgw.cli.recipe import Recipe, recipe_options
from aiida_scgw.cli.sources import structure_from
from scgw_kernel.errors import InputError


@click.command()
@recipe_options
@click.argument("source", metavar="STRUCTURE")
@click.option("--dry-run", is_flag=True, help="For gap: print the plan and its cost here, and store nothing.")
@click.option("--label", default="", help="A label for the work chain.")
@click.option("-d", "--daemon", is_flag=True, help="Submit to the daemon, in place of running here.")
@decorators.with_dbenv()
def launch(source: str, dry_run: bool, label: str, daemon: bool, **options: Any) -> None:
    """Run a WORKFLOW on a STRUCTURE.

    WORKFLOW is bands, gap, compare, kmesh_convergence, tdl, basis_sweep or thermodynamics. STRUCTURE is a CIF, POSCAR
    or XYZ file, the PK or UUID of a structure node, or an input file of the kernel, whose keys override the protocol.
    """
    with input_errors_reported():
        recipe = Recipe(**options)
        builder = recipe.builder(*structure_from(source, recipe.changes))
        builder.metadata.label = label
        if not dry_run:
            _start(builder, daemon)
        elif recipe.workflow == "gap":
            echo.echo("\n".join(plan_here(builder)))
        else:
            raise InputError("--dry-run is for the workflow gap; `scgw check` predicts the cost of a single run")


def _start(builder: Any, daemon: bool) -> None:
    from aiida import engine
    from aiida.cmdline.utils.ascii_vis import format_call_graph
    from aiida.common.exceptions import InvalidOperation

    from aiida_scgw.findings import Findings
    from aiida_scgw.local_runs import LocalRuns

    if daemon:
        try:
            node = engine.submit(builder)
        except InvalidOperation:
            raise InputError(NO_DAEMON) from None
        echo.echo_success(f"submitted process {node.pk}; follow it with `verdi process report {node.pk}`")
        return
    with LocalRuns() as local:
        node = local.run_to_end(builder)
    echo.echo(f"\n{format_call_graph(node)}\n")
    if "output_parameters" in node.outputs or "study" in node.outputs:
        findings = Findings.of(node)
        echo.echo(findings.text())
        if "schemes" in (findings.study or {}):
            findings.figures()["study"].savefig(plot := f"scgw-{node.pk}-study.png", dpi=200)
            echo.echo(f"\nThe bands are in {plot}")
    if not node.is_finished_ok:
        echo.echo_error(f"process {node.pk}: {node.exit_message or node.exception or node.process_status}")
        sys.exit(1)
    echo.echo_success(f"stored as process {node.pk}; `aiida-scgw report {node.pk}` writes a page about it")
