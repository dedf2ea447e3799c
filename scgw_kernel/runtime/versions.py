"""The versions of the codes that made a result."""

import contextlib
import functools
import platform
from importlib import metadata

from scgw_kernel import __version__

LIBRARIES = ("pyscf", "sparse-ir", "numpy", "scipy", "spglib", "seekpath", "h5py", "basis-set-exchange")


@functools.cache
def versions() -> dict[str, str]:
    """A library that is not installed, as sparse-ir need not be, is left out."""
    found = {"aiida-scgw": __version__, "python": platform.python_version()}
    for name in LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
