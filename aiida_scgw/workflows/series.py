"""The runs that `scgw.gap` may make, what they would cost, and which to make next."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from aiida_scgw.functions.gap import Corners, Step
from aiida_scgw.workflows.sweep import finer_mesh, mesh_name, settings_of, with_basis
from scgw_kernel.settings.overrides import merged
from scgw_kernel.time_left import duration

MESHES = 7
REMEDIES = {
    "numerics": "lower solver.thc_accuracy and solver.energy_tolerance, as the protocol `stringent` does, or widen any "
    "solver.ladder_window_ev",
    "basis": "the largest basis has been reached; add a larger one to `bases`",
    "mesh": "the finest mesh has been reached; start from a finer structure.kmesh",
    "transfer": "the largest basis is on the finest mesh",
}


@dataclass(frozen=True)
class Series:
    inputs: Mapping[str, Any]  # of the work chain

    @property
    def meshes(self) -> list[list[int]]:
        structure = settings_of(self.inputs).structure
        meshes = [list(structure.mesh)]
        while structure.lattice is not None and len(meshes) < MESHES:
            meshes.append(finer_mesh(structure.lattice, meshes[-1]))
        return meshes

    def points(self) -> dict[Step, dict[str, Any]]:
        """Every run on the two series, as a point of a `Sweep`."""
        return {
            (step := Step(rung, size)): {
                "label": step.label,
                "name": f"{basis} on {mesh_name(mesh)}",
                "changes": merged(with_basis(self.inputs, basis), {"structure": {"kmesh": mesh}}),
            }
            for rung, mesh in enumerate(self.meshes)
            for size, basis in enumerate(self.inputs["bases"].get_list())
        }

    def variants(self) -> dict[str, Any]:
        return {point["label"]: point["changes"] for point in self.points().values()}

    def obstacle(self, prediction: Mapping[str, Any]) -> str | None:
        """Why a run is not made."""
        limit = self.inputs["max_hours"].value
        if prediction["refusal"] is None and prediction["seconds"] > 3600 * limit:
            return f"it would take {duration(prediction['seconds'])}, and max_hours is {limit:g}"
        return prediction["refusal"]

    def plan(self, forecast: Mapping[str, Any]) -> list[str]:
        """The two series with their costs, as lines of text."""
        points, predictions = self.points(), forecast["predictions"]
        certain = [step for step in (Step(0, 0), Step(0, 1)) if step in points]
        optional = sorted((step for step in points if 0 in step and step not in certain), key=lambda step: step[::-1])
        lines, least, most = [], 0.0, 0.0
        for step in certain + optional:
            own, name = predictions[step.label], points[step]["name"]
            if obstacle := self.obstacle(own):
                lines.append(f"  out of reach  {name}: {obstacle}")
                continue
            least, most = least + own["seconds"] * (step in certain), most + own["seconds"]
            when = "first" if step in certain else "if needed"
            lines.append(f"  {when:<12}  {name}: {duration(own['seconds'])}, {own['memory_gb']:.1f} GB")
        return [
            f"Plan for a gap within {self.inputs['accuracy'].value:g} eV, on {forecast['threads']} core(s): at least "
            f"{duration(least)}, and {duration(most)} for all of these.",
            *lines,
            "The largest basis is repeated on a finer mesh only if its correction depends on the mesh.",
        ]

    def next_step(
        self,
        done: Collection[Step],
        failed: Collection[Step],
        budget: Mapping[str, float | None],
        forecast: Mapping[str, Any],
    ) -> tuple[Step | None, dict[str, str]]:
        """The run that attacks most error for its time, and why each term that matters has no run to attack it."""
        (fine, large, _), points = Corners.of(done), self.points()
        finer = Step(large.mesh + 1, large.basis)
        moves = {
            "mesh": Step(fine.mesh + 1, 0),
            "basis": Step(0, large.basis + 1),
            "transfer": finer if Step(finer.mesh, 0) in done else None,
        }
        sizes = {term: math.inf if error is None else error for term, error in budget.items()}
        accuracy, options, stuck = self.inputs["accuracy"].value, {}, {}
        # Four terms of half the accuracy meet it together.
        for term in (term for term, size in sizes.items() if size > accuracy / 2):
            if (step := moves.get(term)) is None or step not in points:
                stuck[term] = REMEDIES[term]
            elif obstacle := "it failed" if step in failed else self.obstacle(forecast["predictions"][step.label]):
                stuck[term] = f"{points[step]['name']} is out of reach: {obstacle}"
            else:
                options[term] = step
        # Once the accuracy is out of reach, a term that is small beside those that are stuck is not worth a run.
        floor = math.hypot(*(sizes[term] for term in stuck if sizes[term] < math.inf))
        worth = [term for term in options if floor <= accuracy or sizes[term] > floor / 2]

        def merit(term: str) -> tuple[float, float]:
            seconds = forecast["predictions"][options[term].label]["seconds"]
            return sizes[term] ** 2 / seconds, -seconds

        return options[max(worth, key=merit)] if worth else None, stuck
