"""The WorkChain `scgw.kmesh_convergence`."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_scgw.functions.convergence import compare_meshes
from aiida_scgw.workflows.sweep import Sweep, at_least, finer_mesh, mesh_name, settings_of

UNITS = {"gap": "eV", "energy": "Ha"}


class KmeshConvergenceWorkChain(Sweep):
    """Refine the mesh, from that of the parameters, until the gap or the energy settles."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "quantity",
            valid_type=orm.Str,
            default=lambda: orm.Str("gap"),
            validator=lambda node, _: None if node.value in UNITS else "needs to be 'gap' or 'energy'",
            help="`gap` or `energy`.",
        )
        for name, default in ("gap", 0.08), ("energy", 2e-3):
            spec.input(
                f"{name}_tolerance",
                valid_type=orm.Float,
                default=lambda value=default: orm.Float(value),
                validator=at_least(0),
                help=f"The change between the two finest meshes that counts as settled, in {UNITS[name]}.",
            )
        spec.input(
            "max_meshes",
            valid_type=orm.Int,
            default=lambda: orm.Int(4),
            validator=at_least(2),
            help="The most meshes to try.",
        )
        spec.outline(
            cls.choose_cell,
            while_(cls.should_refine)(cls.plan_meshes, cls.run_points, cls.inspect_points, cls.compare),
            cls.results,
        )
        spec.output("output_parameters", valid_type=orm.Dict, help="The result on the finest mesh.")
        spec.output("gap", valid_type=orm.Float, help="Its gap in eV.")
        spec.exit_code(
            410,
            "ERROR_NOT_SETTLED",
            "The {quantity} did not settle within max_meshes; the outputs are those of the finest mesh.",
        )

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        if message := super().validate_inputs(inputs):
            return message
        if inputs["quantity"].value == "energy" and settings_of(inputs).solver.scheme != "scgw":
            return "quantity: only scGW has a total energy; converge the gap, or set solver.scheme = 'scgw'"
        return None if all(inputs["structure"].pbc) else "a molecule has no mesh to converge"

    @classmethod
    def apply_protocol(cls, builder: ProcessBuilder, protocol: Mapping[str, Any]) -> None:
        builder.gap_tolerance, builder.energy_tolerance = (
            orm.Float(protocol["gap_tolerance"]),
            orm.Float(protocol["energy_tolerance"]),
        )

    @classmethod
    def foreseen_points(cls, inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        structure = settings_of(inputs).structure
        meshes = [list(structure.mesh)]
        while len(meshes) < inputs["max_meshes"].value:
            meshes.append(finer_mesh(structure.lattice, meshes[-1]))
        points = [
            {"label": f"mesh_{mesh_name(m)}", "name": f"mesh {mesh_name(m)}", "changes": {"structure": {"kmesh": m}}}
            for m in meshes
        ]
        return [*points[:2], *(point | {"is_optional": True} for point in points[2:])]

    def should_refine(self) -> bool:
        has_settled = "study" in self.ctx and self.ctx.study["converged"]
        return not has_settled and len(self.ctx.get("launched", [])) < self.inputs.max_meshes.value

    def plan_meshes(self) -> None:
        """The first two side by side; after that one at a time, as each is dearer than all before it and may not be
        needed.
        """
        done = len(self.ctx.get("launched", []))
        at_once = 2 if not done and self.inputs.max_concurrent.value > 1 else 1
        self.plan(self.foreseen_points(self.inputs)[done : done + at_once])

    def compare(self) -> None:
        if results := self.finished():
            quantity = self.inputs.quantity
            self.ctx.study = compare_meshes(
                quantity, self.inputs[f"{quantity.value}_tolerance"], self.missing(), **results
            )
            if (change := self.ctx.study["change"]) is not None:
                self.report(
                    f"The {quantity.value} changed by {change:.2g} {UNITS[quantity.value]} between the two "
                    "finest meshes"
                )

    def results(self) -> ExitCode | None:
        if "study" not in self.ctx:
            return self.too_few()
        finest = self.ctx[self.ctx.study["points"][-1]["label"]].outputs
        self.out_many({"study": self.ctx.study, "output_parameters": finest.output_parameters, "gap": finest.gap})
        return (
            None
            if self.ctx.study["converged"]
            else self.exit_codes.ERROR_NOT_SETTLED.format(quantity=self.inputs.quantity.value)
        )
