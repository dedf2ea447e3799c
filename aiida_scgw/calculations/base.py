"""What the CalcJobs share."""

from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any, ClassVar

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob, CalcJobProcessSpec

from aiida_scgw.calculations.remote_files import holds
from aiida_scgw.inputs import kernel_settings, validation_message
from aiida_scgw.scheduling import binding_lines, threads_granted
from scgw_kernel import errors
from scgw_kernel.results import FAILURE_FILE
from scgw_kernel.settings.input_file import as_toml
from scgw_kernel.settings.overrides import merged

INPUT_FILE = "aiida.toml"
OUTPUT_FILE = "aiida.out"
ERROR_FILE = "aiida.err"
# Shares of the scheduler's limits that the kernel is told it has.
WALLTIME_SHARE = 0.9
MEMORY_SHARE = 0.8

# 3xx is final; 4xx is something that a restart can mend.
KERNEL_FAILURES: dict[int, tuple[int, str, str]] = {
    errors.ScgwError.exit_code: (300, "ERROR_UNEXPECTED", "The kernel failed unexpectedly"),
    errors.InputError.exit_code: (310, "ERROR_INVALID_INPUT", "The kernel refused the input"),
    errors.FileFormatError.exit_code: (311, "ERROR_UNREADABLE_FILE", "A linked file is missing or unreadable"),
    errors.MismatchError.exit_code: (312, "ERROR_MISMATCH", "A linked file was made with other settings"),
    errors.DiskError.exit_code: (320, "ERROR_DISK", "The disk is full or not writable"),
    errors.PlatformError.exit_code: (321, "ERROR_PLATFORM", "The GPU or MPI is not there"),
    errors.FolderBusyError.exit_code: (322, "ERROR_FOLDER_BUSY", "Another run uses the folder"),
    errors.NotConvergedError.exit_code: (400, "ERROR_NOT_CONVERGED", "The iteration limit was reached"),
    errors.StoppedError.exit_code: (410, "ERROR_STOPPED", "The kernel stopped cleanly before it had finished"),
    errors.DivergedError.exit_code: (420, "ERROR_DIVERGED", "The iteration diverged"),
    errors.TimeGridError.exit_code: (421, "ERROR_TIME_GRID", "The time grid is too small"),
    errors.MeanFieldError.exit_code: (422, "ERROR_MEAN_FIELD", "The mean field did not converge"),
    errors.LadderError.exit_code: (423, "ERROR_LADDERS", "The ladders are unstable, or there is no gap"),
    errors.OutOfMemoryError.exit_code: (430, "ERROR_OUT_OF_MEMORY", "The job does not fit in memory"),
}


class ScgwCalculation(CalcJob):
    """Runs `scgw STAGE`. Large files stay in the remote folder, and later jobs link to them."""

    CACHE_VERSION = 5
    stage: ClassVar[str]
    result_file: ClassVar[str]
    # The file in the remote folder that later jobs need.
    product: ClassVar[str | None] = None
    # For each RemoteData port: the command-line flag, and the file in that folder ("" for the folder itself).
    links: ClassVar[dict[str, tuple[str, str]]] = {}
    temporary_files: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, help="A crystal, or a molecule if no axis is periodic.")
        spec.input(
            "parameters",
            valid_type=orm.Dict,
            serializer=orm.to_aiida_type,
            help="The sections of the kernel's input, without the geometry.",
        )
        options = spec.inputs["metadata"]["options"]
        options["input_filename"].default = INPUT_FILE
        options["output_filename"].default = OUTPUT_FILE
        options["parser_name"].default = f"scgw.{cls.stage}"
        options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}
        standard = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: standard(inputs, ports) or cls.validate_inputs(inputs)
        spec.output("output_parameters", valid_type=orm.Dict, help=f"The contents of `{cls.result_file}`.")
        spec.default_output_node = "output_parameters"
        for status, label, text in KERNEL_FAILURES.values():
            spec.exit_code(status, label, message=text + ": {reason}", invalidates_cache=label != "ERROR_NOT_CONVERGED")
        spec.exit_code(301, "ERROR_OUTPUT_INVALID", "The output cannot be read: {reason}", invalidates_cache=True)
        spec.exit_code(302, "ERROR_NOT_STARTED", "The kernel did not start: {reason}", invalidates_cache=True)
        spec.exit_code(
            411, "ERROR_INTERRUPTED", "The job ended without a result, and was probably killed.", invalidates_cache=True
        )

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        computer = inputs["code"].computer if "code" in inputs else None
        for port in cls.links.keys() & inputs.keys():
            if computer is not None and inputs[port].computer.uuid != computer.uuid:
                return (
                    f"{port} is on {inputs[port].computer.label}, and the code on {computer.label}; use a code on the "
                    "same computer"
                )
        return validation_message(inputs)

    @classmethod
    def is_valid_cache(cls, node: orm.ProcessNode) -> bool:
        return super().is_valid_cache(node) and (cls.product is None or holds(node.outputs.remote_folder, cls.product))

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        parameters = merged({"runtime": self._limits()}, self.inputs.parameters.get_dict())
        with folder.open(self.options.input_filename, "w", encoding="utf-8") as file:
            file.write(as_toml(kernel_settings(self.inputs.structure, parameters)))

        code = CodeInfo()
        code.code_uuid = self.inputs.code.uuid
        code.cmdline_params = [self.stage, self.options.input_filename, "--out", "."]
        code.stdout_name, code.stderr_name = self.options.output_filename, ERROR_FILE
        job = CalcInfo()
        job.codes_info = [code]
        if self._is_parallel():
            job.prepend_text = binding_lines(parameters["runtime"].get("threads"))
        job.remote_symlink_list = []
        for port, (flag, name) in self.links.items():
            if port in self.inputs:
                remote = self.inputs[port]
                job.remote_symlink_list.append((remote.computer.uuid, remote.get_remote_path(), port))
                code.cmdline_params += [flag, str(PurePosixPath(port, name))]
        job.retrieve_list = [self.options.output_filename, ERROR_FILE, self.result_file, FAILURE_FILE]
        job.retrieve_temporary_list = list(self.temporary_files)
        return job

    def _limits(self) -> dict[str, Any]:
        """What the scheduler grants, as [runtime] keys. Only the direct scheduler exports a thread count."""
        seconds, kilobytes = self.node.get_option("max_wallclock_seconds"), self.node.get_option("max_memory_kb")
        return {
            "max_seconds": seconds and WALLTIME_SHARE * seconds,
            "memory_gb": kilobytes and MEMORY_SHARE * kilobytes * 1024 / 1e9,
            "threads": threads_granted(self.node.computer, self.options.resources, self._is_parallel()),
        }

    def _is_parallel(self) -> bool:
        return bool(self.node.get_option("withmpi") or self.inputs.code.with_mpi)
