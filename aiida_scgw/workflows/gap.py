"""The WorkChain `scgw.gap`."""

from collections.abc import Mapping
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, while_

from aiida_scgw.calculations.forecast import ForecastCalculation
from aiida_scgw.functions.gap import Step, estimate_gap
from aiida_scgw.workflows.common import why_failed
from aiida_scgw.workflows.series import Series
from aiida_scgw.workflows.sweep import Sweep, at_least, bases_message, settings_of
from scgw_kernel.results import with_error
from scgw_kernel.settings.overrides import merged


class GapWorkChain(Sweep):
    """A gap that is converged in mesh and basis, to a given accuracy, by the cheapest runs that get there."""

    defaults: ClassVar = {"structure": {"primitive": True}, "spectra": {"points": 60}}
    spacing_key = "coarsest_spacing"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        for name, default, least, meaning in (
            ("accuracy", 0.1, 1e-3, "The error to reach, in eV, with that of the basis."),
            ("max_hours", 4.0, 0, "A run that is predicted to take longer is out of reach."),
        ):
            spec.input(
                name,
                valid_type=orm.Float,
                serializer=orm.Float,
                default=lambda value=default: orm.Float(value),
                validator=at_least(least),
                help=meaning,
            )
        spec.input("bases", valid_type=orm.List, serializer=orm.to_aiida_type, help="The series, from the smallest up.")
        spec.outline(
            cls.choose_cell,
            cls.run_forecast,
            cls.setup,
            while_(cls.has_waiting_points)(cls.run_points, cls.inspect_points, cls.choose_next),
            cls.results,
        )
        spec.output("gap", valid_type=orm.Float, help="The best estimate in eV.")
        spec.output("forecast", valid_type=orm.Dict, help="The predicted cost of every run on the two series.")
        spec.exit_code(401, "ERROR_NO_PLAN", "Not even the cheapest run can be made. {reason}")
        spec.exit_code(
            410, "ERROR_ACCURACY_NOT_MET", "The accuracy was not met; the outputs are the best that there is. {reason}"
        )

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        return super().validate_inputs(inputs) or bases_message(inputs)

    @classmethod
    def apply_protocol(cls, builder: ProcessBuilder, protocol: Mapping[str, Any]) -> None:
        """A basis that the overrides name has no series here; it needs `bases`."""
        own, usual = settings_of(builder).hamiltonian.basis, protocol["parameters"].get("hamiltonian", {}).get("basis")
        builder.bases = orm.List(protocol["series"] if own == (usual and usual.lower()) else [own])

    @property
    def series(self) -> Series:
        return Series({**self.inputs, "structure": self.structure, "parameters": self.parameters})

    def run_forecast(self) -> Any:
        inputs = self.job_inputs("integrals", self.parameters) | {"variants": orm.Dict(self.series.variants())}
        options = {**inputs["metadata"]["options"], "parser_name": "scgw.forecast"}
        inputs["metadata"] = {**inputs["metadata"], "options": options, "call_link_label": "forecast"}
        return ToContext(forecast=self.submit(ForecastCalculation, **inputs))

    def setup(self) -> ExitCode | None:
        if not self.ctx.forecast.is_finished_ok:
            return self.exit_codes.ERROR_NO_PLAN.format(reason=why_failed(self.ctx.forecast))
        self.out("forecast", forecast := self.ctx.forecast.outputs.output_parameters)
        self.report("\n".join(self.series.plan(forecast.get_dict())))
        if obstacle := self.series.obstacle(forecast["predictions"][Step(0, 0).label]):
            return self.exit_codes.ERROR_NO_PLAN.format(reason=obstacle)
        self.plan([self.series.points()[Step(0, 0)]])
        return None

    def choose_next(self) -> None:
        last, results = self.ctx.launched[-1], self.finished()
        if last["label"] not in results and "starts_from" in last:
            self.report(f"Trying {last['name']} again, from the mean field")
            self.ctx.launched.pop()
            return self.plan([self.series.points()[Step.of(last["label"])]])
        if not results:
            return None
        self.ctx.estimate = dict(estimate_gap(self.inputs.accuracy, self.missing(), **results))
        study = self.ctx.estimate["study"]
        terms = ", ".join(
            f"{term} {'unknown' if size is None else f'{size:.3f}'}" for term, size in study["budget"].items()
        )
        self.report(
            "This is a metal" if study["is_metal"] else f"Estimate {with_error(**study['gap'])} eV; errors: {terms}"
        )
        if study["is_met"]:
            return None
        done = [Step.of(label) for label in results]
        failed = {Step.of(point["label"]) for point in self.ctx.launched} - set(done)
        forecast = self.ctx.forecast.outputs.output_parameters.get_dict()
        step, self.ctx.stuck = self.series.next_step(done, failed, study["budget"], forecast)
        if step is not None:
            point, before = (
                self.series.points()[step],
                Step(step.mesh - 1, step.basis) if step.mesh else Step(0, step.basis - 1),
            )
            solver = settings_of(self.inputs).solver
            if solver.start != "hcore" and solver.scheme != "g0w0":
                changes = merged(point["changes"], {"solver": {"rough_start": True}})
                point |= {"changes": changes, "starts_from": before.label}
            self.plan([point])
        return None

    def results(self) -> ExitCode | None:
        if "estimate" not in self.ctx:
            return self.too_few()
        self.out_many(self.ctx.estimate)
        if self.ctx.estimate["study"]["is_met"]:
            return None
        reason = " ".join(f"The error from the {term} stays: {why}." for term, why in self.ctx.stuck.items())
        return self.exit_codes.ERROR_ACCURACY_NOT_MET.format(reason=reason)
