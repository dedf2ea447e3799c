"""Sampling tables of the intermediate representation from sparse-ir, at β = 1: shipped, or built once and cached."""

import contextlib
import functools
import logging
import os
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scgw_kernel.errors import PlatformError

ACCURACY = 1e-10
SMALLEST_PRODUCT = 100
# sparse-ir finds no sampling frequency beyond about n = 2²⁶. This is the largest grid that has all of them below that.
LARGEST_COMPLETE = 10**7
# Written by tools/write_time_grids.py. Building a table takes up to a few minutes.
SHIPPED = Path(__file__).with_name("tables")
DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)

log = logging.getLogger(__name__)


class Tables(NamedTuple):
    """L basis functions u_l, with L even. Fermions and bosons share them."""

    times: np.ndarray  # (L,) in (0, 1), mirrored about 1/2
    at_times: np.ndarray  # (L, L): u_l(times)
    at_end: np.ndarray  # (L,): u_l(1⁻)
    fermionic: np.ndarray  # (L/2,): odd n > 0, with ω = nπ
    at_fermionic: np.ndarray  # (L/2, L): ∫ u_l exp(iωτ) dτ
    bosonic: np.ndarray  # (B,): even n ≥ 0
    at_bosonic: np.ndarray  # (B, L/2): the same for even l, which is real


def standard_product(product: float) -> int:
    """β·ω_max rounded up to 1 or 3 times a power of ten, so that few tables are ever built."""
    decade = 10 ** int(np.log10(max(product, SMALLEST_PRODUCT)))
    return next(step * decade for step in (1, 3, 10) if step * decade >= product)


def estimated_size(product: int) -> int:
    """L without building the basis: it is 52 at 1e3 and 74 at 1e4, and linear in the logarithm."""
    return 2 * round(11 * np.log10(product) - 7)


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "scgw"
    return Path(os.environ.get("SCGW_CACHE") or default)


def file_name(product: int) -> str:
    return f"ir-v1-{product}-{ACCURACY:.0e}.npz"


@functools.cache
def load_tables(product: int) -> Tables:
    name = file_name(product)
    path = (SHIPPED if (SHIPPED / name).exists() else cache_folder()) / name
    with contextlib.suppress(*DAMAGE), np.load(path, allow_pickle=False) as stored:
        tables = Tables(*(stored[name] for name in Tables._fields))
        if 2 * len(tables.fermionic) >= len(tables.times):  # earlier releases cached grids that lack frequencies
            return tables
    log.info("Building the time grid for β·ω_max = %g; it is kept for later runs", product)
    tables = build_tables(product)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
            np.savez(file, **tables._asdict())
        Path(file.name).replace(path)
    except OSError as error:
        log.warning("The time grid could not be cached (%s); point SCGW_CACHE at a writable folder", error)
    return tables


def build_tables(product: int) -> Tables:
    try:
        import sparse_ir  # slow to import, and rarely needed
    except (ImportError, OSError, RuntimeError) as error:  # the last two, if its compiled library does not load
        raise PlatformError(
            f"the time grid for β·ω_max = {product:.0e} does not come with the package, and sparse-ir, which builds "
            f"it, cannot be loaded ({error}); lower solver.beta or solver.cutoff_scale, or install the 'grids' extra. "
            f"Where that has no wheel, run the job on another machine first, and copy {file_name(product)} from its "
            f"cache to {cache_folder()}"
        ) from None

    # A few spare functions let the basis be cut at an even size.
    finer = ACCURACY / 100
    spare = sparse_ir.FiniteTempBasis("F", 1.0, float(product), finer)
    size = int(np.count_nonzero(spare.s >= ACCURACY * spare.s[0]))
    size += size % 2
    fermions, bosons = (
        sparse_ir.FiniteTempBasis(statistics, 1.0, float(product), finer, max_size=size, sve_result=spare.sve_result)
        for statistics in "FB"
    )
    # Releases of sparse-ir differ on whether τ lies in (0, β) or (−β/2, β/2).
    early = np.sort(fermions.default_tau_sampling_points() % 1.0)[: size // 2]
    signs = (-1.0) ** np.arange(size)
    at_early = fermions.u(early).T
    fermionic = fermions.default_matsubara_sampling_points(positive_only=True)
    bosonic = bosons.default_matsubara_sampling_points(positive_only=True)
    if product > LARGEST_COMPLETE:
        model, scale = load_tables(LARGEST_COMPLETE), product / LARGEST_COMPLETE
        fermionic = _completed(fermionic, size // 2, model.fermionic, scale)
        bosonic = _completed(bosonic, size // 2 + 1, model.bosonic, scale)
    return Tables(
        times=np.concatenate([early, 1 - early[::-1]]),
        at_times=np.concatenate([at_early, at_early[::-1] * signs]),
        at_end=fermions.u(0.0) * signs,
        fermionic=fermionic,
        at_fermionic=fermions.uhat(fermionic).T,
        bosonic=bosonic,
        at_bosonic=bosons.uhat(bosonic).T[:, ::2].real,
    )


def _completed(found: np.ndarray, count: int, model: np.ndarray, scale: float) -> np.ndarray:
    """Make up `count` frequencies n with the highest of a smaller grid, which grow in proportion to β·ω_max."""
    highest = model[len(model) - (count - len(found)) :]
    return np.concatenate([found, 2 * np.round(scale * highest / 2).astype(found.dtype) + highest % 2])
