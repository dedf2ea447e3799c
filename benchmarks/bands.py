"""The quality and the cost of bands and densities of states. docs/bands.md has the figures.

python benchmarks/bands.py FOLDER                    every check; the runs stay in the folder, and serve again
python benchmarks/bands.py FOLDER smoothness masses  these checks
"""

import compileall
import io
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
from kept_runs import cpu_seconds, fast_input, kept_run
from materials import ROOT
from pyscf.pbc import dft, gto
from scipy.signal import find_peaks

from scgw_kernel.analysis.projections import Projections
from scgw_kernel.analysis.zone.bands import ZoneBands
from scgw_kernel.analysis.zone.dense_mesh import DenseBands
from scgw_kernel.analysis.zone.dressing import StaticDressing
from scgw_kernel.analysis.zone.model import ZoneModel
from scgw_kernel.analysis.zone.tetrahedra import Tetrahedra
from scgw_kernel.api import load_result, load_spectra
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.resources import single_threaded_blas
from scgw_kernel.spectra import SpectralData
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

CRYSTALS = "si", "bp", "zns"
# Of silicon's electrons, along the valley and across it.
MEASURED_MASSES = 0.92, 0.19
DIRECT_MESH = 28
# The last commit that continued each k on its own, and summed the density of states over the solver's mesh.
EARLIER_COMMIT = "80d21ce"


def _scgw(folder: Path, material: str) -> Path:
    return kept_run(folder / material, fast_input(material))


def _qsgw(folder: Path) -> Path:
    return kept_run(folder / "si-qsgw", fast_input("si", solver={"scheme": "qsgw"}), _scgw(folder, "si"))


def _valence_bands(run: Path, start: bool = False) -> np.ndarray:
    """(P, B) in eV from their maximum."""
    data, bands = load_spectra(run), load_result(run).bands
    assert bands is not None
    valence = slice(bands.points[0].first_band, np.count_nonzero(data.occupations[0, 0]))
    return (data.start_bands if start else data.bands - data.reference)[0, :, valence]


def _kinks(data: SpectralData, bands: np.ndarray) -> str:
    """How far any band lies from the mean of its two neighbours on the path, the corners left out.

    Two bands count as crossing if they part by more than their distance within one step.
    """
    inner = np.setdiff1d(np.arange(len(bands)), data.corner_indices)
    deviations = np.abs(bands[inner] - (bands[inner - 1] + bands[inner + 1]) / 2)
    apart = np.abs(bands[:, :, None] - bands[:, None])
    parting = np.maximum(apart[inner - 1], apart[inner + 1]) - apart[inner]
    is_crossing = (parting > np.maximum(apart[inner], 1e-3)).any(axis=2)
    return (
        f"{deviations[~is_crossing].max():.3f} eV ({deviations.max():.3f} with the crossings, "
        f"which are {is_crossing.mean():.0%} of the levels)"
    )


def smoothness(folder: Path) -> None:
    """Curvature alone gives a quarter of the kink on twice the points, and noise the same.

    The second run has a cell that is larger by a few units of the last digit, and its own integrals.
    """
    for material in CRYSTALS:
        run, values = _scgw(folder, material), fast_input(material)
        values["structure"]["lattice"] = (np.array(values["structure"]["lattice"]) * (1 + 1e-15)).tolist()
        other, data, bands = kept_run(folder / f"{material}-rounded", values), load_spectra(run), _valence_bands(run)
        finer = folder / f"{material}-finer"
        cpu_seconds(
            "spectra", run / "input.toml", "--solution", run / "solution.h5", "--out", finer, "-s", "points=200"
        )
        print(
            f"{material}: kinks of {_kinks(data, bands)}; in PBE {_kinks(data, _valence_bands(run, start=True))}; "
            f"on twice the points {_kinks(load_spectra(finer), _valence_bands(finer))}; "
            f"rounding moves a valence band by {np.abs(_valence_bands(other) - bands).max():.1e} eV at most",
            flush=True,
        )


def _direct_pbe(system: System, mesh: KMesh) -> np.ndarray:
    """(K, N) in Ha: PySCF's own bands at the irreducible points of a mesh, from its own density on the solver's."""
    structure = system.settings.structure
    cell = gto.M(
        a=np.array(structure.lattice),
        atom=[(symbol, position) for symbol, *position in structure.atoms],
        basis="gth-dzvp",
        pseudo="gth-pbe",
        ke_cutoff=30,
        verbose=0,
    )
    mean_field = dft.KRKS(cell, cell.make_kpts(structure.mesh), xc="pbe").multigrid_numint().run(conv_tol=1e-6)
    return np.array(mean_field.get_bands(cell.get_abs_kpts(mesh.points[mesh.irreducible]))[0])


