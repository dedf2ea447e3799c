"""Bands and densities of states by atom, their plain files, and the smoothing of the plot."""

import csv

import numpy as np
import pytest
import scipy.linalg

from scgw_kernel.analysis.figures.bands import between_points
from scgw_kernel.api import load_solution, load_spectra
from tests.support.systems import ANTIFERROMAGNETS, changed

PATH = {
    "path": [["A", [0, 0, 0]], ["B", [1 / 3, 0, 0]]],
    "points": 3,
    "window_ev": 60,
    "broadening_ev": 0.3,
    "plot_format": "none",
}


@pytest.fixture(scope="module")
def run(solved):
    return solved(changed(ANTIFERROMAGNETS["rotation"], solver={"scheme": "g0w0"}, spectra=PATH)).spectra()


def test_projections_equal_lowdins_analysis_over_the_whole_mesh(run):
    data, solution = load_spectra(run.folder), load_solution(run.folder)
    assert data.projection_labels.tolist() == ["H1 s", "H2 s", "He3 s"]

    def populations(k):
        root = scipy.linalg.sqrtm(solution.overlap(k))
        return np.add.reduceat(np.einsum("sii->si", root @ solution.density(k) @ root).real, [0, 2, 4], axis=1)

    # Each spin has two filled bands, and B is the mesh point 3.
    assert data.band_projections[:, -1, :2].sum(axis=1) == pytest.approx(populations(3), abs=1e-5)
    filled = data.energies < (run.result.vbm_ev + run.result.cbm_ev) / 2
    integrals = data.projected_dos[:, :, filled].sum(axis=2) * np.diff(data.energies)[0]
    assert integrals == pytest.approx(np.mean([populations(k) for k in range(9)], axis=0), abs=0.04)
    assert data.projected_dos[0, 0] == pytest.approx(data.projected_dos[1, 1])


def test_the_plain_files_hold_the_arrays(run):
    data = load_spectra(run.folder)
    bands, dos = (
        list(csv.DictReader((run.folder / f"{name}.csv").read_text().splitlines())) for name in ("bands", "dos")
    )
    assert len(bands) == data.bands.size and bands[2]["label"] == "B"
    for row in bands:
        index = int(row["spin"]), int(row["point"]), int(row["band"])
        assert float(row["energy_ev"]) == pytest.approx(data.bands[index] - data.reference, abs=1e-4)
        assert float(row["H2 s"]) == pytest.approx(data.band_projections[index][1], abs=1e-5)
    assert [float(row["total"]) for row in dos] == pytest.approx(data.dos.sum(axis=(0, 1)), rel=1e-5)
    assert [float(row["H1 s down"]) for row in dos] == pytest.approx(data.projected_dos[1, 0], rel=1e-5)


def test_a_peak_moves_between_two_points_and_does_not_fade():
    energies = np.linspace(-10, 10, 2001)

    def peaks(centres):
        return (0.01 / ((energies - np.array(centres)[:, None]) ** 2 + 0.01)).sum(axis=0)

    bands = np.array([[-5.0, 2.0], [-4.0, 4.0]])
    smooth = between_points(np.array([peaks(own) for own in bands]), bands, energies, np.array([0, 0.5, 1]))
    assert smooth == pytest.approx(np.array([peaks(bands[0]), peaks([-4.5, 3]), peaks(bands[1])]), abs=0.01)
