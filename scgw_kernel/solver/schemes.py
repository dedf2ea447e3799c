"""What the loop needs of a scheme, and the schemes that there are."""

from typing import Protocol

from scgw_kernel.gw.functional import Functional
from scgw_kernel.gw.precision import Precision
from scgw_kernel.settings import Solver
from scgw_kernel.solver import g0w0, qsgw
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.mixing import Diis
from scgw_kernel.solver.quasiparticle_gw import QuasiparticleGw
from scgw_kernel.solver.scgw import SelfConsistentGw
from scgw_kernel.solver.sketches import Evaluator
from scgw_kernel.solver.state import State

QSGW_RULES = {"a": qsgw.mode_a, "b": qsgw.mode_b}


class Scheme(Protocol):
    """A way to get from Σ[G] to the next G. All ranks call its methods together."""

    def step(self, state: State, mixer: Diis) -> State:
        """One iteration, which evaluates Σ[G] once and adds a trial to the mixer."""

    def precision(self, state: State) -> Precision:
        """The precision of the step which follows this state."""

    def is_converged(self, state: State) -> bool: ...

    def finished(self, state: State) -> State:
        """The state as it is stored, after the last step."""

    def on_host(self) -> "Scheme":
        """This scheme, for a state that has moved to the host. Σ[G] is still computed where it was."""

    def spare_steps(self, state: State) -> int:
        """The time to keep in hand before a deadline, beyond what every scheme needs, in units of the last step."""


def scheme_for(
    solver: Solver, functional: Functional, dyson: Dyson, evaluator: Evaluator, allows_drafts: bool
) -> Scheme:
    if solver.scheme == "scgw":
        return SelfConsistentGw(solver, functional, dyson, evaluator, allows_drafts)
    if solver.scheme == "g0w0":
        return QuasiparticleGw(solver, functional, dyson, evaluator, g0w0.solve_levels, is_one_shot=True)
    return QuasiparticleGw(solver, functional, dyson, evaluator, QSGW_RULES[solver.qsgw_mode], is_one_shot=False)
