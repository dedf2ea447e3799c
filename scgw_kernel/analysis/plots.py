"""The figures that every run gets. The AiiDA plugin uses these too, so they need matplotlib alone."""

import numpy as np
from matplotlib.figure import Figure

from scgw_kernel.analysis.figures.bands import plot_bands
from scgw_kernel.analysis.figures.densities import plot_dos
from scgw_kernel.analysis.figures.parts import Run, run_title
from scgw_kernel.results import Result
from scgw_kernel.spectra import SpectralData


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
    axes.set_title(run_title(result), fontsize="medium")
    axes.legend(frameon=False, fontsize="small")
    return figure


def all_figures(data: SpectralData | None, result: Result) -> dict[str, Figure]:
    figures = {}
    if data is not None:
        if len(data.kpoints) > 1:
            figures["bands"] = plot_bands([Run(data, result)])
        figures["dos"] = plot_dos([Run(data, result)])
    return figures | {"convergence": convergence(result)}
