"""The sizes that a cost depends on, and how the costs of the parts add up."""

from dataclasses import dataclass

# The share of THC's points that its lower rank has.
LOWER_RANK_POINTS = 0.55


@dataclass(frozen=True)
class Sizes:
    """In the letters of docs/conventions.md."""

    n: int
    q: int
    nk: int
    k: int
    times: int
    spins: int
    components: int  # two for spinors
    operations: int  # of the space group
    pairs: int  # distinct pairs (k + q, k)
    ways: int  # the same, with those that go two ways counted twice
    grid: int  # points of the quadrature; none in a molecule
    grid_bytes: int  # while it is built
    is_real: bool
    atoms: int
    thc_points: float
    has_drafts: bool  # whether THC takes its short cuts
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
    def channels(self) -> int:
        return self.spins * self.components**2

    @property
    def function_word(self) -> int:
        """Bytes of an element of G or Σ."""
        return self.word if self.components == 1 else 16

    @property
    def reduced_grid(self) -> float:
        """One point of each orbit. Those on planes and axes have smaller orbits."""
        return min(self.grid, self.grid / self.operations + 0.6 * self.grid ** (2 / 3))

    @property
    def half_mesh(self) -> float:
        """The points that remain of each k and −k."""
        return min(self.nk, 0.52 * self.nk + 1)

    @property
    def screening_functions(self) -> float:
        """The fitting functions in which THC solves the screening."""
        return min(self.q, 1.5 * self.n + 0.16 * self.q)

    @property
    def function_bytes(self) -> float:
        """The size of G(τ), or of Σ(τ)."""
        return self.channels * self.k * self.times * self.n**2 * self.function_word


@dataclass(frozen=True)
class Stage:
    """Parts add up, except for their temporaries, which are never alive together."""

    flop: float = 0.0  # shared by the cores
    serial_flop: float = 0.0
    memory: float = 0.0  # bytes that are taken if there is room, and otherwise stream from disk
    temporaries: float = 0.0  # the bytes that one lane cannot do without
    disk: float = 0.0  # the bytes of files that the stage deletes at its end

    def __add__(self, other: "Stage") -> "Stage":
        flop, serial_flop = self.flop + other.flop, self.serial_flop + other.serial_flop
        temporaries = max(self.temporaries, other.temporaries)
        return Stage(flop, serial_flop, self.memory + other.memory, temporaries, self.disk + other.disk)


@dataclass(frozen=True)
class Cost:
    integrals: Stage = Stage()
    iteration: Stage = Stage()
    spectra: Stage = Stage()
    resident: float = 0.0  # bytes that stay in memory throughout
    disk: float = 0.0  # of the files that stay

    @property
    def stages(self) -> tuple[Stage, Stage, Stage]:
        return self.integrals, self.iteration, self.spectra

    @property
    def least_memory(self) -> float:
        return self.resident + max(stage.temporaries for stage in self.stages)

    @property
    def memory(self) -> float:
        """With nothing on disk that could be in memory."""
        return self.resident + max(stage.memory + stage.temporaries for stage in self.stages)

    def __add__(self, other: "Cost") -> "Cost":
        integrals, iteration, spectra = (a + b for a, b in zip(self.stages, other.stages, strict=True))
        return Cost(integrals, iteration, spectra, self.resident + other.resident, self.disk + other.disk)
