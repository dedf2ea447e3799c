"""`best_estimate`: its parts against closed forms and PySCF, and the whole against larger basis sets."""

import ase.build
import numpy as np
import pytest
import scipy.linalg
from pyscf.gto.ft_ao import ft_aopair

from scgw_kernel.analysis.basis_limit import closure
from scgw_kernel.analysis.basis_limit.added_functions import level_shift
from scgw_kernel.analysis.basis_limit.correlation import missed_correlation
from scgw_kernel.analysis.basis_limit.edge_orbitals import MeshBands
from scgw_kernel.analysis.basis_limit.estimate import basis_correction
from scgw_kernel.analysis.basis_limit.sample import Sample
from scgw_kernel.integrals import one_body
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.systems import changed

QUICK_SPECTRA = {"points": 5, "energies": 11, "plot_format": "none"}


def one_shot(values, **solver):
    return changed(values, solver={"scheme": "g0w0"} | solver, spectra=QUICK_SPECTRA)


def correction_of(run):
    return basis_correction(run.solution, System.build(run.settings, run.result.system.method), Backend())


def test_plane_waves_in_an_electron_gas_lack_the_second_order_result():
    """That is −(8/3) n/G³, for a cutoff G far above the Fermi momentum."""
    density, cutoff, lengths = 0.01, 8.0, np.linspace(0.005, 30, 3000)
    missing = np.tile(lengths > cutoff, (2, 1))[..., None].astype(float)
    found = closure.Closure(np.tile(lengths, (2, 1)), missing, np.zeros((2, len(lengths))), np.array([density]))
    missed = missed_correlation(found, np.array([density]), np.ones(1))
    assert missed.of_states == pytest.approx(-8 / 3 * density / cutoff**3, rel=0.02)
    assert not missed.of_screening.any(), "no transition that remains has lost its partner"


@pytest.mark.parametrize("name", ["DIAMOND", "HYDROGEN_CHAIN", "WATER", "sparse"])
def test_the_sample_integrates_the_overlap(name):
    sparse = changed(systems.HELIUM_NEON, structure=systems.fcc(9.0, ("He", 0), ("Ne", 0.25), kmesh=2))
    system = System.build(parse(Settings, sparse if name == "sparse" else getattr(systems, name)))
    sample, momenta = Sample.of(system), np.array([[0.3, 0.1, 0.0]])
    values = closure._values(system, momenta, sample.points)[0]
    exact = one_body.overlap(system, momenta)[0]
    error = np.abs(values.conj().T * sample.weights @ values - exact) / np.sqrt(np.outer(*[exact.diagonal().real] * 2))
    assert error.mean() < 0.03 and error.max() < 0.3


def test_the_missing_share_is_that_of_pyscfs_fourier_integrals(solved):
    run = solved(one_shot(systems.molecule([["He", 0, 0, 0]], "cc-pVTZ", 100)))
    system, bands = System.build(run.settings), MeshBands.of(run.solution, Backend())
    found = closure.closure(run.solution.problem, system, bands, bands.edges, Sample.of(system), Backend())
    orbital = bands.edges[0].coefficients[:, 0].real
    kicked = ft_aopair(system.cell, np.outer(closure.LENGTHS, [0, 0, 1])) @ orbital
    held = np.einsum("qi,ij,qj->q", kicked.conj(), np.linalg.inv(system.cell.intor("int1e_ovlp")), kicked).real
    assert found.missing[0].sum(axis=1) == pytest.approx(1 - held, abs=0.02)
    assert found.in_filled[0] == pytest.approx(np.abs(kicked @ orbital) ** 2, abs=0.02)
    assert np.ptp(held) > 0.9


def test_an_eigenstate_falls_as_its_level_does_in_the_wider_basis():
    generator = np.random.default_rng(0)
    functions, matrix = generator.normal(size=(2, 9, 9)) + 1j * generator.normal(size=(2, 9, 9))
    overlap, hamiltonian = functions.conj().T @ functions + np.eye(9), matrix + matrix.conj().T
    is_old = generator.permutation(9) < 6
    old, orbitals = scipy.linalg.eigh(hamiltonian[np.ix_(is_old, is_old)], overlap[np.ix_(is_old, is_old)])
    shift = level_shift(hamiltonian, overlap, is_old, orbitals[:, [2]], 1e-9)
    assert shift == pytest.approx(scipy.linalg.eigh(hamiltonian, overlap)[0][2] - old[2], abs=1e-12) and shift < 0


