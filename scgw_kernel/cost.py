"""What a job costs. Each part of the method states its own share, beside its code, from the sizes here.

Operations are counted at the rate of a matrix product. The factors for what runs more slowly were fitted to the runs
in docs/performance.md.
"""

import math
from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Sizes:
    """In the letters of docs/conventions.md."""

    n: int
    q: int
    nk: int
    k: int
    times: int
    spins: int
    operations: int  # of the space group
    pairs: int  # distinct pairs (k + q, k)
    ways: int  # the same, with those that go two ways counted twice
    grid: int  # points of the quadrature; none in a molecule
    is_real: bool
    thc_accuracy: float
    relativistic_primitives: int  # the uncontracted functions that X2C needs, or none

    @property
    def word(self) -> int:
        """Bytes of a matrix element."""
        return 8 if self.is_real else 16

    @property
    def flop(self) -> int:
        """Operations of a multiply-add."""
        return 2 if self.is_real else 8

    @property
    def reduced_grid(self) -> float:
        """One point of each orbit. Those on planes and axes have smaller orbits."""
        return self.grid * min(1.0, 1.3 / self.operations)

    @property
    def thc_points(self) -> float:
        return (3.9 * self.n + 55) * -math.log10(self.thc_accuracy)

    @property
    def response_bytes(self) -> float:
        """Of P(τ) at one q."""
        return self.times / 2 * self.q**2 * self.word


@dataclass(frozen=True)
class Cost:
    integrals_flop: float = 0.0
    iteration_flop: float = 0.0
    spectra_flop: float = 0.0
    least_memory: float = 0.0  # bytes, with the integrals streamed
    spare_memory: float = 0.0  # what is taken beyond that, to save time
    disk: float = 0.0

    @property
    def memory(self) -> float:
        return self.least_memory + self.spare_memory

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))
