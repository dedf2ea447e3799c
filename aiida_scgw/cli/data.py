"""`verdi data scgw`."""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import click
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.common import (
    NodeOrLatestRun,
    best_gap_cell,
    input_errors_reported,
    node_argument,
    parse_mesh,
    print_batch,
    print_failed_checks,
    scheme_option,
)
from scgw_kernel.plot_options import given_options, plot_options
from scgw_kernel.results import SCHEME_NAMES, WITH_SCREENING, with_error

FILE = click.Path(dir_okay=False, path_type=Path)


@click.group("scgw")
def data() -> None:
    """List, show, export and plot scGW results."""


def _filters(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--converged/--unconverged", default=None, help="Only these."),
        click.option("--scheme", type=click.Choice(list(SCHEME_NAMES), case_sensitive=False), help="Only this."),
        click.option("--screening", type=click.Choice(list(WITH_SCREENING), case_sensitive=False), help="Only this."),
        click.option("--charge", type=float, help="In e for each cell: 0 finds the neutral systems."),
        click.option("--beta", type=float, help="In 1/Ha."),
        click.option(
            "--kmesh", callback=lambda _context, _parameter, value: value and parse_mesh(value), help="4 or 4x4x2."
        ),
        click.option("--basis", help="A basis set's name."),
        click.option("--formula", help="A composition: Si finds Si2."),
    ):
        command = option(command)
    return command


def _gap_cells(row: Any) -> list[str]:
    """The best estimate, the raw gap over the whole zone, and that on the mesh."""
    bar = " ± ?" if row.gap_ev and row.gap_total_error_ev is None else ""
    gap = "metal" if row.is_metal else with_error(row.gap_ev, row.gap_total_error_ev) + bar
    mesh_gap = "metal" if row.is_metal and not row.mesh_gap_ev else with_error(row.mesh_gap_ev, None)
    return [best_gap_cell(row), gap, mesh_gap]


@data.command("list")
@_filters
@decorators.with_dbenv()
def list_results(**filters: Any) -> None:
    """List the results."""
    from aiida_scgw.queries import find_results
    from aiida_scgw.queries.wording import scheme_key
    from scgw_kernel.analysis.names import system_name

    with input_errors_reported():
        rows = find_results(**filters)
    table = [
        [
            r.pk,
            r.run_label or r.label,
            f"{datetime.fromisoformat(r.date).astimezone():%Y-%m-%d %H:%M}",
            system_name(r.formula, r.charge),
            "" if r.volume is None else f"{r.volume:.2f}",
            scheme_key(f"g0w0@{r.start}" if r.scheme == "g0w0" else r.scheme, r.screening) + " +soc" * r.spin_orbit,
            r.basis,
            "x".join(map(str, r.kmesh)),
            r.beta,
            r.finite_size,
            r.converged,
            with_error(r.energy, None, 6),
            *_gap_cells(r),
        ]
        for r in rows
    ]
    headers = [
        "PK",
        "Label",
        "Date",
        "Formula",
        "Volume (Å³)",
        "Scheme",
        "Basis",
        "Mesh",
        "Beta",
        "Finite size",
        "Converged",
        "Energy (Ha)",
        "Best estimate (eV)",
        "Raw gap (eV)",
        "Mesh gap (eV)",
    ]
    echo.echo_tabulate(table, headers=headers, disable_numparse=True)
    print_failed_checks((row.pk, check) for row in rows for check in row.failed_checks)
    echo.echo(f"\nTotal results: {len(rows)}")
    echo.echo("The best estimate is in the limit of mesh and basis. The error of the raw gap leaves out the basis.")


@data.command()
@node_argument
@scheme_option
@click.option("--levels", is_flag=True, help="Also list the levels at each named point of the zone.")
@click.option("--chain", is_flag=True, help="Also list the calculations and data behind it.")
@decorators.with_dbenv()
def show(node: Any, scheme: str | None, levels: bool, chain: bool) -> None:
    """Show a result, or what a job or work chain found. Of one that still runs, show how far its jobs are."""
    from aiida import orm

    from aiida_scgw.findings import Findings
    from aiida_scgw.job_status import active_jobs, job_status
    from aiida_scgw.queries import chain_behind

    if isinstance(node, orm.ProcessNode) and not node.is_terminated:
        lines = [f"Job {job.pk}, {job_status(job)}" for job in active_jobs(node)] or ["None of its jobs is running."]
        echo.echo("\n".join([f"Process {node.pk} has not finished.", *lines]))
        return
    with input_errors_reported():
        findings = Findings.of(node, scheme)
    echo.echo(findings.text(levels))
    if chain:
        end = node
        if isinstance(node, orm.ProcessNode):
            end = node.outputs.gap if "gap" in node.outputs else findings.conclusion
        echo.echo("")
        echo.echo_tabulate(
            [[own.pk, getattr(own, "process_label", type(own).__name__), own.label] for own in chain_behind(end)],
            headers=["PK", "Node", "Label"],
        )


