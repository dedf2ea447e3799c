"""Writing files whole or not at all, and opening only those that we understand."""

import contextlib
import errno
import fcntl
import logging
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pydantic import BaseModel

from scgw_kernel import __version__
from scgw_kernel.errors import DiskError, FileFormatError, FolderBusyError
from scgw_kernel.results import FORMAT_VERSION
from scgw_kernel.runtime import spill

IF_DAMAGED = "copy it again, or move it aside to have it recomputed"

log = logging.getLogger(__name__)


@contextlib.contextmanager
def disk_errors_named(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DiskError(
            f"{path} could not be written ({error.strerror or error}); free some space or choose another folder, "
            "and run again. Earlier files are whole"
        ) from None


def partial_path(path: Path) -> Path:
    return path.with_name(path.name + ".part")


@contextlib.contextmanager
def atomically(path: Path, synced: bool = True) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once it is complete and, if `synced`, on disk."""
    partial = partial_path(path)
    try:
        with disk_errors_named(path):
            path.parent.mkdir(exist_ok=True)
            yield partial
            if synced:
                with partial.open("rb") as file:
                    os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def flushing(path: Path) -> Iterator[None]:
    """Send a file to the disk meanwhile, so that a later sync has little to wait for."""
    with path.open("rb") as file, ThreadPoolExecutor(1) as pool:
        flushed = pool.submit(os.fsync, file.fileno())
        yield
        with disk_errors_named(path):
            flushed.result()


def write_record(path: Path, record: BaseModel) -> None:
    with atomically(path) as partial:
        partial.write_text(record.model_dump_json(indent=1) + "\n", encoding="utf-8")


@contextlib.contextmanager
def writing(path: Path, mode: str) -> Iterator[h5py.File]:
    """HDF5 writes through a Python file here: a full disk is then a plain OSError, and HDF5 takes no file lock."""
    with path.open(f"{mode[0]}+b", buffering=0) as raw, h5py.File(_WholeWrites(raw), mode) as file:
        yield file


class _WholeWrites:
    """A raw file may write only part of a buffer, and h5py does not check."""

    def __init__(self, raw: Any) -> None:
        self._raw = raw

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raw, name)

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        while done < len(view):
            done += self._raw.write(view[done:])
        return done


def stamp(file: h5py.File, kind: str) -> None:
    file.attrs.update(format=f"scgw-{kind}", format_version=FORMAT_VERSION, written_by=__version__)


def _open_beside_others(path: Path) -> h5py.File:
    """No lock is taken. But if this process has the file open already, HDF5 insists on the same locking."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "flag values don't match" not in str(error):
            raise
    return h5py.File(path, "r")


def _why_unreadable(error: OSError) -> str:
    if re.search("already open|unable to lock|flag values", str(error)):
        return "is in use by another program, or by h5py in this one; close it there, and try again"
    if error.errno:
        return f"cannot be read ({os.strerror(error.errno)}); check its permissions and its disk, and try again"
    return f"is {'truncated' if 'truncated' in str(error) else 'not an HDF5 file, or damaged'}; {IF_DAMAGED}"


def open_checked(path: Path, kind: str) -> h5py.File:
    if not path.is_file():
        raise FileFormatError(f"{path} does not exist; run the stage that writes the {kind} file first")
    try:
        file = _open_beside_others(path)
    except OSError as error:
        raise FileFormatError(f"{path} {_why_unreadable(error)}") from None
    found, version = file.attrs.get("format"), file.attrs.get("format_version", 0)
    if not isinstance(found, str) or found != f"scgw-{kind}":
        file.close()
        what = f"an {found} file" if str(found).startswith("scgw-") else "a foreign HDF5 file"
        raise FileFormatError(f"{path} is {what}, not an scgw-{kind} file; give the right one")
    if version > FORMAT_VERSION:
        file.close()
        raise FileFormatError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this release reads; "
            "upgrade aiida-scgw"
        )
    return file


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[h5py.File]:
    with open_checked(path, kind) as file, damage_named(path):
        yield file


@contextlib.contextmanager
def damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, OSError, ValueError) as error:
        raise FileFormatError(f"{path} is damaged ({error}); {IF_DAMAGED}") from None


def put(group: h5py.Group, **datasets: Any) -> None:
    for name, value in datasets.items():
        group[name] = value


def read_large(dataset: h5py.Dataset) -> np.ndarray:
    """Into memory, or to disk if the budget is spent."""
    array = spill.zeros(dataset.shape, dataset.dtype)
    if array.size:
        dataset.read_direct(array)
    return array


def text(dataset: h5py.Dataset) -> str:
    return dataset.asstr()[()]


@contextlib.contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The lock ends with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("a")
    except OSError as error:
        raise DiskError(f"the output folder {folder} cannot be written ({error.strerror}); choose another") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise FolderBusyError(f"another run is using {folder}; wait for it, or choose another folder") from None
            log.warning("This file system has no locks: take care that no other run uses %s", folder)
        yield
