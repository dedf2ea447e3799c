"""`aiida-scgw setup`."""

import shutil
import sys
from pathlib import Path
from typing import Any

import click
from aiida.cmdline.params import types
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.common import GPU_DIRECTIVE

CACHED = [f"aiida.calculations:scgw.{stage}" for stage in ("integrals", "solve", "spectra")]


@click.command()
@click.option(
    "--computer", type=types.ComputerParamType(), default="localhost", show_default=True, help="An AiiDA computer."
)
@click.option("--executable", help="The path of `scgw` there. Default on a local computer: this installation's.")
@click.option("--label", default="scgw", show_default=True, help="The code's label; the others add -mpi and -gpu.")
@click.option("--prepend-text", default="", help="Shell lines to run first, such as `module load ...`.")
@click.option("--mpi", is_flag=True, help="Also register a code that runs under the computer's MPI launcher.")
@click.option("--gpu", is_flag=True, help="Also register a code for GPUs, with one rank for each if --mpi is given.")
@click.option(
    "--gpu-directive",
    help="The scheduler's line that asks for {gpus} GPUs on each of {machines} nodes with {ranks} ranks and {cores} "
    "cores. Slurm and LSF have a default.",
)
@click.option(
    "--caching/--no-caching", default=True, show_default=True, help="Let the profile reuse finished scGW jobs."
)
@decorators.with_dbenv()
def setup(
    computer: Any,
    executable: str | None,
    label: str,
    prepend_text: str,
    mpi: bool,
    gpu: bool,
    gpu_directive: str | None,
    caching: bool,
) -> None:
    """Register the kernel as codes on a computer. Running it again changes nothing."""
    from aiida.manage import get_manager

    if executable is None and computer.transport_type == "core.local":
        executable = shutil.which("scgw", path=Path(sys.executable).parent) or shutil.which("scgw")
    if executable is None:
        raise click.UsageError(f"give --executable: the path of `scgw` on {computer.label}")
    wanted = {label: False} | ({f"{label}-mpi": True} if mpi else {}) | ({f"{label}-gpu": mpi} if gpu else {})
    for name, with_mpi in wanted.items():
        code = _register(computer, name, executable, prepend_text, with_mpi)
        if name == f"{label}-gpu" and gpu_directive:
            code.base.extras.set(GPU_DIRECTIVE, gpu_directive)
        echo.echo_success(f"code {code.full_label} is ready")
    if caching:
        manager = get_manager()
        config, profile = manager.get_config(), manager.get_profile()
        assert profile is not None
        config.set_option(
            "caching.enabled_for", sorted({*manager.get_option("caching.enabled_for"), *CACHED}), scope=profile.name
        )
        config.store()
        echo.echo_report("Caching is on for scGW jobs in this profile. Restart a running daemon for it to take effect.")


def _register(computer: Any, label: str, executable: str, prepend_text: str, with_mpi: bool) -> Any:
    from aiida import orm

    query = orm.QueryBuilder().append(orm.InstalledCode, filters={"label": label, "dbcomputer_id": computer.pk})
    for code in query.all(flat=True):
        if (str(code.filepath_executable), code.prepend_text, code.with_mpi) != (executable, prepend_text, with_mpi):
            echo.echo_critical(
                f"{code.full_label} exists with other settings; choose another --label, or relabel it with `verdi "
                "code relabel`"
            )
        return code
    return orm.InstalledCode(
        computer=computer,
        filepath_executable=executable,
        label=label,
        description="The aiida-scgw kernel",
        prepend_text=prepend_text,
        with_mpi=with_mpi,
    ).store()
