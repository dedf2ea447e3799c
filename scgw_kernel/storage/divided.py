"""Datasets of which each rank writes and reads its own slab. The file is the same however many ranks there are."""

import contextlib
import fcntl
import io
import itertools
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from scgw_kernel.runtime import spill
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.team import Team
from scgw_kernel.storage.checksums import append_sums, page_count, page_sum
from scgw_kernel.storage.files import disk_errors_named, partial_path, stamp, writing


class Share(NamedTuple):
    values: np.ndarray
    axis: int = 1  # along which the ranks follow each other


def write_together(
    path: Path, kind: str, team: Team, fill: Callable[[h5py.File], None], shares: Mapping[str, Share]
) -> None:
    """Whole or not at all. The root calls `fill`, and reserves the shared datasets; each rank then writes its bytes.

    That needs no parallel build of HDF5. Slabs end anywhere within a page, so the ranks then read the pages back, each
    its share, for their checksums.
    """
    partial = partial_path(path)
    lengths = np.array(team.collect(lambda: [values.shape[axis] for values, axis in shares.values()]))

    def lay_out() -> list[int]:
        with disk_errors_named(path):
            path.parent.mkdir(exist_ok=True)
            with writing(partial, "w", sealed=False) as file:
                stamp(file, kind)
                fill(file)
                return [
                    _reserve(file, *item, total)
                    for item, total in zip(shares.items(), lengths.sum(axis=0), strict=True)
                ]

    def write_own() -> None:
        with disk_errors_named(path), partial.open("r+b") as file:
            for share, offset, own in zip(shares.values(), offsets, lengths.T, strict=True):
                _write_slabs(file, offset, share, int(own[: team.rank].sum()), int(own.sum()))
            os.fsync(file.fileno())

    def sum_own() -> list[int]:
        with disk_errors_named(path), io.FileIO(partial) as raw:
            length = os.fstat(raw.fileno()).st_size
            return [page_sum(raw, page, length) for page in team.share(page_count(length))]

    def finish() -> None:
        with disk_errors_named(path):
            with io.FileIO(partial, "r+") as raw:
                append_sums(raw, os.fstat(raw.fileno()).st_size, itertools.chain(*sums))
                os.fsync(raw.fileno())
            partial.replace(path)

    try:
        offsets = team.on_root(lay_out)
        team.collect(write_own)
        sums = team.collect(sum_own)
        team.on_root(finish)
    finally:
        if team.is_root:
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)


def _reserve(file: h5py.File, name: str, share: Share, length: int) -> int:
    """Returns the dataset's place in the file."""
    values, axis = share
    dataset = file.create_dataset(name, (*values.shape[:axis], length, *values.shape[axis + 1 :]), values.dtype)
    dataset[(-1,) * values.ndim] = 0  # HDF5 finds the space at the first write
    return int(dataset.id.get_offset())


def _write_slabs(file: BinaryIO, offset: int, share: Share, first: int, length: int) -> None:
    values, axis = share
    size = math.prod(values.shape[axis + 1 :]) * values.itemsize
    for number, outer in enumerate(np.ndindex(values.shape[:axis]) if values.size else ()):
        start = offset + (number * length + first) * size
        # Unless it sees a lock, a client of NFS may write whole pages, over the end of a neighbour's slab.
        with contextlib.suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX, size * values.shape[axis], start)
        file.seek(start)
        for item in values[outer]:
            file.write(np.ascontiguousarray(item).data)
        file.flush()


def read_divided(dataset: h5py.Dataset, team: Team) -> Divided:
    return Divided(read_share(dataset, team), dataset.shape[1], team)


def read_share(dataset: h5py.Dataset, team: Team) -> np.ndarray:
    """This rank's share along the second axis: in memory, or on disk if the budget is spent."""
    own = team.part(dataset.shape[1])
    array = spill.zeros((len(dataset), own.stop - own.start, *dataset.shape[2:]), dataset.dtype)
    if array.size:
        dataset.read_direct(array, np.s_[:, own])
    return array
