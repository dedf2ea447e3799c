"""How far a run has come, and what it has found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem, SelfEnergy, Start
from scgw_kernel.results import Dielectric, Iteration, MeanField, Result
from scgw_kernel.settings import Settings
from scgw_kernel.solver.loop import Potentials, State
from scgw_kernel.solver.quasiparticles import Quasiparticles


class Conditions(NamedTuple):
    """What must agree for iterations to count as one run."""

    identifier: str  # of the integrals
    beta: float
    fixed_mu: float | None
    finite_size: str
    variant: str = "scgw"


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

    @classmethod
    def of(cls, conditions: Conditions, product: int, start: MeanField, state: State) -> "Progress":
        last = state.potentials, state.head, state.dielectric, state.quasiparticles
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