def pbe_density(folder: Path) -> None:
    """Silicon's, through the interpolation and on the default mesh, against PySCF's bands on a denser one."""
    solution = read_solution(_scgw(folder, "si") / "solution.h5")
    system = System.build(solution.settings, solution.problem.summary.method)
    with single_threaded_blas():
        bands = ZoneBands(ZoneModel(solution, system, Backend()), StaticDressing.of_start(solution), 0.0)
        ours = DenseBands.of(bands, Projections.of(system))
    mesh = KMesh((DIRECT_MESH,) * 3, ours.mesh.group)
    if not (kept := folder / "direct-pbe.npy").exists():
        np.save(kept, _direct_pbe(system, mesh))
    step, filled = 0.03, round(system.electrons / 2)  # the default's step, in eV
    borders = step * np.arange(-500, 501)

    def states(mesh: KMesh, levels: np.ndarray) -> np.ndarray:
        levels = HARTREE_EV * (levels - levels[:, filled - 1].max())[:, None]
        return 2 * Tetrahedra(mesh, ours.reciprocal, 1).binned(levels, np.ones_like(levels)[:, :, None], borders)[0, 0]

    found, direct = states(ours.mesh, ours.energies[:, 0]), states(mesh, np.load(kept))
    for name, part in {"valence bands": borders[1:] < step, "15 eV on either side": slice(None)}.items():
        print(f"PBE, {name}: L1 distance {np.abs(found - direct)[part].sum() / direct[part].sum():.1%}")
    electrons = [own[borders[1:] < 0.2].sum() for own in (found, direct)]
    print(f"PBE: {electrons[0]:.5f} electrons on {ours.mesh.shape}, and {electrons[1]:.5f} directly")


def densities(folder: Path) -> None:
    """A peak counts if it rises above its surroundings by a quarter of the highest."""
    for material in CRYSTALS:
        data, result = load_spectra(run := _scgw(folder, material)), load_result(run)
        energies, total = data.energies - data.reference, 2 * data.dos[0].sum(axis=0)
        valence = total[energies < (result.gap_ev or 0) / 2]
        peaks = find_peaks(valence, prominence=valence.max() / 4)[0]
        print(
            f"{material}: {valence.sum() * (energies[1] - energies[0]):.5f} of {2 * _valence_bands(run).shape[1]} "
            f"electrons; peaks at {energies[peaks].round(1)} eV"
        )


def masses(folder: Path) -> None:
    """And the same edge from a path that stays away from it."""
    run = _qsgw(folder)
    aside = kept_run(
        folder / "si-aside", fast_input("si", solver={"scheme": "qsgw"}, spectra={"path": "L-GAMMA"}), folder / "si"
    )
    for name, own in ("the default path", run), ("L-GAMMA", aside):
        data, result = load_spectra(own), load_result(own)
        edge = result.bands and result.bands.cbm
        assert edge
        found = np.array(edge.masses[0].principal[:2] if edge.masses[0].principal else np.nan, float)
        print(
            f"QSGW with {name}: gap {result.gap_ev:.5f} eV, at {edge.kpoint} ({edge.label}); on the path alone "
            f"{data.bands[0, :, edge.masses[0].band].min() - data.reference:.5f}; masses {found.round(3)}, "
            f"{(100 * (found / MEASURED_MASSES - 1)).round(1)}% off"
        )


def spectra_time(folder: Path) -> None:
    """CPU seconds of `scgw spectra` with its plots, on the earlier commit's solution: the best of two turns."""
    archive = subprocess.run(
        ["git", "archive", EARLIER_COMMIT, "scgw_kernel"], cwd=ROOT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(source := folder / EARLIER_COMMIT, filter="data")
    compileall.compile_dir(source, quiet=1)
    earlier = f"import sys; sys.path.insert(0, {str(source)!r}); from scgw_kernel.cli import main; main()"
    for material, scheme in *((material, "scgw") for material in CRYSTALS), ("si", "qsgw"):
        # That commit has no such keys.
        values = fast_input(
            material, hamiltonian=dict.fromkeys(["polarise_semicore", "polarise_metals"]), solver={"scheme": scheme}
        )
        run = kept_run(folder / f"{material}-{scheme}-{EARLIER_COMMIT}", values, spectra=False, program=earlier)
        arguments = "spectra", run / "input.toml", "--solution", run / "solution.h5", "--out", run / "timed"
        before, now = np.min(
            [[cpu_seconds(*arguments, program=own) for own in (earlier, "")] for _ in range(2)], axis=0
        )
        print(f"{material}, {scheme}: {now:.1f} s, and {before:.1f} s before: {now / before:.2f}x", flush=True)


CHECKS = {check.__name__: check for check in (smoothness, densities, pbe_density, masses, spectra_time)}


def bands(scratch: Path) -> None:
    for check in CHECKS.values():
        check(scratch)


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - CHECKS.keys():
        raise SystemExit(f"{__doc__}\nThe checks are {', '.join(CHECKS)}")
    for chosen in sys.argv[2:] or CHECKS:
        CHECKS[chosen](Path(sys.argv[1]).resolve())
