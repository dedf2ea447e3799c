"""Figures that a user shapes, from Python and from the shell."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from scgw_kernel.api import load_result, load_spectra
from scgw_kernel.cli import main
from scgw_kernel.errors import FileFormatError, InputError
from scgw_kernel.plots import Run, plot_bands, plot_dos, save
from tests.support import systems
from tests.support.systems import changed

FORMATS = Path(__file__).parents[1] / "formats"
PATH = [["A", [0, 0, 0]], ["B", [0.5, 0, 0]], ["C", [0.5, 0.5, 0]]]


@pytest.fixture(scope="module")
def folder(solved):
    spectra = {"path": PATH, "points": 9, "dos_kmesh": 4, "plot_format": "none"}
    return solved(changed(systems.HELIUM_NEON, solver={"energy_tolerance": 1e-5}, spectra=spectra)).spectra().folder


@pytest.fixture(scope="module")
def run(folder):
    return Run(load_spectra(folder), load_result(folder))


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_default_holds_the_whole_valence_band(folder, run):
    axes, lowest = plot_bands(folder).axes[0], (run.data.bands - run.data.reference).min()
    assert lowest < -20, "neon's 2s band lies beyond the usual 15 eV"
    assert axes.get_ylim()[0] < lowest and axes.get_ylim()[1] == pytest.approx(run.result.gap_ev + 10)
    assert len(axes.images) == 1 and "error of a band" in legend_of(axes.figure)


def test_lines_are_the_bands_and_their_shades_are_the_errors(run):
    axes = plot_bands(run, style="lines", energy_range=(-60, 5), size=(3.4, 4), title="").axes[0]
    bands, errors = run.data.bands[0] - run.data.reference, run.data.band_errors[0]
    assert pytest.approx(bands) == np.array([line.get_ydata() for line in axes.lines[: bands.shape[1]]]).T
    shade = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (shade.min(), shade.max()) == pytest.approx(((bands - errors)[:, 0].min(), (bands + errors)[:, 0].max()))
    assert axes.get_ylim() == (-60, 5) and axes.figure.get_suptitle() == "" and axes.figure.get_figwidth() == 3.4
    assert not plot_bands(run, style="lines", errors=False).axes[0].collections


@pytest.mark.parametrize("name, columns", [("Ne p", [2]), ("ne", [1, 2]), ("He1 s", [0]), ("Ne:s", [1])])
def test_a_fat_band_is_as_wide_as_its_share(run, name, columns):
    (stripes,) = plot_bands(run, projections=name).axes[0].collections
    shares = run.data.band_projections[0][..., columns].sum(axis=2)
    widths = np.array(stripes.get_linewidths())
    assert widths / widths.max() == pytest.approx(
        ((shares[1:] + shares[:-1]) / (shares[1:] + shares[:-1]).max()).ravel(), abs=1e-5
    )


def test_runs_of_other_cells_share_one_axis_and_are_named_by_what_differs(run):
    other = Run(
        dataclasses.replace(run.data, distances=1.1 * run.data.distances),
        run.result.model_copy(update={"scheme": "qsgw", "qsgw_mode": "b"}),
    )
    figure = plot_bands(run, other, start=True, dos=True)
    assert [name.split(":")[0] for name in legend_of(figure)] == ["HF", "scGW", "QSGW, mode B"]
    assert figure.axes[0].lines[3 * run.data.bands.shape[2] - 1].get_xdata() == pytest.approx(run.data.distances)
    assert legend_of(plot_dos(run, run)) == ["run 1", "run 2"]
    assert legend_of(plot_dos(run, other, labels=["a", "b"], projections=["Ne p"])) == ["a", "a, Ne p", "b", "b, Ne p"]


@pytest.mark.parametrize("count, size", [(3, None), (2, (3.4, 3)), (1, (2.8, 3))])
@pytest.mark.parametrize("plot", [plot_bands, plot_dos])
def test_no_title_or_legend_is_clipped(run, plot, count, size):
    figure = plot(*[run] * count, size=size)
    figure.draw_without_rendering()
    for artist in *figure.legends, *figure.texts, figure.axes[0].title:
        box = artist.get_window_extent()
        assert box.x0 >= 0 and box.x1 <= figure.bbox.width


def test_the_names_of_close_corners_do_not_overlap(run):
    """So it is along the short axis of a layered crystal's zone."""
    corners = run.data.distances[run.data.corner_indices]
    squeezed = dataclasses.replace(run.data, distances=np.interp(run.data.distances, corners, [0, 1, 1.01]))
    figure = plot_bands(run._replace(data=squeezed), style="lines")
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == ["A", "B", "\nC"]
    assert [label.get_text() for label in plot_bands(run).axes[0].get_xticklabels()] == ["A", "B", "C"]


def test_error_bars_beyond_the_range_get_no_key(run):
    assert not plot_bands(run, energy_range=(3, 4)).legends


def test_a_failed_check_shows_under_any_title(run):
    failed = run._replace(result=run.result.model_copy(update={"failed_checks": ["it is wrong"]}))
    assert plot_bands(failed, title="mine").get_suptitle().splitlines() == ["mine", "FAILED CHECK: see the warnings"]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"energy_range": (5, -5)}, "lower one first"),
        ({"energy_range": (-5, float("nan"))}, "lower one first"),
        ({"energy_range": (-5, 500)}, "larger spectra.window_ev"),
        ({"projections": ["Zn d"]}, "choose from He s, Ne s, Ne p"),
        ({"projections": ["Ne p"], "style": "spectral"}, "choose the style lines"),
        ({"style": "dots"}, "lines or spectral"),
        ({"labels": ["a", "b"]}, "one for each"),
    ],
)
def test_a_choice_that_cannot_be_drawn_names_its_remedy(run, options, words):
    with pytest.raises(InputError, match=words):
        plot_bands(run, **options)


def test_other_paths_and_missing_files_are_refused(run, tmp_path):
    with pytest.raises(InputError, match=r"one spectra\.path"):
        plot_bands(run, FORMATS / "v4")
    with pytest.raises(FileFormatError):
        plot_bands(tmp_path)
    with pytest.raises(InputError, match=r"end in \.png"):
        save(plot_dos(run), tmp_path / "figure.doc")


def test_the_oldest_files_can_be_drawn():
    assert len(plot_bands(FORMATS / "v1", FORMATS / "v4", dos=True).axes) == 2
    with pytest.raises(InputError, match="without projections"):
        plot_bands(FORMATS / "v1", projections=["He s"])


def test_the_command_writes_vector_files(folder, tmp_path):
    def plot(*arguments):
        return CliRunner().invoke(main, ["plot", str(folder), *map(str, arguments)])

    assert plot("--range", -8, 30, "--project", "Ne p", "--dos", "-o", tmp_path / "fat.pdf").exit_code == 0
    content = (tmp_path / "fat.pdf").read_bytes()
    assert content.startswith(b"%PDF") and b"/Type3" not in content and b"/Subtype /Image" not in content
    assert plot(folder, "-k", "dos", "--label", "one", "--label", "two", "-o", tmp_path / "dos.svg").exit_code == 0
    assert "two" in (tmp_path / "dos.svg").read_text()
    assert "is for the bands" in plot("-k", "dos", "--start").output
    assert "No such file" in plot("-o", tmp_path / "nowhere" / "bands.pdf").output
