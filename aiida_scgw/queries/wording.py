"""What every list, headline and report says of a stored result, in the same words.

A `result` is the content of `output_parameters`, from any release.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from aiida import orm

from aiida_scgw.queries.provenance import conclusion_of, runs_behind
from scgw_kernel.analysis.names import conventional_formula
from scgw_kernel.results import SCHEME_NAMES, WITH_SCREENING, BestEstimate, headline_text, with_error

StoredResult = Mapping[str, Any]
FAILED_CHECK = "FAILED CHECK"
OPEN_MOLECULE = (
    "The highest level of this molecule is partly filled, so its gap of zero means nothing. For an open shell, "
    "set hamiltonian.unrestricted and hamiltonian.moments, and run it again."
)
# Of an equation of state: the key, its name, and the digits to show.
EQUILIBRIUM = (
    ("volume", "Volume (Å³ per cell)", 2),
    ("bulk_modulus", "Bulk modulus (GPa)", 1),
    ("bulk_modulus_derivative", "Its derivative by the pressure", 1),
    ("gap", "Raw gap at that volume (eV)", 3),
    ("deformation_potential", "Its derivative by ln V (eV)", 2),
    ("pressure_coefficient", "Its pressure coefficient (meV/GPa)", 1),
)


def formula_of_structure(structure: orm.StructureData) -> str:
    return conventional_formula(structure.get_formula())


def is_metal(result: StoredResult) -> bool:
    """Whether this is a crystal without a gap. Formats up to 4 also say `is_metal` of a molecule."""
    return bool(result["is_metal"]) and result["system"]["space_group"] is not None


def failed_checks(result: StoredResult) -> list[str]:
    """The result's own. Formats up to 4 have none, but a molecule that they call a metal has failed one."""
    is_open_molecule = result["is_metal"] and not is_metal(result)
    return list(result.get("failed_checks") or [OPEN_MOLECULE] * bool(is_open_molecule))


def scheme_key(scheme: str | None, screening: str | None) -> str:
    """What commands call a scheme with its screening, such as qsgw+ladder. Earlier results name neither."""
    return (scheme or "scgw") + "+ladder" * (screening == "ladder")


def run_name(result: StoredResult) -> str:
    """The settings that tell the runs of a study apart."""
    system, scheme = result["system"], SCHEME_NAMES[result.get("scheme") or "scgw"]
    scheme += WITH_SCREENING[result.get("screening") or "rpa"]
    mesh = f" on {'x'.join(map(str, system['kmesh']))} with {result['finite_size']}" if system["space_group"] else ""
    return f"{scheme} in {system['basis']}{mesh} at β = {result['beta']:g}"


def checks_of_runs(results: Iterable[StoredResult]) -> list[str]:
    """The failed checks of several runs, each led by the name of its run."""
    return list(dict.fromkeys(f"{run_name(result)}: {check}" for result in results for check in failed_checks(result)))


def checks_behind(process: orm.ProcessNode) -> list[str]:
    """The failed checks of all runs that the outputs of a process rest on."""
    if (conclusion := conclusion_of(process)) is None:
        return []
    results = [job.outputs.output_parameters.get_dict() for job in runs_behind(conclusion)]
    if not results:  # the integrals have checks of their own
        return list(conclusion.get("failed_checks", []))
    return failed_checks(results[0]) if len(results) == 1 else checks_of_runs(results)


def flagged(text: str, checks: Sequence[str]) -> str:
    """A figure, with a mark if it rests on a failed check."""
    return f"{text} [{FAILED_CHECK}]" if checks else text


def equation_of_state_lines(study: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The figures of the `study` of `scgw.eos`, by name, and then what their errors do not tell."""

    def text(figure: Mapping[str, Any], digits: int) -> str:
        return with_error(**figure, digits=digits) + " (error unknown)" * (figure["error"] is None)

    lines = []
    if study["volume"]["value"] is not None:
        lengths = dict.fromkeys(text(length, 3) for length in study["lattice_constants"])
        figures = []
        for key, name, digits in EQUILIBRIUM:
            if key == "gap" and (best := study.get("best_estimate")):
                figures.append(("Best estimate of the gap at that volume (eV)", best_estimate_text(best)))
            if study[key]["value"] is not None:
                figures.append((name, text(study[key], digits)))
        lines = [("Lattice constant" + "s" * (len(lengths) > 1) + " (Å)", ", ".join(lengths)), *figures]
        lines = [(name, flagged(value, study["failed_checks"])) for name, value in lines]
    exception = " Only the best estimate includes the basis." * bool(study.get("best_estimate"))
    notes = [f"These errors leave out that of the basis, and the atoms' motion.{exception}"] * bool(lines)
    notes += study["notes"]
    return [("NO MINIMUM", study["doubt"])] * bool(study["doubt"]) + lines + [("Note", note) for note in notes]


def gap_sentence(result: StoredResult) -> str:
    """The outcome of a spectra job, for the report of a work chain."""
    if is_metal(result):
        return flagged("This is a metal", failed_checks(result))
    gap = headline_text(best_estimate(result), result["gap_ev"], result["gap_total_error_ev"])
    return flagged(f"The gap is {gap}", failed_checks(result))


def best_estimate(result: StoredResult) -> BestEstimate | None:
    """None without a gap, before the spectra, and in formats up to 4."""
    return BestEstimate.model_validate(result["best_estimate"]) if result.get("best_estimate") else None


def best_estimate_text(best: Mapping[str, Any]) -> str:
    """From the `best_estimate` of a result or of a study, in eV."""
    return with_error(best["gap_ev"], best["error_ev"]) + " ± ?" * (best["error_ev"] is None)
