"""The sections of the input beside [structure], and the rules that tie them together."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, field_validator, model_validator

from scgw_kernel.settings.base import Count, Number, Positive, Section
from scgw_kernel.settings.companions import companion_ecp
from scgw_kernel.settings.geometry import primitive_cell, tidy_numbers
from scgw_kernel.settings.structure import Structure, Vector, element_of, normal_label

SLAB_VACUUM = 7.0  # Å
SHELL_LETTERS = "spdfghi"
# The elements that PySCF's gth-dzvp covers.
GTH_DZVP_ELEMENTS = frozenset("H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar".split())  # noqa: SIM905
POST_3D_ELEMENTS = frozenset({"Ga", "Ge", "As", "Se", "Br", "Kr"})

ByElement = str | dict[str, str]


def choice_for(table: ByElement | None, label: str) -> str | None:
    """The entry for a site: by its label, else by its element."""
    return table.get(label, table.get(element_of(label))) if isinstance(table, dict) else table


class Hamiltonian(Section):
    basis: ByElement | None = Field(
        default=None,
        description="A basis set's name or file, or a table of them by element or label. "
        "Default: `gth-dzvp` up to Ar and `gth-dzvp-molopt-sr` beyond, with `gth-pbe`, "
        "or with `gth-pbe-soc` for `spin_orbit`.",
    )
    pseudo: ByElement | None = Field(
        default=None,
        description="A GTH pseudopotential, or a table of them. With `basis` and without this: all electrons.",
    )
    ecp: ByElement | None = Field(
        default=None,
        description="An effective core potential, given like `basis`. Default: the one that the basis was made for.",
    )
    auxbasis: ByElement | None = Field(
        default=None, description="The auxiliary basis, given like `basis`. Default: even-tempered."
    )
    aux_ratio: Annotated[Number, Field(ge=1.2, le=4)] = Field(
        default=2.0, description="The ratio of the even-tempered exponents."
    )
    drop_diffuse: ByElement | None = Field(
        default=None, description='Remove the most diffuse shell of these types: `"sp"`, or by element `{Si = "sp"}`.'
    )
    polarise_3d: bool = Field(
        default=False,
        description="Add [two f shells](spin.md#the-3d-shell) to Ga to Kr, where their basis has none for 3d.",
    )
    metric: Literal["coulomb", "overlap"] = Field(default="coulomb", description="The metric of the density fit.")
    relativistic: Literal["none", "sfx2c", "x2c"] = Field(
        default="none",
        description="X2C1e, for all electrons. `sfx2c` is its spin-free part, and so is `x2c` without `spin_orbit`.",
    )
    spin_orbit: bool = Field(
        default=False, description="Two-component G and Σ, with the coupling of `x2c` or of the core potentials."
    )
    unrestricted: bool = Field(default=False, description="Collinear spin polarisation.")
    moments: tuple[Number, ...] | None = Field(
        default=None, description="A starting moment for each atom, in Bohr magnetons."
    )
    overlap_threshold: Annotated[Number, Field(ge=1e-9, le=1e-2)] = Field(
        default=1e-7, description="Combinations of orbitals with a smaller overlap eigenvalue are projected out."
    )
    aux_threshold: Annotated[Number, Field(ge=1e-12, le=1e-3)] = Field(
        default=1e-10, description="The same for the Coulomb metric of the auxiliary functions."
    )
    basis_files: dict[str, str] = Field(
        default_factory=dict,
        description="The text of each basis file, by its name. It is filled in when a file is read.",
    )

    @field_validator("basis", "pseudo", "ecp", "auxbasis", "drop_diffuse", mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        def name(text: Any) -> str:
            if not isinstance(text, str) or not text.strip() or "\n" in text.strip():
                raise ValueError(f"needs a name, or a table of names by element, not {text!r}")
            return text.strip().lower()

        if not isinstance(value, Mapping):
            return None if value is None else name(value)
        table = {normal_label(str(label)): name(text) for label, text in value.items()}
        if len(table) < len(value):
            raise ValueError("an element is given twice, in different letter case; remove one")
        return table

    @field_validator("drop_diffuse")
    @classmethod
    def _shell_letters(cls, value: ByElement | None) -> ByElement | None:
        letters = "".join(value.values()) if isinstance(value, dict) else value or ""
        if set(letters) - set(SHELL_LETTERS):
            raise ValueError(f"needs letters out of '{SHELL_LETTERS}', such as 'sp', not '{letters}'")
        return value

    @field_validator("basis_files")
    @classmethod
    def _file_names(cls, value: dict[str, str]) -> dict[str, str]:
        return {name.strip().lower(): text for name, text in value.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relativistic != "none" and (self.pseudo or self.basis is None):
            raise ValueError(
                f"relativistic = '{self.relativistic}' needs all electrons, and a pseudopotential already holds "
                "relativity; give an all-electron 'basis' such as x2c-TZVPall and no 'pseudo', or drop 'relativistic'"
            )
        if self.spin_orbit and self.relativistic == "sfx2c":
            raise ValueError("relativistic = 'sfx2c' is spin-free; for 'spin_orbit', set relativistic = 'x2c'")
        if self.spin_orbit and self.unrestricted:
            raise ValueError(
                "'spin_orbit' keeps time reversal, so it cannot describe a magnet; drop it, or drop 'unrestricted'"
            )
        if any(self.moments or ()) and not self.unrestricted:
            raise ValueError("'moments' needs unrestricted = true")
        return self

    def basis_for(self, label: str) -> str | None:
        if self.basis is None:
            return "gth-dzvp" if element_of(label) in GTH_DZVP_ELEMENTS else "gth-dzvp-molopt-sr"
        return choice_for(self.basis, label)

    def pseudo_for(self, label: str) -> str | None:
        default = "gth-pbe-soc" if self.spin_orbit else "gth-pbe"
        return choice_for(self.pseudo, label) or (default if self.basis is None else None)

    def ecp_for(self, label: str) -> str | None:
        """A single name is for those elements that it covers, and that have no pseudopotential."""
        if self.pseudo_for(label) or (basis := self.basis_for(label)) is None:
            return None
        return choice_for(self.ecp, label) or companion_ecp(basis, element_of(label), self.basis_files)


class Solver(Section):
    scheme: Literal["scgw", "g0w0", "qsgw"] = Field(
        default="scgw", description="Fully self-consistent, one shot from the start, or quasiparticle self-consistent."
    )
    qsgw_mode: Literal["b", "a"] = Field(
        default="b", description="QSGW's off-diagonal elements: at the Fermi level, or symmetrised over the two levels."
    )
    start: Literal["hf", "lda", "pbe", "pbe0", "hcore"] = Field(
        default="hf", description="The mean field that gives the first G."
    )
    beta: Annotated[Positive, Field(le=1e5)] = Field(default=700.0, description="The inverse temperature, in 1/Ha.")
    mu: Number | None = Field(default=None, description="Hold μ at this value, in Ha. Default: hold the cell neutral.")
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
        "It also sets the size of the screening's space. From 1e-3 up, it allows a rougher quadrature, fewer times, "
        "and single precision in the early iterations. "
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
    window_ev: Positive = Field(default=15.0, description="Spectra reach this far beyond each band edge.")
    energies: Annotated[Count, Field(ge=2, le=100_000)] = Field(
        default=1201, description="The number of real frequencies."
    )
    broadening_ev: Positive = Field(
        default=0.1, description="The distance from the real axis at which A(k, ω) is evaluated."
    )
    plot_format: Literal["png", "svg", "pdf", "none"] = Field(default="png", description="The format of the plots.")

    @field_validator("path", mode="before")
    @classmethod
    def _shape_of_path(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            shaped = all(isinstance(p, list | tuple) and len(p) == 2 and isinstance(p[1], list | tuple) for p in value)
            if len(value) < 2 or not shaped:
                raise ValueError('needs two or more entries like ["X", [0.5, 0.0, 0.5]], or labels like "L-GAMMA-X"')
        return value.strip().upper() if isinstance(value, str) else value


class Runtime(Section):
    device: Literal["cpu", "gpu"] = Field(default="cpu", description="Where the self-energy is computed.")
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
        description="The folder for what exceeds the budget, such as `$TMPDIR`. Default: the output folder.",
    )
    max_seconds: Positive | None = Field(
        default=None, description="Stop cleanly, with a checkpoint, before this much wall time."
    )


def _check_ecp(hamiltonian: Hamiltonian, label: str) -> None:
    if isinstance(hamiltonian.ecp, dict) and choice_for(hamiltonian.ecp, label) and hamiltonian.pseudo_for(label):
        raise ValueError(
            f"hamiltonian.ecp: {label} has the pseudopotential {hamiltonian.pseudo_for(label)} too; "
            "give it a 'basis' that was made for the ECP, and no 'pseudo'"
        )
    if hamiltonian.relativistic != "none" and (name := hamiltonian.ecp_for(label)):
        raise ValueError(
            f"hamiltonian.relativistic: needs all electrons, and {label} has the effective core potential {name}, "
            "which already holds relativity; choose a 'basis' such as x2c-TZVPall, or drop 'relativistic'"
        )


class Settings(Section):
    structure: Structure
    hamiltonian: Hamiltonian = Hamiltonian()
    solver: Solver = Solver()
    spectra: Spectra = Spectra()
    runtime: Runtime = Runtime()

    @classmethod
    def _complete(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Put the primitive cell, with its moments, in place of the given one."""
        try:
            structure = Structure.model_validate(values.get("structure"))
            hamiltonian = Hamiltonian.model_validate(values.get("hamiltonian", {}))
        except ValidationError:
            return values  # the fault is reported under its own key
        moments = hamiltonian.moments or (0.0,) * len(structure.atoms)
        if structure.primitive and structure.lattice is not None and len(moments) == len(structure.atoms):
            kinds = list(zip(structure.labels, moments, strict=True))
            if found := primitive_cell(np.array(structure.lattice), structure.positions, kinds):
                lattice, positions, kinds = found
                atoms = [[label, *xyz] for (label, _), xyz in zip(kinds, tidy_numbers(positions), strict=True)]
                geometry = {"lattice": tidy_numbers(lattice), "atoms": atoms}
                values["structure"] = structure.model_dump(exclude_unset=True) | geometry
                if hamiltonian.moments:
                    kept = {"moments": [moment for _, moment in kinds]}
                    values["hamiltonian"] = hamiltonian.model_dump(exclude_unset=True) | kept
        return values

    @model_validator(mode="after")
    def _check(self) -> Self:
        structure, hamiltonian = self.structure, self.hamiltonian
        if hamiltonian.moments is not None and len(hamiltonian.moments) != len(structure.atoms):
            raise ValueError(
                f"hamiltonian.moments: has {len(hamiltonian.moments)} entries; "
                f"give one for each of the {len(structure.atoms)} atoms"
            )
        for label in dict.fromkeys(structure.labels):
            basis = hamiltonian.basis_for(label)
            if basis is None:
                raise ValueError(f"hamiltonian.basis: the table has no entry for {label}; add one")
            if "gth" in basis and basis not in hamiltonian.basis_files and not hamiltonian.pseudo_for(label):
                raise ValueError(
                    f"hamiltonian.pseudo: {basis} has no core functions, so {label} needs a pseudopotential; "
                    "set pseudo = 'gth-pbe', or choose an all-electron basis"
                )
            _check_ecp(hamiltonian, label)
        if hamiltonian.ecp and not any(map(hamiltonian.ecp_for, structure.labels)) and isinstance(hamiltonian.ecp, str):
            raise ValueError(
                "hamiltonian.ecp: every atom has a pseudopotential; "
                "give a 'basis' that was made for the ECP, and no 'pseudo'"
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
    def allows_rough(self) -> bool:
        """Whether THC's own error hides those of the rough quadrature and of single precision."""
        return self.thc_accuracy >= 1e-3

    def understood(self) -> dict[str, Any]:
        """Plain data with the defaults written out, so that it keeps its meaning if a default changes."""
        values = self.model_dump(mode="json", exclude_none=True)
        if self.structure.lattice is not None:
            values["structure"]["kmesh"] = list(self.structure.mesh)
        values["solver"]["thc_accuracy"] = self.thc_accuracy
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
