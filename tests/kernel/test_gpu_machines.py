"""What real GPUs and their launchers do, on the stand-in for CuPy."""

import contextlib
import gc
import importlib.metadata
import logging
import os
import re
import threading
import types

import numpy as np
import pytest

from scgw_kernel import api
from scgw_kernel.contraction.thc.point_fields import PointValues
from scgw_kernel.errors import PlatformError, TimeGridError
from scgw_kernel.gw.precision import DRAFT
from scgw_kernel.linear_algebra import invert_positive
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import make_backend
from scgw_kernel.settings import Runtime
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.stages import selftest
from scgw_kernel.storage.integrals import IntegralsFile
from tests.support import strict_cupy, systems
from tests.support.runs import scgw, write_input
from tests.support.systems import changed

ON_GPU = changed(systems.HYDROGEN, runtime={"device": "gpu"}, spectra={"energies": 11, "plot_format": "none"})
THC = changed(systems.HELIUM_NEON, solver={"method": "thc"})


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    gc.collect()
    strict_cupy.install(monkeypatch.setitem)
    strict_cupy.contexts.clear()
    strict_cupy.counts.clear()
    strict_cupy.memory.update({"pool peak": 0, "pinned": 0})
    yield
    strict_cupy.cuda.Device(0).use()


@pytest.mark.parametrize("size", [257, 530])
def test_a_large_matrix_is_inverted_in_blocks_that_suit_cublas(monkeypatch, size):
    monkeypatch.setitem(strict_cupy.memory, "total", 10**9)
    factors = np.random.default_rng(size).normal(size=(1, size, 2 * size)).view(complex)
    matrices = np.eye(size) + factors @ factors.conj().swapaxes(1, 2)
    inverse, logarithm = map(strict_cupy.asnumpy, invert_positive(strict_cupy.asarray(matrices)))
    assert np.abs(inverse - np.linalg.inv(matrices)).max() < 1e-11
    assert logarithm == pytest.approx(np.linalg.slogdet(matrices)[1], abs=1e-8)
    assert strict_cupy.counts["largest inverse"] <= 256


def test_the_selftest_times_and_checks_an_inverse_beyond_one_block(monkeypatch, caplog, tmp_path):
    # The small crystal, which other tests compute, agrees here by construction.
    monkeypatch.setattr(selftest, "_compute_integrals", lambda *_: None)
    monkeypatch.setattr(selftest, "_evaluate", lambda *_: dict.fromkeys(selftest.PATHS, np.zeros(1)))
    monkeypatch.setattr(strict_cupy, "bus_ids", ["0000:07:00.0"])
    monkeypatch.chdir(tmp_path)
    with caplog.at_level(logging.INFO), contextlib.ExitStack() as stack:
        selftest.selftest(World(), stack, needs_gpu=True)
    assert [int(size) > 256 for size in re.findall(r"inverse\(s\) of size (\d+) in", caplog.text)] == [True]
    monkeypatch.setattr(strict_cupy.linalg, "inv", lambda matrices: matrices)
    with pytest.raises(PlatformError, match=r"wrong results from .*GPU 0"), contextlib.ExitStack() as stack:
        selftest.selftest(World(), stack, needs_gpu=True)


def test_a_cache_that_cupy_cannot_make_is_named(tmp_path):
    if not any(own.name.startswith("cupy") for own in importlib.metadata.distributions()):
        pytest.skip("the real CuPy is not installed")
    (tmp_path / "home").touch()  # no folder can be made in a file, even by root
    environment = os.environ | {"CUPY_CACHE_DIR": str(tmp_path / "home" / "cache"), "CUDA_VISIBLE_DEVICES": ""}
    done = scgw("run", write_input(ON_GPU, tmp_path), "--out", tmp_path / "out", env=environment)
    assert done.returncode == PlatformError.exit_code and "Traceback" not in done.stderr
    assert "CUPY_CACHE_DIR" in done.stderr


