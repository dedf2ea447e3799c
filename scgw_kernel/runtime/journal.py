"""Long work in steps and blocks, each of which is kept once it is finished.

The blocks are also how the ranks hand results to each other: one computes a block, and all read that same copy. So
whatever has a free choice, as eigenvectors do, is chosen once, however often and on however many ranks a run resumes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

Block = Mapping[str, Any]  # arrays and numbers


class Blocks(Protocol):
    def __call__(self, name: str, index: int = 0) -> np.ndarray:
        """Read one array of one of a step's blocks."""


class Journal(Protocol):
    """All ranks call these together, in the same order in every run. Work that is finished is not done again."""

    def once(self, step: str, compute: Callable[[], Block]) -> Blocks:
        """One block, which all ranks compute together."""

    def each(
        self,
        step: str,
        costs: Sequence[float] | int,
        compute: Callable[[list[int]], Iterable[Block]],
        at_once: int | None = None,
    ) -> Blocks:
        """A block for each cost, or that many alike. Every rank is given its own indices, `at_once` at a time."""

    def summed(
        self, step: str, count: int, begin: Callable[[], tuple[dict[str, np.ndarray], Callable[[range], None]]]
    ) -> Blocks:
        """A sum over `count` terms. `begin` gives zeros, and the function that adds this rank's part of some terms."""

    def last_of(self, steps: Sequence[str], count: int, work: Callable[[], Blocks]) -> Blocks:
        """The `count` blocks of the last of the steps that `work` takes. Those of the others are then deleted."""
