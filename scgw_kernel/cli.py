"""The `scgw` command."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from scgw_kernel import __version__
from scgw_kernel.errors import ScgwError
from scgw_kernel.plot_options import given_options, plot_options
from scgw_kernel.runtime.console import log_to_standard_output

if TYPE_CHECKING:
    from scgw_kernel.stages.pipeline import Job

PATH = click.Path(path_type=Path)
out_option = click.option("--out", type=PATH, default="scgw-out", show_default=True, help="The output folder.")
start_option = click.option(
    "--start-from", type=PATH, help="An earlier solution file or output folder, to start from its Σ."
)


def input_argument(command: Callable[..., None]) -> Callable[..., None]:
    change = click.option("-s", "--set", "changes", multiple=True, metavar="KEY=VALUE", help="Set a key of the input.")
    return click.argument("source", type=PATH)(change(command))


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Self-consistent finite-temperature GW for crystals and molecules.

    SOURCE is an input file, or a bare structure file such as a CIF or a POSCAR, whose primitive cell is then computed.
    """
    log_to_standard_output()


@contextlib.contextmanager
def _errors_reported() -> Iterator[None]:
    try:
        yield
    except ScgwError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_code)


def _launch(
    source: Path, changes: tuple[str, ...], out: Path, work: Callable[["Job"], Any], needs_convergence: bool = False
) -> None:
    from scgw_kernel.stages import launch, pipeline

    def announced(job: "Job") -> None:
        if (result := work(job)) is not None:
            pipeline.announce(result)
        if needs_convergence:
            pipeline.require_converged(result)

    sys.exit(launch.launch(source, changes, out, announced))


@main.command()
@input_argument
@out_option
@start_option
def run(source: Path, changes: tuple[str, ...], out: Path, start_from: Path | None) -> None:
    """Integrals, solution and spectra. Run again on the same folder, it resumes."""
    _launch(source, changes, out, lambda job: job.run(start_from), needs_convergence=True)


@main.command()
@input_argument
@out_option
@click.option("--mean-field", type=PATH, help="A PySCF checkpoint file of the same molecule, to serve as the start.")
@click.option("--start-from", type=PATH, help="The output folder of an earlier try, whose finished work is taken over.")
def integrals(
    source: Path, changes: tuple[str, ...], out: Path, mean_field: Path | None, start_from: Path | None
) -> None:
    """Compute the integrals and the mean-field start. Run again on the same folder, it resumes."""
    _launch(source, changes, out, lambda job: job.integrals(mean_field, start_from))


@main.command()
@input_argument
@out_option
@click.option("--integrals", type=PATH, help="The integrals file, if it is not in the output folder.")
@start_option
def solve(source: Path, changes: tuple[str, ...], out: Path, integrals: Path | None, start_from: Path | None) -> None:
    """Iterate to self-consistency."""
    _launch(source, changes, out, lambda job: job.solve(integrals, start_from), needs_convergence=True)


@main.command()
@input_argument
@out_option
@click.option("--solution", type=PATH, help="The solution file, if it is not in the output folder.")
def spectra(source: Path, changes: tuple[str, ...], out: Path, solution: Path | None) -> None:
    """Compute the band structure, spectral function and plots of a solution."""
    _launch(source, changes, out, lambda job: job.spectra(solution))


@main.command()
@input_argument
@click.option("--out", type=PATH, default=".", help="The folder whose free space counts.")
def check(source: Path, changes: tuple[str, ...], out: Path) -> None:
    """Validate the input, print it as understood, and predict time, memory and disk on standard error."""
    from scgw_kernel.settings.input_file import as_toml, load_input
    from scgw_kernel.settings.overrides import from_assignments

    with _errors_reported():
        settings = load_input(source, from_assignments(changes), lambda note: click.echo(f"Note: {note}", err=True))
        from scgw_kernel.stages.check import describe_job  # slow to import, and bad input should fail at once

        refusals: list[ScgwError] = []
        lines = describe_job(settings, out, if_too_large=refusals.append)
        click.echo(as_toml(settings))
        click.echo("\n".join(lines), err=True)
        if refusals:
            raise refusals[0]


@main.command()
@input_argument
@out_option
@click.option("--variants", type=PATH, required=True, help="A JSON file with changes to the input, by name.")
def forecast(source: Path, changes: tuple[str, ...], out: Path, variants: Path) -> None:
    """Predict time and memory for several variants of the input, in forecast.json."""
    _launch(source, changes, out, lambda job: job.forecast(variants))


@main.command()
@click.option("--gpu", "needs_gpu", is_flag=True, help="Fail if there is no GPU.")
def selftest(needs_gpu: bool) -> None:
    """Compute a small case on the CPU and on each GPU or MPI rank, compare them, and print their rates."""
    from scgw_kernel.stages import launch, selftest

    sys.exit(launch.on_all_ranks(lambda world, stack: selftest.selftest(world, stack, needs_gpu)))


@main.command()
@click.argument("folders", nargs=-1, required=True, type=PATH)
@click.option("-k", "--kind", type=click.Choice(["bands", "dos"]), default="bands", show_default=True)
@plot_options
@click.option("-o", "--output", type=PATH, help="A PNG, PDF, SVG or EPS file. Default: scgw-KIND.pdf.")
def plot(folders: tuple[Path, ...], kind: str, output: Path | None, **options: Any) -> None:
    """Plot the bands or the density of states of one output folder, or of several in one figure."""
    from scgw_kernel import plots

    output, draw = output or Path(f"scgw-{kind}.pdf"), plots.plot_bands if kind == "bands" else plots.plot_dos
    with _errors_reported():
        figure = draw(*folders, **given_options(options, kind))
        try:
            plots.save(figure, output)
        except OSError as error:
            raise click.FileError(str(output), error.strerror) from None
    click.echo(f"Wrote {output}")


@main.command()
@click.argument("folders", nargs=-1, required=True, type=PATH)
def heat(folders: tuple[Path, ...]) -> None:
    """Print the specific heat, in k_B per cell, from runs at a series of temperatures."""
    from scgw_kernel.analysis.specific_heat import specific_heat
    from scgw_kernel.api import load_result

    if len(folders) < 2:
        raise click.UsageError("give the output folders of two temperatures or more")
    with _errors_reported():
        results = [load_result(folder) for folder in folders]
        steps = specific_heat(results)
    click.echo(f"{'T (K)':>12} {'from E':>12} {'from S':>12} {'error':>9}")
    for step in steps:
        click.echo(f"{step.temperature_k:12.1f} {step.from_energy:12.6f} {step.from_entropy:12.6f} {step.error:9.1e}")
    for folder, result in zip(folders, results, strict=True):
        for failure in result.failed_checks:
            click.echo(f"Failed check in {folder}: {failure}")
