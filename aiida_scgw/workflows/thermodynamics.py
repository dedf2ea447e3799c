"""The WorkChain `scgw.thermodynamics`."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, append_, while_

from aiida_scgw.functions.parameters import split_parameters, update_parameters
from aiida_scgw.functions.thermodynamics import collect_thermodynamics
from aiida_scgw.inputs import validation_message
from aiida_scgw.workflows.base import BaseWorkChain, IntegralsBaseWorkChain
from aiida_scgw.workflows.common import StructureWorkChain, why_failed
from aiida_scgw.workflows.sweep import settings_of

DEFAULT_BETAS = [40.0, 36.0, 33.0, 30.0]
# S = β(E − F) magnifies the energy's error.
DEFAULTS = {"solver": {"energy_tolerance": 1e-8}}


class ThermodynamicsWorkChain(StructureWorkChain):
    """A series of temperatures on one set of integrals, from cold to hot, each started from the last."""

    stages = ("integrals", "solve")
    defaults = DEFAULTS

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("betas", valid_type=orm.List, serializer=orm.to_aiida_type, help="Inverse temperatures in 1/Ha.")
        spec.outline(
            cls.choose_cell,
            cls.run_integrals,
            cls.inspect_integrals,
            while_(cls.has_temperatures)(cls.run_next),
            cls.results,
        )
        spec.output(
            "study", valid_type=orm.Dict, help="E, F and S at each temperature, C_V between them, and what is missing."
        )
        spec.exit_code(400, "ERROR_TOO_FEW_POINTS", "No temperature converged. {reason}")
        spec.exit_code(401, "ERROR_INTEGRALS_FAILED", "The integrals failed. {reason}")

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        betas = inputs["betas"].get_list()
        message = super().validate_inputs(inputs) or validation_message(
            inputs, *({"solver": {"beta": beta}} for beta in betas)
        )
        if not message and settings_of(inputs).solver.scheme != "scgw":
            return "solver.scheme: only scGW has an energy and an entropy; leave the key out"
        return message or (None if betas and len(set(betas)) == len(betas) else "betas: give one or more, each once")

    @classmethod
    def apply_protocol(cls, builder: ProcessBuilder, protocol: Mapping[str, Any]) -> None:
        builder.betas = orm.List(DEFAULT_BETAS)

    @classmethod
    def foreseen_points(cls, inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        first, *others = (
            {"label": f"beta_{number}", "name": f"beta {beta:g}", "changes": {"solver": {"beta": beta}}}
            for number, beta in enumerate(sorted(inputs["betas"].get_list(), reverse=True), start=1)
        )
        return [first, *(point | {"shares": first["label"]} for point in others)]

    def run_integrals(self) -> Any:
        self.ctx.betas, self.ctx.solvers = sorted(self.inputs.betas.get_list(), reverse=True), []
        inputs = self.job_inputs("integrals", self._parameters(self.ctx.betas[0])["integrals"])
        return ToContext(integrals=self.submit_stage(IntegralsBaseWorkChain, "integrals", inputs))

    def inspect_integrals(self) -> ExitCode | None:
        if self.ctx.integrals.is_finished_ok:
            return None
        return self.exit_codes.ERROR_INTEGRALS_FAILED.format(reason=why_failed(self.ctx.integrals))

    def has_temperatures(self) -> bool:
        return len(self.ctx.solvers) < len(self.ctx.betas)

    def run_next(self) -> Any:
        index = len(self.ctx.solvers)
        last = next(
            (solver.outputs.remote_folder for solver in reversed(self.ctx.solvers) if solver.is_finished_ok), None
        )
        self.report(
            f"Solving at β = {self.ctx.betas[index]:g}/Ha, from {'the last solution' if last else 'the mean field'}"
        )
        parameters = self._parameters(self.ctx.betas[index])["solve"]
        inputs = self.job_inputs(
            "solve", parameters, integrals_folder=self.ctx.integrals.outputs.remote_folder, parent_folder=last
        )
        return ToContext(solvers=append_(self.submit_stage(BaseWorkChain, f"beta_{index + 1}", inputs)))

    def results(self) -> ExitCode | None:
        results, missing = {}, []
        for number, (beta, solver) in enumerate(zip(self.ctx.betas, self.ctx.solvers, strict=True), start=1):
            if solver.is_finished_ok and solver.outputs.output_parameters["converged"]:
                results[f"beta_{number}"] = solver.outputs.output_parameters
            else:
                missing.append(
                    {
                        "name": f"beta {beta:g}",
                        "reason": "not self-consistent" if solver.is_finished_ok else why_failed(solver),
                    }
                )
                self.report("{name}: left out. {reason}".format(**missing[-1]))
        if not results:
            return self.exit_codes.ERROR_TOO_FEW_POINTS.format(reason=missing[0]["reason"])
        self.out("study", study := collect_thermodynamics(orm.List(missing), **results))
        if study["largest_mismatch"] is not None:
            self.report(f"The specific heats from E and from S agree to {100 * study['largest_mismatch']:.2f}%")
        return None

    def _parameters(self, beta: float) -> dict[str, orm.Dict]:
        return split_parameters(update_parameters(self.parameters, orm.Dict({"solver": {"beta": beta}})))
