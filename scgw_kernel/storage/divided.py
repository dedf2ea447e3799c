"""Datasets of which each rank writes and reads its own slab. The file is the same however many ranks there are."""

import contextlib
import fcntl
import io
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from scgw_kernel.arrays import Array, on_host
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.divided import Divided
from scgw_kernel.runtime.team import Team
from scgw_kernel.storage.checksums import append_sums, page_count, page_sum, write_summed
from scgw_kernel.storage.files import disk_errors_named, partial_path, stamp, writing


class Share(NamedTuple):
    values: Array  # on the host or on a device
    axis: int = 1  # along which the ranks follow each other


def write_together(
    path: Path, kind: str, team: Team, fill: Callable[[h5py.File], None], shares: Mapping[str, Share]
) -> None:
    """Whole or not at all. The root calls `fill`, and reserves the shared datasets; each rank then writes its bytes.

    That needs no parallel build of HDF5. A rank sums the pages that it fills as it writes them. Slabs end anywhere
    within a page, so the ranks then read the other pages back, each its share.
    """
    partial = partial_path(path)
    lengths = np.array(team.collect(lambda: [values.shape[axis] for values, axis in shares.values()]))
    sums: dict[int, int] = {}  # by page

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

    def write_slabs() -> dict[int, int]:
        filled: dict[int, int] = {}
        with disk_errors_named(path), partial.open("r+b") as file:
            for share, offset, by_rank in zip(shares.values(), offsets, lengths.T, strict=True):
                filled |= _write_slabs(file, offset, share, int(by_rank[: team.rank].sum()), int(by_rank.sum()))
            os.fsync(file.fileno())
        return filled

    def sum_the_rest() -> dict[int, int]:
        with disk_errors_named(path), io.FileIO(partial) as raw:
            length = os.fstat(raw.fileno()).st_size
            return {page: page_sum(raw, page, length) for page in team.share(page_count(length)) if page not in sums}

    def finish() -> None:
        with disk_errors_named(path):
            with io.FileIO(partial, "r+") as raw:
                append_sums(raw, os.fstat(raw.fileno()).st_size, (sums[page] for page in range(len(sums))))
                os.fsync(raw.fileno())
            partial.replace(path)

    try:
        offsets = team.on_root(lay_out)
        for stage in write_slabs, sum_the_rest:
            for of_rank in team.collect(stage):
                sums.update(of_rank)
        team.on_root(finish)
    finally:
        if team.is_root:
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)


def _reserve(file: h5py.File, name: str, share: Share, length: int) -> int:
    """Returns the dataset's place in the file."""
    values, axis = share
    dataset = file.create_dataset(name, (*values.shape[:axis], length, *values.shape[axis + 1 :]), values.dtype)
    dataset[(-1,) * len(values.shape)] = 0  # HDF5 finds the space at the first write
    return int(dataset.id.get_offset())


def _write_slabs(file: BinaryIO, offset: int, share: Share, first: int, length: int) -> dict[int, int]:
    """Returns the checksums of the pages that single items fill."""
    values, axis = share
    size, sums = math.prod(values.shape[axis + 1 :]) * values.dtype.itemsize, {}
    for number, outer in enumerate(np.ndindex(values.shape[:axis]) if values.size else ()):
        start = offset + (number * length + first) * size
        # Unless it sees a lock, a client of NFS may write whole pages, over the end of a neighbour's slab.
        with contextlib.suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX, size * values.shape[axis], start)
        file.seek(start)
        for index in range(values.shape[axis]):
            item = np.ascontiguousarray(on_host(values[(*outer, index)]))
            sums.update(write_summed(file, item.reshape(-1).view(np.uint8).data))
        file.flush()
    return sums


def read_divided(dataset: h5py.Dataset, team: Team) -> Divided:
    return Divided(read_share(dataset, team), dataset.shape[1], team)


def read_share(dataset: h5py.Dataset, team: Team) -> np.ndarray:
    """This rank's share along the second axis: in memory, or on disk if the budget is spent."""
    own = team.part(dataset.shape[1])
    array = spill.zeros((len(dataset), own.stop - own.start, *dataset.shape[2:]), dataset.dtype)
    if array.size:
        dataset.read_direct(array, np.s_[:, own])
    return array
