"""Finding the GPUs that this process sees, and making sure that CuPy works on one."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from scgw_kernel.errors import PlatformError

BY_INPUT = "runtime.device is 'gpu'"
CACHE_REMEDY = "point CUPY_CACHE_DIR at a folder that can be written"


def _first_line(error: Exception) -> str:
    """CuPy frames some of its messages with rules."""
    return next((line.strip() for line in str(error).splitlines() if line.strip("= ")), type(error).__name__)


def bus_ids(reason: str = BY_INPUT) -> list[str]:
    """Return the address of each visible GPU. `reason` says why one is needed, for the error if there is none.

    A launcher may show each rank its own GPU as number 0, so only the address tells which ranks share one.
    """
    try:
        import cupy

        cuda = cupy.cuda.runtime
        found = [str(cuda.deviceGetPCIBusId(device)) for device in range(cuda.getDeviceCount())]
    except OSError as error:  # CuPy makes the folder for its compiled kernels as it is imported
        raise PlatformError(f"{reason}, but CuPy cannot be loaded ({_first_line(error)}); {CACHE_REMEDY}") from None
    except (ImportError, RuntimeError) as error:
        raise PlatformError(
            f"{reason}, but CuPy finds no CUDA device ({_first_line(error)}); "
            "install the 'gpu' extra and run on a node with a GPU, or set device = 'cpu'"
        ) from None
    if not found:
        raise PlatformError(f"{reason}, but no CUDA device is visible; ask for one, or use 'cpu'")
    return found


@contextlib.contextmanager
def failures_named(device: int) -> Iterator[None]:
    """Turn a failure of CuPy's first steps on a device into a `PlatformError`. CuPy's classes share no base."""
    try:
        yield
    except Exception as error:
        remedy = (
            "load the CUDA toolkit that matches the CuPy wheel (it needs cuBLAS, cuSOLVER and NVRTC), see that "
            f"no other job holds the GPU, and {CACHE_REMEDY}"
        )
        raise PlatformError(
            f"CuPy cannot compute on GPU {device} ({type(error).__name__}: {_first_line(error)}); {remedy}"
        ) from None


def try_out(cupy: Any) -> None:
    """Use cuBLAS, cuSOLVER and the compiler once on the current device. CuPy loads each only when it is needed."""
    factor = 2 * cupy.eye(2).reshape(1, 2, 2)
    found = cupy.asnumpy(cupy.linalg.cholesky(factor @ factor))
    if not np.allclose(found, 2 * np.eye(2)):
        raise ArithmeticError("a small Cholesky factor is wrong")
