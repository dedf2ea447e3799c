"""The restarting WorkChains: `scgw.base` for the solver, and `scgw.base_integrals`."""

import re
from collections.abc import Mapping
from enum import Enum
from typing import Any, ClassVar

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import BaseRestartWorkChain, ProcessBuilder, ProcessHandlerReport, process_handler, while_
from aiida.manage.caching import get_use_cache

from aiida_scgw.calculations.integrals import IntegralsCalculation
from aiida_scgw.calculations.remote_files import holds
from aiida_scgw.calculations.solve import SolveCalculation
from aiida_scgw.functions.parameters import update_parameters
from aiida_scgw.inputs import kernel_settings
from aiida_scgw.types import ElectronicType, SpinType
from aiida_scgw.workflows.cleaning import CleaningWorkChain
from aiida_scgw.workflows.earlier_tries import last_job_of_earlier_try
from aiida_scgw.workflows.protocols import Overrides, fill_job, protocol_for, protocol_parameters
from scgw_kernel.results import BLOCKS_FOLDER, CHECKPOINT_FOLDER, INTEGRALS_FILE, SOLUTION_FILE
from scgw_kernel.settings import Settings
from scgw_kernel.solver.time_grid import WIDENING

CODES = SolveCalculation.exit_codes
WALLTIME = [CODES.ERROR_SCHEDULER_OUT_OF_WALLTIME, CODES.ERROR_STOPPED]
LOST = [CODES.ERROR_SCHEDULER_NODE_FAILURE, CODES.ERROR_INTERRUPTED]
MEMORY = [CODES.ERROR_SCHEDULER_OUT_OF_MEMORY, CODES.ERROR_OUT_OF_MEMORY]
# A job that ends so leaves work that another can go on from.
RESUMABLE = {code.status for code in (*WALLTIME, *LOST, *MEMORY, CODES.ERROR_NOT_CONVERGED)}
# Where the memory budget was the node's own, this is the first smaller one to try, in GB.
FIRST_MEMORY_BUDGET = 8.0
# The largest that `solver.cutoff_scale` accepts.
WIDEST_SCALE = 1000.0


def more_damping(damping: float) -> float:
    """0, 0.5, 0.75, ..."""
    return (1 + damping) / 2


