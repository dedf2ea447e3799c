"""What the WorkChains that start from a structure share: their inputs and their builder."""

from collections.abc import Mapping
from enum import Enum
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ProcessBuilder, WorkChain

from aiida_scgw.calculations.integrals import IntegralsCalculation
from aiida_scgw.calculations.solve import SolveCalculation
from aiida_scgw.calculations.spectra import SpectraCalculation
from aiida_scgw.functions.structure import primitive_structure, symmetrised_structure
from aiida_scgw.inputs import kernel_settings, structure_section, validation_message
from aiida_scgw.queries.wording import formula_of_structure
from aiida_scgw.types import ElectronicType, SpinType
from aiida_scgw.workflows.cleaning import CleaningWorkChain
from aiida_scgw.workflows.protocols import Overrides, fill_job, protocol_for, protocol_parameters
from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.errors import InputError
from scgw_kernel.results import SCHEME_NAMES, WITH_SCREENING
from scgw_kernel.settings.computed_cell import symmetry_notes
from scgw_kernel.settings.overrides import merged

JOBS = {"integrals": IntegralsCalculation, "solve": SolveCalculation, "spectra": SpectraCalculation}


class StructureWorkChain(CleaningWorkChain):
    stages: ClassVar[tuple[str, ...]] = tuple(JOBS)
    # What this work chain changes in every protocol.
    defaults: ClassVar[Overrides] = {}
    # The key of the protocol that gives the mesh.
    spacing_key: ClassVar[str] = "kpoint_spacing"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(IntegralsCalculation, include=("structure", "parameters"))
        for stage in cls.stages:
            help_text = f"The `code` and `metadata` of the {stage} job."
            spec.expose_inputs(
                JOBS[stage], namespace=stage, include=("code", "metadata"), namespace_options={"help": help_text}
            )
            spec.inputs[stage].validator = None
        spec.input(
            "max_restarts",
            valid_type=orm.Int,
            default=lambda: orm.Int(10),
            help="The most jobs that one stage may take.",
        )
        spec.inputs.validator = lambda inputs, _: cls.validate_inputs(inputs)

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        computers = {inputs[stage]["code"].computer.label for stage in cls.stages if inputs[stage]["code"].computer}
        if len(computers) > 1:
            return (
                "the stages link to each other's files, so their codes must be on one computer, not on "
                f"{sorted(computers)}"
            )
        return validation_message(inputs) or (_fault_of_path(inputs) if "spectra" in cls.stages else None)

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str,
        structure: orm.StructureData,
        protocol: str | None = None,
        overrides: Overrides | None = None,
        options: Mapping[str, Any] | None = None,
        solve_code: orm.AbstractCode | str | None = None,
        solve_options: Mapping[str, Any] | None = None,
        electronic_type: Enum | str = ElectronicType.AUTOMATIC,
        spin_type: Enum | str = SpinType.NONE,
        initial_magnetic_moments: Mapping[str, float] | None = None,
    ) -> ProcessBuilder:
        """A builder that is ready to submit.

        `overrides` has the sections and keys of the kernel's input, and is validated here. `options` are the scheduler
        options of every job; `solve_code` and `solve_options` replace or add to them for the solver, say for MPI or
        GPUs. `initial_magnetic_moments` are by kind, in Bohr magnetons.
        """
        chosen = protocol_for(structure, protocol, overrides, electronic_type, spin_type, initial_magnetic_moments)
        builder = cls.get_builder()
        builder.structure = structure
        builder.parameters = orm.Dict(protocol_parameters(structure, chosen, overrides, cls.defaults, cls.spacing_key))
        for stage in cls.stages:
            if stage == "solve":
                fill_job(builder.solve, solve_code or code, {**(options or {}), **(solve_options or {})})
            else:
                fill_job(builder[stage], code, options)
        cls.apply_protocol(builder, chosen)
        return builder

    @classmethod
    def apply_protocol(cls, builder: ProcessBuilder, protocol: Mapping[str, Any]) -> None:
        """Fill in the inputs that only this work chain has."""

    @classmethod
    def foreseen_points(cls, inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The runs that these inputs call for, as points of a `Sweep`. One that may not be needed `is_optional`."""
        settings = kernel_settings(inputs["structure"], inputs["parameters"].get_dict())
        mesh = f" on {'x'.join(map(str, settings.structure.mesh))}" * (settings.structure.lattice is not None)
        name = SCHEME_NAMES[settings.solver.scheme] + WITH_SCREENING[settings.solver.screening] + mesh
        return [{"label": "run", "name": name, "changes": {}}]

    def choose_cell(self) -> None:
        """The first step of every outline. `ctx.primitive` gets the structure and parameters of the computed cell."""
        given = merged({}, self.parameters.get_dict())
        for sentence in symmetry_notes(merged(given, {"structure": structure_section(self.structure)})):
            self.report(sentence)
        if given.get("structure", {}).get("tolerance"):
            self.ctx.primitive = dict(symmetrised_structure(self.structure, self.parameters))
        settings = kernel_settings(self.structure, self.parameters.get_dict())
        if len(settings.structure.atoms) < len(self.structure.sites):
            self.ctx.primitive = dict(primitive_structure(self.structure, self.parameters))
            before, after = map(formula_of_structure, (self.inputs.structure, self.structure))
            self.report(f"Reduced {before} to its primitive cell, {after}")

    @property
    def structure(self) -> orm.StructureData:
        """The cell that is computed."""
        return self.ctx.get("primitive", self.inputs)["structure"]

    @property
    def parameters(self) -> orm.Dict:
        return self.ctx.get("primitive", self.inputs)["parameters"]

    def job_inputs(self, stage: str, parameters: orm.Dict, **folders: orm.RemoteData | None) -> dict[str, Any]:
        inputs = self.exposed_inputs(JOBS[stage], stage, agglomerate=False)
        links = {port: folder for port, folder in folders.items() if folder is not None}
        return {**inputs, "structure": self.structure, "parameters": parameters, **links}

    def submit_stage(self, chain: type[WorkChain], label: str, inputs: Mapping[str, Any]) -> orm.ProcessNode:
        return self.submit(
            chain, scgw=inputs, max_iterations=self.inputs.max_restarts, metadata={"call_link_label": label}
        )


def _fault_of_path(inputs: Mapping[str, Any]) -> str | None:
    """The job that draws the path comes last, hours after this check."""
    settings = kernel_settings(inputs["structure"], inputs["parameters"].get_dict())
    try:
        if settings.spectra.path is not None:
            band_path(settings)
    except InputError as error:
        return str(error)
    return None


def why_failed(node: orm.ProcessNode) -> str:
    return node.exit_message or f"process {node.pk} was {'killed' if node.is_killed else 'ended by an exception'}"
