"""X2C in crystals whose diffuse primitives are nearly dependent, against PySCF's free atoms."""

import functools

import numpy as np
import pytest
import scipy.linalg
from pyscf import dft, gto, scf
from pyscf.x2c import sfx2c1e

from scgw_kernel.arrays import adjoint
from scgw_kernel.integrals import one_body, quadrature, relativity
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings, parse
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import Run

GAMMA = np.zeros((1, 3))


def rock_salt(cation, anion, constant, basis, relativistic):
    return {
        "structure": systems.fcc(constant, (cation, 0), (anion, 0.5), kmesh=2),
        "hamiltonian": {"basis": basis, "relativistic": relativistic},
        "solver": {"start": "pbe", "method": "thc", "thc_accuracy": 3e-3},
    }


def lowest_level(*crystal):
    system = System.build(parse(Settings, rock_salt(*crystal)), "df")
    norms, vectors = np.linalg.eigh(one_body.overlap(system, GAMMA)[0])
    basis = vectors[:, norms > 1e-7] / np.sqrt(norms[norms > 1e-7])
    return np.linalg.eigvalsh(adjoint(basis) @ one_body.core_hamiltonian(system, GAMMA, Backend())[0] @ basis)[0]


def free_atom(element, basis):
    values = {"structure": {"atoms": [[element, 0, 0, 0]]}, "hamiltonian": {"basis": basis}}
    shells = System.build(parse(Settings, values)).species[0].orbitals
    return gto.M(atom=element, basis={element: shells}, spin=None, verbose=0)


def shift_of_the_1s_level(element, basis):
    atom = free_atom(element, basis)
    plain, relativistic = scf.hf.get_hcore(atom), sfx2c1e.SpinFreeX2CHelper(atom).get_hcore()
    overlap = atom.intor("int1e_ovlp")
    return scipy.linalg.eigvalsh(relativistic, overlap)[0] - scipy.linalg.eigvalsh(plain, overlap)[0]


def test_fluorine_keeps_its_core_where_the_primitives_add_up_to_a_constant(monkeypatch):
    """The constant has no kinetic energy, so the sign of any error in its σ·p V σ·p decides whether it does harm.

    Rounding is harmless on some machines. So an error is added, which is 1e-10 Ha in the Dirac matrix.
    """
    monkeypatch.setattr(relativity, "LARGEST_DISAGREEMENT", np.inf, raising=False)  # the decoupling is on its own
    expected, sound = shift_of_the_1s_level("F", "x2c-SV(P)all"), relativity.periodic_hamiltonian

    def with_error(error, system, momenta, nuclear, backend):
        primitives = relativity.uncontracted(system.cell)[0]
        nuclear[:, 1] += error * primitives.pbc_intor("int1e_ovlp", hermi=1)
        return sound(system, momenta, nuclear, backend)

    for constant, error in zip(np.linspace(3.7, 4.05, 6), [0, 1e-5, -1e-5] * 2, strict=True):
        monkeypatch.setattr(relativity, "periodic_hamiltonian", functools.partial(with_error, error))
        plain, relativistic = (lowest_level("Li", "F", constant, "x2c-SV(P)all", kind) for kind in ("none", "sfx2c"))
        assert relativistic - plain == pytest.approx(expected, abs=5e-4)


def test_a_decoupling_that_goes_wrong_gives_way_to_the_atoms(monkeypatch):
    crystal, sound = ("Li", "F", 4.03, "x2c-SV(P)all", "sfx2c"), relativity.decoupled
    expected = lowest_level(*crystal)

    def without_the_core(*matrices):
        hamiltonian = sound(*matrices)
        levels, states = np.linalg.eigh(hamiltonian)
        is_crystal = np.iscomplexobj(hamiltonian)
        return hamiltonian - is_crystal * levels[0] * np.outer(states[:, 0], states[:, 0].conj())

    monkeypatch.setattr(relativity, "decoupled", without_the_core)
    assert lowest_level(*crystal) == pytest.approx(expected, abs=1e-4)
    monkeypatch.setattr(relativity, "LARGEST_DISAGREEMENT", np.inf)
    assert lowest_level(*crystal) > expected + 1


@pytest.mark.long
@pytest.mark.parametrize("cation, anion, constant", [("Li", "F", 4.03), ("Li", "H", 4.083)])
def test_x2c_changes_the_pbe_start_as_it_does_the_free_atoms(tmp_path, cation, anion, constant):
    def start(kind):
        run = Run(rock_salt(cation, anion, constant, "x2c-TZVPall", kind), tmp_path / kind).integrals()
        return IntegralsFile(run.integrals_path).report().start

    def change(element):
        plain, relativistic = (dft.rks.RKS(free_atom(element, "x2c-TZVPall"), xc="pbe") for _ in range(2))
        solvers = (scf.addons.smearing(solver, sigma=2e-3) for solver in (relativistic.sfx2c1e(), plain))
        return np.subtract(*(solver.kernel() for solver in solvers))

    plain, relativistic = start("none"), start("sfx2c")
    assert relativistic.energy - plain.energy == pytest.approx(change(cation) + change(anion), abs=5e-3)
    # X2C moves fluorine's 2s level by 0.1 eV.
    assert relativistic.mesh_gap_ev == pytest.approx(plain.mesh_gap_ev, abs=0.1)


def test_the_atoms_operator_is_free_of_noise_where_two_exponents_nearly_agree():
    """Sodium has p exponents of 1.4 and 1.51 here. Its 2p levels at Γ are degenerate, and shift as the atom's."""
    system = System.build(parse(Settings, rock_salt("Na", "F", 4.63, "x2c-QZVPall", "sfx2c")), "thc")
    atom, change = free_atom("Na", "x2c-QZVPall"), relativity.atomic_relativity(system, GAMMA)[0]
    expected = sfx2c1e.SpinFreeX2CHelper(atom).get_hcore() - scf.hf.get_hcore(atom)
    first_shell = atom.search_ao_label("Na 2p")
    assert change.diagonal()[first_shell].real == pytest.approx(expected.diagonal()[first_shell], abs=2e-5)


def test_the_coarse_quadrature_holds_the_norm_of_every_orbital():
    """A mean field collapses into any orbital that it weighs wrongly: MgO's energy then falls by 2 Ha."""
    system = System.build(parse(Settings, rock_salt("Mg", "O", 4.211, "x2c-QZVPall", "none")), "thc")
    norms, vectors = np.linalg.eigh(one_body.overlap(system, GAMMA)[0])
    basis = vectors[:, norms > 1e-7] / np.sqrt(norms[norms > 1e-7])
    coarse = quadrature.crystal_quadrature(system, reduced=False, fineness=quadrature.COARSE)
    values, overlap = BlochValues.of(system, GAMMA, coarse.soft_limit), 0
    for patch in coarse.chunks(200):
        orbitals = values(patch)[0] @ basis
        overlap += adjoint(orbitals) * patch.weights @ orbitals
    assert np.linalg.eigvalsh(overlap) == pytest.approx(1, abs=0.01)
