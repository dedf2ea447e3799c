"""The error that the window of the ladders' bands leaves in the gap."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scgw_kernel.gw.functional import Functional
from scgw_kernel.gw.pairs import FADING, distances_from_edges
from scgw_kernel.problem import Green
from scgw_kernel.solver.ladders import Ladders

# The window is narrowed to this share of the farthest band in it, which takes out about a third of the pairs.
NARROWED = 0.7
# The change of the gap in one step, times this, covers what the bands beyond the window add in QSGW.
WINDOW_FACTOR = 1.5


def window_error(functional: Functional, green: Green, gap_change: Callable[[Functional], float]) -> float | None:
    """The window's error in eV, which is zero without ladders or with all bands in them. All ranks call this together.

    It is unknown, and None, if the window holds only the two edges, since no narrower one could then tell it.

    `gap_change` gives how far the gap of another functional at this G is from that of the `functional`, in eV.
    """
    ladders = functional.ladders
    if not isinstance(ladders, Ladders):
        return 0.0
    assert green.orbitals is not None
    distances = distances_from_edges(functional.problem, ladders.backend.world.broadcast(green.orbitals.levels))
    if distances[np.isfinite(distances)].max() <= ladders.window:
        return 0.0
    farthest = float(distances[distances <= ladders.window].max())
    narrower = replace(ladders, window=NARROWED * farthest)
    if farthest < narrower.window + FADING:
        return None
    return WINDOW_FACTOR * abs(gap_change(replace(functional, ladders=narrower)))
