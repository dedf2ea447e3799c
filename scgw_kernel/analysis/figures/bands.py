"""Figures of the bands: as lines with their errors, as fat bands, or as the spectral function."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from scgw_kernel.analysis.figures import parts
from scgw_kernel.analysis.figures.densities import draw_densities
from scgw_kernel.analysis.figures.parts import SPIN_NAMES, Run, colour
from scgw_kernel.errors import InputError
from scgw_kernel.results import with_error
from scgw_kernel.spectra import SpectralData

STYLES = ("lines", "spectral")
# At least this many columns of A(k, ω) are drawn along the path.
COLUMNS = 700
# Over the spectral function, each band gets about so many error bars, where they exceed this share of the range.
ERROR_BARS, VISIBLE_ERROR = 18, 0.004
# In points: the width of a fat band that has all of the weight.
FATTEST = 7.0
START_COLOUR = "0.68"
# In inches: about what the energy axis takes of a figure's width, and what a colour bar does.
AXIS_WIDTH = 0.8


def plot_bands(
    runs: Sequence[Run],
    energy_range: Sequence[float] | None = None,
    style: str | None = None,
    projections: Sequence[str] | None = None,
    errors: bool = True,
    start: bool = False,
    dos: bool = False,
    labels: Sequence[str] | None = None,
    title: str | None = None,
    size: tuple[float, float] | None = None,
) -> Figure:
    """See `scgw_kernel.plots.plot_bands`."""
    first, style = runs[0], _chosen_style(runs, style, projections)
    limits = parts.chosen_range(runs, energy_range, needs_spectra=dos or style == "spectral")
    shared, labels = parts.titles(runs, labels, title)
    spins, places = max(len(run.data.bands) for run in runs), [_places_on(first, run) for run in runs]
    figure = Figure(figsize=size or (2.2 + 3.4 * spins + 1.2 * dos, 4.6), layout="constrained")
    ratios = [1.0] * spins + [0.3] * dos
    panels = figure.subplots(1, len(ratios), sharey=True, squeeze=False, width_ratios=ratios)[0]
    panel_inches = (figure.get_figwidth() - AXIS_WIDTH * (1 + (style == "spectral"))) / sum(ratios)

    for spin, axes in enumerate(panels[:spins]):
        if style == "spectral":
            image = _draw_spectral_function(axes, first, spin, limits)
            if errors and first.data.band_errors.size:
                _draw_error_bars(axes, first.data, spin, limits)
        if start:
            _draw_start(axes, first, spin)
        for index, (run, along, label) in enumerate(zip(runs, places, labels, strict=True)):
            if len(runs) > 1:
                gap = "a metal" if run.result.is_metal else f"gap {run.result.gap_headline(2)}"
                shift = 0 if run.is_crystal else index + 1
                _draw_lines(
                    axes, run, along + shift, spin, errors, color=colour(index), linewidth=1, label=f"{label}: {gap}"
                )
            elif style == "lines":
                _draw_fat_bands(axes, run, spin, projections or ())
                thin, shift = 0.5 if projections else 1.1, 0 if run.is_crystal else int(start)
                _draw_lines(axes, run, along + shift, spin, errors and not projections, color="0.1", linewidth=thin)
        axes.axhline(0, color="0.45", linewidth=0.5, linestyle=(0, (5, 4)))
        _mark_corners(axes, first.data, panel_inches)
        axes.set_title(SPIN_NAMES[spin] if spins == 2 else "", fontsize="medium")
    panels[0].set(ylabel=parts.energy_label(runs), ylim=limits)
    if dos:
        draw_densities(panels[-1], runs, labels, limits, projections, is_upright=True)
        panels[-1].set_xlabel("states per eV", fontsize="small")
    if style == "spectral":
        figure.colorbar(image, ax=panels, label=r"$A(\mathbf{k}, \omega)$ (1/eV)", aspect=30)
    # The panel of densities repeats the colours of the bands, unless it has projections of its own.
    keyed = [panels[0], *panels[spins:][: int(len(runs) == 1 and not projections)]]
    parts.add_legend(figure, parts.legend_entries(keyed), 2 if len(runs) > 1 else 5)
    if heading := parts.headline(first.result) if title is None and len(runs) == 1 else shared:
        figure.suptitle(heading, fontsize="medium", wrap=True)
    return figure


def _chosen_style(runs: Sequence[Run], style: str | None, projections: Sequence[str] | None) -> str:
    """By default, the spectral function is shown only where it tells more than the lines: in scGW."""
    if style not in (None, *STYLES):
        raise InputError(f"there is no style '{style}'; choose {' or '.join(STYLES)}")
    if projections and (len(runs) > 1 or not runs[0].is_crystal):
        raise InputError("fat bands are for one run of a crystal; plot the density of states, or each run alone")
    can_be_spectral = len(runs) == 1 and runs[0].is_crystal and not projections
    if style == "spectral" and not can_be_spectral:
        raise InputError(
            "the spectral function is for one run of a crystal, without projections; choose the style lines"
        )
    return style or ("spectral" if can_be_spectral and runs[0].result.scheme == "scgw" else "lines")


def _places_on(first: Run, run: Run) -> np.ndarray:
    """Where a run's points lie on the axis of the first. Each segment is stretched, as strain or another cell needs."""
    ours, theirs = first.data, run.data
    if ours.corner_labels.tolist() != theirs.corner_labels.tolist():
        paths = " and ".join("-".join(data.corner_labels) or "none" for data in (ours, theirs))
        raise InputError(f"the runs have different paths, {paths}; compute their spectra with one spectra.path")
    if not run.is_crystal:
        return np.array([0.1, 0.9])
    return np.interp(theirs.distances, theirs.distances[theirs.corner_indices], ours.distances[ours.corner_indices])


