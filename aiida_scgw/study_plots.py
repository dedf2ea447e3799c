"""Figures of the studies that the WorkChains return."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

TREATMENTS = {"head": "with the head correction", "exchange": "without the head correction", "none": "no correction"}


def plot_study(study: Mapping[str, Any]) -> Figure:
    return _thermodynamics(study) if "specific_heat" in study else _bases(study) if "vbm" in study else _meshes(study)


def _meshes(study: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(5.0, 3.6), layout="constrained")
    axes = figure.subplots()
    for colour, (treatment, name) in enumerate(TREATMENTS.items()):
        points = [point for point in study["points"] if point["finite_size"] == treatment]
        if not points:
            continue
        inverse = np.array([point["kpoints"] for point in points]) ** (-1 / 3)
        axes.plot(inverse, [point["gap"] for point in points], "o", color=f"C{colour}", label=name)
        if fit := study.get("fits", {}).get(treatment, {}).get("gap"):
            line = np.linspace(0, inverse.max())
            axes.plot(line, fit["value"] + fit["slope"] * line ** (3 * fit["power"]), color=f"C{colour}", linewidth=1)
            axes.errorbar(0, fit["value"], fit["error"], color=f"C{colour}", marker="s", markersize=4, capsize=3)
    axes.set(xlabel=r"$N_k^{-1/3}$", ylabel="gap (eV)")
    axes.legend(frameon=False)
    return figure


def _bases(study: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(7.0, 3.2), layout="constrained")
    names = [point["basis"].replace("$", r"\$") for point in study["points"]]
    for axes, (key, label) in zip(
        figure.subplots(1, 3), {"gap": "gap", "vbm": "VBM", "cbm": "CBM"}.items(), strict=True
    ):
        axes.plot(np.array([point[key] for point in study["points"]], float), "o-")
        axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
        axes.set(ylabel=f"{label} (eV)", xlim=(-0.5, len(names) - 0.5))
    return figure


def _thermodynamics(study: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(9.0, 3.0), layout="constrained")
    panels = (
        ("points", "Ha per cell", {"energy": "E", "free_energy": "F"}),
        ("points", r"$k_B$ per cell", {"entropy": "S"}),
        ("specific_heat", r"$k_B$ per cell", {"from_energy": "$C_V$ from E", "from_entropy": "$C_V$ from S"}),
    )
    for axes, (table, unit, series) in zip(figure.subplots(1, 3), panels, strict=True):
        for (key, label), style in zip(series.items(), ("o-", "x--"), strict=False):
            axes.plot(
                [row["temperature_k"] for row in study[table]], [row[key] for row in study[table]], style, label=label
            )
        axes.set(xlabel="temperature (K)", ylabel=unit)
        axes.legend(frameon=False)
    return figure
