"""Figures for a paper. The AiiDA plugin uses these too, so they need matplotlib alone."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from scgw_kernel.analysis.names import system_name
from scgw_kernel.results import Result, gap_text, with_error
from scgw_kernel.spectra import SpectralData

SPIN_NAMES = ("spin up", "spin down")
# At least this many columns are drawn along the path.
COLUMNS = 700
FAILED_CHECK_TITLE = "FAILED CHECK: see the warnings"


def _energy_label(result: Result) -> str:
    has_edges = result.bands is not None and result.bands.vbm is not None
    return r"$\omega - E_\mathrm{VBM}$ (eV)" if has_edges else r"$\omega - \mu$ (eV)"


def _title(result: Result) -> str:
    system = result.system
    scheme = result.scheme_name + " with spin-orbit" * system.spin_orbit
    mesh = f", {'×'.join(map(str, system.kmesh))}" if system.space_group else ""
    title = f"{system_name(system.formula, system.charge)}, {scheme}, {system.basis}{mesh}".replace("$", r"\$")
    return f"{title}\n{FAILED_CHECK_TITLE}" if result.failed_checks else title


def _mark_corners(axes: Axes, data: SpectralData, colour: str = "white") -> None:
    names: dict[float, list[str]] = {}
    for index, label in zip(data.corner_indices, data.corner_labels, strict=True):
        base, _, subscript = str(label).replace("GAMMA", "Γ").replace("$", "").partition("_")
        names.setdefault(float(data.distances[index]), []).append(
            base + (f"$_{subscript}$" if subscript.isdigit() else subscript)
        )
    axes.set_xticks(list(names), ["|".join(labels) for labels in names.values()])
    for distance in list(names)[1:-1]:
        axes.axvline(distance, color=colour, linewidth=0.5, alpha=0.6)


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


def spectral_function(data: SpectralData, result: Result) -> Figure:
    """A(k, ω) along the path, with one panel for each spin and the band edges marked."""
    spins = len(data.spectral_function)
    figure = Figure(figsize=(2.2 + 3.4 * spins, 4.0), layout="constrained")
    panels = figure.subplots(1, spins, sharey=True, squeeze=False)[0]
    norm = PowerNorm(0.5, vmin=0, vmax=float(np.percentile(data.spectral_function, 99.7)))
    energies, jumps = data.energies - data.reference, np.flatnonzero(np.diff(data.distances) == 0) + 1
    for spin, (axes, values) in enumerate(zip(panels, data.spectral_function, strict=True)):
        columns, borders = [], [data.distances[:1]]
        for run in np.split(np.arange(len(data.distances)), jumps):
            places = np.linspace(0, len(run) - 1, 1 + (len(run) - 1) * -(-COLUMNS // len(data.distances)))
            along = np.interp(places, np.arange(len(run)), data.distances[run])
            columns.append(between_points(values[run], data.bands[spin, run], data.energies, places))
            borders += [(along[1:] + along[:-1]) / 2, along[-1:]]
        levels = np.linspace(energies[0], energies[-1], len(energies) + 1)
        # An image is drawn many times as fast as a mesh of so many cells.
        image = axes.pcolorfast(np.concatenate(borders), levels, np.vstack(columns).T, norm=norm, cmap="magma")
        for edge in (result.bands.vbm, result.bands.cbm) if result.bands else ():
            if edge:
                axes.axhline(edge.energy_ev - float(data.reference), color="white", linewidth=0.5, linestyle="--")
        _mark_corners(axes, data)
        if spins == 2:
            axes.set_title(SPIN_NAMES[spin], fontsize="medium")
    panels[0].set_ylabel(_energy_label(result))
    figure.colorbar(image, ax=panels, label=r"$A(\mathbf{k}, \omega)$ (1/eV)")
    figure.suptitle(
        _title(result)
        + ("\na metal" if result.is_metal else f"\ngap {gap_text(result.gap_ev, result.gap_total_error_ev)}"),
        fontsize="medium",
    )
    return figure


def compared_bands(runs: Sequence[tuple[SpectralData, Result]]) -> Figure:
    """The bands of several schemes on one path, over those of their start. Each has its own maximum at zero."""
    first, result = runs[0]
    curves = [(result.start.method.upper(), result.start.gap_ev, first.start_bands, "0.65")]
    for index, (data, own) in enumerate(runs):
        curves.append((own.scheme_name, own.gap_ev, data.bands - data.reference, f"C{index}"))
    figure = Figure(figsize=(3.4 + 3.4 * len(first.bands), 4.4), layout="constrained")
    panels = figure.subplots(1, len(first.bands), sharey=True, squeeze=False)[0]
    jumps, is_path = np.flatnonzero(np.diff(first.distances) == 0) + 1, len(first.kpoints) > 1
    for spin, axes in enumerate(panels):
        for place, (name, gap, bands, colour) in enumerate(curves):
            along = np.insert(first.distances, jumps, np.nan) if is_path else place + np.array([0.1, 0.9])
            levels = np.insert(bands[spin], jumps, np.nan, axis=0) if is_path else bands[spin].repeat(2, axis=0)
            axes.plot(along, levels, color=colour, linewidth=0.9)
            axes.plot([], [], color=colour, label=None if spin else f"{name}: {with_error(gap, None, 2)} eV")
        _mark_corners(axes, first, "0.3")
        axes.margins(x=0)
        axes.set_title(SPIN_NAMES[spin] if len(panels) == 2 else "", fontsize="medium")
    panels[0].set(ylabel=_energy_label(result), ylim=first.energies[[0, -1]] - first.reference)
    figure.legend(loc="outside right center", frameon=False, fontsize="small", title="gap")
    return figure


def density_of_states(data: SpectralData, result: Result) -> Figure:
    """The total and its parts. A second spin is drawn downwards."""
    figure = Figure(figsize=(5.6, 3.6), layout="constrained")
    axes, energies = figure.subplots(), data.energies - data.reference
    for spin, parts in enumerate(data.dos):
        parts = parts * (2 if len(data.dos) == 1 else 1 - 2 * spin)
        axes.fill_between(
            energies, parts.sum(axis=0), color="0.85", edgecolor="0.3", linewidth=0.6, label=None if spin else "total"
        )
        for index, (label, part) in enumerate(zip(data.dos_labels, parts, strict=True)):
            axes.plot(energies, part, color=f"C{index}", linewidth=0.9, label=None if spin else str(label))
    axes.set(xlabel=_energy_label(result), ylabel="states per eV and cell", xlim=(energies[0], energies[-1]))
    axes.set_title(_title(result), fontsize="medium")
    axes.legend(frameon=False, fontsize="small", ncols=2)
    return figure


def convergence(result: Result) -> Figure:
    figure = Figure(figsize=(5.0, 3.6), layout="constrained")
    axes = figure.subplots()
    series = {
        "energy_change": r"$|\Delta E|$ (Ha)",
        "sigma_residual": r"$\Sigma$ residual (Ha)",
        "green_change": r"$\max|\Delta G(\tau)|$",
        "mu_change": r"$|\Delta\mu|$ (Ha)",
    }
    for (name, label), marker in zip(series.items(), "os^v", strict=True):
        values = [abs(getattr(record, name) or np.nan) for record in result.history]
        axes.plot(range(1, len(values) + 1), values, marker=marker, markersize=4, linewidth=1, label=label)
    axes.set(xlabel="iteration", yscale="log")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set_title(_title(result), fontsize="medium")
    axes.legend(frameon=False, fontsize="small")
    return figure


def all_figures(data: SpectralData | None, result: Result) -> dict[str, Figure]:
    figures = {}
    if data is not None:
        if len(data.kpoints) > 1:
            figures["bands"] = spectral_function(data, result)
        figures["dos"] = density_of_states(data, result)
    return figures | {"convergence": convergence(result)}
