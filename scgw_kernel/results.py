"""The small output files, as typed models: the one definition that the command and the AiiDA plugin share."""

import math
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

FORMAT_VERSION = 5
# From this format on, the same settings give the present Hamiltonian and start.
FIRST_WITH_PRESENT_HAMILTONIAN = 5

INTEGRALS_FILE = "integrals.h5"
INTEGRALS_REPORT = "integrals.json"
START_FILE = "start.h5"
SOLUTION_FILE = "solution.h5"
RESULT_FILE = "result.json"
SPECTRA_FILE = "spectra.h5"
FORECAST_FILE = "forecast.json"
FAILURE_FILE = "failure.json"
CHECKPOINT_FOLDER = "checkpoint"
BLOCKS_FOLDER = "integrals-blocks"

SCHEME_NAMES = {"scgw": "scGW", "g0w0": "G₀W₀", "qsgw": "QSGW"}
WITH_SCREENING = {"rpa": "", "ladder": " with ladders"}


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class SystemSummary(Record):
    formula: str = Field(description="Without ghosts, and with the more electropositive elements first.")
    charge: float = Field(default=0.0, description="`structure.charge`, in e for each computed cell.")
    atoms: int
    space_group: str | None = Field(description="Null for a molecule.")
    operations: int = Field(description="The space-group operations in use, with any that exchange the spins.")
    kmesh: tuple[int, int, int]
    irreducible_kpoints: int
    basis: str = Field(description="The names, joined by `+` if the elements have different ones.")
    pseudo: str | None
    ecp: str | None = None
    unrestricted: bool
    spin_orbit: bool = False
    method: Literal["df", "thc"]
    orbitals: int
    orbitals_dropped: int = Field(description="The most that were projected out at any k.")
    smallest_overlap_eigenvalue: float
    auxiliary_functions: int
    auxiliary_dropped: int
    smallest_metric_eigenvalue: float
    thc_points: int | None = None
    screening_functions: int | None = Field(default=None, description="The most that THC screens in, at any q.")


class MeanField(Record):
    method: str = Field(description="`solver.start`, `external` for a PySCF file, or `solution` for an earlier one.")
    energy: float | None = Field(default=None, description="Ha per cell.")
    mesh_gap_ev: float | None = None
    gap_ev: float | None = Field(default=None, description="Over the whole zone.")


class IntegralsReport(Record):
    format_version: int = FORMAT_VERSION
    system: SystemSummary
    start: MeanField
    seconds: float
    warnings: list[str]
    failed_checks: list[str] = Field(default_factory=list, description="As in the result.")
    versions: dict[str, str]


class Energy(Record):
    total: float = Field(description="Ha per cell.")
    static: float = Field(description="One-body, Hartree, exchange and nuclear.")
    correlation: float = Field(description="Galitskii-Migdal: ½ Tr Σ̃G.")


class Iteration(Record):
    energy: float | None = Field(description="Null but in scGW.")
    seconds: float
    mu: float
    energy_change: float | None = Field(description="Null in the first iteration.")
    mu_change: float
    sigma_residual: float = Field(
        description="The largest element of Σ[G] − Σ, or of the static potential's change, in Ha."
    )
    green_change: float = Field(description="The largest change of G(τ).")
    is_sketch: bool = Field(default=False, description="Whether Σ[G] was evaluated on THC's lower rank.")


class Thermodynamics(Record):
    temperature_k: float
    phi: float = Field(description="The Luttinger-Ward functional, Hartree and exchange included, in Ha per cell.")
    grand_potential: float = Field(description="Ha per cell, with the nuclear repulsion.")
    free_energy: float
    entropy: float = Field(description="β(E − F), in k_B per cell.")
    entropy_error: float = Field(description="β times what the convergence test leaves open in the energy.")


class LongRangeSummary(Record):
    tensor: list[list[float]] = Field(description="ε∞ of the model W₀₀ = 4π/(κ² + q·ε·q), in Cartesian axes.")
    tensor_error: float = Field(description="Of each element, from the mesh.")
    kappa_squared: float = Field(description="κ² at Ω = 0, in 1/bohr².")
    gap_error_ev: float = Field(description="What the uncertainty of the model means for a gap.")
    gap_excess_ev: float = Field(
        default=0.0, description="How far this run's correction puts the gap above that of `screened`."
    )
    energy_excess: float = Field(
        default=0.0, description="The same for the correlation part of the free energy, in Ha per cell."
    )


