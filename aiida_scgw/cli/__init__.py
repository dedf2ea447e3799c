"""The `aiida-scgw` command."""

from pathlib import Path
from typing import Any

import click
from aiida.cmdline.groups import VerdiCommandGroup
from aiida.cmdline.params import options, types
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.batch import batch
from aiida_scgw.cli.common import input_errors_reported, node_argument, scheme_option
from aiida_scgw.cli.launch import launch
from aiida_scgw.cli.setup import setup


@click.group(cls=VerdiCommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@options.PROFILE(type=types.ProfileParamType(load_profile=True), expose_value=False)
@click.version_option(package_name="aiida-scgw")
def main() -> None:
    """Self-consistent GW through AiiDA."""


main.add_command(setup)
main.add_command(launch)
main.add_command(batch)


@main.command()
@node_argument
@scheme_option
@click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="Default: scgw-PK.html.")
@decorators.with_dbenv()
def report(node: Any, scheme: str | None, output: Path | None) -> None:
    """Write one self-contained HTML page about a work chain, a job or a result."""
    from aiida_scgw.report import render

    path = output or Path(f"scgw-{node.pk}.html")
    with input_errors_reported():
        path.write_text(render(node, scheme), encoding="utf-8")
    echo.echo_success(f"wrote {path}")
