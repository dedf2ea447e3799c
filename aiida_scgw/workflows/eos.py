"""The WorkChain `scgw.eos`."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode, while_

from aiida_scgw.functions.eos import ON_MESH, ON_OTHER_MESH, fit_equation_of_state
from aiida_scgw.functions.structure import scaled_structure
from aiida_scgw.queries.wording import equation_of_state_lines
from aiida_scgw.workflows.sweep import Sweep, finer_mesh, mesh_name, settings_of
from scgw_kernel.analysis.equation_of_state import FEWEST_VOLUMES
from scgw_kernel.settings.overrides import merged

DEFAULT_FACTORS = [0.88, 0.94, 1.0, 1.06, 1.12]
SMALLEST_FACTOR, LARGEST_FACTOR = 0.3, 3.0


def _factors_message(node: orm.List | None, _: Any) -> str | None:
    factors = DEFAULT_FACTORS if node is None else node.get_list()
    if not all(isinstance(own, int | float) and SMALLEST_FACTOR <= own <= LARGEST_FACTOR for own in factors):
        return f"give multiples of the structure's volume, from {SMALLEST_FACTOR} to {LARGEST_FACTOR}, such as 0.94"
    if len(factors) < FEWEST_VOLUMES or len({round(own, 3) for own in factors}) < len(factors):
        return f"the fit has four parameters, and needs a point to test them; give {FEWEST_VOLUMES} or more, each once"
    return None


def other_mesh(lattice: Any, mesh: Any) -> list[int]:
    """The next coarser mesh, unless that is a single point, which has no long range. Then the next finer one."""
    coarser = [1, 1, 1]
    while math.prod(following := finer_mesh(lattice, coarser)) < math.prod(mesh):
        coarser = following
    return coarser if math.prod(coarser) > 1 else finer_mesh(lattice, mesh)


def _point(series: str, place: int, factor: float, mesh: Any) -> dict[str, Any]:
    return {
        "label": f"{series}{place}",
        "name": f"volume {factor:g} on {mesh_name(mesh)}",
        "changes": {"structure": {"kmesh": list(mesh)}},
        "place": place,
        "factor": factor,
    }


def _volume_points(inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
    """From the structure's own volume outwards. All have one mesh, since a step in it would outweigh the curve."""
    mesh, factors = settings_of(inputs).structure.mesh, enumerate(inputs["volume_factors"].get_list())
    points = (_point(ON_MESH, place, factor, mesh) for place, factor in factors)
    return sorted(points, key=lambda point: round(abs(point["factor"] - 1), 6))


def _other_mesh_points(inputs: Mapping[str, Any], points: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """At the smallest, the middle and the largest volume of these."""
    structure, rising = settings_of(inputs).structure, sorted(points, key=lambda point: point["factor"])
    chosen = (rising[0], rising[len(rising) // 2], rising[-1]) if inputs["check_mesh"].value else ()
    mesh = other_mesh(structure.lattice, structure.mesh)
    return [_point(ON_OTHER_MESH, own["place"], own["factor"], mesh) for own in chosen]


class EosWorkChain(Sweep):
    """Energy and gap over volumes: the equilibrium, the bulk modulus, and the gap's pressure coefficient."""

    # A few mHa part the ends of the curve from its minimum, so the energy needs more digits than a gap does.
    defaults: ClassVar = {"solver": {"energy_tolerance": 1e-5, "thc_accuracy": 3e-4}, "spectra": {"points": 60}}

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "volume_factors",
            valid_type=orm.List,
            serializer=orm.to_aiida_type,
            default=lambda: orm.List(DEFAULT_FACTORS),
            validator=_factors_message,
            help="Five or more multiples of the structure's volume. Default: 0.88 to 1.12, in steps of 0.06.",
        )
        spec.input(
            "check_mesh",
            valid_type=orm.Bool,
            serializer=orm.to_aiida_type,
            default=lambda: orm.Bool(True),
            help="Repeat three volumes on the next coarser mesh. Without that, the errors are unknown.",
        )
        spec.outline(
            cls.choose_cell,
            cls.setup,
            while_(cls.has_waiting_points)(cls.run_points, cls.inspect_points, cls.plan_further_points),
            cls.results,
        )
        spec.output(
            "equilibrium_structure",
            valid_type=orm.StructureData,
            required=False,
            help="The computed cell, at the volume of least energy.",
        )
        spec.exit_code(410, "ERROR_NO_MINIMUM", "The volumes do not enclose a minimum. {reason}")

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        if message := super().validate_inputs(inputs):
            return message
        settings = settings_of(inputs)
        if settings.structure.lattice is None:
            return "structure: a molecule has no volume; give a crystal"
        if settings.solver.scheme != "scgw":
            return "solver.scheme: only scGW has a total energy; leave the key out"
        if settings.solver.max_iterations == 1:
            return "solver.max_iterations: only a converged run has a free energy; leave the key out"
        if settings.structure.charge or settings.solver.mu is not None:
            return (
                "the energy of a charged cell depends on its neutralising background, and so has no equation of state; "
                "leave out structure.charge and solver.mu"
            )
        return None

    @classmethod
    def foreseen_points(cls, inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        return [*(points := _volume_points(inputs)), *_other_mesh_points(inputs, points)]

    def structure_at(self, point: Mapping[str, Any]) -> orm.StructureData:
        return self.structure if point["factor"] == 1 else scaled_structure(self.structure, orm.Float(point["factor"]))

    def setup(self) -> None:
        first, *self.ctx.further = _volume_points(self.inputs)
        self.plan([first])

    def plan_further_points(self) -> None:
        """First one volume until one succeeds, then all the others, and then the other mesh at three that succeeded.

        The first result sets the method of all, since `auto` might choose anew at each volume.
        """
        further, results = self.ctx.further, self.finished()
        if self.ctx.waiting or self.ctx.get("has_planned_all") or len(results) + len(further) < FEWEST_VOLUMES:
            return None
        if not results:
            return self.plan([further.pop(0)])
        if not further:
            further = _other_mesh_points(self.inputs, [own for own in self.ctx.launched if own["label"] in results])
            self.ctx.has_planned_all = True
        method, self.ctx.further = {"solver": {"method": next(iter(results.values()))["system"]["method"]}}, []
        return self.plan([own | {"changes": merged(own["changes"], method)} for own in further])

    def results(self) -> ExitCode | None:
        results = self.finished()
        if sum(label.startswith(ON_MESH) for label in results) < FEWEST_VOLUMES:
            return self.too_few()
        outputs = fit_equation_of_state(self.structure, self.inputs.volume_factors, self.missing(), **results)
        self.out_many(outputs)
        study = outputs["study"].get_dict()
        self.report("\n".join(f"{name}: {text}" for name, text in equation_of_state_lines(study)))
        return self.exit_codes.ERROR_NO_MINIMUM.format(reason=study["doubt"]) if study["doubt"] else None
