"""The options that `launch` and `batch` share, and the builder that they make of a structure."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import click

from aiida_scgw.cli.common import GPU_DIRECTIVE, parse_mesh
from aiida_scgw.scheduling import gpu_directive, job_options, queue_options
from scgw_kernel.errors import InputError
from scgw_kernel.settings.overrides import Overrides, assignment, from_assignments, merged

WORKFLOWS = ("bands", "gap", "compare", "kmesh_convergence", "tdl", "basis_sweep", "thermodynamics", "eos")


def _workflow_name(context: Any, parameter: Any, value: str) -> str:
    return click.Choice(WORKFLOWS).convert(value.lower().removeprefix("scgw.").replace("-", "_"), parameter, context)


OPTIONS = (
    click.argument("workflow", callback=_workflow_name),
    click.option(
        "-X", "--code", "code_label", default="scgw", show_default=True, help="The code, as `setup` labelled it."
    ),
    click.option("-P", "--protocol", help="fast, balanced (the default) or stringent."),
    click.option(
        "-s", "--set", "assignments", multiple=True, metavar="SECTION.KEY=VALUE", help="Override a key of the input."
    ),
    click.option("--scheme", help="scgw (the default), g0w0 or qsgw: short for --set solver.scheme=SCHEME."),
    click.option("--screening", help="rpa (the default) or ladder: short for --set solver.screening=SCREENING."),
    click.option("--electronic-type", default="automatic", help="metal, for a finer mesh at a higher temperature."),
    click.option(
        "--spin-type", help="none, collinear or spin_orbit. Default: none, but for magnetic elements in a batch."
    ),
    click.option("--moments", help="Starting moments by kind, such as Mn1=5,Mn2=-5,O=0. They imply collinear."),
    click.option(
        "--primitive/--no-primitive", default=None, help="Compute the primitive cell. Default: for gap, and in a batch."
    ),
    click.option("--accuracy", type=float, help="For gap: the error to reach, in eV."),
    click.option("--meshes", help="For tdl: such as 3,4,5 or 4x4x2,6x6x4."),
    click.option("--basis", "bases", multiple=True, help="For basis_sweep and gap: once for each basis set or file."),
    click.option("--mesh-study", help="For basis_sweep: the PK of a finished tdl or kmesh_convergence."),
    click.option("--betas", help="For thermodynamics: such as 40,35,30."),
    click.option("--volume-factors", help="For eos: multiples of the volume, such as 0.88,0.94,1,1.06,1.12."),
    click.option(
        "--input", "ports", multiple=True, metavar="PORT=VALUE", help="Set another input, such as max_concurrent=4."
    ),
    click.option("--machines", type=click.IntRange(1), default=1, help="Nodes for each job."),
    click.option("--ranks", type=click.IntRange(1), help="MPI ranks on each node. Default: one, or one for each GPU."),
    click.option("--threads", type=click.IntRange(1), help="Cores for each rank."),
    click.option("--gpus", type=click.IntRange(1), help="The solver's GPUs on each node."),
    click.option("--walltime", type=click.IntRange(1), help="Seconds for each job."),
    click.option("--queue", help="The scheduler's queue or partition."),
    click.option("--account", help="The scheduler's account."),
    click.option("--parallel-env", help="SGE's parallel environment. Default: smp, or mpi for several ranks."),
)


def recipe_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(OPTIONS):
        command = option(command)
    return command


class Jobs(NamedTuple):
    code: Any
    options: dict[str, Any]
    solve_code: Any
    solve_options: dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    workflow: str
    code_label: str
    protocol: str | None
    assignments: tuple[str, ...]
    scheme: str | None
    screening: str | None
    electronic_type: str
    spin_type: str | None
    moments: str | None
    primitive: bool | None
    accuracy: float | None
    meshes: str | None
    bases: tuple[str, ...]
    mesh_study: str | None
    betas: str | None
    volume_factors: str | None
    ports: tuple[str, ...]
    machines: int
    ranks: int | None
    threads: int | None
    gpus: int | None
    walltime: int | None
    queue: str | None
    account: str | None
    parallel_env: str | None

    @cached_property
    def changes(self) -> dict[str, Any]:
        """To the kernel's input."""
        changes = from_assignments(self.assignments)
        if self.scheme is not None:
            changes = merged(changes, {"solver": {"scheme": self.scheme}})
        if self.screening is not None:
            changes = merged(changes, {"solver": {"screening": self.screening}})
        if self.primitive is not None:
            changes = merged(changes, {"structure": {"primitive": self.primitive}})
        return merged(changes, {"runtime": {"device": "gpu"}}) if self.gpus else changes

    @cached_property
    def jobs(self) -> Jobs:
        machines, threads, gpus, parallel_env = self.machines, self.threads, self.gpus, self.parallel_env
        ranks, code = self.ranks or gpus or 1, _code(self.code_label, "")
        solve_code = _code(code.full_label, "-gpu" if gpus else "-mpi" if machines * ranks > 1 else "")
        options = queue_options(code.computer, self.walltime, self.queue, self.account)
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
            counts = {"gpus": gpus, "machines": machines, "ranks": ranks, "cores": ranks * (threads or 1)}
            directives.append(gpu_directive(code.computer, solve_code.base.extras.get(GPU_DIRECTIVE, None), **counts))
        if any(directives) or "custom_scheduler_commands" in options:
            solve_options["custom_scheduler_commands"] = "\n".join(filter(None, directives))
        return Jobs(code, options, solve_code, solve_options)

    def builder(self, structure: Any, overrides: Overrides, default_spin: str = "none") -> Any:
        from aiida.plugins import WorkflowFactory

        from aiida_scgw.inputs import with_file_texts

        by_kind = dict(map(assignment, self.moments.split(","))) if self.moments else None
        material = self.electronic_type, self.spin_type or ("collinear" if by_kind else default_spin), by_kind
        chain: Any = WorkflowFactory(f"scgw.{self.workflow}")
        builder = chain.get_builder_from_protocol(
            self.jobs.code, structure, self.protocol, overrides, *self.jobs[1:], *material
        )
        given = {
            "accuracy": self.accuracy,
            "meshes": self.meshes and [parse_mesh(mesh) for mesh in self.meshes.split(",")],
            "bases": list(self.bases),
            "betas": self.betas and _numbers("--betas", self.betas),
            "volume_factors": self.volume_factors and _numbers("--volume-factors", self.volume_factors),
            "mesh_study": self.mesh_study and _study(self.mesh_study),
        }
        values = {name: value for name, value in given.items() if value not in (None, "", [])}
        _set_ports(builder, self.workflow, values | dict(map(assignment, self.ports)))
        if self.bases:
            changes = ({"hamiltonian": {"basis": basis}} for basis in self.bases)
            builder.parameters = with_file_texts(builder.parameters.get_dict(), *changes)
        return builder


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: '{text}' is not a list of numbers; part them by commas") from None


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
