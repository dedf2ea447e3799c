"""Figures of the density of states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scgw_kernel.analysis.figures.parts import (
    Run,
    add_legend,
    chosen_range,
    colour,
    energy_label,
    legend_entries,
    plain,
    projection_members,
    titles,
)

# By default, a kind of orbital is drawn if it has this share of the states in the figure.
SMALLEST_SHARE = 0.05
# The spike of a flat band is cut off at this many times the density that nine tenths of the energies stay below.
TALLEST_SPIKE = 2.5


def plot_dos(
    runs: Sequence[Run],
    energy_range: Sequence[float] | None = None,
    projections: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    title: str | None = None,
    size: tuple[float, float] | None = None,
) -> Figure:
    """See `scgw_kernel.plots.plot_dos`."""
    limits, (title, labels) = chosen_range(runs, energy_range, needs_spectra=True), titles(runs, labels, title)
    figure = Figure(figsize=size or (6.0, 3.6), layout="constrained")
    axes = figure.subplots()
    draw_densities(axes, runs, labels, limits, projections)
    axes.set(xlabel=energy_label(runs), ylabel="states per eV and cell", xlim=limits)
    axes.set_title(title, fontsize="medium", wrap=True)
    add_legend(figure, legend_entries([axes]), 5 if len(runs) == 1 else 3)
    return figure


def draw_densities(
    axes: Axes,
    runs: Sequence[Run],
    labels: Sequence[str],
    limits: tuple[float, float],
    projections: Sequence[str] | None,
    is_upright: bool = False,
) -> None:
    """One run's total and parts, or several runs' totals. A second spin is drawn with the other sign.

    If the figure `is_upright`, the energy runs upwards, as it does beside the bands.
    """

    def line(run: Run, values: np.ndarray, label: str, linewidth: float = 0.9, **style: Any) -> None:
        for spin, own in enumerate(_signed(values)):
            points = (own, run.energies) if is_upright else (run.energies, own)
            axes.plot(*points, label=None if spin else label, linewidth=linewidth, **style)

    first, totals = runs[0], [run.data.dos.sum(axis=1) for run in runs]
    if len(runs) == 1:
        fill = axes.fill_betweenx if is_upright else axes.fill_between
        for spin, total in enumerate(_signed(totals[0])):
            fill(
                first.energies,
                total,
                facecolor="0.88",
                edgecolor="0.25",
                linewidth=0.6,
                label=None if spin else "total",
            )
        for index, (name, part) in enumerate(_parts(first, limits, projections).items()):
            line(first, part, plain(name), color=colour(index))
        if first.data.spectral_dos.size and not is_upright:
            line(first, first.data.spectral_dos, r"$A(\omega)$, with lifetimes", color="black", linestyle=(0, (4, 1.5)))
    for index, (run, total, label) in enumerate(zip(runs, totals, labels, strict=True) if len(runs) > 1 else ()):
        line(run, total, label, color=colour(index), linewidth=1.1)
        for name, style in zip(projections or (), ["--", ":", "-."] * len(projections or ()), strict=False):
            line(
                run, _parts(run, limits, [name])[name], f"{label}, {plain(name)}", color=colour(index), linestyle=style
            )

    shown = np.concatenate(
        [_signed(total)[:, _within(run, limits)].ravel() for run, total in zip(runs, totals, strict=True)]
    )
    top = np.abs(shown).max(initial=0)
    if top and first.is_crystal:
        top = min(top, TALLEST_SPIKE * np.percentile(np.abs(shown[shown != 0]), 90))
    (axes.set_xlim if is_upright else axes.set_ylim)(-1.05 * top * (shown < 0).any(), 1.05 * top or 1)


def _signed(values: np.ndarray) -> np.ndarray:
    """(S, E) for each cell, from that for each spin."""
    return values * (np.array([[1], [-1]]) if len(values) == 2 else 2)


def _within(run: Run, limits: tuple[float, float]) -> np.ndarray:
    return (run.energies >= limits[0]) & (run.energies <= limits[1])


def _parts(run: Run, limits: tuple[float, float], names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """The densities (S, E) of the named projections, or else of the kinds of orbital that matter."""
    data = run.data
    if names is not None:
        return {name: data.projected_dos[:, projection_members(data, name)].sum(axis=1) for name in names}
    amounts = data.dos[:, :, _within(run, limits)].sum(axis=(0, 2))
    return {
        str(data.dos_labels[kind]): data.dos[:, kind]
        for kind in np.flatnonzero(amounts > SMALLEST_SHARE * amounts.sum())
    }