@pytest.mark.parametrize(
    "owner, name, error",
    [
        (strict_cupy.ndarray, "__matmul__", ImportError("libcublas.so.12: cannot open shared object file")),
        (strict_cupy.linalg, "cholesky", RuntimeError("libcusolver.so.11 was not found")),
        (strict_cupy.ndarray, "__rmul__", OSError("libnvrtc.so.12: cannot open shared object file")),
    ],
)
def test_a_missing_cuda_library_is_named_before_the_integrals(tmp_path, monkeypatch, owner, name, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(PlatformError, match=rf"{error}.*load the CUDA toolkit"):
        api.run(write_input(ON_GPU, tmp_path), tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".lock"]


def node_of(rank, addresses):
    """One rank's view of a node whose ranks have taken the GPUs at these addresses."""
    world = World()
    world.size = world.node.size = len(addresses)
    world.node.rank, world.together, world.is_cuda_aware = rank, lambda compute: compute(), lambda: False
    world.node.collect = lambda compute: [*addresses[:rank], compute(), *addresses[rank + 1 :]]
    return world


@pytest.mark.parametrize(
    "visible, taken, sharers",
    [("b", "abcd", 1), ("b", "bbbb", 4), ("b", "bbaa", 2), ("ab", "aba", 1), ("ab", "abab", 2)],
    ids=["one GPU for each task", "one for all", "one for two tasks", "three ranks on two", "four ranks on two"],
)
def test_a_gpu_is_divided_among_the_ranks_that_really_share_it(monkeypatch, visible, taken, sharers):
    monkeypatch.setattr(strict_cupy, "bus_ids", list(visible))
    free = strict_cupy.cuda.runtime.memGetInfo()[0]
    backend = make_backend(Runtime(device="gpu"), node_of(1, taken))
    backend.run(lambda _: backend.upload(np.ones(2)), range(4))
    assert backend.budget == free / 2 / sharers
    assert strict_cupy.contexts == {visible.index("b")}, "a rank touches only its own GPU"


@pytest.mark.parametrize("seen", [["a", "b", "c"], ["abc"] * 2, ["a"] * 3, ["ab", "ab", "cd", "cd"]])
def test_the_selftest_gives_each_gpu_to_one_rank(seen):
    tested = []
    for rank, visible in enumerate(seen):
        world = types.SimpleNamespace(node=types.SimpleNamespace(rank=rank, collect=lambda _: seen))
        tested += [visible[device] for device in selftest._share_out(world, visible)]
    assert sorted(tested) == sorted(set("".join(seen)))


def test_cupys_pools_stay_inside_the_budgets():
    backend = make_backend(Runtime(device="gpu", device_memory_gb=0.001, streams=2), World())
    others = strict_cupy.memory["used"]
    # No two blocks are of one size, so the pool can use none again.
    sums = backend.map(lambda size: backend.download(backend.upload(np.ones(size)).sum()), range(20_000, 20_040))
    assert list(sums) == list(range(20_000, 20_040))
    assert strict_cupy.memory["pool peak"] - others <= 1e6 and strict_cupy.memory["pinned"] == 0


def test_a_draft_rounds_the_kernels_of_one_momentum_at_a_time(solved, monkeypatch):
    run, ready, shapes = solved(THC), PointValues._ready, []
    monkeypatch.setattr(PointValues, "_ready", lambda own, values: shapes.append(values.shape) or ready(own, values))
    green, grid = run.solution.green, run.solution.grid
    with contextlib.closing(IntegralsFile(run.integrals_path)) as integrals:
        backend = make_backend(Runtime(device="gpu", streams=2), World())
        phi = functional_of(integrals, "none", backend).with_precision(DRAFT)(green, grid).phi
        whole = len(integrals.transfers), run.result.system.thc_points
        assert whole[1:] in [shape[:1] for shape in shapes] and whole not in [shape[:2] for shape in shapes]
        assert phi == pytest.approx(functional_of(integrals, "none", backend.on_host())(green, grid).phi, abs=1e-4)


def test_a_lane_raises_for_a_matrix_that_is_not_positive():
    backend = make_backend(Runtime(device="gpu"), World())
    with pytest.raises(np.linalg.LinAlgError):
        backend.run(lambda matrices: invert_positive(backend.upload(matrices)), [-np.eye(3)[None]])


@pytest.mark.parametrize("solver", [{}, {"cutoff_scale": 0.001}], ids=["success", "failure"])
def test_a_run_leaves_cupy_as_it_found_it(tmp_path, solver):
    strict_cupy.cuda.Device(1).use()
    strict_cupy.get_default_memory_pool().set_limit(size=30_000_000)
    threads = set(threading.enumerate())
    with pytest.raises(TimeGridError) if solver else contextlib.nullcontext():
        api.run(write_input(changed(ON_GPU, solver=solver | {"beta": 700}), tmp_path), tmp_path / "out")
    assert strict_cupy.counts["launches"] > 10 and strict_cupy.cuda.runtime.getDevice() == 1
    assert strict_cupy.memory["limit"] == 30_000_000 and set(threading.enumerate()) <= threads
    assert solver or strict_cupy.memory["kept"] == 0
