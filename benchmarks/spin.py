"""The benchmark's parts on spin-orbit coupling and magnets. docs/spin.md has the tables."""

import statistics
import tomllib
from pathlib import Path

import numpy as np
from crystals import protocol_input
from materials import ROOT, Job
from measure import rate

from scgw_kernel.api import load_result, load_spectra
from scgw_kernel.settings.overrides import merged

MNO = tomllib.loads((ROOT / "examples" / "mno.toml").read_text(encoding="utf-8"))
# Experiment, in eV.
SPLIT_OFF = {"si": 0.044, "ge": 0.29, "gaas": 0.341}
PATH = {"path": "L-GAMMA-X", "points": 41, "window_ev": 6, "energies": 201, "plot_format": "none"}


def _split_off(folder: Path) -> tuple[float, float]:
    """Of the mean field and of the result: from the four-fold level at Γ down to the lowest within 0.5 eV.

    In germanium, PBE puts the s level between the two.
    """
    data = load_spectra(folder)
    gamma = data.corner_indices[1]

    def splitting(levels: np.ndarray) -> float:
        fourfold = np.flatnonzero(levels[3:] - levels[:-3] < 1e-3)
        first = fourfold[np.abs(levels[fourfold]).argmin()]
        return float(levels[first] - levels[levels > levels[first] - 0.5][0])

    return splitting(data.start_bands[0, gamma]), splitting(data.bands[0, gamma] - data.reference)


def spin_orbit(scratch: Path) -> None:
    """With the protocol `fast`. An iteration is the mean over a run, drafts included."""
    for material, measured in SPLIT_OFF.items():
        values = merged(protocol_input(material, "fast"), {"solver": {"method": "thc"}, "spectra": PATH})
        jobs = [Job(scratch, merged(values, {"hamiltonian": {"spin_orbit": flag}})) for flag in (False, True)]
        runs = [job("run") for job in jobs]
        (scalar, spinors), (start, final) = (load_result(job.folder) for job in jobs), _split_off(jobs[1].folder)
        print(
            f"{material} {spinors.system.kmesh}: split-off {final:.4f} eV ({final / measured - 1:+.0%}), "
            f"PBE {start:.4f}; gap {scalar.gap_ev:.3f} to {spinors.gap_ev:.3f} eV; "
            f"iteration {runs[0].iteration_seconds:.2f} to {runs[1].iteration_seconds:.2f} s "
            f"({runs[1].iteration_seconds / runs[0].iteration_seconds:.2f}x); "
            f"in all {runs[0].seconds:.0f} to {runs[1].seconds:.0f} s, peak {runs[1].peak_bytes / 1e9:.2f} GB",
            flush=True,
        )


def silicon_split_off(scratch: Path) -> None:
    """What it depends on."""
    values = merged(protocol_input("si", "fast"), {"solver": {"method": "thc"}, "spectra": PATH | {"points": 3}})
    changes = {
        "G0W0": {"solver": {"scheme": "g0w0"}},
        "from Hartree-Fock": {"solver": {"start": "hf"}},
        "6x6x6": {"structure": {"kmesh": 6}},
        "gth-tzv2p": {"hamiltonian": {"basis": "gth-tzv2p", "pseudo": "gth-pbe-soc"}},
        "all electrons": {"hamiltonian": {"basis": "x2c-SV(P)all-2c", "relativistic": "x2c"}},
    }
    for name, own in changes.items():
        (job := Job(scratch, merged(merged(values, own), {"hamiltonian": {"spin_orbit": True}})))("run")
        print("{}: the start has {:.4f} eV, and the result {:.4f} eV".format(name, *_split_off(job.folder)), flush=True)


def antiferromagnet(scratch: Path) -> None:
    """Four drafts and a full iteration of MnO in gth-szv-molopt-sr on 4×4×4, and of its cell without moments."""
    values = merged(MNO, {"structure": {"kmesh": 4}, "hamiltonian": {"basis": "gth-szv-molopt-sr"}})
    values = merged(values, {"solver": {"start": "lda", "beta": 100, "max_iterations": 5, "energy_tolerance": 1e-9}})
    restricted = merged(values, {"hamiltonian": {"unrestricted": None, "moments": None}})
    # Another pseudopotential on one sublattice leaves the operations that keep the spins.
    atoms = [["Mn1", 0, 0, 0], *values["structure"]["atoms"][1:]]
    halved = {
        "structure": {"atoms": atoms},
        "hamiltonian": {"pseudo": {"Mn1": "gth-pade", "Mn": "gth-pbe", "O": "gth-pbe"}},
    }
    cases = {"antiferromagnet": values, "restricted, its group": merged(restricted, halved), "restricted": restricted}
    for name, own in cases.items():
        job = Job(scratch, own)
        integrals, solve, result = job("integrals"), job("solve"), load_result(job.folder)
        print(
            f"{name}: {result.system.operations} operations, {result.system.thc_points} points, "
            f"{result.time_grid.size} times; integrals {integrals.seconds:.0f} s, "
            f"draft {statistics.median(solve.iterations[:-1]):.2f} s, "
            f"full iteration {solve.iterations[-1]:.2f} s, mean {solve.iteration_seconds:.2f} s",
            flush=True,
        )


def _manganese_oxide(scratch: Path, mesh: int, **solver: float) -> Job:
    job = Job(scratch, merged(MNO, {"structure": {"kmesh": mesh}, "solver": solver}))
    integrals, solve, result = job("integrals"), job("solve"), load_result(job.folder)
    print(
        f"MnO on {mesh}: integrals {integrals.seconds:.0f} s, iterations {np.round(solve.iterations)} s, peak "
        f"{max(integrals.peak_bytes, solve.peak_bytes) / 1e9:.1f} GB; zgemm {rate():.0f} GFLOP/s; "
        f"converged {result.converged}, gap on the mesh {result.mesh_gap_ev:.3f} eV, moments {result.moments_text}",
        flush=True,
    )
    return job


def mno(scratch: Path) -> None:
    job = _manganese_oxide(scratch, 4)
    seconds, result = job("spectra").seconds, load_result(job.folder)
    print(f"spectra {seconds:.0f} s; gap {result.gap_ev:.3f} eV, {result.gap_errors}; {result.bands}; {result.start}")


def mno_iteration(scratch: Path) -> None:
    """A draft and a full iteration on the paper's mesh."""
    _manganese_oxide(scratch, 6, max_iterations=2)
