"""Two-component runs, against other implementations and against what symmetry demands."""

import numpy as np
import pytest
from pyscf import scf
from pyscf.pbc import scf as periodic_scf
from scipy.spatial.transform import Rotation

from scgw_kernel.analysis.path_green import PathGreen, green_on_mesh
from scgw_kernel.analysis.zone.model import ZoneModel
from scgw_kernel.api import load_solution, load_spectra
from scgw_kernel.errors import InputError
from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.relativity import atomic_relativity
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system import named_sets
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV
from tests.support import systems
from tests.support.runs import Run, long_except
from tests.support.systems import HELIUM_XENON, TIN, changed

IODIDE = changed(
    systems.HYDROGEN_IODIDE,
    hamiltonian={"basis": {"I": "crenbl", "H": "def2-SVP"}, "spin_orbit": True},
    solver={"energy_tolerance": 1e-8},
)
ANTIMONIDE = systems.crystal(
    systems.fcc(6.136, ("Al", 0), ("Sb", 0.25), kmesh=[3, 1, 1]),
    "gth-szv-molopt-sr",
    "def2-universal-jkfit",
    pseudo={"Al": "GTH-PBE-SOC-q3", "Sb": "GTH-PBE-SOC-q5"},
    spin_orbit=True,
)
ARGON = changed(systems.ARGON, hamiltonian={"relativistic": "x2c", "spin_orbit": True}, solver={"beta": 100})
# From a separate plain implementation of the equations with PySCF 2.15.1: energy, its tolerance, and the gap.
CASES = {
    "ecp": (IODIDE, -110.30455535, 1e-6, 11.7776),
    "gth": (ANTIMONIDE, -7.09367138, 2e-6, 6.4335),
    "x2c": (ARGON, -528.58412245, 2e-5, 29.0184),
}
SCALAR = changed(HELIUM_XENON, hamiltonian={"spin_orbit": None})
SHORT_PATH = {"path": "L-GAMMA-X", "points": 7, "energies": 601, "plot_format": "none"}


def build(values):
    return System.build(parse(Settings, values))


def by_orbital(matrices):
    """From PySCF's order, which has all of one spin first."""
    order = np.arange(matrices.shape[-1]).reshape(2, -1).T.ravel()
    return matrices[..., order[:, None], order]


@pytest.mark.parametrize("name", long_except(CASES))
def test_energy_and_gap(solved, name):
    values, energy, tolerance, gap = CASES[name]
    result = solved(values).result
    assert result.converged and result.system.spin_orbit
    assert result.energy.total == pytest.approx(energy, abs=tolerance)
    assert result.mesh_gap_ev == pytest.approx(gap, abs=0.005)


def test_x2c_off_the_mesh_equals_pyscfs_and_is_close_to_the_free_atoms():
    structure = systems.fcc(4.4, ("Ne", 0), kmesh=1)
    values = {"structure": structure, "hamiltonian": {"basis": "3-21g", "relativistic": "x2c", "spin_orbit": True}}
    system, momenta = build(values), np.array([[0.25, 0, 0.5]])
    expected = periodic_scf.KGHF(system.cell, system.cartesian(momenta)).density_fit().x2c1e().get_hcore()
    ours = one_body.core_hamiltonian(system, momenta, Backend())
    assert np.abs(ours[:, ::2, 1::2]).max() > 1e-3
    assert ours == pytest.approx(by_orbital(np.reshape(expected, (1, 18, 18))), abs=3e-7)
    assert atomic_relativity(system, momenta)[:, ::2, 1::2] == pytest.approx(ours[:, ::2, 1::2], abs=2e-5)


def test_molecules_have_the_coupling_of_x2c_and_of_gth():
    def levels(**hamiltonian):
        system = build(systems.molecule([["Kr", 0.1, 0.2, 0.3], ["H", 0, 0, 30]], spin_orbit=True, **hamiltonian))
        return system, one_body.core_hamiltonian(system, np.zeros((1, 3)), Backend())[0]

    system, ours = levels(basis="3-21g", relativistic="x2c")
    assert ours == pytest.approx(by_orbital(scf.GHF(system.cell).x2c1e().get_hcore()), abs=1e-9)
    # l·s puts the two levels of p½ below the four of p³⁄₂.
    spectrum = np.linalg.eigvalsh(levels(basis="gth-szv-molopt-sr", pseudo="gth-pbe-soc")[1][2:8, 2:8])
    assert np.ptp(spectrum[:2]) + np.ptp(spectrum[2:]) < 1e-4
    assert HARTREE_EV * (spectrum[2] - spectrum[0]) == pytest.approx(0.666, abs=0.07)  # measured in Kr⁺


