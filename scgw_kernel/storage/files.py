"""Writing files whole or not at all, and opening only those that we understand."""

import contextlib
import errno
import fcntl
import io
import logging
import os
import re
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pydantic import BaseModel

from scgw_kernel import __version__
from scgw_kernel.errors import DiskError, FileFormatError, FolderBusyError, NewerFormatError
from scgw_kernel.results import FORMAT_VERSION
from scgw_kernel.runtime import spill
from scgw_kernel.storage.checksums import CheckedFile, DamageError, Header, read_header

IF_DAMAGED = "copy it again, or move it aside to have it recomputed"
FIRST_WITH_CHECKSUMS = 5  # of the format versions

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
def writing(path: Path, mode: str, sealed: bool = True) -> Iterator[h5py.File]:
    """Open an HDF5 file anew ("w") or for a change ("r+"). If it is to be `sealed`, it ends with its checksums.

    HDF5 writes through a Python file here: a full disk is then a plain OSError, and HDF5 takes no file lock.
    """
    try:
        with io.FileIO(path, f"{mode[0]}+") as raw:
            checked = CheckedFile(raw)
            with checked.changing(mode) as file:
                yield file
            if sealed:
                checked.seal()
    except DamageError as error:
        raise _damaged(path, error) from None


def stamp(file: h5py.File, kind: str) -> None:
    file.attrs.update(format=f"scgw-{kind}", format_version=FORMAT_VERSION, written_by=__version__)


class _VerifiedFile(h5py.File):
    """An HDF5 file that is read through its checksums."""

    def __init__(self, checked: CheckedFile, raw: io.FileIO) -> None:
        super().__init__(checked, "r")
        # This also runs as Python exits. HDF5 would close the file later than that, and crash on calling back.
        self._close_once = weakref.finalize(self, _close_both, h5py.File(self.id), raw)

    def close(self) -> None:
        super().close()
        self._close_once()


def _close_both(file: h5py.File, raw: io.FileIO) -> None:
    with raw:
        file.close()


def _open(path: Path) -> h5py.File:
    try:
        with contextlib.ExitStack() as stack:
            raw = stack.enter_context(io.FileIO(path))
            header = read_header(raw)
            if header and header.is_being_changed:
                return _open_beside_others(path)
            checked = CheckedFile(raw)
            if not checked.has_sums:
                _require_length(path, header)
                return _open_beside_others(path)
            file = _VerifiedFile(checked, raw)
            stack.pop_all()
            return file
    except DamageError:
        raise
    except OSError as error:
        raise FileFormatError(f"{path} {_why_unreadable(path, error)}") from None


def _require_length(path: Path, header: Header | None) -> None:
    """A file without checksums ends where HDF5 does. If more follows, the end was damaged, and perhaps not it alone."""
    if header and path.stat().st_size < header.length:
        raise FileFormatError(f"{path} is truncated; {IF_DAMAGED}")
    if header and path.stat().st_size > header.length:
        raise DamageError("its checksums are missing from its end")


def _why_unreadable(path: Path, error: OSError) -> str:
    # HDF5 has no class for a file in use. Its message may quote the path, which could hold any words.
    if re.search("already open|unable to lock|flag values", str(error).replace(str(path), "")):
        return "is in use by another program, or by h5py in this one; close it there, and try again"
    if error.errno:
        return f"cannot be read ({os.strerror(error.errno)}); check its permissions and its disk, and try again"
    return f"is not an HDF5 file, or damaged; {IF_DAMAGED}"


def _open_beside_others(path: Path) -> h5py.File:
    """No lock is taken. But if this process has the file open already, HDF5 insists on the same locking."""
    with contextlib.suppress(OSError):
        return h5py.File(path, "r", locking=False)
    return h5py.File(path, "r")


def open_checked(path: Path, kind: str) -> h5py.File:
    """Open a file of ours for reading. Read from it within `damage_named`, since damage shows only then."""
    if not path.is_file():
        raise FileFormatError(f"{path} does not exist; run the stage that writes the {kind} file first")
    with contextlib.ExitStack() as stack, damage_named(path):
        file = stack.enter_context(_open(path))
        found, version = file.attrs.get("format"), file.attrs.get("format_version", 0)
        if not isinstance(found, str) or found != f"scgw-{kind}":
            what = f"an {found} file" if str(found).startswith("scgw-") else "a foreign HDF5 file"
            raise FileFormatError(f"{path} is {what}, not an scgw-{kind} file; give the right one")
        if version > FORMAT_VERSION:
            raise NewerFormatError(
                f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this release reads; "
                "upgrade aiida-scgw"
            )
        if version >= FIRST_WITH_CHECKSUMS and not isinstance(file, _VerifiedFile):
            log.warning("Warning: %s was opened for writing by another program, so its checksums cannot be used", path)
        stack.pop_all()
    return file


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[h5py.File]:
    with open_checked(path, kind) as file, damage_named(path):
        yield file


@contextlib.contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """h5py raises any of these classes for a file that it cannot make sense of."""
    try:
        yield
    except (LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None
    except SystemError as error:  # HDF5 has called for more bytes after a read that failed
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise (_damaged(path, cause) if isinstance(cause, OSError) else cause) from None


def _damaged(path: Path, error: Exception) -> FileFormatError:
    return FileFormatError(f"{path} is damaged ({error}); {IF_DAMAGED}")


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