def test_a_molecules_ionisation_energy_comes_closer_to_pyscfs_limit(solved):
    """The limit is that of `gw_ac` from cc-pVQZ and cc-pV5Z, by benchmarks/basis_limit.py. Nothing is fitted to it."""
    atoms, limit = [[atom.symbol, *atom.position.tolist()] for atom in ase.build.molecule("SH2")], -10.167
    result = solved(one_shot(systems.molecule(atoms, "cc-pVTZ", 700), start="pbe")).spectra().result
    best = result.best_estimate
    assert abs(best.vbm_ev - limit) < min(best.vbm_error_ev, abs(result.vbm_ev - limit) / 3)
    assert best.error_ev > best.cbm_ev > 0 and any("unbound" in warning for warning in result.warnings)


def test_a_crystals_edges_from_two_basis_sets_come_together(solved):
    """The constants were not fitted to this crystal, nor to these sets."""
    structure, raw, corrected, errors = systems.fcc(4.083, ("Li", 0), ("H", 0.5), kmesh=2), [], [], []
    for basis in "gth-dzvp", "gth-tzv2p":
        values = systems.crystal(structure, basis, None, beta=200)
        run = solved(one_shot(values, method="thc", thc_accuracy=3e-3, finite_size="screened", start="lda"))
        found = correction_of(run)
        raw.append(np.array([run.result.vbm_ev, run.result.cbm_ev]))
        corrected.append(raw[-1] + [found.valence.total_ev, found.conduction.total_ev])
        errors.append(found.errors.total)
    assert np.abs(corrected[1] - corrected[0]).max() < np.abs(raw[1] - raw[0]).max() / 2
    assert abs(np.diff(corrected[1] - corrected[0])) < errors[0] and errors[1] < errors[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"hamiltonian": {"unrestricted": True}},
        {"hamiltonian": {"spin_orbit": True, "pseudo": "gth-pbe-soc"}},
        {"structure": {"symmetry": False}},
    ],
    ids=["collinear", "spinors", "no symmetry"],
)
def test_the_correction_is_the_same_however_the_bands_are_stored(solved, changes):
    """Neon's spin-orbit coupling is slight."""
    values = one_shot(changed(systems.HELIUM_NEON, hamiltonian={"pseudo": "gth-pbe"}))
    plain, other = (correction_of(solved(own)) for own in (values, changed(values, **changes)))
    for edge in "valence", "conduction":
        assert dict(getattr(other, edge)) == pytest.approx(dict(getattr(plain, edge)), rel=0.03, abs=0.01)


def test_the_estimate_hardly_depends_on_the_finite_size_correction(solved):
    values = changed(systems.HELIUM, structure={"kmesh": 4}, solver={"method": "thc", "beta": 100})
    screened, *others = (
        solved(one_shot(values, finite_size=name)).spectra().result for name in ("screened", "exchange", "none")
    )
    for other in others:
        for edge in "vbm_ev", "cbm_ev":
            before = abs(getattr(other, edge) - getattr(screened, edge))
            assert abs(getattr(other.best_estimate, edge) - getattr(screened.best_estimate, edge)) < before / 3
    best = screened.best_estimate
    assert best.mesh_shift_ev == 0 and best.gap_ev == pytest.approx(best.cbm_ev - best.vbm_ev)
    assert best.error_ev == pytest.approx(np.hypot(screened.gap_total_error_ev, best.basis.errors.total))


def test_an_atom_with_one_spin_empty_has_an_estimate_and_a_half_filled_shell_has_none(solved):
    atom = systems.molecule([["H", 0, 0, 0]], "cc-pVDZ", 200, unrestricted=True, moments=[1])
    assert solved(one_shot(atom)).spectra().result.best_estimate.vbm_ev == pytest.approx(-13.6, abs=0.5)
    oxygen = solved(one_shot(systems.molecule([["O", 0, 0, 0], ["O", 0, 0, 1.21]], "sto-3g", 200))).spectra().result
    assert oxygen.vbm_ev is None and oxygen.best_estimate is None and oxygen.failed_checks
