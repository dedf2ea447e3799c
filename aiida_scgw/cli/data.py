"""`verdi data scgw`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from aiida.cmdline.params import arguments
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.common import input_errors_reported, parse_mesh, print_batch
from scgw_kernel.results import SCHEME_NAMES, with_error

FILE = click.Path(dir_okay=False, path_type=Path)


@click.group("scgw")
def data() -> None:
    """List, show, export and plot scGW results."""


def _filters(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--converged/--unconverged", default=None, help="Only these."),
        click.option("--scheme", type=click.Choice(list(SCHEME_NAMES), case_sensitive=False), help="Only this."),
        click.option("--beta", type=float, help="In 1/Ha."),
        click.option(
            "--kmesh", callback=lambda _context, _parameter, value: value and parse_mesh(value), help="4 or 4x4x2."
        ),
        click.option("--basis", help="A basis set's name."),
        click.option("--formula", help="A composition: Si finds Si2."),
    ):
        command = option(command)
    return command


@data.command("list")
@_filters
@decorators.with_dbenv()
def list_results(**filters: Any) -> None:
    """List the results."""
    from aiida_scgw.queries import find_results

    with input_errors_reported():
        rows = find_results(**filters)
    table = [
        [
            r.pk,
            r.formula,
            (f"g0w0@{r.start}" if r.scheme == "g0w0" else r.scheme) + " +soc" * r.spin_orbit,
            r.basis,
            "x".join(map(str, r.kmesh)),
            r.beta,
            r.finite_size,
            r.converged,
            with_error(r.energy, None, 6),
            with_error(r.mesh_gap_ev, None),
            with_error(r.gap_ev, r.gap_total_error_ev) + (" ± ?" if r.gap_ev and r.gap_total_error_ev is None else ""),
        ]
        for r in rows
    ]
    headers = [
        "PK",
        "Formula",
        "Scheme",
        "Basis",
        "Mesh",
        "Beta",
        "Finite size",
        "Converged",
        "Energy (Ha)",
        "Mesh gap (eV)",
        "Gap (eV)",
    ]
    echo.echo_tabulate(table, headers=headers, disable_numparse=True)
    echo.echo(f"\nTotal results: {len(rows)}")
    echo.echo("The error of a gap is that of its run, and does not include that of the basis.")


@data.command()
@arguments.NODE()
@click.option("--chain", is_flag=True, help="Also list the calculations and data behind it.")
@decorators.with_dbenv()
def show(node: Any, chain: bool) -> None:
    """Show a result, or what a job or work chain found."""
    from aiida_scgw.findings import Findings
    from aiida_scgw.queries import chain_behind

    with input_errors_reported():
        findings = Findings.of(node)
    echo.echo(findings.text())
    if chain:
        end = (
            node
            if not hasattr(node, "outputs")
            else next(node.outputs[n] for n in ("gap", "study", "output_parameters") if n in node.outputs)
        )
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
@arguments.NODE()
@click.option(
    "-k",
    "--kind",
    type=click.Choice(["study", "bands", "dos", "convergence"]),
    help="Default: the first of these that exists.",
)
@click.option("-o", "--output", type=FILE, help="A PNG, SVG or PDF file. Default: scgw-PK-KIND.png.")
@decorators.with_dbenv()
def plot(node: Any, kind: str | None, output: Path | None) -> None:
    """Plot a study, the spectral function, the density of states or the convergence."""
    from aiida_scgw.findings import Findings

    with input_errors_reported():
        figures = Findings.of(node).figures()
        kind = kind or next(iter(figures))
        if kind not in figures:
            raise ValueError(f"node {node.pk} has no '{kind}' plot; it has {', '.join(figures)}")
        output = output or Path(f"scgw-{node.pk}-{kind}.png")
        figures[kind].savefig(output, dpi=200)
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
@arguments.NODE()
@click.option("-o", "--output", type=click.Path(file_okay=False, path_type=Path), help="A folder. Default: scgw-PK.")
@decorators.with_dbenv()
def spectra(node: Any, output: Path | None) -> None:
    """Write the bands and the density of states, with their projections, as CSV files."""
    from aiida_scgw.findings import Findings
    from scgw_kernel.analysis.tables import all_tables

    with input_errors_reported():
        if (arrays := Findings.of(node).spectra) is None:
            raise ValueError(f"node {node.pk} has no spectra; give a work chain, or a job of scgw.spectra")
        (output := output or Path(f"scgw-{node.pk}")).mkdir(parents=True, exist_ok=True)
        for name, text in all_tables(arrays).items():
            (output / name).write_text(text, encoding="utf-8", newline="")
            echo.echo_success(f"wrote {output / name}")