class Dielectric(Record):
    epsilon_infinity: float | None = Field(description="Null if the screening is metallic.")
    epsilon_infinity_error: float | None = Field(
        description="From the mesh. Without `screened`, from the difference between the fits in |q| and in q²."
    )
    inverse_static: float = Field(description="1/ε∞.")
    inverse_static_error: float
    power: int = Field(description="The fit is a polynomial in this power of the length of q.")
    order: int = Field(description="Of that polynomial.")
    shells: int = Field(description="How many distinct |q| it uses.")
    anisotropic: bool = Field(description="Whether it has terms that depend on the direction of q.")
    long_range: LongRangeSummary | None = None


class ThcError(Record):
    energy: float | None = Field(
        description="From the change of Φ with fewer points, screening functions and times, in Ha per cell."
    )
    gap_ev: float | None = Field(description="The same for the mesh gap.")


class TimeGridSummary(Record):
    cutoff: float = Field(description="ω_max in Ha.")
    size: int
    truncation: float = Field(description="The last IR coefficients of G and Σ relative to the first.")


class EffectiveMass(Record):
    """Of one band at an edge, in electron masses, and positive for holes too. A flat direction has null."""

    band: int = Field(description="Its index, from 0. Kramers partners are listed once.")
    along: dict[str, float | None] = Field(description="Along the direction from Γ to each corner of the path.")
    inverse_tensor: list[list[float]] | None = Field(
        default=None, description="In the cell's Cartesian axes. Null for a warped band, which has none."
    )
    principal: list[float | None] | None = Field(default=None, description="The tensor's masses, heaviest first.")
    axes: list[list[float]] | None = Field(default=None, description="Their directions, as rows.")


class BandEdge(Record):
    energy_ev: float
    kpoint: tuple[float, float, float] = Field(description="In units of the reciprocal vectors.")
    label: str | None = Field(description="The name of the point, or of the segment that holds it. Null off the path.")
    spin: int
    weight: float = Field(description="The quasiparticle weight Z.")
    masses: list[EffectiveMass] = Field(default_factory=list, description="Of each band that shares the edge.")


class NamedLevels(Record):
    label: str
    kpoint: tuple[float, float, float]
    spin: int
    first_band: int = Field(description="The index of the first energy, from 0. Cores are left out.")
    energies_ev: list[float] = Field(description="From the valence edge, or from μ in a metal.")
    errors_ev: list[float] = Field(description="Of continuation and interpolation.")


class BandGroup(Record):
    first_band: int
    bands: int = Field(description="How many it holds.")
    bottom_ev: float = Field(description="From the valence edge, or from μ in a metal.")
    top_ev: float


class DBand(Record):
    kind: str = Field(description="The element, or the label of its atoms.")
    centre_ev: float = Field(description="The mean energy of its filled d character, from the valence edge or μ.")
    electrons: float = Field(description="In it, for each atom, by Löwdin's populations.")


class Bands(Record):
    vbm: BandEdge | None
    cbm: BandEdge | None
    direct_gap_ev: float | None
    is_direct: bool | None
    nevanlinna_gap_ev: float | None = Field(description="From the peaks of A(k, ω) at the two edges. Null but in scGW.")
    interpolation_error_ev: float | None = Field(description="The spread of the gap over two ways to interpolate.")
    direct_kpoint: tuple[float, float, float] | None = Field(default=None, description="Where the direct gap lies.")
    direct_label: str | None = None
    valence_width_ev: float | None = Field(
        default=None, description="From the lowest band of the valence electrons to the valence edge, or to μ."
    )
    valence_width_error_ev: float | None = Field(default=None, description="Of continuation and interpolation.")
    groups: list[BandGroup] = Field(default_factory=list, description="The filled bands, in runs between gaps.")
    d_bands: list[DBand] = Field(default_factory=list, description="Those within 30 eV of the valence edge.")
    points: list[NamedLevels] = Field(default_factory=list, description="The levels at each corner of the path.")
    dos_kmesh: tuple[int, int, int] | None = Field(default=None, description="The mesh of the density of states.")

    @classmethod
    def without_edges(cls, **fields: Any) -> "Bands":
        of_gap = "vbm", "cbm", "direct_gap_ev", "is_direct", "nevanlinna_gap_ev", "interpolation_error_ev"
        return cls.model_validate(dict.fromkeys(of_gap) | fields)


