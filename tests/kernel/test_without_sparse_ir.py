"""sparse-ir has no wheel on some platforms, so it serves only for time grids beyond those that are shipped."""

import configparser
import sys
from pathlib import Path

import numpy as np
import pytest

from scgw_kernel.api import load_result
from scgw_kernel.axes import ir_tables
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.errors import PlatformError
from tests.support import systems
from tests.support.runs import scgw, write_input
from tests.support.systems import changed

UNINSTALLED = """
import sys
from importlib import metadata
sys.modules.update(sparse_ir=None, pylibsparseir=None)
find = metadata.distribution
metadata.distribution = lambda name: find("absent" if name == "sparse-ir" else name)
from scgw_kernel.cli import main
main()
"""


def test_a_run_needs_no_sparse_ir(solved, tmp_path):
    path = write_input(changed(systems.HYDROGEN, spectra={"energies": 11, "plot_format": "none"}), tmp_path)
    done = scgw("run", path, "--out", tmp_path, program=(sys.executable, "-c", UNINSTALLED))
    assert done.returncode == 0, done.stderr
    result = load_result(tmp_path)
    assert result.energy.total == pytest.approx(solved(systems.HYDROGEN).energy, abs=1e-10)
    assert "pyscf" in result.versions and "sparse-ir" not in result.versions


def test_only_an_extra_requires_it():
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[2] / "setup.cfg")
    assert "sparse-ir" not in config["options"]["install_requires"]
    assert "sparse-ir" in config["options.extras_require"]["grids"]


@pytest.fixture
def absent(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sparse_ir", None)
    monkeypatch.setenv("SCGW_CACHE", str(tmp_path))


@pytest.mark.parametrize("product", [3 * 10**6, 10**7])
def test_the_largest_shipped_grids_transform_poles_of_any_energy(absent, product):
    grid = TimeGrid.build(1000.0, product)
    levels = np.outer([-1, 1], np.geomspace(1e-4, 0.9 * grid.cutoff, 60)).ravel()
    in_time, in_frequency = grid.free_propagator(levels), 1 / (1j * grid.frequencies[:, None] - levels)
    assert np.abs(grid.to_frequency_matrix @ in_time - in_frequency).max() < 1e-8
    assert np.abs(2 * (grid.to_time_matrix @ in_frequency).real[:-1] - in_time).max() < 1e-8
    # A boson of energy E has P(iΩ) = 2E/(Ω² + E²).
    energies, early = levels[levels > 0.01], grid.times[: grid.half, None]
    boson = (np.exp(-early * energies) + np.exp((early - grid.beta) * energies)) / -np.expm1(-grid.beta * energies)
    spectrum = 2 * energies / (grid.boson_frequencies[:, None] ** 2 + energies**2)
    assert np.abs(grid.boson_to_time @ spectrum - boson).max() < 1e-6


def test_a_grid_beyond_those_names_the_extra_and_can_be_copied_in(absent, tmp_path):
    load, name = ir_tables.load_tables.__wrapped__, ir_tables.file_name(3 * 10**8)
    with pytest.raises(PlatformError, match=f"'grids' extra.*copy {name}"):
        load(3 * 10**8)
    np.savez(tmp_path / name, **load(100)._asdict())
    np.testing.assert_equal(load(3 * 10**8), load(100))


def test_a_cached_grid_that_lacks_frequencies_is_not_used(absent, tmp_path):
    whole = ir_tables.load_tables(100)
    cut = whole._replace(fermionic=whole.fermionic[:-1], at_fermionic=whole.at_fermionic[:-1])
    np.savez(tmp_path / ir_tables.file_name(10**9), **cut._asdict())
    with pytest.raises(PlatformError, match="sparse-ir"):
        ir_tables.load_tables(10**9)


@pytest.mark.parametrize("kind", ["fermionic", "bosonic"])
@pytest.mark.parametrize("missing", [0, 1, 4])
def test_frequencies_that_sparse_ir_misses_are_made_up_from_another_grid(kind, missing):
    whole, model = (getattr(ir_tables.load_tables(product), kind) for product in (10**6, 10**5))
    completed = ir_tables._completed(whole[: len(whole) - missing], len(whole), model, 10)
    assert completed == pytest.approx(whole, rel=0.01) and (completed % 2 == whole % 2).all()
