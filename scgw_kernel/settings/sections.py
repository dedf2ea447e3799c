"""The sections of the input beside [structure] and [hamiltonian], and the rules that tie them together."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from scgw_kernel.settings.base import Count, Number, Positive, Section
from scgw_kernel.settings.computed_cell import with_computed_cell
from scgw_kernel.settings.hamiltonian import Hamiltonian, check_against_atoms
from scgw_kernel.settings.pair_window import default_window_ev
from scgw_kernel.settings.structure import LARGEST_MESH, Structure, Vector

SLAB_VACUUM = 7.0  # Å
USUAL_WINDOW_EV = 15.0


class Solver(Section):
    scheme: Literal["scgw", "g0w0", "qsgw"] = Field(
        default="scgw", description="Fully self-consistent, one shot from the start, or quasiparticle self-consistent."
    )
    qsgw_mode: Literal["b", "a"] = Field(
        default="b", description="QSGW's off-diagonal elements: at the Fermi level, or symmetrised over the two levels."
    )
    screening: Literal["rpa", "ladder"] = Field(
        default="rpa",
        description="`ladder` adds the attraction of electron and hole to the screening, in G₀W₀ or QSGW. QSGW with "
        "it is the scheme to compare with experiment.",
    )
    ladder_window_ev: Positive | None = Field(
        default=None,
        description="The bands within this of the two edges make the ladders' pairs. Default: 1.5 times the plasmon "
        "energy of the valence electrons, and at least 25; in a molecule, 60.",
    )
    start: Literal["hf", "lda", "pbe", "pbe0", "hcore"] = Field(
        default="hf", description="The mean field that gives the first G."
    )
    beta: Annotated[Positive, Field(le=1e5)] = Field(default=700.0, description="The inverse temperature, in 1/Ha.")
    mu: Number | None = Field(
        default=None, description="Hold μ at this value, in Ha. Default: hold `structure.charge`."
    )
    finite_size: Literal["screened", "head", "exchange", "none"] = Field(
        default="screened",
        description="What is added for the long range that the mesh misses. `exchange` corrects static exchange alone; "
        "`head` is the paper's recipe; `screened` converges fastest.",
    )
    method: Literal["auto", "df", "thc"] = Field(
        default="auto",
        description="Exact density fitting, tensor hypercontraction, or whichever is predicted to be cheaper.",
    )
    thc_accuracy: Annotated[Number, Field(ge=1e-7, le=1e-1)] | None = Field(
        default=None,
        description="The relative residual of the orbital products at which THC stops adding points. "
        "It also sets the size of the screening's space. From 1e-3 up, it allows quicker quadratures, fewer times, "
        "single precision, the free atoms' X2C, iterations on a lower rank, and a compressed Σ in the spectra. "
        "Default: 2e-3, or 5e-4 with core electrons, whose exchange energy is large.",
    )
    energy_tolerance: Annotated[Number, Field(ge=1e-11, le=1e-2)] = Field(
        default=1e-6,
        description="The change of energy, in Ha per cell, that counts as converged. It sets the limits on G, Σ and μ, "
        "and that on QSGW's potential.",
    )
    max_iterations: Count = Field(default=50, description="The limit, with those of a resumed run counted.")
    damping: Annotated[Number, Field(ge=0, lt=1)] = Field(
        default=0.0, description="The share of the old Σ that each step keeps."
    )
    diis_size: Count = Field(default=8, description="How many iterations DIIS combines. 1 switches it off.")
    cutoff_scale: Annotated[Positive, Field(le=1000)] = Field(
        default=1.0, description="A factor on the time grid's frequency cutoff, which is taken from the spectrum."
    )
    start_damping: Annotated[Number, Field(ge=0, lt=1)] = Field(
        default=0.0, description="`damping` for the mean field."
    )
    start_iterations: Count = Field(default=100, description="`max_iterations` for the mean field.")
    rough_start: bool = Field(
        default=False, description="Let the solution to start from have another mesh or basis: its Σ is interpolated."
    )
    store_screening: bool = Field(
        default=False, description="Also write the screened interaction to the solution file."
    )

    @property
    def start_mu(self) -> float | None:
        """The μ that the mean field is held at. The self-consistent schemes need only a guess, with a free μ."""
        return self.mu if self.scheme == "g0w0" else None

    @property
    def variant(self) -> str:
        """The scheme, with its mode."""
        return f"qsgw-{self.qsgw_mode}" if self.scheme == "qsgw" else self.scheme


class Spectra(Section):
    path: str | tuple[tuple[str, Vector], ...] | None = Field(
        default=None,
        description='Labels of seekpath\'s points, such as `"L-GAMMA-X|K-GAMMA"`, or a list of `[label, [k1, k2, k3]]` '
        "in units of the reciprocal vectors. Default: seekpath's whole path.",
    )
    points: Annotated[Count, Field(ge=2, le=5000)] = Field(
        default=100, description="The number of k-points on the path."
    )
    window_ev: Positive | None = Field(
        default=None,
        description="Spectra reach this far beyond each band edge. "
        "Default: 15, and in a crystal down to 3 below the valence bands.",
    )
    energies: Annotated[Count, Field(ge=2, le=100_000)] = Field(
        default=1201, description="The number of real frequencies."
    )
    broadening_ev: Positive = Field(
        default=0.1, description="The distance from the real axis at which A(k, ω) is evaluated."
    )
    continuation: Literal["shared_poles", "nevanlinna"] = Field(
        default="shared_poles",
        description="How a crystal's A(k, ω) is found in scGW: from Σ on poles that all k share, or from G "
        "at each k, as in the paper. Bands and densities of states take the first, and a molecule the second.",
    )
    dos_kmesh: tuple[Count, Count, Count] | None = Field(
        default=None,
        description="The mesh of the density of states, from which the edges are sought too; one number serves all "
        "three axes. Default: points 0.1/Å apart, or further if more than about 300 would be distinct.",
    )
    plot_format: Literal["png", "svg", "pdf", "none"] = Field(default="png", description="The format of the plots.")

    @field_validator("dos_kmesh", mode="before")
    @classmethod
    def _one_number_for_all_axes(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) != 3:
            raise ValueError("needs one number or three")
        return (value,) * 3 if isinstance(value, int | float | str) else value

    @field_validator("dos_kmesh")
    @classmethod
    def _limit_of_mesh(cls, value: tuple[int, int, int] | None) -> tuple[int, int, int] | None:
        if value and math.prod(value) > 8 * LARGEST_MESH:
            raise ValueError(f"has more than the limit of {8 * LARGEST_MESH} points; use a coarser one")
        return value

    @field_validator("path", mode="before")
    @classmethod
    def _shape_of_path(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            shaped = all(isinstance(p, list | tuple) and len(p) == 2 and isinstance(p[1], list | tuple) for p in value)
            if len(value) < 2 or not shaped:
                raise ValueError('needs two or more entries like ["X", [0.5, 0.0, 0.5]], or labels like "L-GAMMA-X"')
        return value.strip().upper() if isinstance(value, str) else value


class Runtime(Section):
    device: Literal["cpu", "gpu"] = Field(default="cpu", description="Where the iterations run.")
    threads: Count | None = Field(
        default=None,
        description="Threads for each rank. Default: `OMP_NUM_THREADS`, else the rank's share of the cores.",
    )
    streams: Count = Field(default=4, description="CUDA streams for each GPU.")
    device_share: Annotated[Positive, Field(le=0.9)] = Field(
        default=0.5, description="The most of a GPU's free memory that is taken."
    )
    device_memory_gb: Positive | None = Field(
        default=None, description="A lower budget for each GPU. What exceeds the budget streams from the host."
    )
    cuda_aware_mpi: bool | None = Field(
        default=None, description="Whether MPI is handed arrays on the GPU. Default: if it says that it can take them."
    )
    memory_gb: Positive | None = Field(
        default=None,
        description="The budget for each node. What exceeds it streams from disk. Default: 80% of its memory.",
    )
    scratch: str | None = Field(
        default=None,
        description="The folder for what exceeds the budget: a local disk, no tmpfs. Default: the output folder.",
    )
    max_seconds: Positive | None = Field(
        default=None, description="Stop cleanly, with a checkpoint, before this much wall time."
    )


class Settings(Section):
    structure: Structure
    hamiltonian: Hamiltonian = Hamiltonian()
    solver: Solver = Solver()
    spectra: Spectra = Spectra()
    runtime: Runtime = Runtime()

    @classmethod
    def _complete(cls, values: dict[str, Any]) -> dict[str, Any]:
        return with_computed_cell(values)

    @model_validator(mode="after")
    def _check(self) -> Self:
        structure = self.structure
        check_against_atoms(self.hamiltonian, structure.labels)
        if self.solver.screening == "ladder" and self.solver.scheme == "scgw":
            raise ValueError(
                "solver.screening: 'ladder' is built on the bands of a static potential, which scGW does not have; "
                "set solver.scheme = 'qsgw' or 'g0w0'"
            )
        if self.solver.screening == "ladder" and structure.charge % 1 and self.solver.mu is None:
            raise ValueError(
                "solver.screening: 'ladder' needs a gap, and a fractional structure.charge fills a band in part; "
                "set solver.screening = 'rpa'"
            )
        if structure.lattice is None:
            if self.solver.method == "thc":
                raise ValueError("solver.method: 'thc' is for crystals; use 'df' or 'auto' for a molecule")
        elif self.corrects_screening and (structure.vacuum() > SLAB_VACUUM).any():
            raise ValueError(
                f"solver.finite_size: the cell has {structure.vacuum().max():.1f} Å of vacuum, and the correction "
                "assumes bulk screening, so it would treat a slab or wire wrongly; "
                "set finite_size = 'exchange' to compute the periodic stack, without a truncated Coulomb interaction"
            )
        return self

    @property
    def uses_head(self) -> bool:
        return self.corrects_screening and self.solver.finite_size == "head"

    @property
    def corrects_screening(self) -> bool:
        """A single k-point has no q ≠ 0 to extrapolate from."""
        return self.solver.finite_size in ("screened", "head") and self.structure.mesh != (1, 1, 1)

    @property
    def thc_accuracy(self) -> float:
        """`solver.thc_accuracy`, or its default."""
        has_cores = not all(self.hamiltonian.pseudo_for(label) for label in self.structure.labels)
        return self.solver.thc_accuracy or (5e-4 if has_cores else 2e-3)

    @property
    def ladder_window_ev(self) -> float:
        """`solver.ladder_window_ev`, or its default."""
        return self.solver.ladder_window_ev or default_window_ev(self.structure)

    @property
    def allows_rough(self) -> bool:
        """Whether THC's own error hides those of the quick quadrature and of single precision."""
        return self.thc_accuracy >= 1e-3

    def understood(self) -> dict[str, Any]:
        """Plain data with the defaults written out, so that it keeps its meaning if a default changes."""
        values = self.model_dump(mode="json", exclude_none=True)
        if self.structure.lattice is not None:
            values["structure"]["kmesh"] = list(self.structure.mesh)
        values["solver"]["thc_accuracy"] = self.thc_accuracy
        if self.solver.screening == "ladder":
            values["solver"]["ladder_window_ev"] = self.ladder_window_ev
        if self.hamiltonian.basis is None:
            labels = sorted(set(self.structure.labels))
            for key, choose in ("basis", self.hamiltonian.basis_for), ("pseudo", self.hamiltonian.pseudo_for):
                table = {label: choose(label) for label in labels}
                values["hamiltonian"][key] = table if len(set(table.values())) > 1 else table[labels[0]]
        ecps = {
            label: name for label in sorted(set(self.structure.labels)) if (name := self.hamiltonian.ecp_for(label))
        }
        if ecps and not isinstance(self.hamiltonian.ecp, str):
            values["hamiltonian"]["ecp"] = ecps
        if self.hamiltonian.relativistic == "x2c" and not self.hamiltonian.spin_orbit:
            values["hamiltonian"]["relativistic"] = "sfx2c"
        if not self.hamiltonian.basis_files:
            del values["hamiltonian"]["basis_files"]
        return values
