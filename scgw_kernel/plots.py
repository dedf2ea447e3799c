"""Figures of the bands and the density of states, to shape as you like. See docs/bands.md.

A run is an output folder of `scgw`, or a `Run`. Energies are in eV from each run's valence edge, or from μ in a metal.
Each function returns a matplotlib `Figure`, and raises `InputError` for a choice that cannot be drawn.
"""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from scgw_kernel.analysis.figures import bands, densities
from scgw_kernel.analysis.figures.parts import Run, save
from scgw_kernel.errors import InputError
from scgw_kernel.results import SPECTRA_FILE
from scgw_kernel.storage.spectra import read_spectra, read_spectra_result

__all__ = ["Run", "plot_bands", "plot_dos", "save"]

Source = Run | str | PathLike[str]


def plot_bands(
    *runs: Source,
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
    """The bands of one run, or of several on one path. A molecule's levels are drawn as bars.

    energy_range  (lowest, highest). Default: the whole valence band, and 10 eV of the conduction bands.
    style         "lines", or "spectral" for A(k, ω). Default: the second for one run of scGW.
    projections   names such as "Zn d", "S" or "Si1 p", to draw as fat bands.
    errors        whether to show each band's error. Fat bands have none.
    start         whether to add the bands of the first run's mean field.
    dos           whether to add the density of states at the side.
    labels        one for each run. Default: what they differ in.
    title         "" leaves it out.
    size          (width, height) in inches.
    """
    return bands.plot_bands(
        _loaded(runs), energy_range, style, _names(projections), errors, start, dos, labels, title, size
    )


def plot_dos(
    *runs: Source,
    energy_range: Sequence[float] | None = None,
    projections: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    title: str | None = None,
    size: tuple[float, float] | None = None,
) -> Figure:
    """The density of states, with the options of `plot_bands`. By default, one run's is divided by kind of orbital."""
    return densities.plot_dos(_loaded(runs), energy_range, _names(projections), labels, title, size)


def _names(projections: Sequence[str] | None) -> Sequence[str] | None:
    return [projections] if isinstance(projections, str) else projections


def _loaded(sources: Sequence[Source]) -> list[Run]:
    def load(source: Source) -> Run:
        if isinstance(source, Run):
            return source
        if not isinstance(source, str | PathLike):
            raise InputError(f"a {type(source).__name__} cannot be plotted; give each output folder as an argument")
        path = Path(source) / SPECTRA_FILE if Path(source).is_dir() else Path(source)
        return Run(read_spectra(path), read_spectra_result(path))

    if not sources:
        raise InputError("there is no run to plot; give one output folder or more")
    return list(map(load, sources))
