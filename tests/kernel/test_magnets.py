"""Antiferromagnets: the operations that exchange the spins, the magnetic zone, and the atoms' moments."""

import functools
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.linalg

from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.api import load_solution, load_spectra
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.system import System
from tests.support.runs import Run, long_except
from tests.support.systems import ANTIFERROMAGNETS, changed

PATH = {"path": [["A", [0.4, 0.1, 0]], ["B", [0.1, 0.4, 0]]], "points": 4, "energies": 201, "plot_format": "none"}
A = 4.17
NICKEL_OXIDE = {
    "structure": {
        "lattice": (A * (1 + np.eye(3)) / 2).tolist(),
        "atoms": [[name, *[A * x] * 3] for name, x in (("Ni", 0.0), ("Ni", 1.0), ("O", 0.5), ("O", 1.5))],
    },
    "hamiltonian": {"unrestricted": True, "moments": [2, -2, 0, 0]},
}


@pytest.fixture
def without_exchanges(tmp_path, monkeypatch):
    """Integrals as before format 4."""

    def solve(values):
        with monkeypatch.context() as patch:
            patch.setattr(System, "__init__", functools.partialmethod(System.__init__, may_exchange_spins=False))
            run = Run(values, tmp_path / "plain").integrals()
        with h5py.File(run.integrals_path, "r+") as file:
            del file["orbitals/atom_of"]
        return run.solve()

    return solve


@pytest.mark.parametrize("name", long_except(ANTIFERROMAGNETS, "translation"))
def test_exchanging_the_spins_changes_nothing(solved, without_exchanges, name):
    values = changed(ANTIFERROMAGNETS[name], solver={"start": "pbe", "finite_size": "screened"}, spectra=PATH)
    reduced, plain = solved(values).spectra(), without_exchanges(values).spectra()
    assert reduced.result.system.operations == 2 * plain.result.system.operations
    assert reduced.result.start.energy == pytest.approx(plain.result.start.energy, abs=1e-6)
    assert reduced.energy == pytest.approx(plain.energy, abs=1e-8)
    densities = ([load_solution(run.folder).density(k) for k in range(3)] for run in (reduced, plain))
    assert np.array(next(densities)) == pytest.approx(np.array(next(densities)), abs=1e-5)
    assert reduced.result.moments[0] > 0.5 and reduced.result.magnetisation == 0
    ours, theirs = load_spectra(reduced.folder), load_spectra(plain.folder)
    assert ours.bands[:, :, :2] == pytest.approx(theirs.bands[:, :, :2], abs=2e-3)
    assert ours.dos == pytest.approx(theirs.dos, abs=0.03 * theirs.dos.max())
    assert (np.abs(ours.bands[0] - ours.bands[1]).max() > 0.01) == (name == "rotation")


@pytest.mark.parametrize("name", long_except(ANTIFERROMAGNETS, "translation"))
def test_thc_agrees_with_the_exact_path(solved, name):
    values = changed(ANTIFERROMAGNETS[name], solver={"start": "pbe", "finite_size": "screened"}, spectra=PATH)
    fast, exact = solved(changed(values, solver={"method": "thc", "thc_accuracy": 1e-4})), solved(values)
    assert fast.energy == pytest.approx(exact.energy, abs=1e-5)
    assert fast.result.moments == pytest.approx(exact.result.moments, abs=1e-4)


def test_moments_are_lowdins_populations_and_add_up(solved):
    ferromagnet = changed(
        ANTIFERROMAGNETS["rotation"], hamiltonian={"moments": [1, 1, 0]}, structure={"kmesh": [3, 1, 1]}
    )
    run = solved(ferromagnet)
    solution, populations = load_solution(run.folder), 0
    for k in range(3):
        root, (up, down) = scipy.linalg.sqrtm(solution.overlap(k)), solution.density(k)
        populations += np.diag(root @ (up - down) @ root).real / 3
    assert run.result.moments == pytest.approx(np.add.reduceat(populations, [0, 2, 4]), abs=1e-9)
    assert sum(run.result.moments) == pytest.approx(run.result.magnetisation) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    "moments, exchanging",
    [([2, -2, 0, 0], 12), ([2, 2, 0, 0], 0), ([2, -1, 0, 0], 0), ([2, -2, 0.1, 0.1], 0), ([0] * 4, 0)],
)
def test_spins_are_exchanged_only_where_all_moments_reverse(moments, exchanging):
    system = System.build(parse(Settings, changed(NICKEL_OXIDE, hamiltonian={"moments": moments})))
    assert system.mesh.group.exchanges.sum() == 2 * exchanging
    assert not replace(system, may_exchange_spins=False).mesh.group.exchanges.any()


def test_the_path_is_that_of_the_magnetic_cell():
    path = band_path(parse(Settings, NICKEL_OXIDE))
    corners = {label: path.points[index] for index, label in path.labels.items()}
    assert "T" in corners
    assert [label for label, point in corners.items() if np.allclose(point, np.rint(point))] == ["GAMMA"]
    chemical = band_path(parse(Settings, changed(NICKEL_OXIDE, spectra={"path": "GAMMA-X"})))
    assert chemical.distances[-1] == pytest.approx(2 * np.pi / A)
