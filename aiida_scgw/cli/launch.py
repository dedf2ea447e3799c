"""`aiida-scgw launch`."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import click
from aiida.cmdline.utils import decorators, echo

from aiida_scgw.cli.common import GPU_DIRECTIVE, input_errors_reported, parse_mesh
from aiida_scgw.cli.dry_run import plan_here
from aiida_scgw.scheduling import gpu_directive, job_options, queue_options
from scgw_kernel.errors import InputError
from scgw_kernel.settings.overrides import Overrides, assignment, from_assignments, merged

AS_GIVEN: dict[str, Any] = {"mode": "json", "exclude_unset": True, "exclude_none": True}
WORKFLOWS = ("bands", "gap", "compare", "kmesh_convergence", "tdl", "basis_sweep", "thermodynamics")


def _workflow_name(context: Any, parameter: Any, value: str) -> str:
    return click.Choice(WORKFLOWS).convert(value.lower().removeprefix("scgw.").replace("-", "_"), parameter, context)


@click.command()
@click.argument("workflow", callback=_workflow_name)
@click.argument("source", metavar="STRUCTURE")
@click.option("-X", "--code", "code_label", default="scgw", show_default=True, help="The code, as `setup` labelled it.")
@click.option("-P", "--protocol", help="fast, balanced (the default) or stringent.")
@click.option(
    "-s", "--set", "assignments", multiple=True, metavar="SECTION.KEY=VALUE", help="Override a key of the input."
)
@click.option("--scheme", help="scgw (the default), g0w0 or qsgw: short for --set solver.scheme=SCHEME.")
@click.option("--electronic-type", default="automatic", help="metal, for a finer mesh at a higher temperature.")
@click.option("--spin-type", help="none (the default), collinear or spin_orbit.")
@click.option("--moments", help="Starting moments by kind, such as Mn1=5,Mn2=-5,O=0. They imply collinear.")
@click.option("--primitive/--no-primitive", default=None, help="Compute the primitive cell. Default: only for gap.")
@click.option("--accuracy", type=float, help="For gap: the error to reach, in eV.")
@click.option("--dry-run", is_flag=True, help="For gap: print the plan and its cost here, and store nothing.")
@click.option("--meshes", help="For tdl: such as 3,4,5 or 4x4x2,6x6x4.")
@click.option("--basis", "bases", multiple=True, help="For basis_sweep and gap: once for each basis set.")
@click.option("--mesh-study", help="For basis_sweep: the PK of a finished tdl or kmesh_convergence.")
@click.option("--betas", help="For thermodynamics: such as 40,35,30.")
@click.option(
    "--input", "ports", multiple=True, metavar="PORT=VALUE", help="Set another input, such as max_concurrent=4."
)
@click.option("--machines", type=click.IntRange(1), default=1, help="Nodes for each job.")
@click.option("--ranks", type=click.IntRange(1), help="MPI ranks on each node. Default: one, or one for each GPU.")
@click.option("--threads", type=click.IntRange(1), help="Cores for each rank.")
@click.option("--gpus", type=click.IntRange(1), help="The solver's GPUs on each node.")
@click.option("--walltime", type=click.IntRange(1), help="Seconds for each job.")
@click.option("--queue", help="The scheduler's queue or partition.")
@click.option("--account", help="The scheduler's account.")
@click.option("--parallel-env", help="SGE's parallel environment. Default: smp, or mpi for several ranks.")
@click.option("--label", default="", help="A label for the work chain.")
@click.option("-d", "--daemon", is_flag=True, help="Submit to the daemon, in place of running here.")
@decorators.with_dbenv()
def launch(
    workflow: str,
    source: str,
    code_label: str,
    protocol: str | None,
    assignments: tuple[str, ...],
    scheme: str | None,
    electronic_type: str,
    spin_type: str | None,
    moments: str | None,
    primitive: bool | None,
    accuracy: float | None,
    dry_run: bool,
    meshes: str | None,
    bases: tuple[str, ...],
    mesh_study: str | None,
    betas: str | None,
    ports: tuple[str, ...],
    machines: int,
    ranks: int | None,
    threads: int | None,
    gpus: int | None,
    walltime: int | None,
    queue: str | None,
    account: str | None,
    parallel_env: str | None,
    label: str,
    daemon: bool,
) -> None:
    """Run a WORKFLOW on a STRUCTURE.

    WORKFLOW is bands, gap, compare, kmesh_convergence, tdl, basis_sweep or thermodynamics. STRUCTURE is a CIF, POSCAR
    or XYZ file, the PK or UUID of a structure node, or an input file of the kernel, whose keys override the protocol.
    """
    from aiida.plugins import WorkflowFactory

    with input_errors_reported():
        changes = from_assignments(assignments)
        if scheme is not None:
            changes = merged(changes, {"solver": {"scheme": scheme}})
        if primitive is not None:
            changes = merged(changes, {"structure": {"primitive": primitive}})
        structure, overrides = _structure(source, changes)
        ranks = ranks or gpus or 1
        code = _code(code_label, "")
        solve_code = _code(code.full_label, "-gpu" if gpus else "-mpi" if machines * ranks > 1 else "")
        options = queue_options(code.computer, walltime, queue, account)
        solve_options = job_options(code.computer, machines, ranks, threads, parallel_env)
        if machines * ranks > 1 and (with_mpi := _mpi_code(code)):
            code, options = with_mpi, options | solve_options
        else:
            options |= job_options(code.computer, 1, 1, threads and threads * ranks, parallel_env)
        if "withmpi" in solve_options and solve_code.with_mpi is not None:
            solve_options["withmpi"] = solve_code.with_mpi
        if machines * ranks > 1 and not solve_code.with_mpi:
            raise InputError(
                f"{solve_code.full_label} does not run under MPI; run `aiida-scgw setup` with --mpi and a new --label"
            )
        directives = [solve_options.get("custom_scheduler_commands", "")]
        if gpus:
            overrides = merged(overrides, {"runtime": {"device": "gpu"}})
            counts = {"gpus": gpus, "machines": machines, "ranks": ranks, "cores": ranks * (threads or 1)}
            directives.append(gpu_directive(code.computer, solve_code.base.extras.get(GPU_DIRECTIVE, None), **counts))
        if any(directives) or "custom_scheduler_commands" in options:
            solve_options["custom_scheduler_commands"] = "\n".join(filter(None, directives))
        chain: Any = WorkflowFactory(f"scgw.{workflow}")
        by_kind = dict(map(assignment, moments.split(","))) if moments else None
        material = electronic_type, spin_type or ("collinear" if moments else "none"), by_kind
        builder = chain.get_builder_from_protocol(
            code, structure, protocol, overrides, options, solve_code, solve_options, *material
        )
        builder.metadata.label = label
        given = {
            "accuracy": accuracy,
            "meshes": meshes and [parse_mesh(mesh) for mesh in meshes.split(",")],
            "bases": list(bases),
            "betas": betas and [float(beta) for beta in betas.split(",")],
            "mesh_study": mesh_study and _study(mesh_study),
        }
        _set_ports(
            builder,
            workflow,
            {name: value for name, value in given.items() if value not in (None, "", [])}
            | dict(map(assignment, ports)),
        )
        if not dry_run:
            _start(builder, daemon)
        elif workflow == "gap":
            echo.echo("\n".join(plan_here(builder)))
        else:
            raise InputError("--dry-run is for the workflow gap; `scgw check` predicts the cost of a single run")


def _structure(source: str, changes: Overrides) -> tuple[Any, dict[str, Any]]:
    """The structure node, and the other keys that an input file sets, with the changes."""
    from aiida import orm
    from aiida.common.exceptions import MultipleObjectsError, NotExistent

    from aiida_scgw.inputs import structure_node
    from scgw_kernel.settings import Settings, Structure, parse
    from scgw_kernel.settings.input_file import changed, read_input

    path = Path(source)
    if not path.exists():
        try:
            node = orm.load_node(int(source) if source.isdigit() else source)
        except (NotExistent, MultipleObjectsError):
            raise InputError(f"'{source}' is neither a file nor the PK or UUID of one node") from None
        if not isinstance(node, orm.StructureData):
            raise InputError(f"node {node.pk} is a {type(node).__name__}; give a StructureData")
        return node, changed({}, changes)
    notes: list[str] = []
    given = merged({}, read_input(path, notes.append))
    # The reduction is left to the work chain, which records it.
    primitive = given.get("structure", {}).pop("primitive", None)
    keys = {"structure": parse(Structure, given.get("structure", {}), "structure").model_dump(**AS_GIVEN)}
    if len(given) > 1:
        keys = parse(Settings, given).model_dump(**AS_GIVEN)
    structure = structure_node(
        {name: keys["structure"].pop(name) for name in ("lattice", "atoms") if name in keys["structure"]}
    )
    keys = changed(merged(keys, {"structure": {"primitive": primitive}}), changes)
    structure.label, structure.description = path.name, " ".join(notes)
    for note in notes:
        echo.echo_warning(note)
    return structure, keys


def _code(label: str, suffix: str) -> Any:
    from aiida import orm
    from aiida.common.exceptions import MultipleObjectsError, NotExistent

    name, at, computer = label.partition("@")
    try:
        return orm.load_code(name + suffix + at + computer)
    except MultipleObjectsError:
        raise InputError(f"several codes are labelled {name}; give --code {name}@COMPUTER") from None
    except NotExistent:
        raise InputError(
            f"there is no code {name + suffix}; run `aiida-scgw setup{suffix.replace('-', ' --')}`"
        ) from None


def _mpi_code(code: Any) -> Any:
    """For the stages without a GPU. If `setup` had --gpu and not --mpi, there is none, and they take one node."""
    with contextlib.suppress(InputError):
        return found if (found := _code(code.full_label, "-mpi")).with_mpi else None
    return None


def _study(identifier: str) -> Any:
    from aiida import orm
    from aiida.common.exceptions import NotExistent

    try:
        node = orm.load_node(int(identifier) if identifier.isdigit() else identifier)
        return node.outputs.study if isinstance(node, orm.ProcessNode) else node
    except (NotExistent, AttributeError):
        raise InputError(f"--mesh-study: {identifier} is not a finished tdl or kmesh_convergence") from None


def _set_ports(builder: Any, workflow: str, values: dict[str, Any]) -> None:
    from aiida import orm

    from scgw_kernel.settings.base import unknown_key

    ports = builder.process_class.spec().inputs
    for name, value in values.items():
        if name not in ports:
            raise InputError(f"{workflow}: {unknown_key(name, ports)}")
        types = ports[name].valid_type if isinstance(ports[name].valid_type, tuple) else (ports[name].valid_type,)
        if orm.RemoteData in types:
            value = orm.load_node(value)
        elif orm.Float in types and isinstance(value, int):
            value = float(value)
        builder[name] = value if isinstance(value, orm.Node) else orm.to_aiida_type(value)


def _start(builder: Any, daemon: bool) -> None:
    from aiida import engine
    from aiida.cmdline.utils.ascii_vis import format_call_graph
    from aiida.common.exceptions import InvalidOperation

    from aiida_scgw.findings import Findings

    if daemon:
        try:
            node = engine.submit(builder)
        except InvalidOperation:
            raise InputError("this profile has no broker, so it has no daemon; leave out --daemon") from None
        echo.echo_success(f"submitted process {node.pk}; follow it with `verdi process report {node.pk}`")
        return
    node = engine.run_get_node(builder).node
    echo.echo(f"\n{format_call_graph(node)}\n")
    if "output_parameters" in node.outputs or "study" in node.outputs:
        findings = Findings.of(node)
        echo.echo(findings.text())
        if "schemes" in (findings.study or {}):
            findings.figures()["study"].savefig(plot := f"scgw-{node.pk}-study.png", dpi=200)
            echo.echo(f"\nThe bands are in {plot}")
    if not node.is_finished_ok:
        echo.echo_error(f"process {node.pk}: {node.exit_message}")
        sys.exit(1)
    echo.echo_success(f"stored as process {node.pk}; `aiida-scgw report {node.pk}` writes a page about it")
