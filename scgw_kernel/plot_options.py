"""The options that `scgw plot` and `verdi data scgw plot` share. They are those of `scgw_kernel.plots`."""

from collections.abc import Callable
from typing import Any

import click

OPTIONS = (
    click.option("-r", "--range", "energy_range", nargs=2, type=float, help="In eV from the valence edge: -15 8."),
    click.option("--style", type=click.Choice(["lines", "spectral"]), help="Default: spectral for one run of scGW."),
    click.option(
        "--project", "projections", multiple=True, help="A fat band, or a part of the density: 'Zn d'. Repeatable."
    ),
    click.option("--errors/--no-errors", default=None, help="Show each band's error, as is the default."),
    click.option("--start", is_flag=True, default=None, help="Add the bands of the mean field."),
    click.option("--dos", is_flag=True, default=None, help="Add the density of states beside the bands."),
    click.option("--label", "labels", multiple=True, help="The name of a run: once for each."),
    click.option("--title", help="An empty one leaves it out."),
    click.option("--size", nargs=2, type=click.FloatRange(1, 40), help="Width and height in inches."),
)
# By the names of their parameters.
FOR_BANDS_ALONE = ("style", "errors", "start", "dos")


def plot_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(OPTIONS):
        command = option(command)
    return command


def given_options(options: dict[str, Any], kind: str | None) -> dict[str, Any]:
    """Those that the user set. One that this kind of plot does not have is an error."""
    given = {name: value for name, value in options.items() if value not in (None, ())}
    if kind not in (None, "bands", "dos") and given:
        raise click.UsageError(f"the plot '{kind}' cannot be shaped; choose --kind bands or dos")
    if kind == "dos" and (unfit := [name for name in FOR_BANDS_ALONE if name in given]):
        raise click.UsageError(f"--{unfit[0]} is for the bands; leave it out, or choose --kind bands")
    return given
