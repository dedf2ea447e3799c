"""Where a run stands after an iteration, in any scheme."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.gw.functional import Evaluation
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Dielectric, Iteration
from scgw_kernel.solver.quasiparticles import Quasiparticles


@dataclass(frozen=True)
class Potentials:
    """Φ and Ω of the G that entered the last iteration. Ω is stationary, so its error is of second order."""

    phi: float
    grand: float
    mu: float
    energy: float = 0.0  # what the finite-size correction adds to E


@dataclass(frozen=True)
class State:
    """In scGW, `green` solves the Dyson equation with `sigma`. With `quasiparticles`, `sigma` is Σ[`green`]."""

    sigma: SelfEnergy
    green: Green
    history: tuple[Iteration, ...] = ()
    potentials: Potentials | None = None
    head: np.ndarray | None = None  # (K, B): ε⁻¹₀₀(q, iΩ) − 1
    dielectric: Dielectric | None = None
    evaluated: tuple[Green, Evaluation] | None = None  # the last G that went in, and what came out
    quasiparticles: Quasiparticles | None = None
