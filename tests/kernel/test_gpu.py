"""The CuPy branch: against a strict stand-in everywhere, and on a device where there is one."""

import contextlib
import functools
import gc
import inspect
import re

import numpy as np
import pytest

from scgw_kernel.arrays import on_host
from scgw_kernel.errors import DivergedError, PlatformError
from scgw_kernel.gw.functional import Functional
from scgw_kernel.runtime import devices, lifetime
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import make_backend
from scgw_kernel.settings import Runtime
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.stages import launch
from scgw_kernel.stages.selftest import selftest
from scgw_kernel.storage.integrals import IntegralsFile
from tests.support import strict_cupy, systems
from tests.support.runs import scgw, write_input
from tests.support.systems import changed

# A device sums in another order, so its drafts round differently. The iteration has to wash that out.
CASES = [
    changed(values, solver={"method": method, "finite_size": "screened", "energy_tolerance": 1e-10})
    for values in (systems.HELIUM_NEON, systems.HYDROGEN_CHAIN)
    for method in ("df", "thc")
]
SPINORS = changed(systems.HELIUM_XENON, solver={"beta": 100, "finite_size": "screened", "energy_tolerance": 1e-10})


def has_device():
    try:
        devices.bus_ids()
    except PlatformError:
        return False
    return True


def check_against_cpu(solved, folder, values, **runtime):
    on_cpu = solved(values)
    with lifetime.one_run():
        on_gpu = on_cpu.again(folder, runtime={"device": "gpu", "streams": 3} | runtime).solve()
    assert on_gpu.energy == pytest.approx(on_cpu.energy, abs=1e-10)
    assert on_gpu.result.dielectric.inverse_static == pytest.approx(on_cpu.result.dielectric.inverse_static, abs=1e-9)