@pytest.mark.parametrize("method", long_except(["df", "thc"], "thc"))
def test_without_the_coupling_it_is_the_restricted_run(solved, tmp_path, monkeypatch, method):
    solver = {"method": method, "finite_size": "screened", "thc_accuracy": 5e-4, "energy_tolerance": 1e-9}
    restricted = solved(changed(SCALAR, solver=solver))
    load = named_sets.pseudopotential

    def scaled(*arguments):
        head, projectors = load(*arguments)[:5], load(*arguments)[5:]
        return [*head, *((*own[:3], *(0 * np.array(own[3:])).tolist()) for own in projectors)]

    monkeypatch.setattr(named_sets, "pseudopotential", scaled)
    monkeypatch.setattr("scgw_kernel.system.coupling.has_coupling", lambda *_: True)
    spinors = Run(changed(HELIUM_XENON, solver=solver), tmp_path).solve()
    assert spinors.solution.problem.hcore.shape[-1] == 2 * restricted.solution.problem.hcore.shape[-1]
    assert spinors.energy == pytest.approx(restricted.energy, abs=1e-8)
    assert spinors.result.mesh_gap_ev == pytest.approx(restricted.result.mesh_gap_ev, abs=1e-5)


CRYSTALS = {
    "no inversion": changed(HELIUM_XENON, structure={"kmesh": [3, 3, 1]}),
    "inversion": changed(TIN, structure={"kmesh": [3, 1, 1]}),
    "zinc blende": changed(HELIUM_XENON, structure={"kmesh": 3}),
    "diamond": TIN,
}


@pytest.mark.parametrize("name", long_except(CRYSTALS, "no inversion"))
def test_the_double_group_changes_nothing(solved, name):
    reduced, whole = solved(CRYSTALS[name]), solved(changed(CRYSTALS[name], structure={"symmetry": False}))
    assert reduced.result.system.operations > whole.result.system.operations == 1
    assert reduced.energy == pytest.approx(whole.energy, abs=1e-8)
    first, second = load_solution(reduced.folder), load_solution(whole.folder)
    for k in range(len(first.kpoints)):
        assert np.abs(second.self_energy(k)[..., ::2, 1::2]).max() > 5e-6
        assert first.self_energy(k) == pytest.approx(second.self_energy(k), abs=2e-7)


@pytest.mark.parametrize("values", [changed(HELIUM_XENON, structure={"kmesh": 3}), TIN], ids=["zinc blende", "diamond"])
def test_thc_has_the_spin_flips_of_the_exact_path(solved, values):
    thc = changed(values, solver={"method": "thc", "thc_accuracy": 1e-4, "max_iterations": 1})
    fast, exact = (load_solution(solved(own).folder) for own in (thc, changed(thc, solver={"method": "df"})))
    for k in 1, 5, 17:
        for ours, theirs in zip(
            *((own.static_self_energy(k), own.self_energy(k)) for own in (fast, exact)), strict=True
        ):
            assert ours == pytest.approx(theirs, abs=2e-4)
            flips = theirs[..., ::2, 1::2]
            assert ours[..., ::2, 1::2] == pytest.approx(flips, abs=0.01 * np.abs(flips).max())


def test_rotating_the_crystal_changes_nothing(solved):
    turn, structure = Rotation.random(random_state=1).as_matrix(), HELIUM_XENON["structure"]
    atoms = [[name, *(turn @ position).tolist()] for name, *position in structure["atoms"]]
    turned = changed(HELIUM_XENON, structure={"lattice": (structure["lattice"] @ turn.T).tolist(), "atoms": atoms})
    assert solved(turned).energy == pytest.approx(solved(HELIUM_XENON).energy, abs=1e-8)
    assert solved(turned).result.mesh_gap_ev == pytest.approx(solved(HELIUM_XENON).result.mesh_gap_ev, abs=1e-5)


