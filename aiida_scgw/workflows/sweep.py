"""Running `scgw.bands` at several points, side by side, and surviving those that fail."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_scgw.functions.parameters import update_parameters
from aiida_scgw.inputs import kernel_settings, validation_message
from aiida_scgw.queries.wording import gap_sentence
from aiida_scgw.workflows.bands import BandsWorkChain
from aiida_scgw.workflows.common import StructureWorkChain, why_failed
from scgw_kernel.settings import Settings
from scgw_kernel.settings.structure import mesh_for_spacing

SPACING_STEP = 0.98


def at_least(minimum: float) -> Any:
    return lambda node, _: None if node is None or node.value >= minimum else f"needs to be at least {minimum}"


def finer_mesh(lattice: Any, mesh: Any) -> list[int]:
    """The next mesh in proportion to the reciprocal cell that is finer along some axis, and coarser along none."""
    spacing = 10.0
    while True:
        candidate = mesh_for_spacing(lattice, spacing)
        if all(new >= old for new, old in zip(candidate, mesh, strict=True)) and candidate != tuple(mesh):
            return list(candidate)
        spacing *= SPACING_STEP


def mesh_name(mesh: Any) -> str:
    return "x".join(map(str, mesh))


def settings_of(inputs: Mapping[str, Any]) -> Settings:
    return kernel_settings(inputs["structure"], inputs["parameters"].get_dict())


class Sweep(StructureWorkChain):
    """A point is a dictionary with a `label`, a `name` for people, the `changes` to the parameters, and optionally the
    label of an earlier point that it `shares` its integrals with, or that it `starts_from`.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "max_concurrent",
            valid_type=orm.Int,
            default=lambda: orm.Int(2),
            validator=at_least(1),
            help="The most points that run at once.",
        )
        spec.output(
            "study", valid_type=orm.Dict, help="The points, the estimates with their errors, and what is missing."
        )
        spec.exit_code(400, "ERROR_TOO_FEW_POINTS", "Too few points succeeded. {reason}")

    def plan(self, points: list[dict[str, Any]]) -> None:
        self.ctx.waiting = [*self.ctx.get("waiting", []), *points]
        self.ctx.setdefault("launched", [])

    def has_waiting_points(self) -> bool:
        return bool(self.ctx.waiting)

    def structure_at(self, point: Mapping[str, Any]) -> orm.StructureData:
        return self.structure

    def run_points(self) -> None:
        ready = [point for point in self.ctx.waiting if "shares" not in point or point["shares"] in self.ctx]
        for point in ready[: self.inputs.max_concurrent.value]:
            inputs = {name: self.inputs[name] for name in ("max_restarts", *self.stages)}
            inputs["structure"] = self.structure_at(point)
            inputs["parameters"] = update_parameters(self.parameters, orm.Dict(point["changes"]))
            if "shares" in point and "integrals_folder" in self.ctx[point["shares"]].outputs:
                inputs["integrals_folder"] = self.ctx[point["shares"]].outputs.integrals_folder
            if "starts_from" in point:
                inputs["parent_folder"] = self.ctx[point["starts_from"]].outputs.solution_folder
            node = self.submit(BandsWorkChain, **inputs, metadata={"call_link_label": point["label"]})
            self.report(f"Started {point['name']} as process {node.pk}")
            self.ctx.waiting.remove(point)
            self.ctx.launched.append(point)
            self.to_context(**{point["label"]: node})

    def inspect_points(self) -> None:
        for point in self.ctx.launched:
            if not point.get("reported"):
                node, point["reported"] = self.ctx[point["label"]], True
                if node.is_finished_ok:
                    self.report(f"{point['name']}: {gap_sentence(node.outputs.output_parameters.get_dict())}")
                else:
                    self.report(f"{point['name']}: left out. {why_failed(node)}")

    def finished(self) -> dict[str, orm.Dict]:
        """The results of the points that succeeded, by label."""
        nodes = {point["label"]: self.ctx[point["label"]] for point in self.ctx.launched}
        return {label: node.outputs.output_parameters for label, node in nodes.items() if node.is_finished_ok}

    def missing(self) -> orm.List:
        failed = [point for point in self.ctx.launched if not self.ctx[point["label"]].is_finished_ok]
        return orm.List([{"name": point["name"], "reason": why_failed(self.ctx[point["label"]])} for point in failed])

    def too_few(self) -> Any:
        return self.exit_codes.ERROR_TOO_FEW_POINTS.format(
            reason="; ".join(f"{m['name']}: {m['reason']}" for m in self.missing())
        )


def with_basis(inputs: Mapping[str, Any], basis: Any) -> dict[str, Any]:
    """The default basis comes with a pseudopotential, which naming a basis would otherwise drop."""
    hamiltonian = settings_of(inputs).hamiltonian
    implied = hamiltonian.basis is None and hamiltonian.pseudo is None
    return {"hamiltonian": {"basis": basis} | ({"pseudo": hamiltonian.pseudo_for("H")} if implied else {})}


def bases_message(inputs: Mapping[str, Any]) -> str | None:
    """What is wrong with the input `bases`."""
    bases = inputs["bases"].get_list()
    if not bases or len({str(basis).lower() for basis in bases}) < len(bases):
        return "bases: give one or more, each once"
    message = validation_message(inputs, *(with_basis(inputs, basis) for basis in bases))
    return message and f"bases: {message}"
