"""The benchmark's parts on real materials, all on two cores: the release, the predictions, and the memory budget."""

import re
import statistics
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import tomli_w
from crystals import protocol_input
from measure import Measurement, measure, rate
from operations import counted_flop

from scgw_kernel.api import load_result
from scgw_kernel.settings.overrides import merged

ROOT = Path(__file__).resolve().parents[1]
RELEASE = ROOT / ".venv-release" / "bin" / "python"
PAPER = tomllib.loads((ROOT / "examples" / "paper" / "si.toml").read_text(encoding="utf-8"))
VALENCE = merged(
    tomllib.loads((ROOT / "benchmarks" / "silicon.toml").read_text(encoding="utf-8")),
    {"structure": {"kmesh": 4}, "solver": {"method": "thc"}},
)
# No constant of the predictions was fitted to these.
UNSEEN = ("sic", "fast"), ("aln", "fast"), ("cao", "fast"), ("zns", "fast"), ("li2o", "balanced")
LARGE = ("nacl", "balanced"), ("mgo", "balanced"), ("gaas", "balanced"), ("urea", "fast"), ("gan", "balanced")


class Job:
    def __init__(self, scratch: Path, values: dict[str, Any]) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=scratch))
        (self.folder / "input.toml").write_text(tomli_w.dumps(values), encoding="utf-8")

    def __call__(self, command: str, **options: Any) -> Measurement:
        return measure(command, self.folder / "input.toml", "--out", self.folder, **{"threads": 2} | options)

    def predicted(self) -> dict[str, float]:
        text = measure("check", self.folder / "input.toml", threads=2).output
        figures = re.findall(r"([\d.]+) s for|about (\d+) iter|memory: ([\d.]+)", text)
        names = "integrals", "iteration", "iterations", "spectra", "memory"
        return {name: float("".join(figure)) for name, figure in zip(names, figures, strict=True)}


def _in_turns(scratch: Path, values: dict[str, Any], commands: list[str], turns: int) -> list[tuple[Measurement, Job]]:
    """The last command of the release and of this version, each added up over the turns."""
    if not RELEASE.exists():
        raise SystemExit("the release is not installed; run `make .venv-release/installed`")
    outcomes: dict[bool, tuple[Measurement, Job]] = {}
    for is_release in [True, False] * turns:
        job = Job(scratch, values)
        *_, last = (job(command, **({"python": RELEASE} if is_release else {})) for command in commands)
        outcomes[is_release] = outcomes[is_release][0] + last if is_release in outcomes else last, job
    return list(outcomes.values())


def release_iteration(scratch: Path) -> None:
    (old, _), (new, job) = _in_turns(scratch, VALENCE, ["integrals", "solve"], turns=2)
    result, medians = load_result(job.folder), [statistics.median(own.iterations) for own in (old, new)]
    print(
        f"4x4x4 thc  mean iteration {new.iteration_seconds:.2f} s, the release's {old.iteration_seconds:.2f} s: "
        f"{old.iteration_seconds / new.iteration_seconds:.1f}x (medians {medians[0] / medians[1]:.1f}x); "
        f"energy {result.energy.total:.8f} Ha, gap {result.mesh_gap_ev:.4f} eV"
    )


def release_paper(scratch: Path) -> None:
    (old, old_job), (new, job) = _in_turns(scratch, PAPER, ["run"], turns=1)
    for name, run, own in ("the release", old, old_job), ("this version", new, job):
        gap = load_result(own.folder).gap_ev
        print(f"paper's Si, {name}: {run.seconds:.0f} s, peak {run.peak_bytes / 1e9:.2f} GB, gap {gap:.4f} eV")
    print(
        f"paper's Si: {old.seconds / new.seconds:.1f}x as fast in {new.peak_bytes / old.peak_bytes:.2f} of the memory"
    )


def _against_prediction(scratch: Path, name: str, values: dict[str, Any]) -> None:
    job = Job(scratch, values)
    predicted, gflops = job.predicted(), rate()
    integrals, solve = job("integrals"), job("solve")
    result = load_result(job.folder)
    runs = [integrals, solve, *([job("spectra")] if result.converged else [])]
    measured = {"integrals": integrals.seconds, "iteration": solve.iteration_seconds}
    if result.converged:
        measured |= {"spectra": runs[2].seconds, "total": sum(run.seconds for run in runs)}
    measured["memory"] = max(run.peak_bytes for run in runs) / 1e9
    predicted["total"] = (
        predicted["integrals"] + predicted["iterations"] * predicted["iteration"] + predicted["spectra"]
    )
    print(
        f"{name}: {result.iterations} iterations; s or GB, and predicted/measured: "
        + ", ".join(f"{key} {value:.2f} ({predicted[key] / value:.2f})" for key, value in measured.items())
    )
    if result.converged:
        seconds = integrals.seconds, solve.iterations[0], solve.iterations[-1]
        counts = zip(counted_flop(job.folder).items(), seconds, strict=True)
        shares = (f"{key} {flop / own / (2e9 * gflops):.0%}" for (key, flop), own in counts)
        print(f"{name}: share of two cores' zgemm rate, {gflops:.0f} GFLOP/s each: " + ", ".join(shares), flush=True)


def predictions(scratch: Path) -> None:
    for material, protocol in UNSEEN:
        _against_prediction(scratch, f"{material} {protocol}", protocol_input(material, protocol))


def materials(scratch: Path) -> None:
    for material, protocol in LARGE:
        _against_prediction(scratch, f"{material} {protocol}", protocol_input(material, protocol))


def oxides(scratch: Path) -> None:
    for material in "srtio3", "rutile", "quartz":
        print(f"{material} balanced: predicted {Job(scratch, protocol_input(material, 'balanced')).predicted()}")
    values = merged(protocol_input("srtio3", "balanced"), {"solver": {"max_iterations": 2}})
    _against_prediction(scratch, "srtio3 balanced", values)


def budget(scratch: Path) -> None:
    """The paper's silicon, and the same in a third of the memory that it took."""
    roomy = Job(scratch, PAPER)
    free = roomy("run")
    tight = Job(scratch, merged(PAPER, {"runtime": {"memory_gb": free.peak_bytes / 3e9}}))
    bound, (first, second) = tight("run"), (load_result(job.folder) for job in (roomy, tight))
    print(
        f"paper's Si: {free.seconds:.0f} s, peak {free.peak_bytes / 1e9:.2f} GB, gap {first.gap_ev:.4f} eV; with a "
        f"budget of {free.peak_bytes / 3e9:.3f} GB: {bound.seconds:.0f} s, peak {bound.peak_bytes / 1e9:.3f} GB, "
        f"energy {second.energy.total - first.energy.total:+.1e} Ha"
    )
