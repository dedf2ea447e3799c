"""How far a run has come, and what it has found."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import EXTERNAL_START, INHERITED_START, Green, Problem, SelfEnergy, Start
from scgw_kernel.results import Dielectric, Iteration, MeanField, Result
from scgw_kernel.settings import Settings
from scgw_kernel.settings.dependencies import Product, Recipe, differences, recipe_of
from scgw_kernel.solver.quasiparticles import Quasiparticles
from scgw_kernel.solver.state import Potentials, State


class Conditions(NamedTuple):
    """What must agree for iterations to count as one run."""

    identifier: str  # of the integrals
    recipe: Recipe  # the keys of the start and of the solution

    @classmethod
    def of(cls, settings: Settings, problem: Problem) -> "Conditions":
        recipe = recipe_of(settings, Product.START) | recipe_of(settings, Product.SOLUTION)
        return cls(problem.identifier, recipe | {"solver.mu": settings.solver.mu})

    @classmethod
    def from_stored(cls, values: dict[str, Any], start: MeanField) -> "Conditions":
        """Before format 5, the keys had names of their own, and the start was known by its figures alone."""
        if "recipe" in values:
            return cls(values["identifier"], {"solver.screening": "rpa"} | values["recipe"])
        scheme, _, mode = values.get("variant", "scgw").partition("-")
        solver = {"beta": values["beta"], "mu": values["fixed_mu"], "finite_size": values["finite_size"]}
        solver |= {"scheme": scheme, "qsgw_mode": mode or None, "screening": "rpa"}
        if start.method not in (EXTERNAL_START, INHERITED_START):
            solver["start"] = start.method
        return cls(values["identifier"], {f"solver.{key}": value for key, value in solver.items()})

    def differences(self, present: "Conditions") -> list[str]:
        return differences(self.recipe, present.recipe) + ["integrals"] * (self.identifier != present.identifier)


class Progress(NamedTuple):
    """All that is needed to go on, and to report if there is nothing left to do."""

    conditions: Conditions
    product: int  # β·ω_max of the time grid
    start: MeanField
    sigma: SelfEnergy
    history: tuple[Iteration, ...]
    potentials: Potentials | None
    head: np.ndarray | None
    dielectric: Dielectric | None
    quasiparticles: Quasiparticles | None
    constant: np.ndarray | None = None

    @classmethod
    def of(cls, conditions: Conditions, product: int, start: MeanField, state: State) -> "Progress":
        last = state.potentials, state.head, state.dielectric, state.quasiparticles, state.constant
        return cls(conditions, product, start, state.sigma, state.history, *last)


@dataclass(frozen=True)
class StoredSolution:
    settings: Settings
    problem: Problem
    grid: TimeGrid
    green: Green
    progress: Progress
    start: Start
    hartree: np.ndarray  # (A,): the density in the symmetric fitting functions
    result: Result
