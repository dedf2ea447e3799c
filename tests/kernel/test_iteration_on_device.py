"""The whole iteration runs on the stand-in for CuPy, and falls back to the host as the device's room runs out."""

import gc
import sys
from pathlib import Path

import numpy as np
import pytest

from scgw_kernel.runtime import lifetime
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import make_backend
from scgw_kernel.settings import Runtime
from scgw_kernel.solver.scgw import SelfConsistentGw
from tests.support import counted_solve, strict_cupy, systems
from tests.support.runs import scgw, write_input
from tests.support.systems import changed

THC = changed(systems.HELIUM_NEON, solver={"method": "thc", "energy_tolerance": 1e-10})
ON_GPU = {"device": "gpu", "streams": 2}


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    gc.collect()
    strict_cupy.install(monkeypatch.setitem)


def test_an_iteration_stays_on_the_device_and_moves_its_checkpoint(solved, tmp_path):
    values = changed(systems.DIAMOND, solver={"method": "thc", "finite_size": "screened"})
    path = write_input(changed(values, solver={"max_iterations": 3}, runtime=ON_GPU), tmp_path)
    arguments = "solve", path, "--out", tmp_path, "--integrals", solved(values).integrals_path
    done = scgw(*arguments, program=(sys.executable, "-m", counted_solve.__name__), cwd=Path(__file__).parents[2])
    later = counted_solve.iterations(done.stdout)[1:]  # the first one uploads the integrals
    assert len(later) == 2, done.stderr
    for counts in later:
        assert 0 < counts["host"] < 0.05 * counts["device"], counts["largest on the host"]
        # The rest are static matrices and tables of the time grid. One more pass of G or Σ would add a half.
        assert 0.9 * counts["checkpoint"] < counts["bytes"] < 1.35 * counts["checkpoint"]


def test_with_less_room_the_history_leaves_the_device_and_then_dysons_equation(solved, tmp_path, monkeypatch):
    on_cpu, step, places = solved(THC), SelfConsistentGw.step, set()

    def noted(scheme, state, mixer):
        following = step(scheme, state, mixer)
        arrays = following.green.time.local, following.sigma.dynamic.local, mixer.last.residual
        places.add((scheme.dyson.backend.xp is not np, *(not isinstance(array, np.ndarray) for array in arrays)))
        return following

    monkeypatch.setattr(SelfConsistentGw, "step", noted)
    found = []
    for share, at_one_k in (1.0, 400), (0.0, 44), (1.0, 36):
        monkeypatch.setattr("scgw_kernel.runtime.cuda.LASTING_SHARE", share)
        budget = at_one_k * on_cpu.solution.green.time.at(0).nbytes / 1e9
        with lifetime.one_run():
            run = on_cpu.again(tmp_path / str(at_one_k), runtime=ON_GPU | {"device_memory_gb": budget}).solve()
        assert run.energy == pytest.approx(on_cpu.energy, abs=1e-10)
        found.append(places.copy())
        places.clear()
    assert found == [{(True, True, True, True)}, {(True, False, False, False)}, {(False, False, False, False)}]


def test_a_checkpoint_passes_between_device_and_host(solved, tmp_path):
    on_cpu = solved(THC)
    for iterations, runtime in (2, ON_GPU), (4, {}), (50, ON_GPU):
        with lifetime.one_run():
            run = on_cpu.again(tmp_path, solver={"max_iterations": iterations}, runtime=runtime).solve()
    assert run.result.converged and run.energy == pytest.approx(on_cpu.energy, abs=1e-10)


@pytest.mark.parametrize("scheme", ["g0w0", "qsgw"])
def test_quasiparticle_schemes_on_the_device(solved, tmp_path, scheme):
    gaps = []
    for name, runtime in ("cpu", {}), ("gpu", ON_GPU):
        solver = {"scheme": scheme, "max_iterations": 3}
        gaps.append(solved(THC).again(tmp_path / name, solver=solver, runtime=runtime).solve().result.mesh_gap_ev)
    assert gaps[1] == pytest.approx(gaps[0], abs=1e-5)


@pytest.mark.parametrize("first_on_device", [False, True])
@pytest.mark.parametrize("second_on_device", [False, True])
def test_functions_of_time_are_added_wherever_they_are(first_on_device, second_on_device):
    backends = Backend(), make_backend(Runtime(**ON_GPU), World())
    first, second = np.random.default_rng(0).normal(size=(2, 2, 3, 4, 5, 10)).view(complex)
    total = Divided.of(first.copy()).moved_to(backends[first_on_device])
    total.add(Divided.of(second).moved_to(backends[second_on_device]), -1)
    assert isinstance(total.local, np.ndarray) != first_on_device
    assert total.moved_to(Backend()).local == pytest.approx(first - second)


def test_the_stand_in_is_strict_with_what_the_solver_calls():
    stack = strict_cupy.asarray(np.array([np.eye(2, dtype=complex)] * 3))
    for misuse in (
        lambda: strict_cupy.linalg.eigh(stack),
        lambda: strict_cupy.linalg.slogdet(stack).logabsdet,
        lambda: stack[::2].view(float),
        lambda: stack.take(strict_cupy.arange(2), axis=0, mode="wrap"),
        lambda: stack.real.max(initial=0),
        lambda: strict_cupy.concatenate([stack, np.ones((3, 2, 2))]),
    ):
        with pytest.raises((TypeError, ValueError, AttributeError)):
            misuse()
