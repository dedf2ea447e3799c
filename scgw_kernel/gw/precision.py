"""How precisely a contraction has to take the products of P₀ and Σ̃. The exact one has no such choice."""

from typing import NamedTuple


class Precision(NamedTuple):
    single: bool = False  # whether rounding as in float32 is enough
    times: float = 0.0  # the accuracy of the `ThinGrid` of times; zero keeps them all


FULL = Precision()
# A *draft* is for Σ far from convergence, and for the estimate of the error. Σ(iω) is good to about 1e-5 Ha.
DRAFT = Precision(single=True, times=1e-4)
# The accuracy of the times in a sketch of scGW, whose error a whole evaluation takes out: see solver/sketches.py.
SKETCH_TIMES = 2e-3
