"""Settings that must be in place before AiiDA, MPI or a thread pool starts, and the fixtures that all tests share."""

import atexit
import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, settings

os.environ["AIIDA_PATH"] = tempfile.mkdtemp(prefix="scgw-tests-")
atexit.register(shutil.rmtree, os.environ["AIIDA_PATH"], ignore_errors=True)
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# MPI ranks talk through shared memory, and open no port.
os.environ.update(FI_PROVIDER="shm", UCX_TLS="self,sm")

settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
settings.load_profile("quick")

# AiiDA's queries make many short-lived cycles, and by default the collector then walks all the libraries, often.
gc.set_threshold(50_000)


# These start first, so that no worker is left alone with one of them at the end.
SLOWEST_FILES = [
    "test_cache_keys",
    "test_workflows",
    "test_docs",
    "test_mpi",
    "test_finite_size",
    "test_spin_orbit",
    "test_faults",
    "test_gpu",
    "test_reuse",
    "test_consistency",
    "test_schemes",
    "test_recovery",
    "test_open_shells",
    "test_thc",
    "test_interaction",
    "test_materials",
]


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(SLOWEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def solved(tmp_path_factory):
    """solved(values) runs the integrals and the solver once for each distinct input, and returns the `Run`."""
    from tests.support.shared_work import SharedWork

    own = tmp_path_factory.getbasetemp()
    shared, known = SharedWork((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "shared-work"), {}

    def solve(values):
        if repr(values) not in known:
            known[repr(values)] = shared.solve(values, tmp_path_factory.mktemp("run"))
        return known[repr(values)]

    return solve
