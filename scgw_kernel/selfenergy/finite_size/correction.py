"""What a treatment of the mesh's finite size has to provide."""

from typing import NamedTuple, Protocol

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green
from scgw_kernel.results import Dielectric
from scgw_kernel.selfenergy.interaction import Correlation, Interaction


class Corrected(NamedTuple):
    correlation: Correlation
    dielectric: Dielectric | None
    energy: float = 0.0  # Ha per cell: ∂(βΦ)/∂β at fixed G(iω), where Φ depends on the frequencies themselves


class Correction(Protocol):
    madelung: float  # exchange gains −χγ
    probe_weights: dict[int, float]  # and, at these q, the exchange through the probes alone

    def correlation(self, interaction: Interaction, green: Green, grid: TimeGrid, keep_screened: bool) -> Corrected: ...
