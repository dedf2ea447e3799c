"""The files of each released format open, whole, and a run goes on from them."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from scgw_kernel.api import load_result, load_solution, load_spectra
from scgw_kernel.results import FORMAT_VERSION
from tests.support.runs import Run
from tests.support.systems import changed


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "formats" / f"v{request.param}", tmp_path / "stored")


def test_stored_files_open_and_agree_with_each_other(folder):
    result, solution, spectra = load_result(folder), load_solution(folder), load_spectra(folder)
    electrons = 2 * np.mean(
        [np.trace(solution.density(k)[0] @ solution.overlap(k)).real for k in range(len(solution.kpoints))]
    )
    assert electrons == pytest.approx(result.electrons) == pytest.approx(2)
    assert solution.result.energy == result.energy
    assert spectra.bands[0, :, 0].max() == pytest.approx(result.bands.vbm.energy_ev, abs=0.05)


def test_runs_go_on_from_stored_files(folder):
    values, stored = tomllib.loads((folder / "input.toml").read_text()), load_result(folder)
    lowest_on_path = load_spectra(folder).bands[0, :, 1].min()
    tighter = Run(changed(values, solver={"energy_tolerance": 1e-9}), folder).solve().spectra().result
    assert tighter.iterations > stored.iterations
    assert tighter.mesh_gap_ev == pytest.approx(stored.mesh_gap_ev, abs=1e-3)
    assert tighter.bands.vbm.energy_ev == pytest.approx(stored.bands.vbm.energy_ev, abs=1e-3)
    # The stored conduction edge is from a parabola through three far points, 1.5 eV too low, as its error says.
    assert tighter.bands.cbm.energy_ev == pytest.approx(lowest_on_path, abs=5e-3)
    resumed = Run(values, folder / "unfinished-thc").solve().result
    assert resumed.system.method == "thc" and resumed.energy.total == pytest.approx(stored.energy.total, abs=1e-4)
