"""Which bands are listed, with what occupations, and the files that hold them."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scgw_kernel.analysis.spectral_function import LocalGreen
from scgw_kernel.analysis.tables import all_tables
from scgw_kernel.api import load_spectra
from scgw_kernel.axes.imaginary import TimeGrid
from tests.support import systems
from tests.support.runs import Run
from tests.support.systems import changed

# Neon's 2s band and helium's 1s lie below so narrow a window.
NARROW = {"path": [["A", [0, 0, 0]], ["B", [1 / 3, 0, 0]]], "points": 3, "energies": 11, "window_ev": 0.05}
HELIUM_NEON = changed(systems.HELIUM_NEON, solver={"energy_tolerance": 1e-5}, spectra=NARROW | {"plot_format": "none"})


def rows_of(folder):
    return list(csv.DictReader((folder / "bands.csv").read_text().splitlines()))


@pytest.mark.parametrize("scheme", ["scgw", "g0w0", "qsgw"])
def test_every_valence_band_is_listed_however_narrow_the_window(solved, tmp_path, scheme):
    run = solved(HELIUM_NEON).again(tmp_path, solver={"scheme": scheme}).solve().spectra()
    first_point = [row for row in rows_of(run.folder) if row["point"] == "0"]
    assert sum(float(row["energy_ev"]) < 1e-3 for row in first_point) == 5, "He 1s, Ne 2s and three of Ne 2p"
    assert [float(row["occupation"]) for row in first_point][:6] == [2, 2, 2, 2, 2, 0]
    assert float(first_point[0]["Ne2 s"]) > 0.9


def local_green(frequencies, *orbitals):
    """Each orbital is a list of (position, residue)."""
    diagonals = [sum(residue / (1j * frequencies - position) for position, residue in poles) for poles in orbitals]
    size = len(orbitals)
    return LocalGreen.of(frequencies, np.transpose(diagonals)[:, :, None] * np.eye(size), np.eye(size)[:, None])


@pytest.fixture(scope="module")
def frequencies():
    return TimeGrid.build(700.0, 3000).frequencies


def test_a_band_counts_by_its_quasiparticle_and_not_by_its_static_level(frequencies):
    green = local_green(frequencies, [(-0.1, 1.0)], [(0.1, 1.0)], [(0.5, 0.7), (3.0, 0.3)], [(0.9, 1.0)])
    assert green.levels[2] > 0.6
    assert [green.count_below(energy) for energy in (0.49, 0.51, 0.91)] == [2, 3, 4]


@given(share=st.floats(0.2, 0.8))
@settings(max_examples=10)
def test_a_damped_band_lies_at_the_centre_of_its_peak(frequencies, share):
    damped = [(-0.65, 0.8 * share), (-0.55, 0.8 * (1 - share)), (-2.0, 0.2)]
    energies, weights = local_green(frequencies, damped, [(-0.1, 1.0)], [(0.1, 1.0)]).bands(range(3))[:2]
    assert energies == pytest.approx([-0.55 - 0.1 * share, -0.1, 0.1], abs=1e-4)
    assert weights == pytest.approx([0.8, 1, 1], abs=1e-3)


def test_a_deep_level_is_not_merged_with_its_satellite(frequencies):
    green = local_green(frequencies, [(-2.0, 0.8), (-2.5, 0.2)], [(-0.1, 1.0)], [(0.1, 1.0)])
    assert green.bands(range(1))[:2, 0] == pytest.approx([-2.0, 0.8], abs=1e-3)


@pytest.mark.parametrize("label", ["=1+1", "+A", "-X", "@A", " =A", "\tA"])
def test_a_label_is_no_formula_for_a_spreadsheet(label):
    stored = load_spectra(Path(__file__).parents[1] / "formats" / "v4")
    data = dataclasses.replace(stored, corner_labels=np.array([label] * len(stored.corner_labels)))
    rows = csv.DictReader(all_tables(data)["bands.csv"].splitlines())
    assert {row["label"] for row in rows} == {f"'{label}", ""}


def test_tables_and_plots_do_not_outlive_their_result(tmp_path):
    def shown():
        return sorted(path.name for path in tmp_path.iterdir() if path.suffix in (".csv", ".svg", ".pdf"))

    values = changed(systems.HYDROGEN, solver={"energy_tolerance": 1e-4}, spectra={"plot_format": "svg"})
    (tmp_path / "mine.csv").touch()
    Run(values, tmp_path).solve().spectra()
    assert shown() == ["bands.csv", "convergence.svg", "dos.csv", "dos.svg", "mine.csv"]
    Run(changed(values, solver={"beta": 40}), tmp_path).solve()
    assert shown() == ["mine.csv"] and not (tmp_path / "spectra.h5").exists()


def test_new_spectra_take_the_old_plots_away(solved):
    run = solved(HELIUM_NEON)
    (run.folder / "bands.pdf").touch()
    assert not (run.spectra().folder / "bands.pdf").exists()
