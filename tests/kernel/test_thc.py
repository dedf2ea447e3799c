"""Tensor hypercontraction against the exact path."""

import h5py
import pytest

from scgw_kernel.settings import Settings, parse
from scgw_kernel.stages import estimate
from scgw_kernel.system.system import System
from tests.support import systems
from tests.support.runs import long_except
from tests.support.systems import changed

MATERIALS = {
    "diamond": changed(systems.DIAMOND, solver={"finite_size": "head"}),
    "no inversion": systems.BORON_NITRIDE,
    "magnetic": systems.HYDROGEN_CHAIN,
    "all electrons": systems.ARGON,
}


def with_thc(values, **solver):
    return changed(values, solver={"method": "thc", **solver})


@pytest.mark.parametrize("name", long_except(MATERIALS, "diamond", "magnetic"))
def test_default_accuracy(solved, name):
    exact, thc = solved(MATERIALS[name]).result, solved(with_thc(MATERIALS[name])).result
    assert (exact.system.method, thc.system.method, exact.thc_error) == ("df", "thc", None)
    assert thc.energy.total == pytest.approx(exact.energy.total, abs=0.25e-3 * exact.system.atoms)
    assert thc.mesh_gap_ev == pytest.approx(exact.mesh_gap_ev, abs=0.010)
    assert thc.dielectric.inverse_static == pytest.approx(exact.dielectric.inverse_static, abs=1e-3)
    assert thc.thermodynamics.free_energy == pytest.approx(
        exact.thermodynamics.free_energy, abs=0.25e-3 * exact.system.atoms
    )


@pytest.mark.long
def test_a_tighter_setting_gets_closer_and_the_estimate_follows(solved):
    values = MATERIALS["no inversion"]
    loose, tight = (solved(with_thc(values, thc_accuracy=accuracy)).result for accuracy in (3e-2, 1e-4))
    loose_error, tight_error = (abs(result.energy.total - solved(values).energy) for result in (loose, tight))
    assert tight_error < min(loose_error / 20, 1e-5)
    assert tight.thc_error.energy < loose_error < 3 * loose.thc_error.energy


def test_no_table_over_pairs_is_stored(solved):
    with h5py.File(solved(with_thc(MATERIALS["diamond"])).integrals_path) as file:
        assert [("V" in group, len(group["pairs"])) for group in file["q"].values()] == [(False, 0)] * 3


def test_auto_keeps_the_exact_path_while_it_is_cheap():
    def choice(kmesh):
        values = changed(
            systems.SILICON, structure={"kmesh": kmesh}, hamiltonian={"basis": "gth-dzvp"}, solver={"method": "auto"}
        )
        return estimate.choose(System.build(parse(Settings, values))).method

    assert (choice(2), choice(8)) == ("df", "thc")