class Level(Record):
    spin: int
    kpoint: tuple[float, float, float]
    band: int = Field(description="Its place among the mean field's levels, from 0.")
    energy_ev: float = Field(description="`mean_field_ev` − `v_xc_ev` + `sigma_x_ev` + `sigma_c_ev`.")
    mean_field_ev: float = Field(description="In QSGW, of the last potential that went in.")
    v_xc_ev: float
    sigma_x_ev: float
    sigma_c_ev: float
    weight: float = Field(description="Z.")
    error_ev: float | None = Field(description="Of the continuation. Null is unknown.")
    rival_ev: float | None = Field(description="The energy of a competing solution, if there is one.")


class GapErrors(Record):
    """In eV. A term that does not arise is zero, and one that is unknown is null."""

    mesh: float | None = Field(description="What the mesh and the finite-size correction leave.")
    thc: float | None
    convergence: float = Field(description="The last residual of Σ.")
    continuation: float = 0.0
    interpolation: float | None = 0.0
    ladder_window: float | None = Field(default=0.0, description="From the bands that the ladders leave out.")

    def terms(self, screening: str) -> list[tuple[str, float | None]]:
        """By name, as they are shown: without the window, unless the run has ladders."""
        return [(name, error) for name, error in self if name != "ladder_window" or screening == "ladder"]

    @property
    def total(self) -> float | None:
        """In quadrature. An interpolation too coarse to judge is cut off at the same range as the mesh, and counts as
        much."""
        if self.mesh is None or self.thc is None or self.ladder_window is None:
            return None
        interpolation = self.mesh if self.interpolation is None else self.interpolation
        return math.hypot(self.mesh, self.thc, self.convergence, self.continuation, interpolation, self.ladder_window)


class EdgeShift(Record):
    """How far a complete basis would move one band edge, in eV."""

    states_ev: float = Field(description="By the states that the edge could scatter into.")
    screening_ev: float = Field(description="By the screening that those states would add.")
    orbitals_ev: float = Field(description="By the relaxation of its own orbital. Zero in a molecule.")

    @property
    def total_ev(self) -> float:
        return self.states_ev + self.screening_ev + self.orbitals_ev


class BasisErrors(Record):
    """Of the gap, in eV."""

    states: float
    screening: float
    orbitals: float
    core: float = Field(description="From core potentials, and from a semicore shell that cannot screen.")
    unbound: float = Field(default=0.0, description="How far a molecule's lowest empty level lies above the vacuum's.")

    @property
    def total(self) -> float:
        return math.hypot(*dict(self).values())


class BasisCorrection(Record):
    valence: EdgeShift
    conduction: EdgeShift
    errors: BasisErrors

    @property
    def gap_shift_ev(self) -> float:
        return self.conduction.total_ev - self.valence.total_ev


class BestEstimate(Record):
    """The gap and the band edges in the limit of mesh and basis."""

    gap_ev: float
    vbm_ev: float = Field(description="On the scale of the result's `vbm_ev`.")
    cbm_ev: float
    error_ev: float | None = Field(description="Of the gap: `gap_total_error_ev` and `basis.errors`, in quadrature.")
    vbm_error_ev: float | None = Field(description="In a molecule, that is the error of the ionisation energy.")
    cbm_error_ev: float | None
    mesh_shift_ev: float = Field(description="What is added to the gap if `finite_size` is not `screened`.")
    basis: BasisCorrection


def with_error(value: float | None, error: float | None, digits: int = 3) -> str:
    """The error is rounded up, so that it never reads as zero."""
    if value is None:
        return "none"
    return f"{value:.{digits}f}" + (
        "" if error is None else f" ± {max(1, math.ceil(error * 10**digits)) / 10**digits:.{digits}f}"
    )


def gap_text(gap: float | None, error: float | None, digits: int = 3) -> str:
    """A gap in eV, in the basis of its runs."""
    return f"{with_error(gap, error, digits)} eV ({'error unknown' if error is None else 'basis error not included'})"