def _broken(data: SpectralData, along: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The abscissae and the values (P, B) to draw, with a break at each jump of the path. A molecule has bars."""
    if len(values) == 1:
        return along, values.repeat(2, axis=0)
    jumps = np.flatnonzero(np.diff(data.distances) == 0) + 1
    return np.insert(along, jumps, np.nan), np.insert(values, jumps, np.nan, axis=0)


def _draw_lines(axes: Axes, run: Run, along: np.ndarray, spin: int, errors: bool, **style: Any) -> None:
    data, spin, label = run.data, spin % len(run.data.bands), style.pop("label", None)
    x, bands = _broken(data, along, data.bands[spin] - data.reference)
    axes.plot(x, bands, **style)[0].set_label(label)
    if errors and data.band_errors.size:
        for index, (band, error) in enumerate(
            zip(bands.T, _broken(data, along, data.band_errors[spin])[1].T, strict=True)
        ):
            name = None if index or label else "error"
            axes.fill_between(x, band - error, band + error, color=style["color"], alpha=0.14, linewidth=0, label=name)


def _draw_start(axes: Axes, run: Run, spin: int) -> None:
    data, start = run.data, run.result.start
    if data.start_bands.size:
        x, bands = _broken(data, _places_on(run, run), data.start_bands[spin % len(data.start_bands)])
        gap = f": gap {with_error(start.gap_ev, None, 2)} eV" if start.gap_ev else ""
        axes.plot(x, bands, color=START_COLOUR, linewidth=0.8)[0].set_label(start.method.upper() + gap)


def _draw_fat_bands(axes: Axes, run: Run, spin: int, names: Sequence[str]) -> None:
    """Each projection is a stripe around the next, whose width is its share of the band."""
    data = run.data
    members = [parts.projection_members(data, name) for name in names]
    shares = [data.band_projections[spin][..., own].sum(axis=2) for own in members]
    steps = np.flatnonzero(np.diff(data.distances) > 0)
    points = np.stack(np.broadcast_arrays(data.distances[:, None], data.bands[spin] - data.reference), axis=2)
    segments = np.stack([points[steps], points[steps + 1]], axis=2).reshape(-1, 2, 2)
    for index, name in enumerate(names):
        inner = np.sum(shares[index:], axis=0)
        widths = FATTEST * (inner[steps] + inner[steps + 1]).ravel() / 2
        axes.add_collection(
            LineCollection(list(segments), linewidths=widths, colors=colour(index), capstyle="round", zorder=1.5)
        )
        axes.plot([], [], color=colour(index), linewidth=4, label=parts.plain(name))


def _draw_spectral_function(axes: Axes, run: Run, spin: int, limits: tuple[float, float]) -> Any:
    data, step = run.data, run.energies[1] - run.energies[0]
    shown = (run.energies > limits[0] - step) & (run.energies < limits[1] + step)
    norm = PowerNorm(0.7, vmin=0, vmax=float(np.percentile(data.spectral_function[..., shown], 99.3)))
    columns, borders = [], [data.distances[:1]]
    for part in np.split(np.arange(len(data.distances)), np.flatnonzero(np.diff(data.distances) == 0) + 1):
        places = np.linspace(0, len(part) - 1, 1 + (len(part) - 1) * -(-COLUMNS // len(data.distances)))
        along = np.interp(places, np.arange(len(part)), data.distances[part])
        columns.append(
            between_points(data.spectral_function[spin, part], data.bands[spin, part], data.energies, places)
        )
        borders += [(along[1:] + along[:-1]) / 2, along[-1:]]
    levels = np.append(run.energies, run.energies[-1] + step) - step / 2
    # It begins with white, so that it prints well.
    shades = LinearSegmentedColormap.from_list(
        "", ["white", *matplotlib.colormaps["inferno_r"](np.linspace(0.14, 1, 7))]
    )
    # An image is drawn many times as fast as a mesh of so many cells.
    return axes.pcolorfast(np.concatenate(borders), levels, np.vstack(columns).T, norm=norm, cmap=shades)


def _draw_error_bars(axes: Axes, data: SpectralData, spin: int, limits: tuple[float, float]) -> None:
    stride = max(1, len(data.distances) // ERROR_BARS)
    points = slice(stride // 2, None, stride)
    bands, errors = data.bands[spin, points] - data.reference, data.band_errors[spin, points]
    along = np.broadcast_to(data.distances[points, None], bands.shape)
    large = (errors > VISIBLE_ERROR * (limits[1] - limits[0])) & (bands > limits[0]) & (bands < limits[1])
    if large.any():
        style: dict[str, Any] = {"color": colour(0), "elinewidth": 0.6, "capsize": 1.2, "capthick": 0.6}
        axes.errorbar(along[large], bands[large], errors[large], fmt="none", label="error of a band", **style)


def _mark_corners(axes: Axes, data: SpectralData, inches: float) -> None:
    names: dict[float, list[str]] = {}
    for index, label in zip(data.corner_indices, data.corner_labels, strict=True):
        base, _, subscript = str(label).replace("GAMMA", "Γ").replace("$", "").partition("_")
        names.setdefault(float(data.distances[index]), []).append(
            base + (f"$_{subscript}$" if subscript.isdigit() else subscript)
        )
    texts = ["|".join(dict.fromkeys(labels)) for labels in names.values()]
    axes.set_xticks(list(names), _staggered(texts, 72 * inches * np.array(list(names)) / (data.distances[-1] or 1)))
    for distance in list(names)[1:-1]:
        axes.axvline(distance, color="0.45", linewidth=0.5)
    if names:
        axes.set_xlim(data.distances[0], data.distances[-1])


def _staggered(texts: Sequence[str], places: np.ndarray) -> list[str]:
    """A label that would run into an earlier one goes a line lower. The `places` are in points."""
    font, ends, lowered = FontProperties(size=matplotlib.rcParams["xtick.labelsize"]), [-np.inf] * len(texts), []
    for text, place in zip(texts, places, strict=True):
        bare = text.replace("$", "").replace("_", "")
        half = text_to_path.get_text_width_height_descent(bare, font, ismath=False)[0] / 2 + 1
        line = next(line for line, end in enumerate(ends) if end < place - half)
        ends[line] = place + half
        lowered.append("\n" * line + text)
    return lowered


def between_points(values: np.ndarray, bands: np.ndarray, energies: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Spectra (P, E) at fractional indices, for drawing. A plain mean would fade each peak into the next point's.

    So both neighbours are first stretched in energy, until their `bands` (P, B) meet the interpolated ones.
    """
    smooth = np.zeros((len(places), len(energies)))
    for row, place in zip(smooth, places, strict=True):
        first = min(int(place), len(values) - 2)
        shares = np.array([first + 1 - place, place - first])
        here = shares @ bands[first : first + 2]
        for share, point in zip(shares, (first, first + 1), strict=True):
            shifts = np.interp(energies, here, bands[point] - here) if len(here) else 0
            row += share * np.interp(energies + shifts, energies, values[point])
    return smooth
