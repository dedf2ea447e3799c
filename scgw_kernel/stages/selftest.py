"""`scgw selftest`: one small self-energy on each rank and device, against the first rank's CPU, and their rates."""

import contextlib
import itertools
import logging
import math
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.contraction.screening import SOLVE_ARRAYS
from scgw_kernel.errors import PlatformError
from scgw_kernel.gw.precision import DRAFT, FULL
from scgw_kernel.linear_algebra import invert_positive
from scgw_kernel.results import INTEGRALS_FILE
from scgw_kernel.runtime import devices, lifetime
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.cuda import CudaBackend, on_own_device
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.rate import best_seconds, device_rates, message_rate, zgemm_rate
from scgw_kernel.runtime.resources import host_backend, single_threaded_blas
from scgw_kernel.runtime.versions import versions
from scgw_kernel.settings import Runtime, Settings, parse
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.solver.time_grid import time_grid
from scgw_kernel.stages.pipeline import Job
from scgw_kernel.storage.files import disk_errors_named
from scgw_kernel.storage.integrals import IntegralsFile

# It has no inversion, so its matrices are complex.
CASE: dict[str, Any] = {
    "structure": {
        "lattice": [[0, 2.2, 2.2], [2.2, 0, 2.2], [2.2, 2.2, 0]],
        "atoms": [["He", 0, 0, 0], ["Ne", 1.1, 1.1, 1.1]],
        "kmesh": 3,
    },
    "hamiltonian": {"basis": {"He": "gth-dzv", "Ne": "gth-szv"}, "pseudo": "gth-pade", "aux_ratio": 3.0},
}
# By name: the method, its precision, and how far Σ and Φ may differ, in Ha.
PATHS = {"exact": ("df", FULL, 1e-9), "THC": ("thc", FULL, 1e-9), "THC draft": ("thc", DRAFT, 1e-4)}
THC_TOLERANCE = 1e-3  # of Φ, in Ha
RATE_SIZE = 1000
# The screening of a real job inverts batches of about this shape. That of the small case is one block.
INVERSE_COUNT, INVERSE_SIZE, INVERSE_TOLERANCE = 8, 1000, 1e-9

log = logging.getLogger(__name__)

Values = dict[str, np.ndarray]


class _Outcome(NamedTuple):
    name: str
    rates: str
    values: Values
    inverse_error: float = 0.0


def selftest(world: World, stack: contextlib.ExitStack, needs_gpu: bool) -> None:
    """Raises a `PlatformError` if anything differs."""
    for line in _software(world):
        log.info(line)
    visible = world.together(lambda: _visible_devices(needs_gpu))
    own_devices = _share_out(world, visible)

    def make_folder() -> Path:
        with disk_errors_named(Path.cwd()):
            return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="scgw-selftest-", dir="."))).resolve()

    folder = world.on_root(make_folder)
    if not all(world.collect(folder.is_dir)):
        raise PlatformError(f"not all ranks see {folder.parent}; run from a folder that the nodes share")
    with single_threaded_blas():
        _compute_integrals(world, folder)
        outcomes = list(itertools.chain(*world.collect(lambda: list(_alone(world, folder, own_devices)))))
        if world.size > 1:
            host, rate = host_backend(Runtime(), world), f"messages {message_rate(world) / 1e9:.2f} GB/s"
            outcomes.append(_Outcome(f"all {world.size} ranks, CPU", rate, _evaluate(folder, host)))
            if all(world.collect(lambda: visible)):
                gpu = on_own_device(Runtime(), host)
                route = "MPI takes device arrays" if gpu.is_cuda_aware else "messages pass through the host"
                outcomes.append(_Outcome(f"all {world.size} ranks, GPU", route, _evaluate(folder, gpu)))
    world.on_root(lambda: _compare(outcomes))


def _software(world: World) -> Iterator[str]:
    yield ", ".join(f"{name} {version}" for name, version in versions().items())
    yield platform.platform()
    if world.size > 1:
        from mpi4py import MPI

        yield f"{world.size} ranks on {world.nodes} node(s); {' '.join(MPI.Get_library_version().split()[:4])}"


def _visible_devices(needs_gpu: bool) -> list[str]:
    try:
        return devices.bus_ids("--gpu was given")
    except PlatformError:
        if needs_gpu:
            raise
        log.info("No GPU is tested; --gpu says why")
        return []


def _share_out(world: World, visible: list[str]) -> list[int]:
    """Return the devices that this rank tests. Each GPU of a node goes to one of the ranks that see it."""
    seen = world.node.collect(lambda: visible)
    own = []
    for device, address in enumerate(visible):
        ranks = [rank for rank, addresses in enumerate(seen) if address in addresses]
        if ranks[seen[ranks[0]].index(address) % len(ranks)] == world.node.rank:
            own.append(device)
    return own


