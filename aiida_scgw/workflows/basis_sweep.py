"""The WorkChain `scgw.basis_sweep`."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_scgw.functions.basis import anchor, best_estimate, compare_bases
from aiida_scgw.queries.wording import best_estimate_text
from aiida_scgw.workflows.sweep import Sweep, bases_message, settings_of, with_basis


class BasisSweepWorkChain(Sweep):
    """The gap and the band edges over a list of basis sets, with an estimate of the basis error."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "bases",
            valid_type=orm.List,
            serializer=orm.to_aiida_type,
            help="Names, files or tables by element, as for `hamiltonian.basis`.",
        )
        spec.input(
            "mesh_study",
            valid_type=orm.Dict,
            required=False,
            help="The `study` of `scgw.tdl` or `scgw.kmesh_convergence`, which must include this sweep's mesh.",
        )
        spec.outline(
            cls.choose_cell, cls.setup, while_(cls.has_waiting_points)(cls.run_points, cls.inspect_points), cls.results
        )
        spec.output(
            "gap",
            valid_type=orm.Float,
            help="In eV: the best estimate if there is one, else that of the largest basis.",
        )
        spec.output(
            "estimate",
            valid_type=orm.Dict,
            required=False,
            help="With a mesh study: the best estimate and its error budget.",
        )

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        if message := super().validate_inputs(inputs) or bases_message(inputs):
            return message
        return cls._validate_mesh_study(inputs) if "mesh_study" in inputs else None

    @staticmethod
    def _validate_mesh_study(inputs: Mapping[str, Any]) -> str | None:
        study, settings = inputs["mesh_study"], settings_of(inputs)
        chain = study.creator.caller if study.creator else None
        if chain is None or not {"points", "gap", "finite_size"} <= set(study.keys()):
            return "mesh_study: give the `study` output of scgw.tdl or scgw.kmesh_convergence"
        keys = {"lattice", "atoms", "charge"}
        if settings_of(chain.inputs).structure.model_dump(include=keys) != settings.structure.model_dump(include=keys):
            return "mesh_study: it is a study of another structure"
        conditions = settings.solver.model_dump(include={"finite_size", "scheme", "screening"})
        own = {"kmesh": list(settings.structure.mesh), **conditions}
        if anchor(study.get_dict(), own) is None:
            return f"mesh_study: it has no point with {own}; take one of its meshes, and its other settings"
        return None

    @classmethod
    def apply_protocol(cls, builder: ProcessBuilder, protocol: Mapping[str, Any]) -> None:
        builder.bases = orm.List(protocol["bases"])

    @classmethod
    def foreseen_points(cls, inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        return [
            {"label": f"basis_{number}", "name": f"basis {basis}", "changes": with_basis(inputs, basis)}
            for number, basis in enumerate(inputs["bases"].get_list(), start=1)
        ]

    def setup(self) -> None:
        self.plan(self.foreseen_points(self.inputs))

    def results(self) -> ExitCode | None:
        if not (results := self.finished()):
            return self.too_few()
        outputs = compare_bases(self.missing(), **results)
        if "mesh_study" in self.inputs:
            outputs = {**outputs, **best_estimate(outputs["study"], self.inputs.mesh_study)}
        self.out_many(outputs)
        largest = outputs["study"]["points"][-1]
        if largest["best_estimate"] is None:
            self.report("This is a metal in the largest basis" if largest["is_metal"] else "No gap can be given")
        else:
            best = best_estimate_text(outputs.get("estimate", outputs["study"])["best_estimate"])
            self.report(f"The gap is {best} eV in the limit of mesh and basis, and {largest['gap']:.3f} in the largest")
        return None