def headline_text(best: BestEstimate | None, gap: float | None, error: float | None, digits: int = 3) -> str:
    """The best estimate, with the raw `gap` beside it. A result from before format 5 has that alone."""
    if best is None:
        return gap_text(gap, error, digits)
    unknown = ", error unknown" * (best.error_ev is None)
    return f"{with_error(best.gap_ev, best.error_ev, digits)} eV (best estimate{unknown}; raw {gap:.{digits}f})"


class Result(Record):
    format_version: int = FORMAT_VERSION
    scheme: Literal["scgw", "g0w0", "qsgw"] = "scgw"
    qsgw_mode: Literal["a", "b"] | None = None
    screening: Literal["rpa", "ladder"] = "rpa"
    ladder_window_ev: float | None = Field(default=None, description="The one that was used. Null in the RPA.")
    best_estimate: BestEstimate | None = Field(
        default=None, description="The spectra stage fills it in. Null without a gap, and before format 5."
    )
    converged: bool
    iterations: int
    electrons: float = Field(description="Tr γ of the stored G.")
    magnetisation: float | None = Field(description="N↑ − N↓ per cell; null if restricted.")
    moments: list[float] | None = Field(
        default=None,
        description="The same for each atom, from Löwdin's populations. Null on integrals before format 4.",
    )
    beta: float
    mu: float = Field(description="Ha.")
    finite_size: str
    energy: Energy | None = Field(description="Null but in scGW.")
    is_metal: bool | None = Field(
        description="Whether a crystal has a partly filled band. A molecule is none, even without a gap."
    )
    vbm_ev: float | None = Field(description="Over the mesh, not shifted by μ. Null without a gap.")
    cbm_ev: float | None
    mesh_gap_ev: float | None = Field(description="Zero for a metal.")
    gap_ev: float | None = Field(default=None, description="Over the whole zone; the spectra stage fills it in.")
    gap_error_ev: float | None = Field(
        default=None,
        description="Of the continuation. In scGW, how far the Nevanlinna peaks lie from the fitted poles.",
    )
    gap_total_error_ev: float | None = Field(
        default=None,
        description="All numerical errors of `gap_ev` but that of the basis; before the spectra, those of "
        "`mesh_gap_ev` between its two k-points. Null for a metal, or if unknown.",
    )
    gap_errors: GapErrors | None = Field(default=None, description="Its terms, in eV. Null is unknown.")
    bands: Bands | None = None
    levels: list[Level] | None = Field(
        default=None, description="G₀W₀ and QSGW: those within 1 Ha of a band edge, at the irreducible points."
    )
    start: MeanField
    thermodynamics: Thermodynamics | None = Field(description="Null unless scGW has converged.")
    dielectric: Dielectric | None = Field(description="Null for a molecule or a single k-point.")
    head_error_ev: float | None = Field(
        default=None,
        description="What the uncertainty of the head's fit means for the gap. Null unless `finite_size` is `head`.",
    )
    thc_error: ThcError | None
    time_grid: TimeGridSummary
    system: SystemSummary
    history: list[Iteration]
    warnings: list[str]
    failed_checks: list[str] = Field(
        default_factory=list,
        description="Those of the warnings that say that the result contradicts the input, or plain sense.",
    )
    versions: dict[str, str]

    def gap_headline(self, digits: int = 3) -> str:
        return headline_text(self.best_estimate, self.gap_ev, self.gap_total_error_ev, digits)

    @property
    def moments_text(self) -> str:
        return ", ".join(f"{round(moment, 2) + 0.0:.2f}" for moment in self.moments or ())

    @property
    def scheme_name(self) -> str:
        """As it would be cited."""
        start = f"@{self.start.method.upper()}" * (self.scheme == "g0w0")
        mode = f", mode {(self.qsgw_mode or '').upper()}" * (self.scheme == "qsgw")
        return SCHEME_NAMES[self.scheme] + start + WITH_SCREENING[self.screening] + mode


class Prediction(Record):
    """Of one job, from integrals to spectra. A job that cannot run has only its `refusal`."""

    seconds: float | None = None
    integrals_seconds: float | None = None
    spectra_seconds: float | None = None
    memory_gb: float | None = None
    orbitals: int | None = None
    refusal: str | None = None


class Forecast(Record):
    format_version: int = FORMAT_VERSION
    predictions: dict[str, Prediction]
    threads: int


class Failure(Record):
    format_version: int = FORMAT_VERSION
    exit_code: int
    message: str
