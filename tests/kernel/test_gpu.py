"""The CuPy branch: against a strict stand-in everywhere, and on a device where there is one."""

import functools
import inspect
import re
import sys

import numpy as np
import pytest

from scgw_kernel.errors import DivergedError, PlatformError
from scgw_kernel.runtime.backend import CudaBackend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import make_backend
from scgw_kernel.selfenergy.functional import Functional
from scgw_kernel.settings import Runtime
from tests.support import strict_cupy, systems
from tests.support.runs import scgw, write_input
from tests.support.systems import changed

CASES = [
    changed(values, solver={"method": method, "finite_size": "screened"})
    for values in (systems.HELIUM_NEON, systems.HYDROGEN_CHAIN)
    for method in ("df", "thc")
]


def has_device():
    try:
        CudaBackend(1)
    except PlatformError:
        return False
    return True


def check_against_cpu(solved, folder, values):
    on_cpu = solved(values)
    on_gpu = on_cpu.again(folder, runtime={"device": "gpu", "streams": 3}).solve()
    assert on_gpu.energy == pytest.approx(on_cpu.energy, abs=1e-10)
    assert on_gpu.result.dielectric.inverse_static == pytest.approx(on_cpu.result.dielectric.inverse_static, abs=1e-9)


@pytest.fixture(scope="module")
def recorded_calls(solved, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", strict_cupy)
        for values in CASES:
            check_against_cpu(solved, tmp_path_factory.mktemp("gpu"), values)
    return set(strict_cupy.calls)


def test_cupy_branch_on_the_stand_in(recorded_calls):
    assert {"linalg.cholesky", "matmul", "ndarray.__matmul__", "cuda.Stream.synchronize"} <= {
        call[0] for call in recorded_calls
    }
    assert len(strict_cupy.streams_used) > 3 and min(strict_cupy.transfers.values()) > 100


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", strict_cupy)
    strict_cupy.contexts.clear()


def test_a_rank_touches_only_its_own_gpu(stand_in):
    backend = CudaBackend(2, rank_on_node=1, ranks_on_node=2)
    backend.run(lambda _: backend.upload(np.ones(2)), range(4))
    assert strict_cupy.contexts == {1}


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_green_function_that_is_not_causal_is_divergence(solved, tmp_path, stand_in, monkeypatch, device):
    run, evaluate = solved(CASES[1]), Functional.__call__

    def acausal(self, green, grid, **options):
        signs = np.where(np.arange(len(grid.times)) < grid.half, 30, -30)[:, None, None]
        return evaluate(self, green._replace(time=signs * green.time), grid, **options)

    monkeypatch.setattr(Functional, "__call__", acausal)
    with pytest.raises(DivergedError, match="no longer causal"):
        run.again(tmp_path, runtime={"device": device}).solve()


def test_both_budgets_reach_the_device(stand_in):
    usual, halved, small = (
        make_backend(Runtime(device="gpu", **keys), World()).memory
        for keys in ({}, {"device_share": 0.25}, {"memory_gb": 0.004})
    )
    assert (usual, halved, small) == (1e7, 5e6, 1e6)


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


@pytest.mark.gpu
@pytest.mark.parametrize("values", CASES)
def test_on_a_device(solved, tmp_path, values):
    if not has_device():
        pytest.skip("no CUDA device")
    check_against_cpu(solved, tmp_path, values)
