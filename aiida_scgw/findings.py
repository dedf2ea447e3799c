"""What a process or node has to show, gathered for the command line and the report."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from aiida import orm
from matplotlib.figure import Figure

from aiida_scgw import study_plots
from aiida_scgw.band_summary import band_lines, level_lines
from aiida_scgw.parsers.arrays import spectra_in
from aiida_scgw.queries import wording
from aiida_scgw.queries.provenance import conclusion_of, conclusions_of, runs_behind
from scgw_kernel.analysis import plots
from scgw_kernel.analysis.figures.bands import plot_bands
from scgw_kernel.analysis.figures.parts import FAILED_CHECK_TITLE, Run
from scgw_kernel.analysis.names import system_name
from scgw_kernel.errors import InputError
from scgw_kernel.results import SCHEME_NAMES, Dielectric, Result, gap_text, with_error
from scgw_kernel.spectra import SpectralData

# Of the schemes of a comparison, the first that there is stands for it.
PREFERRED_SCHEMES = ("scgw", "qsgw", "qsgw+ladder", "g0w0", "g0w0+ladder")
NO_GAP = "none: a metal"


def _error_lines(errors: Iterable[tuple[str, float | None]]) -> list[tuple[str, str]]:
    return [(f"Error from {name} (eV)", "unknown" if error is None else f"{error:.4f}") for name, error in errors]


def _epsilon_text(dielectric: Dielectric) -> str:
    if (model := dielectric.long_range) is None:
        return with_error(dielectric.epsilon_infinity, dielectric.epsilon_infinity_error, 2)
    *others, largest = values = np.linalg.eigvalsh(model.tensor)
    if np.ptp(values) < 0.005:
        return with_error(largest, model.tensor_error, 2)
    return f"{others[0]:.2f}, {others[1]:.2f} and {with_error(largest, model.tensor_error, 2)}, along its axes"


def _result_of(job: orm.CalcJobNode) -> Result:
    stored = job.outputs.output_parameters.get_dict()
    checks = wording.failed_checks(stored)
    return Result.model_validate(stored | {"is_metal": wording.is_metal(stored), "failed_checks": checks})


def _arrays_of(job: orm.CalcJobNode) -> SpectralData:
    return spectra_in(job.outputs.spectral_function)


def _scheme_of(job: orm.CalcJobNode) -> str:
    return _key_of(job.outputs.output_parameters.get_dict())


def _key_of(stored: wording.StoredResult) -> str:
    return wording.scheme_key(stored.get("scheme"), stored.get("screening"))


def _is_at_equilibrium(job: orm.CalcJobNode, study: dict[str, Any]) -> bool:
    """Whether it is the run of an equation of state that lies nearest to the minimum."""
    is_on_mesh = list(job.outputs.output_parameters["system"]["kmesh"]) == study["points"][0]["kmesh"]
    return is_on_mesh and math.isclose(job.inputs.structure.get_cell_volume(), study["nearest_volume"], rel_tol=1e-6)


def _most_refined(jobs: list[orm.CalcJobNode], finite_size: str | None) -> orm.CalcJobNode:
    def refinement(job: Any) -> tuple[Any, ...]:
        result = job.outputs.output_parameters
        return (
            -PREFERRED_SCHEMES.index(_scheme_of(job)),
            result["finite_size"] == finite_size,
            result["system"]["orbitals"],
            math.prod(result["system"]["kmesh"]),
            job.ctime,
        )

    return max(jobs, key=refinement)


@dataclass(frozen=True)
class Findings:
    node: orm.Node
    conclusion: orm.Dict  # the output that holds what was found
    job: orm.CalcJobNode  # the most refined solve or spectra job, of the scheme that was asked for
    result: Result
    study: dict[str, Any] | None
    estimate: dict[str, Any] | None
    jobs: list[orm.CalcJobNode]  # all that the figures rest on, oldest first
    failed_checks: list[str]  # of all of those

    @classmethod
    def of(cls, node: orm.Node, scheme: str | None = None) -> "Findings":
        """From a work chain, a job, or one of their outputs. `scheme` chooses among the runs of a comparison."""
        process = node if isinstance(node, orm.ProcessNode) else getattr(node, "creator", None)
        conclusion = conclusion_of(process) if process else None
        if process is None or conclusion is None or not (jobs := runs_behind(conclusion)):
            state = (
                f" ({process.exit_message or 'it has not finished'})" if process and not process.is_finished_ok else ""
            )
            raise InputError(f"node {node.pk} has no scGW result{state}; see `verdi data scgw list`")
        outputs = conclusions_of(process)
        # A calcfunction calls its only output `result`.
        study_node = outputs.get("study", outputs.get("result"))
        # An estimate also rests on the runs of another work chain's study, which are not this one's to show.
        own_jobs = jobs if study_node is None else runs_behind(study_node)
        chosen = [job for job in own_jobs if scheme in (None, _scheme_of(job))]
        if not (chosen := chosen or [job for job in own_jobs if _scheme_of(job).partition("+")[0] == scheme]):
            present = ", ".join(dict.fromkeys(map(_scheme_of, own_jobs)))
            raise InputError(f"node {node.pk} has no result by {scheme}; it has {present}")
        study = None if study_node is None else study_node.get_dict()
        estimate = outputs["estimate"].get_dict() if "estimate" in outputs else None
        if study and "nearest_volume" in study:
            chosen = [job for job in chosen if _is_at_equilibrium(job, study)]
        job = _most_refined(chosen, (study or {}).get("finite_size"))
        checks = wording.checks_behind(process)
        return cls(node, conclusion, job, _result_of(job), study, estimate, jobs, checks)

    @property
    def system(self) -> str:
        """The formula, with the charge if there is one."""
        stored = self.job.outputs.output_parameters["system"]
        return system_name(stored["formula"], stored.get("charge"))

    @property
    def scheme(self) -> str:
        """That of the result, with its screening, as `--scheme` names it."""
        return _scheme_of(self.job)

    @property
    def is_comparison(self) -> bool:
        return "schemes" in (self.study or {})

    def choice(self) -> str:
        """Which run the details, spectra and plots are of, and how to see another."""
        name = wording.run_name(self.job.outputs.output_parameters.get_dict())
        if self.study and "nearest_volume" in self.study:
            name += f" and V = {self.study['nearest_volume']:.2f} Å³"
        schemes = set(map(_scheme_of, self.jobs)) - {self.scheme}
        others = " or ".join(scheme for scheme in (*SCHEME_NAMES, "qsgw+ladder") if scheme in schemes)
        return f"{name}; --scheme chooses {others}" if others else name

    def checks(self) -> list[tuple[str, str]]:
        return [(wording.FAILED_CHECK, check) for check in self.failed_checks]

    def headline(self) -> list[tuple[str, str]]:
        """What a study concluded."""
        study, lines = self.study or {}, []
        is_metal = all(wording.is_metal(job.outputs.output_parameters.get_dict()) for job in self.jobs)

        def figure(text: str) -> str:
            return wording.flagged(text, self.failed_checks)

        def gap_figure(text: str) -> str:
            return figure(NO_GAP if study.get("is_metal", is_metal) else text)

        by_name = {result.scheme_name: result for result in map(_result_of, self.jobs if self.is_comparison else ())}
        for row in study.get("schemes", []):
            gaps = f"{with_error(row['gap'], row['error']):<16} on the mesh {with_error(row['mesh_gap'], None)}"
            if best := row.get("best_estimate"):
                gaps = f"{wording.best_estimate_text(best):<16} raw {gaps}"
            if own := by_name.get(row["name"]):  # the start has no run of its own
                gaps = wording.flagged(NO_GAP if own.is_metal else gaps, own.failed_checks)
            lines.append((f"Gap by {row['name']} (eV)", gaps))
        if self.estimate:
            lines.append(("Best estimate of the gap (eV)", gap_figure(with_error(**self.estimate["gap"]))))
            lines += _error_lines(self.estimate["budget"].items())
        elif (best := study.get("best_estimate")) and not study.keys() & {"accuracy", "bulk_modulus"}:
            lines.append(("Best estimate of the gap (eV)", gap_figure(wording.best_estimate_text(best))))
        if "accuracy" in study:
            lines.append(("Gap, with the errors of mesh and basis (eV)", gap_figure(with_error(**study["gap"]))))
            lines += _error_lines(study["budget"].items())
            lines.append((f"Within {study['accuracy']:g} eV", "yes" if study["is_met"] else "NO"))
        for treatment, fit in study.get("fits", {}).items():
            limit = gap_figure(gap_text(fit["gap"]["value"], fit["gap"]["error"]))
            lines.append((f"Gap in the thermodynamic limit, finite_size {treatment}", limit))
            if doubt := fit["gap"].get("doubt"):
                lines.append(("That limit is NOT fixed", doubt))
        if "fits" in study:
            if energy := study["energy"]:
                lines.append(
                    ("Energy in the thermodynamic limit (Ha)", figure(with_error(energy["value"], energy["error"], 5)))
                )
        elif "vbm" in study:
            lines.append(("Gap in the largest basis, and its last step (eV)", gap_figure(with_error(**study["gap"]))))
        elif "converged" in study:
            finest = gap_text(study["gap"]["value"], study["gap"]["error"])
            lines.append(("Gap on the finest mesh", gap_figure(finest)))
        if "converged" in study:
            lines.append((f"The {study['quantity']} has settled", "yes" if study["converged"] else "NO"))
        if "bulk_modulus" in study:
            lines += wording.equation_of_state_lines(study)
        for step in study.get("specific_heat", []):
            lines.append(
                (
                    f"C_V at {step['temperature_k']:.0f} K (k_B)",
                    figure(f"{step['from_energy']:.5f} from E, {step['from_entropy']:.5f} from S"),
                )
            )
        return lines + [(f"Missing: {entry['name']}", entry["reason"]) for entry in study.get("missing", [])]

    def details(self) -> list[tuple[str, str]]:
        """The figures of the most refined result."""
        result, system, bands = self.result, self.result.system, self.result.bands
        cores = " and ".join(filter(None, (system.pseudo, system.ecp)))
        lines = [
            ("System", f"{self.system}, {system.space_group or 'molecule'}"),
            ("Scheme", result.scheme_name + ", with spin-orbit coupling" * system.spin_orbit),
            ("Basis", f"{system.basis}, {cores or 'all electrons'}, {system.orbitals} orbitals"),
            ("Mesh", f"{'×'.join(map(str, system.kmesh))}, finite_size {result.finite_size}, method {system.method}"),
            ("β (1/Ha)", f"{result.beta:g}"),
            ("Converged", f"{'yes' if result.converged else 'NO'}, after {result.iterations} iterations"),
        ]
        if result.ladder_window_ev:
            lines.append(("Window of the ladders (eV)", f"{result.ladder_window_ev:g}"))
        if result.energy:
            lines.append(("Energy (Ha per cell)", f"{result.energy.total:.7f}"))
        if result.moments:
            lines.append(("Moments of the atoms (μ_B)", result.moments_text))
        if result.is_metal:
            lines.append(("Gap", wording.flagged(NO_GAP, result.failed_checks)))
        else:
            if result.gap_ev is not None:
                lines.append(("Gap", wording.flagged(result.gap_headline(), result.failed_checks)))
            if best := result.best_estimate:
                lines.append(("Valence edge, best estimate (eV)", with_error(best.vbm_ev, best.vbm_error_ev)))
                lines.append(("Conduction edge, best estimate (eV)", with_error(best.cbm_ev, best.cbm_error_ev)))
                lines.append(("Raw gap", gap_text(result.gap_ev, result.gap_total_error_ev)))
            mesh_gap = with_error(result.mesh_gap_ev, None)
            lines.append(("Gap on the mesh (eV)", wording.flagged(mesh_gap, result.failed_checks)))
        lines += _error_lines(result.gap_errors.terms(result.screening) if result.gap_errors else ())
        lines += _error_lines([("basis", result.best_estimate.basis.errors.total)] if result.best_estimate else ())
        if bands and system.space_group:
            lines += band_lines(bands)
        if result.dielectric and result.dielectric.epsilon_infinity:
            lines.append(("ε∞", _epsilon_text(result.dielectric)))
        if result.start.gap_ev is not None:
            lines.append((f"Gap of the {result.start.method} start (eV)", with_error(result.start.gap_ev, None)))
        return lines + [("Warning", warning) for warning in result.warnings if warning not in result.failed_checks]

    def levels(self) -> list[tuple[str, str]]:
        """Those at each named point of the zone."""
        return level_lines(self.result.bands, self.result.gap_ev) if self.result.bands else []

    def schemes(self) -> list[Result]:
        """A result for each scheme that the figures rest on."""
        return list(map(_result_of, self.jobs)) if self.is_comparison else [self.result]

    @property
    def spectra(self) -> SpectralData | None:
        return _arrays_of(self.job) if "spectral_function" in self.job.outputs else None

    @property
    def run(self) -> Run:
        """The spectra with their result, for a plot."""
        if (spectra := self.spectra) is None:
            raise InputError(f"node {self.node.pk} has no spectra; give a work chain, or a job of scgw.spectra")
        return Run(spectra, self.result)

    def figures(self) -> dict[str, Figure]:
        figures = plots.all_figures(self.spectra, self.result)
        if self.study is None:
            return figures
        if self.is_comparison:
            runs = {_scheme_of(job): job for job in self.jobs}
            jobs = [runs[_key_of(point)] for point in self.study["points"]]
            study = plot_bands([Run(_arrays_of(job), _result_of(job)) for job in jobs], errors=False, start=True)
        else:
            study = study_plots.plot_study(self.study)
        if self.failed_checks:
            study.suptitle(FAILED_CHECK_TITLE, fontsize="medium")
        return {"study": study} | figures

    def text(self, with_levels: bool = False) -> str:
        choice = [("In detail", self.choice())] if len(self.jobs) > 1 else []
        lines = self.checks() + self.headline() + choice + self.details()
        lines += [(f"Levels at {name} (eV)", levels) for name, levels in self.levels() if with_levels]
        width = max(len(name) for name, _ in lines)
        return "\n".join(f"{name:<{width}}  {value}" for name, value in lines)
