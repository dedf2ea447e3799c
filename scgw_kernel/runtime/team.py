"""Ranks that run the same program, each on its share of the data. With one rank, everything here is trivial.

Every method is called by all ranks of the team, in the same order.
"""

import itertools
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from scgw_kernel.arrays import Array, batches
from scgw_kernel.errors import ScgwError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# MPI counts overflow at 2 GiB, and a sum takes a buffer of a message's size.
MESSAGE_BYTES = 1 << 25
SPIN_SECONDS = 0.2
# Of the empty messages with which ranks greet each other before a transfer.
ARRIVAL_TAG, DATA_TAG = 1, 0
# These can arise on one rank, and are then raised on all.
SHARED_ERRORS = (ScgwError, np.linalg.LinAlgError, MemoryError)


def messages(array: Array) -> list[Array]:
    """Views of a contiguous array."""
    flat = array.reshape(-1)
    return [flat[part] for part in batches(len(flat), MESSAGE_BYTES // flat.dtype.itemsize)]


def wait(requests: list[Any], seconds: float = math.inf) -> bool:
    """Returns whether all finished in time. MPI's own wait would spin, and take the core from ranks that work."""
    began = time.monotonic()
    while requests := [request for request in requests if not request.Test()]:
        if (waited := time.monotonic() - began) > seconds:
            return False
        if waited > SPIN_SECONDS:
            time.sleep(0.001)
        else:
            os.sched_yield()
    return True


class Team:
    def __init__(self, communicator: Any = None) -> None:
        self.communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def shares(self, count: int) -> list[range]:
        """The consecutive items of each rank. Some ranks may have none."""
        ends = [-(-count * rank // self.size) for rank in range(self.size + 1)]
        return [range(*pair) for pair in itertools.pairwise(ends)]

    def share(self, count: int) -> range:
        return self.shares(count)[self.rank]

    def part(self, count: int) -> slice:
        own = self.share(count)
        return slice(own.start, own.stop)

    def barrier(self) -> None:
        if self.size > 1:
            wait([self.communicator.Ibarrier()])

    def sum(self, array: np.ndarray) -> np.ndarray:
        """The sum over ranks, in place if the array is contiguous."""
        array = np.ascontiguousarray(array)
        if self.size > 1:
            from mpi4py import MPI

            self.barrier()
            for message in messages(array):
                self.communicator.Allreduce(MPI.IN_PLACE, message)
        return array

    def broadcast(self, value: Outcome) -> Outcome:
        """The root's value. What steers the program goes through here, since unlike processors round differently."""
        self.barrier()
        return self.communicator.bcast(value) if self.size > 1 else value

    def collect(self, compute: Callable[[], Outcome]) -> list[Outcome]:
        """What each rank computes on its own. An error of one is raised on all."""
        if self.size == 1:
            return [compute()]
        outcome, failure = None, None
        try:
            outcome = compute()
        except SHARED_ERRORS as error:
            failure = MemoryError(str(error)) if isinstance(error, MemoryError) else error
        self.barrier()
        outcomes, failures = zip(*self.communicator.allgather((outcome, failure)), strict=True)
        for first in filter(None, failures):
            raise first
        return list(outcomes)

    def gather(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Each rank takes its share of the items, and gets all outcomes, which should be small."""
        shares = self.collect(lambda: [function(item) for item in items[self.part(len(items))]])
        return [outcome for share in shares for outcome in share]

    def together(self, compute: Callable[[], Outcome]) -> Outcome:
        """Like `collect`, but each rank keeps its outcome to itself."""
        own: list[Outcome] = []
        self.collect(lambda: own.append(compute()))
        return own[0]

    def on_root(self, compute: Callable[[], Outcome]) -> Outcome:
        """The root computes, and all get its outcome or its error."""
        return self.collect(lambda: [compute()] if self.is_root else [])[0][0]

    def swap(self, sends: Mapping[int, Array], receives: Mapping[int, Array]) -> None:
        """Contiguous arrays, by the other rank. Only the ranks that are named need to call this."""
        mpi, nothing = self.communicator, np.empty(0, np.uint8)
        peers = {rank for arrays in (sends, receives) for rank, own in arrays.items() if own.size}
        wait([greet(nothing, rank, ARRIVAL_TAG) for rank in peers for greet in (mpi.Irecv, mpi.Isend)])
        requests = [mpi.Irecv(part, rank, DATA_TAG) for rank, own in receives.items() for part in messages(own)]
        requests += [mpi.Isend(part, rank, DATA_TAG) for rank, own in sends.items() for part in messages(own)]
        # MPI may move only a small piece at each poll, so there is no sleep once the peers are here.
        while requests := [request for request in requests if not request.Test()]:
            os.sched_yield()

    def split(self, colour: int) -> "Team":
        return Team(self.communicator.Split(colour, self.rank)) if self.size > 1 else self


ALONE = Team()
