"""The WorkChain `scgw.bands`: from a structure to the gap and the spectra."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, if_

from aiida_scgw.calculations.integrals import IntegralsCalculation
from aiida_scgw.calculations.solve import SolveCalculation
from aiida_scgw.calculations.spectra import SpectraCalculation
from aiida_scgw.functions.parameters import split_parameters
from aiida_scgw.queries import wording
from aiida_scgw.workflows.base import BaseWorkChain, IntegralsBaseWorkChain
from aiida_scgw.workflows.common import StructureWorkChain, why_failed

SPECTRA_OUTPUTS = ("output_parameters", "gap", "spectral_function", "density_of_states", "band_structure")


class BandsWorkChain(StructureWorkChain):
    """Integrals, the solution by `solver.scheme`, and the gap, band structure and spectral function."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        validator = spec.inputs.validator
        spec.expose_inputs(IntegralsCalculation, include=("mean_field_folder",))
        spec.expose_inputs(SolveCalculation, include=("parent_folder",))
        spec.inputs.validator = validator
        spec.input(
            "integrals_folder",
            valid_type=orm.RemoteData,
            required=False,
            help="Integrals to use, in place of computing them.",
        )
        spec.outline(
            cls.choose_cell,
            cls.setup,
            if_(cls.needs_integrals)(cls.run_integrals, cls.inspect_integrals),
            cls.run_solver,
            cls.run_spectra,
            cls.results,
        )
        spec.expose_outputs(SpectraCalculation, include=SPECTRA_OUTPUTS)
        spec.output("integrals_folder", valid_type=orm.RemoteData, help="For further solves on the same integrals.")
        spec.output("solution_folder", valid_type=orm.RemoteData, help="For other spectra, or as a `parent_folder`.")
        spec.exit_code(401, "ERROR_INTEGRALS_FAILED", "The integrals failed. {reason}")
        spec.exit_code(402, "ERROR_SOLVER_FAILED", "The solver failed. {reason}")
        spec.exit_code(403, "ERROR_SPECTRA_FAILED", "The spectra failed. {reason}")

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        return IntegralsCalculation.validate_inputs(inputs) or super().validate_inputs(inputs)

    def setup(self) -> None:
        self.ctx.parameters = split_parameters(self.parameters)
        self.ctx.integrals_folder = self.inputs.get("integrals_folder")

    def needs_integrals(self) -> bool:
        return self.ctx.integrals_folder is None

    def run_integrals(self) -> Any:
        self.report(f"Computing the integrals of {wording.formula_of_structure(self.structure)}")
        inputs = self.job_inputs(
            "integrals", self.ctx.parameters["integrals"], mean_field_folder=self.inputs.get("mean_field_folder")
        )
        return ToContext(integrals=self.submit_stage(IntegralsBaseWorkChain, "integrals", inputs))

    def inspect_integrals(self) -> ExitCode | None:
        if not self.ctx.integrals.is_finished_ok:
            return self.exit_codes.ERROR_INTEGRALS_FAILED.format(reason=why_failed(self.ctx.integrals))
        self.ctx.integrals_folder = self.ctx.integrals.outputs.remote_folder
        system = self.ctx.integrals.outputs.output_parameters["system"]
        self.report(
            f"{system['orbitals']} orbitals of {system['basis']} on the mesh {system['kmesh']}, method "
            f"{system['method']}"
        )
        return None

    def run_solver(self) -> Any:
        self.out("integrals_folder", self.ctx.integrals_folder)
        solver = self.ctx.parameters["solve"]["solver"]
        self.report(f"Solving by the scheme {wording.scheme_key(solver.get('scheme'), solver.get('screening'))}")
        inputs = self.job_inputs(
            "solve",
            self.ctx.parameters["solve"],
            integrals_folder=self.ctx.integrals_folder,
            parent_folder=self.inputs.get("parent_folder"),
        )
        return ToContext(solver=self.submit_stage(BaseWorkChain, "solve", inputs))

    def run_spectra(self) -> Any:
        solver = self.ctx.solver
        if "output_parameters" in solver.outputs:
            self.out("solution_folder", solver.outputs.remote_folder)
        if not solver.is_finished_ok:
            return self._fail(self.exit_codes.ERROR_SOLVER_FAILED, solver)
        result = solver.outputs.output_parameters
        energy = f"Energy {result['energy']['total']:.7f} Ha per cell" if result["energy"] else "Solved"
        self.report(f"{energy} after {result['iterations']} iterations; computing the spectra")
        inputs = self.job_inputs(
            "spectra", self.ctx.parameters["spectra"], solution_folder=solver.outputs.remote_folder
        )
        inputs["metadata"] = {**inputs["metadata"], "call_link_label": "spectra"}
        return ToContext(spectra=self.submit(SpectraCalculation, **inputs))

    def results(self) -> ExitCode | None:
        spectra = self.ctx.spectra
        if not spectra.is_finished_ok:
            return self._fail(self.exit_codes.ERROR_SPECTRA_FAILED, spectra)
        self.out_many({name: spectra.outputs[name] for name in SPECTRA_OUTPUTS if name in spectra.outputs})
        result = spectra.outputs.output_parameters.get_dict()
        for warning in result["warnings"]:
            if warning not in wording.failed_checks(result):  # those close the report
                self.report(f"Warning: {warning}")
        self.report(wording.gap_sentence(result))
        return None

    def _fail(self, exit_code: ExitCode, process: orm.ProcessNode) -> ExitCode:
        """The solver's own result is returned, if it has one."""
        if "output_parameters" in self.ctx.solver.outputs:
            self.out("output_parameters", self.ctx.solver.outputs.output_parameters)
        return exit_code.format(reason=why_failed(process))
