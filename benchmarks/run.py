"""The benchmark. docs/performance.md explains its figures. Run it on a quiet machine.

python benchmarks/run.py                 every part
python benchmarks/run.py small scaling   these parts
"""

import re
import statistics
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import tomli_w
from band_figures import band_figures
from bands import bands
from basis_limit import basis_crystals, basis_molecules, basis_published, basis_scgw
from continuation import exact_poles
from dense import dense
from ladders import ladder_gaps, ladder_scaling
from materials import budget, materials, oxides, predictions, release_iteration, release_paper
from measure import Measurement, disk_bytes, measure, rate
from ranks import launches, several_ranks
from schemes import gw100, published_gaps, pyscf_g0w0, qsgw_starts
from spin import antiferromagnet, mno, mno_iteration, silicon_split_off, spin_orbit

from scgw_kernel.api import load_result

# Seconds for one self-energy of green-mbpt 62dc93e on one core, times that core's zgemm rate, by mesh.
GREEN_GFLOP = {2: 640, 4: 15900}


class Case:
    def __init__(self, scratch: Path, mesh: int, method: str) -> None:
        self.name, self._mesh, self._method = f"{mesh}x{mesh}x{mesh} {method:<3}", mesh, method
        self.folder = Path(tempfile.mkdtemp(dir=scratch))

    def input(self, **solver: Any) -> Path:
        values = tomllib.loads(Path(__file__).with_name("silicon.toml").read_text(encoding="utf-8"))
        values["structure"]["kmesh"] = self._mesh
        values["solver"] |= {"method": self._method, **solver}
        (path := self.folder / "input.toml").write_text(tomli_w.dumps(values), encoding="utf-8")
        return path

    def integrals(self) -> Measurement:
        return measure("integrals", self.input(), "--out", self.folder, threads=2)

    def solve(self, ranks: int = 1, threads: int = 1, **solver: Any) -> Measurement:
        self.out = Path(tempfile.mkdtemp(dir=self.folder))
        integrals = self.folder / "integrals.h5"
        return measure(
            "solve", self.input(**solver), "--out", self.out, "--integrals", integrals, ranks=ranks, threads=threads
        )

    def compare_prediction(self, integrals: Measurement, solve: Measurement, threads: int) -> None:
        """Call this after an unconverged solve, whose checkpoint is still on disk."""
        text = measure("check", self.input(diis_size=len(load_result(self.out).history)), threads=2).output
        predicted = map(float, re.findall(r"([\d.]+) (?:s for(?! the spectra)|GB)", text))
        disk = disk_bytes(self.out) + (self.folder / "integrals.h5").stat().st_size
        measured = (
            integrals.seconds,
            solve.iteration_seconds * threads / 2,
            max(integrals.peak_bytes, solve.peak_bytes) / 1e9,
            disk / 1e9,
        )
        ratios = zip(("integrals", "iteration", "memory", "disk"), predicted, measured, strict=True)
        print(f"{self.name}  predicted/measured: " + ", ".join(f"{name} {a / b:.2f}" for name, a, b in ratios))


def small(scratch: Path) -> None:
    _against_green(scratch, [(2, "df")])


def large(scratch: Path) -> None:
    _against_green(scratch, [(4, "df"), (4, "thc")])


def _against_green(scratch: Path, cases: list[tuple[int, str]]) -> None:
    """One iteration on one core against Green, and on two ranks."""
    for mesh, method in cases:
        case = Case(scratch, mesh, method)
        iterations, turns = (2, 3) if (mesh, method) == (4, "df") else (6, 4)
        integrals, limit = case.integrals(), {"max_iterations": iterations, "energy_tolerance": 1e-11}
        two, rates, one = case.solve(ranks=2, **limit), [rate()], case.solve(**limit)
        # The speed of a shared host drifts, so the three take turns.
        for _ in range(turns - 1):
            two, rates, one = two + case.solve(ranks=2, **limit), [*rates, rate()], one + case.solve(**limit)
        gflops = statistics.median(rates)
        print(
            f"{case.name}  integrals {integrals.seconds:.1f} s; iteration {one.iteration_seconds:.2f} s on one core, "
            f"peak {one.peak_bytes / 1e9:.2f} GB; zgemm {gflops:.1f} GFLOP/s ({min(rates):.0f} to {max(rates):.0f}); "
            f"{GREEN_GFLOP[mesh] / one.iteration_seconds / gflops:.1f}x Green (scaled); "
            f"two ranks {two.iteration_seconds:.2f} s, {one.iteration_seconds / two.iteration_seconds:.2f}x, peak "
            f"{two.peak_bytes / 1e9:.2f} GB"
        )
        case.compare_prediction(integrals, one, threads=1)
        if mesh == 2:
            case.solve(threads=2, energy_tolerance=1e-7)
            print(f"{case.name}  {load_result(case.out).iterations} iterations to 1e-7 Ha")
            spectra = measure("spectra", case.input(), "--out", case.out, threads=2)
            print(f"{case.name}  spectra on 100 points {spectra.seconds:.1f} s")


def whole(scratch: Path) -> None:
    """From structure to gap on two cores."""
    case = Case(scratch, 4, "thc")
    run = measure("run", case.input(), "--out", case.folder, threads=2)
    print(
        f"{case.name}  structure to gap {run.seconds:.0f} s, peak {run.peak_bytes / 1e9:.2f} GB, "
        f"{load_result(case.folder).iterations} iterations"
    )


def scaling(scratch: Path) -> None:
    """THC with eight times the k-points: the integrals, and the solver to convergence, on two cores."""
    figures = []
    for mesh in 4, 8:
        case = Case(scratch, mesh, "thc")
        integrals, solve = case.integrals(), case.solve(threads=2)
        figures.append(
            (
                integrals.seconds + solve.seconds,
                solve.iteration_seconds,
                max(integrals.peak_bytes, solve.peak_bytes) / 1e9,
            )
        )
        print(
            f"{case.name}  integrals {integrals.seconds:.1f} s, in all {figures[-1][0]:.0f} s; iteration "
            f"{figures[-1][1]:.2f} s; peak {figures[-1][2]:.2f} GB"
        )
    print(
        "8x the k-points: {:.1f}x the time, {:.1f}x for an iteration, {:.1f}x the memory".format(
            *(b / a for a, b in zip(*figures, strict=True))
        )
    )


ON_MATERIALS = release_iteration, release_paper, budget, predictions, oxides, materials, dense
ON_SCHEMES = gw100, published_gaps, qsgw_starts, pyscf_g0w0, ladder_gaps, ladder_scaling
ON_BASIS = basis_crystals, basis_scgw, basis_molecules, basis_published
ON_SPIN = spin_orbit, silicon_split_off, antiferromagnet, mno, mno_iteration
ON_BANDS = bands, exact_poles, band_figures
ON_KERNEL = small, large, whole, scaling, several_ranks, launches
EVERY = *ON_KERNEL, *ON_MATERIALS, *ON_SCHEMES, *ON_BASIS, *ON_SPIN, *ON_BANDS
PARTS = {part.__name__: part for part in EVERY}

if __name__ == "__main__":
    if set(sys.argv[1:]) - PARTS.keys():
        raise SystemExit(f"the parts are {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))
