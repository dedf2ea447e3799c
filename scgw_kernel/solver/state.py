"""Where a run stands after an iteration, in any scheme."""

from dataclasses import dataclass, replace

import numpy as np

from scgw_kernel.gw.functional import Evaluation
from scgw_kernel.problem import Green, SelfEnergy
from scgw_kernel.results import Dielectric, Iteration
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.quasiparticles import Quasiparticles


@dataclass(frozen=True)
class Potentials:
    """Φ and Ω of the G that entered the last iteration. Ω is stationary, so its error is of second order."""

    phi: float
    grand: float | None  # computed only once the run has converged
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
    constant: np.ndarray | None = None  # (B,) in Ha: in scGW, the w(iΩ) of the long range that went into Σ

    def moved_to(self, backend: Backend) -> "State":
        """With every G(τ) and Σ(τ) where this back end computes."""

        def green(old: Green) -> Green:
            return old._replace(time=old.time.moved_to(backend))

        def sigma(old: SelfEnergy) -> SelfEnergy:
            return old._replace(dynamic=old.dynamic.moved_to(backend))

        evaluated = None
        if self.evaluated:
            entered, evaluation = self.evaluated
            evaluated = green(entered), evaluation._replace(sigma=sigma(evaluation.sigma))
        return replace(self, sigma=sigma(self.sigma), green=green(self.green), evaluated=evaluated)
