"""What a process or node has to show, gathered for the command line and the report."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from aiida import orm
from matplotlib.figure import Figure

from aiida_scgw import study_plots
from aiida_scgw.queries import SOLVE, SPECTRA, chain_behind
from scgw_kernel.analysis import plots
from scgw_kernel.errors import InputError
from scgw_kernel.results import Dielectric, Result, gap_text, with_error
from scgw_kernel.spectra import SpectralData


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
    return Result.model_validate(job.outputs.output_parameters.get_dict())


def _arrays_of(job: orm.CalcJobNode) -> SpectralData:
    return SpectralData(**dict(job.outputs.spectral_function.get_iterarrays()))


@dataclass(frozen=True)
class Findings:
    node: orm.Node
    job: orm.CalcJobNode  # the most refined solve or spectra job
    result: Result
    study: dict[str, Any] | None
    estimate: dict[str, Any] | None
    jobs: list[orm.CalcJobNode]  # all behind it, oldest first

    @classmethod
    def of(cls, node: orm.Node) -> "Findings":
        """From a work chain, a job, or one of their outputs."""
        process = node if isinstance(node, orm.ProcessNode) else getattr(node, "creator", None)
        outputs = {name: process.outputs[name] for name in process.outputs} if process else {}
        ends = [outputs[name] for name in ("study", "estimate", "output_parameters") if name in outputs]
        jobs = [own for own in (chain_behind(ends[0]) if ends else []) if own.process_type in (SOLVE, SPECTRA)]
        jobs = [job for job in jobs if "output_parameters" in job.outputs]
        if not jobs:
            state = (
                f" ({process.exit_message or 'it has not finished'})" if process and not process.is_finished_ok else ""
            )
            raise InputError(f"node {node.pk} has no scGW result{state}; see `verdi data scgw list`")
        study, estimate = (outputs[name].get_dict() if name in outputs else None for name in ("study", "estimate"))

        def refinement(job: Any) -> tuple[Any, ...]:
            result = job.outputs.output_parameters
            is_chosen = result["finite_size"] == (study or {}).get("finite_size")
            return (
                job.process_type == SPECTRA,
                is_chosen,
                result["system"]["orbitals"],
                math.prod(result["system"]["kmesh"]),
                job.ctime,
            )

        job = max(jobs, key=refinement)
        return cls(node, job, _result_of(job), study, estimate, jobs)

    def headline(self) -> list[tuple[str, str]]:
        """What a study concluded."""
        study, lines = self.study or {}, []
        for row in study.get("schemes", []):
            gaps = f"{with_error(row['gap'], row['error']):<16} on the mesh {with_error(row['mesh_gap'], None)}"
            lines.append((f"Gap by {row['name']} (eV)", gaps))
        if self.estimate:
            lines.append(("Best estimate of the gap (eV)", with_error(**self.estimate["gap"])))
            lines += _error_lines(self.estimate["budget"].items())
        if "accuracy" in study:
            gap = "none: a metal" if study["is_metal"] else with_error(**study["gap"])
            lines.append(("Gap, with the errors of mesh and basis (eV)", gap))
            lines += _error_lines(study["budget"].items())
            lines.append((f"Within {study['accuracy']:g} eV", "yes" if study["is_met"] else "NO"))
        for treatment, fit in study.get("fits", {}).items():
            limit = gap_text(fit["gap"]["value"], fit["gap"]["error"])
            lines.append((f"Gap in the thermodynamic limit, finite_size {treatment}", limit))
            if doubt := fit["gap"].get("doubt"):
                lines.append(("That limit is NOT fixed", doubt))
        if "fits" in study:
            if energy := study["energy"]:
                lines.append(
                    ("Energy in the thermodynamic limit (Ha)", with_error(energy["value"], energy["error"], 5))
                )
        elif "vbm" in study:
            lines.append(("Gap, with its basis error alone (eV)", with_error(**study["gap"])))
        elif "converged" in study:
            lines.append(("Gap on the finest mesh", gap_text(study["gap"]["value"], study["gap"]["error"])))
        if "converged" in study:
            lines.append((f"The {study['quantity']} has settled", "yes" if study["converged"] else "NO"))
        for step in study.get("specific_heat", []):
            lines.append(
                (
                    f"C_V at {step['temperature_k']:.0f} K (k_B)",
                    f"{step['from_energy']:.5f} from E, {step['from_entropy']:.5f} from S",
                )
            )
        return lines + [(f"Missing: {entry['name']}", entry["reason"]) for entry in study.get("missing", [])]

    def details(self) -> list[tuple[str, str]]:
        """The figures of the most refined result."""
        result, system, bands = self.result, self.result.system, self.result.bands
        cores = " and ".join(filter(None, (system.pseudo, system.ecp)))
        lines = [
            ("System", f"{system.formula}, {system.space_group or 'molecule'}"),
            ("Scheme", result.scheme_name + ", with spin-orbit coupling" * system.spin_orbit),
            ("Basis", f"{system.basis}, {cores or 'all electrons'}, {system.orbitals} orbitals"),
            ("Mesh", f"{'×'.join(map(str, system.kmesh))}, finite_size {result.finite_size}, method {system.method}"),
            ("β (1/Ha)", f"{result.beta:g}"),
            ("Converged", f"{'yes' if result.converged else 'NO'}, after {result.iterations} iterations"),
        ]
        if result.energy:
            lines.append(("Energy (Ha per cell)", f"{result.energy.total:.7f}"))
        if result.moments:
            lines.append(("Moments of the atoms (μ_B)", result.moments_text))
        if result.is_metal:
            lines.append(("Gap", "none: a metal"))
        else:
            if result.gap_ev is not None:
                lines.append(("Gap", gap_text(result.gap_ev, result.gap_total_error_ev)))
            lines.append(("Gap on the mesh (eV)", with_error(result.mesh_gap_ev, None)))
        if bands and bands.vbm and bands.cbm and system.space_group:
            lines.append(
                ("Band edges", f"{bands.vbm.label or bands.vbm.kpoint} to {bands.cbm.label or bands.cbm.kpoint}")
            )
            lines.append(("Direct gap (eV)", with_error(bands.direct_gap_ev, None)))
        lines += _error_lines(result.gap_errors or ())
        if result.dielectric and result.dielectric.epsilon_infinity:
            lines.append(("ε∞", _epsilon_text(result.dielectric)))
        if result.start.gap_ev is not None:
            lines.append((f"Gap of the {result.start.method} start (eV)", with_error(result.start.gap_ev, None)))
        return lines + [("Warning", warning) for warning in result.warnings]

    @property
    def spectra(self) -> SpectralData | None:
        return _arrays_of(self.job) if "spectral_function" in self.job.outputs else None

    def figures(self) -> dict[str, Figure]:
        figures = plots.all_figures(self.spectra, self.result)
        if self.study and "schemes" in self.study:
            runs = {job.outputs.output_parameters["scheme"]: job for job in self.jobs if job.process_type == SPECTRA}
            jobs = [runs[point["scheme"]] for point in self.study["points"]]
            return {"study": plots.compared_bands([(_arrays_of(job), _result_of(job)) for job in jobs])} | figures
        return ({"study": study_plots.plot_study(self.study)} if self.study else {}) | figures

    def text(self) -> str:
        lines = self.headline() + self.details()
        width = max(len(name) for name, _ in lines)
        return "\n".join(f"{name:<{width}}  {value}" for name, value in lines)