@pytest.mark.parametrize("name", long_except(["no inversion", "inversion"], "no inversion"))
def test_the_path_meets_the_mesh_and_keeps_kramers_pairs(solved, name):
    solution = solved(CRYSTALS[name]).solution
    mesh, general = solution.problem.mesh, np.array([0.11, 0.23, 0.37])
    model = ZoneModel(solution, System.build(solution.settings), Backend())
    on_path = PathGreen(solution, model, np.array([*mesh.points, general, -general]), Backend()).green()[0]
    on_mesh = green_on_mesh(solution, Backend())[0]
    for k, parent in enumerate(mesh.parent):
        assert on_path[k].levels == pytest.approx(on_mesh[parent].levels, abs=1e-8)
    gamma, here, opposite = (HARTREE_EV * on_path[index].bands(range(8))[0] for index in (0, -2, -1))
    assert gamma[::2] == pytest.approx(gamma[1::2], abs=1e-6)
    assert here == pytest.approx(opposite, abs=1e-6)
    assert (np.abs(here[::2] - here[1::2]).max() < 1e-6) == (name == "inversion")


@pytest.mark.parametrize("scheme", long_except(["scgw", "g0w0", "qsgw"], "g0w0"))
def test_each_scheme_splits_the_p_band_about_its_centre(solved, scheme):
    solver = {"scheme": scheme, "start": "pbe", "method": "thc", "finite_size": "screened", "energy_tolerance": 1e-6}
    runs = [solved(changed(own, solver=solver, spectra=SHORT_PATH)).spectra() for own in (SCALAR, HELIUM_XENON)]
    scalar, spinors = (load_spectra(run.folder) for run in runs)

    def top(data, count):
        at_gamma = data.bands[0, data.corner_indices[1]]
        return at_gamma[at_gamma < data.reference + 1e-3][-count:]

    assert top(spinors, 6).mean() == pytest.approx(top(scalar, 3).mean(), abs=0.1)
    assert top(spinors, 6)[2:].mean() - top(spinors, 6)[:2].mean() == pytest.approx(1.31, abs=0.25)  # measured in Xe⁺
    assert spinors.dos.sum() == pytest.approx(scalar.dos.sum(), rel=0.1)

    def centre_and_variance(data):
        near = np.abs(data.energies - scalar.reference) < 4
        energies, weights = data.energies[near], data.dos[0, list(data.dos_labels).index("Xe p"), near]
        return np.average(energies, weights=weights), np.cov(energies, aweights=weights, ddof=0)

    # A third of the weight moves down by two thirds of the splitting, and the rest moves up by one third.
    shift, widening = np.subtract(centre_and_variance(spinors), centre_and_variance(scalar))
    assert abs(shift) < 0.1 and np.sqrt(9 / 2 * widening) == pytest.approx(1.31, abs=0.25)


@pytest.mark.long
def test_it_starts_from_a_scalar_solution_and_the_reverse(solved, tmp_path):
    scalar, spinors = solved(changed(SCALAR, hamiltonian={"pseudo": "gth-pbe"})), solved(HELIUM_XENON)
    for name, new, old in ("up", spinors, scalar), ("down", scalar, spinors):
        result = new.again(tmp_path / name).solve(start_from=old.folder).result
        assert result.start.method == "solution"
        assert result.history[0].sigma_residual < 0.5 * new.result.history[0].sigma_residual
        assert result.energy.total == pytest.approx(new.energy, abs=1e-7)


@pytest.mark.parametrize(
    "hamiltonian, words",
    [
        (
            {"basis": "gth-szv-molopt-sr", "pseudo": "gth-pbe"},
            "no spin-orbit terms; for Xe, choose .* pseudo = 'gth-pbe-soc'",
        ),
        ({"basis": "def2-svp"}, "no spin-orbit terms"),
        ({"basis": "3-21g"}, "relativistic = 'x2c'"),
        ({"basis": "3-21g", "relativistic": "sfx2c"}, "set relativistic = 'x2c'"),
        ({"unrestricted": True}, "cannot describe a magnet"),
    ],
)
def test_a_coupling_that_cannot_be_had_is_refused(hamiltonian, words):
    with pytest.raises(InputError, match=words):
        build({"structure": {"atoms": [["Xe", 0, 0, 0]]}, "hamiltonian": {"spin_orbit": True} | hamiltonian})


def test_heavy_atoms_say_what_is_left_out():
    def advice(element, **hamiltonian):
        return " ".join(build({"structure": {"atoms": [[element, 0, 0, 0]]}, "hamiltonian": hamiltonian}).advice())

    assert "spin-orbit coupling of Xe is left out" in advice("Xe")
    assert "without relativity" in advice("Kr", basis="def2-svp")
    assert advice("Xe", spin_orbit=True) == advice("Ar") == ""


def test_x2c_without_the_coupling_is_sfx2c():
    other = changed(systems.ARGON, hamiltonian={"relativistic": "x2c"})
    assert parse(Settings, other).understood() == parse(Settings, systems.ARGON).understood()
    assert build(other).components == 1
