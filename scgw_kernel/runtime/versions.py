"""The versions of the codes that made a result."""

import platform
from importlib import metadata

from scgw_kernel import __version__

LIBRARIES = ("pyscf", "sparse-ir", "numpy", "scipy", "spglib", "seekpath", "h5py", "basis-set-exchange")


def versions() -> dict[str, str]:
    return {"aiida-scgw": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in LIBRARIES
    }