@pytest.fixture(scope="module")
def recorded_calls(solved, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        strict_cupy.install(patch.setitem)
        patch.setattr(launch, "stop_on_signals", lambda: None)
        patch.chdir(tmp_path_factory.mktemp("selftest"))
        for values in CASES:
            check_against_cpu(solved, tmp_path_factory.mktemp("gpu"), values)
        assert launch.on_all_ranks(lambda world, stack: selftest(world, stack, needs_gpu=True)) == 0
    return set(strict_cupy.calls)


def test_cupy_branch_on_the_stand_in(recorded_calls):
    assert {"linalg.cholesky", "matmul", "ndarray.__matmul__", "cuda.Stream.synchronize"} <= {
        call[0] for call in recorded_calls
    }
    assert len(strict_cupy.streams_used) > 3 and strict_cupy.counts["transfers"] > 100


@pytest.fixture
def stand_in(monkeypatch):
    gc.collect()
    strict_cupy.install(monkeypatch.setitem)
    strict_cupy.contexts.clear()
    strict_cupy.counts.clear()
    strict_cupy.memory["peak"] = 0


@pytest.mark.long
@pytest.mark.parametrize("method", ["df", "thc"])
def test_spinors_on_the_stand_in(solved, tmp_path, stand_in, method):
    check_against_cpu(solved, tmp_path, changed(SPINORS, solver={"method": method}))


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_green_function_that_is_not_causal_is_divergence(solved, tmp_path, stand_in, monkeypatch, device):
    run, evaluate = solved(CASES[1]), Functional.__call__

    def acausal(self, green, grid, **options):
        signs = np.where(np.arange(len(grid.times)) < grid.half, 30, -30)[:, None, None]
        return evaluate(self, green._replace(time=Divided.of(signs * on_host(green.time.local))), grid, **options)

    monkeypatch.setattr(Functional, "__call__", acausal)
    with pytest.raises(DivergedError, match="no longer causal"):
        run.again(tmp_path, runtime={"device": device}).solve()


def test_the_device_has_a_budget_of_its_own(stand_in):
    free = strict_cupy.cuda.runtime.memGetInfo()[0]
    budgets = []
    for keys in {}, {"device_share": 0.25}, {"memory_gb": 0.004}, {"device_memory_gb": 0.004}:
        with lifetime.one_run():
            budgets.append(make_backend(Runtime(device="gpu", **keys), World()).budget)
    assert budgets == [free / 2, free / 4, free / 2, 4e6]


def test_thc_stays_on_the_device(solved, stand_in, monkeypatch):
    monkeypatch.setitem(strict_cupy.memory, "total", 10**10)
    run, counts = (
        solved(changed(systems.DIAMOND, solver={"method": "thc", "finite_size": "screened"})),
        strict_cupy.counts,
    )
    green, grid = run.solution.green, run.solution.grid
    with contextlib.closing(IntegralsFile(run.integrals_path)) as integrals:
        functional = functional_of(integrals, "screened", make_backend(Runtime(device="gpu", streams=1), World()))
        functional(green, grid)
        counts.clear()
        sigma = functional(green, grid).sigma
    assert counts["streams"] == counts["handles"] == 0
    assert 0 < counts["launches"] < 200 * len(integrals.transfers)
    assert 0 < counts["bytes"] < 2 * (green.time.local.nbytes + sigma.dynamic.local.nbytes)


def test_a_job_beyond_the_device_streams_through_it(solved, tmp_path, stand_in):
    values, before = changed(CASES[1], solver={"max_iterations": 1}), strict_cupy.memory["used"]
    roomy = solved(CASES[1]).again(tmp_path / "roomy", solver=values["solver"], runtime={"device": "gpu"}).solve()
    energy, moved, budget = roomy.energy, strict_cupy.counts["bytes"], (strict_cupy.memory["peak"] - before) / 8
    del roomy
    gc.collect()
    strict_cupy.counts.clear()
    strict_cupy.memory["peak"] = 0
    runtime = {"device": "gpu", "streams": 1, "device_memory_gb": budget / 1e9}
    tight = solved(CASES[1]).again(tmp_path / "tight", solver=values["solver"], runtime=runtime).solve()
    assert tight.energy == pytest.approx(energy, abs=1e-10)
    assert strict_cupy.memory["peak"] - before < budget and strict_cupy.counts["bytes"] > 2 * moved


def test_the_selftest_names_a_device_that_is_wrong(tmp_path, stand_in, monkeypatch):
    inverse = strict_cupy.linalg.inv
    monkeypatch.setattr(
        strict_cupy.linalg, "inv", lambda matrices: inverse(matrices) * (1 + 1e-6 * (len(strict_cupy.contexts) - 1))
    )
    monkeypatch.chdir(tmp_path)
    with pytest.raises(PlatformError, match=r"from [^;]*GPU 1 \(stand-in\)\. "), contextlib.ExitStack() as stack:
        selftest(World(), stack, needs_gpu=False)
    assert not list(tmp_path.iterdir())


def documented_signature(function):
    """Cython keeps a method's signature in the first line of its docstring."""
    match = re.match(r"[\w.]+\((.*)\)", (function.__doc__ or "").strip().splitlines()[0] if function.__doc__ else "")
    if match is None:
        return None
    parameters = []
    for text in filter(None, map(str.strip, match[1].split(","))):
        name = text.split("=")[0].split(":")[0].split()[-1]
        after_star = any(p.kind != p.POSITIONAL_OR_KEYWORD for p in parameters)
        kind = inspect.Parameter.KEYWORD_ONLY if after_star else inspect.Parameter.POSITIONAL_OR_KEYWORD
        kind = inspect.Parameter.VAR_POSITIONAL if "*" in name else kind
        if name not in ("self", "*", "/"):
            parameters.append(
                inspect.Parameter(name.strip("*"), kind, default=None if "=" in text else inspect.Parameter.empty)
            )
    return inspect.Signature(parameters)


def test_every_call_exists_in_the_real_wheel(recorded_calls):
    cupy = pytest.importorskip("cupy")
    assert cupy is not strict_cupy and cupy.float64 is np.float64
    bound = 0
    for name, positional, keywords in recorded_calls:
        if name == "cupyx.errstate":
            with pytest.importorskip("cupyx").errstate(**dict.fromkeys(keywords, "raise")):
                continue
        target = functools.reduce(getattr, name.split("."), cupy)
        if not callable(target) or "__" in name or isinstance(target, cupy.ufunc):
            continue
        is_method = name.count(".") and inspect.isclass(functools.reduce(getattr, name.split(".")[:-1], cupy))
        try:
            signature, extra = inspect.signature(target), bool(is_method)
        except ValueError:
            signature, extra = documented_signature(target), 0
        assert signature is not None, name
        signature.bind(*[None] * (positional + extra), **dict.fromkeys(keywords))
        bound += 1
    assert bound > 20


def test_the_stand_in_is_strict():
    device = strict_cupy.asarray(np.ones(2))
    for misuse in (
        lambda: device + np.ones(2),
        lambda: np.ones(2) @ device,
        lambda: np.asarray(device),
        lambda: device[np.array([0])],
    ):
        with pytest.raises(TypeError):
            misuse()
    with strict_cupy.Stream(non_blocking=True), pytest.raises(RuntimeError, match="synchronised"):
        device * 2


def test_asking_for_a_gpu_that_is_not_there(tmp_path):
    import os

    path = write_input(changed(systems.HYDROGEN, runtime={"device": "gpu"}), tmp_path)
    done = scgw("run", path, "--out", tmp_path / "out", env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
    assert done.returncode == PlatformError.exit_code
    assert "CUDA device" in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "out" / "integrals.h5").exists()
    done = scgw("selftest", "--gpu", cwd=tmp_path, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
    assert done.returncode == PlatformError.exit_code and "--gpu was given" in done.stderr


@pytest.mark.gpu
@pytest.mark.parametrize("values", CASES)
def test_on_a_device(solved, tmp_path, values):
    if not has_device():
        pytest.skip("no CUDA device")
    check_against_cpu(solved, tmp_path, values)