@data.command()
@_filters
@click.option(
    "-F", "--format", "form", type=click.Choice(["csv", "json"]), help="Default: by the output's suffix, else csv."
)
@click.option("-o", "--output", type=FILE, help="Default: standard output.")
@decorators.with_dbenv()
def export(form: str | None, output: Path | None, **filters: Any) -> None:
    """Export the table of results."""
    from aiida_scgw.queries import find_results, to_csv, to_json

    is_json = form == "json" or (form is None and output is not None and output.suffix.lower() == ".json")
    with input_errors_reported():
        text = (to_json if is_json else to_csv)(find_results(**filters))
        if output is None:
            click.echo(text, nl=False)
        else:
            output.write_text(text, encoding="utf-8", newline="")
            echo.echo_success(f"wrote {output}")


@data.command()
@click.argument("nodes", nargs=-1, required=True, type=NodeOrLatestRun())
@scheme_option
@click.option(
    "-k",
    "--kind",
    type=click.Choice(["study", "bands", "dos", "convergence"]),
    help="Default: the first of these that exists; for several nodes, or with any option below, the bands.",
)
@plot_options
@click.option("-o", "--output", type=FILE, help="A PNG, PDF, SVG or EPS file. Default: scgw-PK-KIND.png.")
@decorators.with_dbenv()
def plot(nodes: tuple[Any, ...], scheme: str | None, kind: str | None, output: Path | None, **options: Any) -> None:
    """Plot a study or the convergence of a node, or the bands or the density of states of one node or several."""
    from aiida_scgw import plots
    from aiida_scgw.findings import Findings

    options = given_options(options, kind)
    with input_errors_reported():
        found = [Findings.of(node, scheme) for node in nodes]
        kind = kind or ("bands" if options or len(nodes) > 1 else None)
        if kind in ("bands", "dos"):
            figure = (plots.plot_bands if kind == "bands" else plots.plot_dos)(*(own.run for own in found), **options)
        elif len(nodes) > 1:
            raise ValueError(f"the plot '{kind}' is of one node; give one, or choose --kind bands or dos")
        else:
            figures = found[0].figures()
            if (kind := kind or next(iter(figures))) not in figures:
                raise ValueError(f"node {nodes[0].pk} has no '{kind}' plot; it has {', '.join(figures)}")
            figure = figures[kind]
        plots.save(figure, output := output or Path(f"scgw-{nodes[0].pk}-{kind}.png"))
    for findings in found:
        _introduce(findings, names_the_run=kind != "study")
    echo.echo_success(f"wrote {output}")


@data.command()
@click.argument("group")
@click.option("-o", "--output", type=FILE, help="A CSV or JSON file. Default: print the table.")
@decorators.with_dbenv()
def table(group: str, output: Path | None) -> None:
    """Show the table of a batch, by the label of its GROUP."""
    from aiida_scgw.queries import find_batch, to_csv, to_json

    with input_errors_reported():
        rows = find_batch(group)
        if output is None:
            print_batch(rows)
        else:
            text = (to_json if output.suffix.lower() == ".json" else to_csv)(rows)
            output.write_text(text, encoding="utf-8", newline="")
            echo.echo_success(f"wrote {output}")


@data.command()
@node_argument
@scheme_option
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder. Default: scgw-PK, or scgw-PK-SCHEME for a comparison.",
)
@decorators.with_dbenv()
def spectra(node: Any, scheme: str | None, output: Path | None) -> None:
    """Write the bands and the density of states, with their projections, as CSV files."""
    from aiida_scgw.findings import Findings
    from scgw_kernel.analysis.tables import all_tables

    with input_errors_reported():
        findings = Findings.of(node, scheme)
        if (arrays := findings.spectra) is None:
            raise ValueError(f"node {node.pk} has no spectra; give a work chain, or a job of scgw.spectra")
        _introduce(findings, names_the_run=True)
        suffix = f"-{findings.scheme}" if findings.is_comparison else ""
        (output := output or Path(f"scgw-{node.pk}{suffix}")).mkdir(parents=True, exist_ok=True)
        for name, text in all_tables(arrays).items():
            (output / name).write_text(text, encoding="utf-8", newline="")
            echo.echo_success(f"wrote {output / name}")


def _introduce(findings: Any, names_the_run: bool) -> None:
    """Say what a file will not: which run it is of, and which checks failed."""
    if names_the_run:
        echo.echo(f"This is {findings.choice()}")
    for name, check in findings.checks():
        echo.echo_warning(f"{name}: {check}")
