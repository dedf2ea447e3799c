"""What the figures share: a run, its names, the range of energies, and the choice of projections."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import IO, Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scgw_kernel.analysis.names import system_name
from scgw_kernel.errors import InputError
from scgw_kernel.results import Result
from scgw_kernel.spectra import SpectralData

SPIN_NAMES = ("spin up", "spin down")
FAILED_CHECK_TITLE = "FAILED CHECK: see the warnings"
# Okabe and Ito's palette, which readers who are colour-blind can tell apart, without its yellow and with two more.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#8c6d31")
# In eV: by default, a crystal's figure ends this far above the conduction edge.
USUAL_TOP = 10.0
FORMATS = ("png", "pdf", "svg", "eps")


class Run(NamedTuple):
    """One run to draw."""

    data: SpectralData
    result: Result

    @property
    def energies(self) -> np.ndarray:
        """(E,) in eV from the valence edge, or from μ in a metal."""
        return self.data.energies - self.data.reference

    @property
    def is_crystal(self) -> bool:
        return len(self.data.kpoints) > 1


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(text: str) -> str:
    """matplotlib would read what stands between two dollars as a formula."""
    return text.replace("$", r"\$")


def energy_label(runs: Sequence[Run]) -> str:
    has_edges = {run.result.bands is not None and run.result.bands.vbm is not None for run in runs}
    if len(has_edges) > 1:
        return r"$E - E_\mathrm{VBM}$, or $E - \mu$ (eV)"
    return r"$E - E_\mathrm{VBM}$ (eV)" if True in has_edges else r"$E - \mu$ (eV)"


def _name_parts(result: Result) -> list[str]:
    system = result.system
    scheme = result.scheme_name + " with spin-orbit" * system.spin_orbit
    mesh = "×".join(map(str, system.kmesh)) if system.space_group else ""
    return [system_name(system.formula, system.charge), scheme, system.basis, mesh]


def run_title(result: Result) -> str:
    title = plain(", ".join(filter(None, _name_parts(result))))
    return f"{title}\n{FAILED_CHECK_TITLE}" if result.failed_checks else title


def headline(result: Result) -> str:
    """The title of one run's bands, with its gap."""
    gap = "a metal" if result.is_metal else f"gap {result.gap_headline()}"
    return f"{run_title(result)}\n{gap}"


def titles(runs: Sequence[Run], labels: Sequence[str] | None, title: str | None) -> tuple[str, list[str]]:
    """The figure's title and each run's label. By default, these hold what the runs share and what they differ in.

    A failed check is shown under any title.
    """
    if labels and len(labels) != len(runs):
        raise InputError(f"there are {len(labels)} label(s) for {len(runs)} run(s); give one for each, or none")
    columns = list(zip(*(_name_parts(run.result) for run in runs), strict=True))
    shared = ", ".join(column[0] for column in columns if len(set(column)) == 1 and column[0])
    differing = [column for column in columns if len(set(column)) > 1]
    own = [", ".join(filter(None, (column[place] for column in differing))) for place in range(len(runs))]
    if len(set(own)) < len(own):
        own = [f"run {number}" + f": {name}" * bool(name) for number, name in enumerate(own, start=1)]
    lines = [plain(shared) if title is None else title, FAILED_CHECK_TITLE * any(r.result.failed_checks for r in runs)]
    return "\n".join(filter(None, lines)), list(labels or map(plain, own))


def add_legend(figure: Figure, entries: Mapping[str, Artist], most_columns: int) -> None:
    """Below the panels, in as many columns as the width allows. If one is still too wide, its type shrinks."""
    style: dict[str, Any] = {"loc": "outside lower center", "frameon": False}
    for columns in range(min(most_columns, len(entries)), 0, -1):
        legend = figure.legend(entries.values(), entries, ncols=columns, fontsize="small", **style)
        if (room := figure.bbox.width / legend.get_window_extent().width) >= 1:
            return
        legend.remove()
        if columns == 1:
            figure.legend(entries.values(), entries, fontsize=0.95 * room * legend.prop.get_size_in_points(), **style)


def legend_entries(panels: Sequence[Axes]) -> dict[str, Artist]:
    return {name: handle for axes in panels for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)}


def chosen_range(runs: Sequence[Run], wanted: Sequence[float] | None, needs_spectra: bool) -> tuple[float, float]:
    """In eV. The default holds the whole valence band. All filled bands are listed, so lines may go deeper."""
    lowest, highest = max(run.energies[0] for run in runs), min(run.energies[-1] for run in runs)
    if wanted is None:
        top = max((run.result.gap_ev or 0) + USUAL_TOP if run.is_crystal else math.inf for run in runs)
        return min(run.energies[0] for run in runs), min(top, highest)
    if len(wanted) != 2 or not -math.inf < wanted[0] < wanted[1] < math.inf:
        raise InputError(f"the energy range {tuple(wanted)} is none; give two numbers in eV, the lower one first")
    if wanted[1] > highest + 0.5 or (needs_spectra and wanted[0] < lowest - 0.5):
        raise InputError(
            f"the spectra reach from {lowest:.1f} to {highest:.1f} eV, and not from {wanted[0]:g} to {wanted[1]:g}; "
            "choose a range within that, or compute them again with a larger spectra.window_ev"
        )
    return wanted[0], wanted[1]


def projection_members(data: SpectralData, name: str) -> np.ndarray:
    """(J,): which projections a name such as 'Zn d', 'Zn' or 'Si1 p' stands for."""
    if not len(data.projection_labels):
        raise InputError("these spectra are from a release without projections; compute them again")
    words, members = name.lower().replace(":", " ").split(), []
    for label in data.projection_labels:
        atom, letter = label.lower().split()
        # A label is the kind of the atom followed by its number, and a kind can itself end in a digit.
        kinds = {kind.lower().split()[0] for kind in data.dos_labels if atom.startswith(kind.lower().split()[0])}
        kinds = {kind for kind in kinds if atom.removeprefix(kind).isdigit()} | {atom, atom.rstrip("0123456789")}
        members.append(bool(words) and words[0] in kinds and words[1:] in ([], [letter]))
    if not any(members):
        raise InputError(
            f"there is no projection '{name}'; choose from {', '.join(data.dos_labels)}, or name an element alone, "
            f"or one atom, as in '{data.projection_labels[0]}'"
        )
    return np.array(members)


def save(figure: Figure, target: str | PathLike[str] | IO[bytes], form: str | None = None) -> None:
    """Write a figure as PNG, PDF, SVG or EPS, by default after the file's suffix. Text stays text in PDF and EPS."""
    form = form or (Path(target).suffix.lower().removeprefix(".") if isinstance(target, str | PathLike) else "png")
    if form not in FORMATS:
        raise InputError(f"{target}: cannot write that kind of file; let its name end in .{', .'.join(FORMATS)}")
    # Journals refuse matplotlib's usual Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(target, format=form, dpi=200 if form == "png" else 300)