def _settings(method: str) -> Settings:
    return parse(Settings, CASE | {"solver": {"method": method, "beta": 30, "start": "hf"}})


def _compute_integrals(world: World, folder: Path) -> None:
    log.info("Computing the integrals of a small crystal")
    logging.disable(logging.INFO)
    try:
        for method in "df", "thc":
            world.on_root((folder / method).mkdir)
            Job(_settings(method), folder / method, world).integrals()
    finally:
        logging.disable(logging.NOTSET)


def _alone(world: World, folder: Path, own_devices: list[int]) -> Iterator[_Outcome]:
    host, name = Backend(), f"rank {world.rank} on {platform.node()}"
    yield _Outcome(f"{name}, CPU", f"zgemm {zgemm_rate(RATE_SIZE) / 1e9:.1f} GFLOP/s a core", _evaluate(folder, host))
    for device in own_devices:
        with lifetime.one_run():
            gpu = CudaBackend(Runtime(), host, device)
            flops, transfers = device_rates(gpu)
            inverse_time, inverse_error = _try_inverse(gpu)
            rates = f"zgemm {flops / 1e9:.1f} GFLOP/s, transfers {transfers / 1e9:.1f} GB/s, {inverse_time}"
            outcome = _Outcome(f"{name}, GPU {device} ({gpu.name})", rates, _evaluate(folder, gpu), inverse_error)
        yield outcome


def _try_inverse(gpu: Backend) -> tuple[str, float]:
    """Time the screening's inverse at a real size, as far as the workspace allows. Its largest error is returned too.

    The matrix is 1 + v v† with |v| = 1, whose inverse is 1 − v v†/2.
    """
    elements = int(gpu.memory / SOLVE_ARRAYS / 16)
    size = min(INVERSE_SIZE, math.isqrt(elements))
    count, vector = min(INVERSE_COUNT, elements // size**2), np.exp(1j * np.arange(size)) / math.sqrt(size)
    projector = np.outer(vector, vector.conj())
    matrices = gpu.upload(np.array([np.eye(size) + projector] * count))

    def invert() -> np.ndarray:
        return gpu.download(invert_positive(matrices)[0][-1])

    error = float(np.abs(invert() - np.eye(size) + projector / 2).max())
    return f"{count} inverse(s) of size {size} in {1e3 * best_seconds(invert):.1f} ms", error


def _evaluate(folder: Path, backend: Backend) -> Values:
    """Σ of the start's G, the density that Dyson's equation gives for it, and Φ, in one vector for each path."""
    values, world = {}, backend.world
    for name, (method, precision, _) in PATHS.items():
        with contextlib.closing(IntegralsFile(folder / method / INTEGRALS_FILE)) as integrals:
            problem, start, solver = integrals.problem, integrals.start(), integrals.settings.solver
            dyson = Dyson(problem, time_grid(problem, start, solver, 0), backend=backend.on_host()).moved_to(backend)
            functional = functional_of(integrals, solver.finite_size, backend).with_precision(precision)
            sigma, phi, *_ = functional(dyson.mean_field(start.potential), dyson.grid)
        on_host = sigma.dynamic.moved_to(backend.on_host()).local
        dynamic = np.concatenate(world.collect(lambda: dyson.grid.to_frequency(on_host)), axis=1)  # noqa: B023
        density = dyson.solve(sigma).density
        values[name] = np.concatenate([sigma.static.ravel(), dynamic.ravel(), density.ravel(), [phi]])
    return values


def _compare(outcomes: list[_Outcome]) -> None:
    (reference, *others), failed = outcomes, []
    log.info("%s: %s; the reference", reference.name, reference.rates)
    for name, rates, values, inverse_error in others:
        differences = {path: float(np.abs(values[path] - reference.values[path]).max()) for path in PATHS}
        agrees = all(differences[path] < tolerance for path, (*_, tolerance) in PATHS.items())
        agrees = agrees and inverse_error < INVERSE_TOLERANCE
        figures = ", ".join(f"{path} {difference:.0e}" for path, difference in differences.items())
        log.info("%s: %s; differences in Ha: %s; %s", name, rates, figures, "ok" if agrees else "WRONG")
        failed += [] if agrees else [name]
    # With nothing else to compare, the two methods still check each other.
    if not abs(reference.values["THC"][-1] - reference.values["exact"][-1]) < THC_TOLERANCE:
        failed.append(f"{reference.name}, between THC and the exact path")
    if failed:
        raise PlatformError(f"wrong results from {'; '.join(failed)}. Do not use these, and report this whole output")
    log.info("Passed")
