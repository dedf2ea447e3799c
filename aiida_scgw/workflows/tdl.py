"""The WorkChain `scgw.tdl`."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_scgw.functions.limit import extrapolate
from aiida_scgw.inputs import validation_message
from aiida_scgw.queries.wording import best_estimate_text, flagged
from aiida_scgw.workflows.sweep import Sweep, finer_mesh, mesh_name, settings_of
from scgw_kernel.results import gap_text


def _meshes(inputs: Mapping[str, Any]) -> list[list[int]]:
    return [[mesh] * 3 if isinstance(mesh, int) else list(mesh) for mesh in inputs["meshes"].get_list()]


def _treatments(inputs: Mapping[str, Any]) -> list[str]:
    own = settings_of(inputs).solver.finite_size
    return [own, "exchange" if own in ("screened", "head") else "head"] if inputs["compare"].value else [own]


class TdlWorkChain(Sweep):
    """Extrapolate the gap and the energy to the thermodynamic limit."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "meshes",
            valid_type=orm.List,
            serializer=orm.to_aiida_type,
            help="Two or more meshes, each one number or three.",
        )
        spec.input(
            "compare",
            valid_type=orm.Bool,
            default=lambda: orm.Bool(True),
            help="Solve with `exchange` too, on the same integrals; or with `head`, if the parameters have no more.",
        )
        spec.outline(
            cls.choose_cell, cls.setup, while_(cls.has_waiting_points)(cls.run_points, cls.inspect_points), cls.results
        )
        spec.output("gap", valid_type=orm.Float, help="The limit in eV, for the `finite_size` of the parameters.")

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        if message := super().validate_inputs(inputs):
            return message
        changes = [
            {"structure": {"kmesh": m}, "solver": {"finite_size": t}}
            for m in inputs["meshes"].get_list()
            for t in _treatments(inputs)
        ]
        if message := validation_message(inputs, *changes):
            return f"meshes: {message}"
        counts = [math.prod(mesh) for mesh in _meshes(inputs)]
        return (
            None
            if len(set(counts)) == len(counts) > 1
            else "meshes: give two or more, each with another number of points"
        )

    @classmethod
    def apply_protocol(cls, builder: ProcessBuilder, protocol: Mapping[str, Any]) -> None:
        structure = settings_of(builder).structure
        meshes = [list(structure.mesh)]
        while len(meshes) < 3 and all(builder.structure.pbc):
            meshes.append(finer_mesh(structure.lattice, meshes[-1]))
        builder.meshes = orm.List(meshes)

    @classmethod
    def foreseen_points(cls, inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        treatments, points = _treatments(inputs), []
        for treatment in treatments:
            for mesh in _meshes(inputs):
                point = {
                    "label": f"{treatment}_{mesh_name(mesh)}",
                    "name": f"mesh {mesh_name(mesh)} with finite_size {treatment}",
                    "changes": {"structure": {"kmesh": mesh}, "solver": {"finite_size": treatment}},
                }
                points.append(
                    point if treatment == treatments[0] else point | {"shares": f"{treatments[0]}_{mesh_name(mesh)}"}
                )
        return points

    def setup(self) -> None:
        self.plan(self.foreseen_points(self.inputs))

    def results(self) -> ExitCode | None:
        results, own = self.finished(), _treatments(self.inputs)[0]
        if sum(result["finite_size"] == own for result in results.values()) < 2:
            return self.too_few()
        self.out_many(outputs := extrapolate(orm.Str(own), self.missing(), **results))
        for treatment, fit in outputs["study"]["fits"].items():
            gap = fit["gap"]
            doubt = f". The limit is not fixed: {gap['doubt']}" if gap["doubt"] else ""
            limit = flagged(gap_text(gap["value"], gap["error"]), outputs["study"]["failed_checks"])
            self.report(f"With finite_size {treatment}, the gap tends to {limit}{doubt}")
        if best := outputs["study"]["best_estimate"]:
            self.report(f"In the limit of the basis too, it is {best_estimate_text(best)} eV")
        return None
