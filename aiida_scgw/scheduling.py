"""Asking each of AiiDA's schedulers for cores and GPUs, in its own terms. What one cannot give is refused."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from scgw_kernel.errors import InputError

# By scheduler: how its directives begin, and the one for GPUs unless that depends on the site.
DIRECTIVES = {
    "core.slurm": ("#SBATCH", "#SBATCH --gres=gpu:{gpus}"),
    "core.lsf": ("#BSUB", '#BSUB -gpu "num={gpus}:mode=shared"'),
    "core.sge": ("#$", None),
    "core.pbspro": ("#PBS", None),
    "core.torque": ("#PBS", None),
}
# These count slots, and know nothing of nodes or of cores for a rank.
SLOT_SCHEDULERS = ("core.sge", "core.lsf")
# These do not confine a job to its cores, and PBS Pro grants one for a whole node's ranks unless it is asked for more.
PBS_SCHEDULERS = ("core.pbspro", "core.torque")


def job_options(
    computer: orm.Computer | None,
    machines: int = 1,
    ranks: int = 1,
    threads: int | None = None,
    parallel_env: str | None = None,
) -> dict[str, Any]:
    """The options that ask for `ranks` on each of `machines`, with `threads` cores for each rank."""
    scheduler = computer and computer.scheduler_type
    if parallel_env and scheduler != "core.sge":
        raise InputError(f"--parallel-env is for SGE, and this computer has {scheduler}; leave it out")
    if machines > 1 and scheduler in ("core.direct", *SLOT_SCHEDULERS):
        raise InputError(f"--machines: {scheduler} cannot be asked for nodes; give the number of all ranks as --ranks")
    if scheduler in PBS_SCHEDULERS:
        threads = threads or 1
    if scheduler not in SLOT_SCHEDULERS:
        cores = {"num_cores_per_mpiproc": threads} if threads else {}
        return {"resources": {"num_machines": machines, "num_mpiprocs_per_machine": ranks} | cores}
    if ranks > 1 and (threads or 1) > 1:
        raise InputError(f"--threads: {scheduler} gives each rank one core; ask for --ranks or --threads, not both")
    options: dict[str, Any] = {"resources": {"tot_num_mpiprocs": ranks * (threads or 1)}, "withmpi": ranks > 1}
    if scheduler == "core.sge":
        options["resources"]["parallel_env"] = parallel_env or ("mpi" if ranks > 1 else "smp")
    elif ranks == 1:
        options["custom_scheduler_commands"] = '#BSUB -R "span[hosts=1]"'
    return options


def queue_options(
    computer: orm.Computer, walltime: int | None, queue: str | None, account: str | None
) -> dict[str, Any]:
    """The kernel keeps a walltime by itself, so every scheduler can honour that."""
    if (queue or account) and computer.scheduler_type == "core.direct":
        raise InputError(f"{computer.label} runs jobs directly, and has no queue or account; leave these options out")
    given = {"max_wallclock_seconds": walltime, "queue_name": queue, "account": account}
    return {key: value for key, value in given.items() if value}


def gpu_directive(computer: orm.Computer, template: str | None, **counts: int) -> str:
    """The line that asks for GPUs. `template` is the site's own, with any of `counts` as {name}."""
    if computer.scheduler_type == "core.direct":
        return ""
    prefix, usual = DIRECTIVES.get(computer.scheduler_type, ("", None))
    line = template if template and template.lstrip().startswith(prefix) else usual
    if line is None:
        raise InputError(
            f"--gpus: how {computer.scheduler_type} is asked for GPUs depends on the site; run "
            f"`aiida-scgw setup --gpu` with --gpu-directive '{prefix} ...', with {{gpus}} for their number"
        )
    for name, count in counts.items():
        line = line.replace(f"{{{name}}}", str(count))
    return line


def threads_granted(computer: orm.Computer, resources: Mapping[str, Any], with_mpi: bool) -> int | None:
    """The cores of each rank, where the resources say."""
    if not resources.keys() & {"num_machines", "num_mpiprocs_per_machine"}:
        return 1 if with_mpi else resources.get("tot_num_mpiprocs")
    if cores := resources.get("num_cores_per_mpiproc"):
        return cores
    slots = resources.get("num_mpiprocs_per_machine") or 1
    if cores := resources.get("num_cores_per_machine"):
        return max(1, cores // slots) if with_mpi else cores
    if computer.scheduler_type == "core.torque" and not with_mpi:
        return slots
    return 1 if computer.scheduler_type in PBS_SCHEDULERS else None


def binding_lines(threads: int | None) -> str:
    """Shell lines that keep a launcher from binding a rank with threads to one core. The user's own settings win.

    Open MPI binds to a core by default, and some releases of Slurm do not pass --cpus-per-task on to srun.
    """
    if threads == 1:
        return ""
    values = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
    values |= {"SRUN_CPUS_PER_TASK": str(threads)} if threads else {}
    return "\n".join(f'export {name}="${{{name}:-{value}}}"' for name, value in values.items())
