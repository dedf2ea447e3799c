"""How precisely THC's products are taken. The exact path has no such choice."""

from typing import NamedTuple


class Precision(NamedTuple):
    single: bool = False  # rounding as in float32
    times: float = 0.0  # the accuracy of the `ThinGrid`


FULL = Precision()
# For Σ far from convergence, and for the estimate of the error. Σ(iω) is then good to about 1e-5 Ha.
DRAFT = Precision(single=True, times=1e-4)