class _Restarting(CleaningWorkChain, BaseRestartWorkChain):
    # What a job's folder holds if another can go on from it.
    progress_files: ClassVar[tuple[str, ...]]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(cls._process_class, namespace="scgw")
        spec.expose_outputs(cls._process_class)
        spec.outline(cls.setup, while_(cls.should_run_process)(cls.run_process, cls.inspect_process), cls.results)
        spec.exit_code(300, "ERROR_UNRECOVERABLE", "A restart cannot mend this. {reason}")

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = AttributeDict(self.exposed_inputs(self.process_class, "scgw"))
        is_cached = get_use_cache(identifier=self.process_class.build_process_type())
        if is_cached and not self.ctx.inputs.metadata.get("disable_cache"):
            self._take_up_earlier_try()

    def _take_up_earlier_try(self) -> None:
        """Go on where a work chain with the same inputs left off. The cache alone serves only a first job that ended.

        The last job's parameters hold what the handlers had changed. If it succeeded, its inputs find it in the cache.
        """
        job = last_job_of_earlier_try(self.node)
        if job is None or (job.is_failed and job.exit_status not in RESUMABLE):
            return
        parameters, earlier_parameters = self.ctx.inputs.parameters, job.caller.inputs.scgw.parameters
        is_repeat = parameters.get_dict() == earlier_parameters.get_dict()
        # A single iteration that was asked for ends the job with an error code, and the work chain without.
        has_succeeded = job.is_finished_ok or job.caller.is_finished_ok
        if has_succeeded and not (is_repeat and job.base.caching.is_valid_cache):
            return
        if is_repeat and job.inputs.parameters.get_dict() != parameters.get_dict():
            self.ctx.inputs.parameters = job.inputs.parameters
        folder = job.inputs.parent_folder if "parent_folder" in job.inputs else None
        if not has_succeeded and self._has_progress(job):
            folder = job.outputs.remote_folder
        given = self.inputs.scgw.get("parent_folder")
        if folder is not None and (given is None or folder.get_remote_path() != given.get_remote_path()):
            self.ctx.inputs.parent_folder = folder
            self.ctx.took_up_earlier_try = True
            self.report(f"Going on from job {job.pk}, of an earlier run with the same inputs")

    def _has_progress(self, job: orm.CalcJobNode) -> bool:
        return "remote_folder" in job.outputs and holds(job.outputs.remote_folder, *self.progress_files)

    def forget_progress(self) -> None:
        """Let the next job begin as the inputs say."""
        self.ctx.inputs.pop("parent_folder", None)
        if "parent_folder" in self.inputs.scgw:
            self.ctx.inputs.parent_folder = self.inputs.scgw.parent_folder

    def inspect_process(self) -> Any:
        """If the work chain gives up, whatever the last job has is still returned."""
        exit_code = super().inspect_process()
        last = self.ctx.children[-1]
        if exit_code is not None and exit_code.status and "output_parameters" in last.outputs:
            self._attach_outputs(last)
        return exit_code

    @property
    def settings(self) -> Settings:
        return kernel_settings(self.ctx.inputs.structure, self.ctx.inputs.parameters.get_dict())

    def retry(
        self, job: orm.CalcJobNode, cause: str, action: str, **changes: Mapping[str, Any]
    ) -> ProcessHandlerReport:
        if changes:
            self.ctx.inputs.parameters = update_parameters(self.ctx.inputs.parameters, orm.Dict(changes))
        self.report(f"Job {job.pk} {cause}: {action}")
        return ProcessHandlerReport(do_break=True)

    def give_up(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        self.report(f"Job {job.pk} failed. {job.exit_message}")
        return ProcessHandlerReport(True, self.exit_codes.ERROR_UNRECOVERABLE.format(reason=job.exit_message))

    def carry_on(self, job: orm.CalcJobNode) -> str:
        """Arrange for the next job to go on from this one, and say how."""
        raise NotImplementedError

    @process_handler(priority=600, exit_codes=WALLTIME)
    def handle_walltime(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Resume from the checkpoint."""
        return self.retry(job, "ran out of time or was stopped", self.carry_on(job))

    @process_handler(priority=500, exit_codes=LOST)
    def handle_lost_job(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """A killed job or a failed node: go on."""
        return self.retry(job, "was killed or lost its node", self.carry_on(job))

    @process_handler(priority=400, exit_codes=MEMORY)
    def handle_memory(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Halve the memory budgets and the DIIS history. A job that is predicted not to fit at all is final."""
        if "this job needs about" in (job.exit_message or ""):
            return self.give_up(job)
        settings, granted = self.settings, job.get_option("max_memory_kb")
        budget = (settings.runtime.memory_gb or (0.8e-6 * granted if granted else 2 * FIRST_MEMORY_BUDGET)) / 2
        size = min(settings.solver.diis_size, max(3, settings.solver.diis_size // 2))
        action = f"{self.carry_on(job)}, with a budget of {budget:.3g} GB and {size} DIIS vectors"
        runtime = {"memory_gb": budget}
        if settings.runtime.device == "gpu":
            runtime["device_share"] = settings.runtime.device_share / 2
            action += ", and half the memory on each GPU"
        return self.retry(job, "ran out of memory", action, runtime=runtime, solver={"diis_size": size})

    @process_handler(priority=2, exit_codes=[CODES.ERROR_UNREADABLE_FILE, CODES.ERROR_MISMATCH, CODES.ERROR_DISK])
    def handle_useless_earlier_try(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Begin afresh if the files of an earlier run, which nobody asked for, cannot be used."""
        if not self.ctx.get("took_up_earlier_try") or len(self.ctx.children) > 1:
            return None
        self.forget_progress()
        return self.retry(job, "could not use the files of the earlier run", "starting without them")

    @process_handler(priority=1)
    def handle_final_failure(self, job: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Anything else ends the work chain, with the job's own message."""
        return self.give_up(job) if job.is_failed else None


class IntegralsBaseWorkChain(_Restarting):
    """The integrals, resumed from their finished blocks, and retried if the mean field does not converge."""

    _process_class = IntegralsCalculation
    progress_files = (BLOCKS_FOLDER, INTEGRALS_FILE)

    def carry_on(self, job: orm.CalcJobNode) -> str:
        if self._has_progress(job):
            self.ctx.inputs.parent_folder = job.outputs.remote_folder
            return "resuming from its finished blocks"
        return "it finished no block, so the next job starts where it did"

    @process_handler(priority=300, exit_codes=[CODES.ERROR_MEAN_FIELD])
    def handle_mean_field(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Damp the mean field, and give it more iterations."""
        solver = self.settings.solver
        changes = {
            "start_damping": more_damping(solver.start_damping),
            "start_iterations": max(100, 2 * solver.start_iterations),
        }
        action = "{}, with damping {start_damping} and {start_iterations} iterations".format(
            self.carry_on(job), **changes
        )
        return self.retry(job, "did not converge the mean field", action, solver=changes)


class BaseWorkChain(_Restarting):
    """The solver, restarted from its checkpoint until it converges."""

    _process_class = SolveCalculation
    progress_files = (CHECKPOINT_FOLDER, SOLUTION_FILE)

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        structure: orm.StructureData,
        protocol: str | None = None,
        overrides: Overrides | None = None,
        options: Mapping[str, Any] | None = None,
        electronic_type: Enum | str = ElectronicType.AUTOMATIC,
        spin_type: Enum | str = SpinType.NONE,
        initial_magnetic_moments: Mapping[str, float] | None = None,
    ) -> ProcessBuilder:
        """A builder that lacks only `scgw.integrals_folder`."""
        chosen = protocol_for(structure, protocol, overrides, electronic_type, spin_type, initial_magnetic_moments)
        builder = cls.get_builder()
        builder.scgw.structure = structure
        builder.scgw.parameters = orm.Dict(protocol_parameters(structure, chosen, overrides))
        fill_job(builder.scgw, code, options)
        return builder

    def carry_on(self, job: orm.CalcJobNode) -> str:
        """A job that finished no iteration has no checkpoint, and the next one starts where it did."""
        if done := _finished_iterations(job):
            self.ctx.inputs.parent_folder = job.outputs.remote_folder
            return f"resuming after iteration {done}"
        return "it finished no iteration, so the next job starts where it did"

    @process_handler(priority=300, exit_codes=[CODES.ERROR_NOT_CONVERGED])
    def handle_slow_convergence(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Allow twice the iterations, with damping if the residual has stalled. A limit of one is meant: accept it."""
        solver = self.settings.solver
        if solver.max_iterations == 1:
            self.report(f"Job {job.pk} did the one iteration that was asked for")
            self.ctx.is_finished = True
            return ProcessHandlerReport(do_break=True)
        residuals = [record["sigma_residual"] for record in job.outputs.output_parameters["history"]]
        changes: dict[str, Any] = {"max_iterations": max(2 * len(residuals), len(residuals) + 10)}
        action = f"{self.carry_on(job)}, up to {changes['max_iterations']}"
        if len(residuals) > 5 and min(residuals[-5:]) > 0.5 * min(residuals[:-5]):
            changes["damping"] = more_damping(solver.damping)
            action += f", with damping {changes['damping']} as the residual has stalled"
        return self.retry(job, "reached its iteration limit", action, solver=changes)

    @process_handler(priority=200, exit_codes=[CODES.ERROR_DIVERGED])
    def handle_divergence(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Start over with more damping: the checkpoint of a diverged run is worthless."""
        self.forget_progress()
        damping = more_damping(self.settings.solver.damping)
        return self.retry(job, "diverged", f"starting over with damping {damping}", solver={"damping": damping})

    @process_handler(priority=100, exit_codes=[CODES.ERROR_TIME_GRID])
    def handle_time_grid(self, job: orm.CalcJobNode) -> ProcessHandlerReport:
        """Widen the time grid beyond the last that failed. The kernel itself widens the default scale once."""
        given = self.settings.solver.cutoff_scale
        failed = WIDENING if given == 1 else given
        if failed >= WIDEST_SCALE:
            return self.give_up(job)
        scale = min(max(1.0, WIDENING * failed), WIDEST_SCALE)
        return self.retry(
            job,
            "had too small a time grid",
            f"trying again with cutoff_scale {scale:g}",
            solver={"cutoff_scale": scale},
        )


def _finished_iterations(job: orm.CalcJobNode) -> int:
    """The kernel prints an iteration's line only once its checkpoint is whole."""
    try:
        output = job.outputs.retrieved.base.repository.get_object_content(job.get_option("output_filename"), "rb")
    except (OSError, AttributeError):
        return 0
    return max(map(int, re.findall(rb"(?m)^iteration +(\d+)", output)), default=0)
