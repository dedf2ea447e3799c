"""Figures of the studies that the WorkChains return."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scgw_kernel.analysis.equation_of_state import BIRCH_POWER, energy_fit, gap_fit
from scgw_kernel.analysis.figures.parts import add_legend, colour, legend_entries, plain
from scgw_kernel.results import with_error

TREATMENTS = {
    "screened": "screened correction",
    "head": "head correction",
    "exchange": "exchange corrected alone",
    "none": "no correction",
}
GAP_LABEL = "gap (eV)"
BEST_LABEL = "best estimate, with the error of the basis"


def plot_study(study: Mapping[str, Any]) -> Figure:
    plots = {"specific_heat": _thermodynamics, "vbm": _bases, "accuracy": _series, "bulk_modulus": _equation_of_state}
    return next((plot for key, plot in plots.items() if key in study), _meshes)(study)


def _gaps(axes: Axes, points: list[dict[str, Any]], **style: Any) -> np.ndarray:
    """Draw the gaps with their errors, and return their abscissae."""
    inverse = np.array([point["kpoints"] for point in points]) ** (-1 / 3)
    errors = np.array([point.get("total_error") for point in points], float)
    axes.errorbar(inverse, [point["gap"] for point in points], errors, fmt="o", capsize=3, **style)
    axes.set(xlabel=r"$N_k^{-1/3}$", ylabel=GAP_LABEL)
    return inverse


def _meshes(study: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(5.0, 3.6), layout="constrained")
    axes = figure.subplots()
    for index, (treatment, name) in enumerate(TREATMENTS.items()):
        points, shade = [point for point in study["points"] if point["finite_size"] == treatment], colour(index)
        if not points:
            continue
        inverse = _gaps(axes, points, color=shade, label=f"raw, {name}")
        if fit := study.get("fits", {}).get(treatment, {}).get("gap"):
            # The part of the law that the model gives is known on the meshes alone.
            line, excess = np.linspace(0, inverse.max()), [point.get("gap_excess") or 0.0 for point in points]
            law = fit["value"] + fit["slope"] * line ** (3 * fit["power"])
            axes.plot(line, law + np.interp(line, [0, *inverse[::-1]], [0, *excess[::-1]]), color=shade, linewidth=1)
            axes.errorbar(0, fit["value"], fit["error"], color=shade, marker="s", markersize=4, capsize=3, zorder=3)
    if best := study.get("best_estimate"):
        axes.errorbar(0, best["gap_ev"], best["error_ev"], fmt="kD", capsize=3, label=BEST_LABEL)
    add_legend(figure, legend_entries([axes]), 2)
    return figure


def _series(study: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(5.0, 3.6), layout="constrained")
    axes = figure.subplots()
    for index, basis in enumerate(dict.fromkeys(point["basis"] for point in study["points"])):
        points = [point for point in study["points"] if point["basis"] == basis]
        _gaps(axes, points, color=colour(index), label=f"raw, {plain(basis)}")
    gap = study["gap"]
    axes.errorbar(0, gap["value"], gap["error"], fmt="kD", capsize=3, label=BEST_LABEL)
    add_legend(figure, legend_entries([axes]), 2)
    return figure


def _bases(study: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(7.0, 3.2), layout="constrained")
    names = [plain(point["basis"]) for point in study["points"]]
    for axes, (key, label) in zip(
        figure.subplots(1, 3), {"gap": "gap", "vbm": "VBM", "cbm": "CBM"}.items(), strict=True
    ):
        best = [point.get("best_estimate") or {} for point in study["points"]]
        values, errors = (np.array([own.get(name) for own in best], float) for name in (f"{key}_ev", "error_ev"))
        bars = errors if key == "gap" else None  # a study keeps none for the edges
        axes.errorbar(range(len(names)), values, bars, fmt="kD-", capsize=3, label="best estimate")
        raw = np.array([point[key] for point in study["points"]], float)
        axes.errorbar(range(len(names)), raw, fmt="o-", color=colour(0), label="raw")
        axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
        axes.set(ylabel=f"{label} (eV)", xlim=(-0.5, len(names) - 0.5))
    add_legend(figure, legend_entries(figure.axes), 2)
    return figure


def _equation_of_state(study: Mapping[str, Any]) -> Figure:
    points, modulus, coefficient = study["points"], study["bulk_modulus"], study["pressure_coefficient"]
    volumes, energies, gaps = (
        np.array([own[key] for own in points], float) for key in ("volume", "free_energy", "gap")
    )
    has_gaps, line = not any(own["is_metal"] for own in points), np.linspace(volumes[0], volumes[-1], 100)
    figure = Figure(figsize=(4.2 + 3.8 * has_gaps, 3.5), layout="constrained")
    panels = figure.subplots(1, 1 + has_gaps, squeeze=False)[0]

    curve = energy_fit(volumes, energies)(line**BIRCH_POWER)
    panels[0].plot(line, 1e3 * (curve - curve.min()), color="0.2", linewidth=1, label="Birch-Murnaghan")
    style: dict[str, Any] = {"fmt": "o", "color": colour(0), "markersize": 4, "capsize": 3}
    errors = [1e3 * own["energy_error"] for own in points]
    panels[0].errorbar(volumes, 1e3 * (energies - curve.min()), errors, label="scGW", **style)
    panels[0].set_ylabel(r"$F - F_\mathrm{min}$ (mHa per cell)")
    panels[0].legend(frameon=False, fontsize="small", loc="upper center")
    if modulus["value"] is not None:
        length = with_error(**study["lattice_constants"][0])
        panels[0].set_title(f"a = {length} Å, B = {with_error(**modulus, digits=1)} GPa", fontsize="medium")
    if has_gaps:
        panels[1].plot(line, gap_fit(volumes, gaps)(np.log(line)), color="0.2", linewidth=1)
        panels[1].errorbar(volumes, gaps, np.array([own["total_error"] for own in points], float), **style)
        panels[1].set_ylabel("raw gap (eV)")
        headings = []
        if best := study.get("best_estimate"):
            headings.append(f"gap {with_error(best['gap_ev'], best['error_ev'], 2)} eV (best estimate)")
        if coefficient["value"] is not None:
            headings.append(f"$dE_g/dP$ = {with_error(**coefficient, digits=1)} meV/GPa")
        panels[1].set_title("\n".join(headings), fontsize="medium")
    for axes in panels:
        axes.set_xlabel("volume (Å³ per cell)")
        if study["doubt"] is None:
            axes.axvline(study["volume"]["value"], color="0.45", linewidth=0.5, linestyle=(0, (5, 4)), ymax=0.75)
    return figure


def _thermodynamics(study: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(9.0, 3.0), layout="constrained")
    # Total energies differ only in their last digits.
    coldest = study["points"][0]
    changes = [
        point | {key: 1e3 * (point[key] - coldest["energy"]) for key in ("energy", "free_energy")}
        for point in study["points"]
    ]
    panels = (
        (changes, f"mHa per cell, from E at {coldest['temperature_k']:.0f} K", {"energy": "E", "free_energy": "F"}),
        (study["points"], r"$k_B$ per cell", {"entropy": "S"}),
        (study["specific_heat"], r"$k_B$ per cell", {"from_energy": "$C_V$ from E", "from_entropy": "$C_V$ from S"}),
    )
    for axes, (table, unit, series) in zip(figure.subplots(1, 3), panels, strict=True):
        for index, (key, label) in enumerate(series.items()):
            temperatures, values = ([row[name] for row in table] for name in ("temperature_k", key))
            axes.plot(temperatures, values, ("o-", "x--")[index], color=colour(index), label=label)
        axes.set(xlabel="temperature (K)", ylabel=unit)
        axes.legend(frameon=False)
    return figure
