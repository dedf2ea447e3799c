"""The benchmark's parts on G₀W₀ and QSGW. docs/schemes.md has the tables."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from crystals import protocol_input
from materials import VALENCE, Job
from threadpoolctl import threadpool_limits

from scgw_kernel import api
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.overrides import merged
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# Molecules of GW100, with bond lengths in Å.
BONDS = {
    ("H", "H"): 0.74144, ("Li", "Li"): 2.6729, ("N", "N"): 1.0977, ("F", "F"): 1.4119, ("C", "O"): 1.283,
    ("H", "F"): 0.9169, ("H", "Cl"): 1.2746, ("Li", "H"): 1.5949, ("Li", "F"): 1.5639, ("B", "F"): 1.2626,
}  # fmt: skip
CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
MOLECULES: dict[str, list[list[Any]]] = {
    **{atom: [[atom, 0, 0, 0]] for atom in ("He", "Ne", "Ar")},
    **{f"{a}2" if a == b else a + b: [[a, 0, 0, 0], [b, 0, 0, bond]] for (a, b), bond in BONDS.items()},
    "H2O": [["O", 0, 0, 0], ["H", 0.7571, 0, 0.5861], ["H", -0.7571, 0, 0.5861]],
    "NH3": [["N", 0, 0, 0], ["H", 0, -0.9377, -0.3816], *(["H", x, 0.4689, -0.3816] for x in (0.8121, -0.8121))],
    "CH4": [["C", 0, 0, 0], *(["H", *corner] for corner in (0.6276 * CORNERS).tolist())],
}
# In eV: G₀W₀@PBE from CP2K, and QSGW from Questaal (MaxGrossmann/mbpt_benchmark).
PUBLISHED = {
    "si": {"g0w0": 1.16, "qsgw": 1.27},
    "diamond": {"g0w0": 5.59, "qsgw": 6.04},
    "sic": {"g0w0": 2.35},
    "bn": {"g0w0": 6.31},
    "mgo": {"g0w0": 7.36},
}
MESHES = 4, 6, 8
SHORT_PATH = {"path": "L-GAMMA-X", "points": 30, "plot_format": "none"}


def gw100(scratch: Path) -> None:
    """Ionisation energies in def2-TZVPP, beside those of PySCF's gw_ac with the same auxiliary basis."""
    from pyscf import dft
    from pyscf.gw import gw_ac

    for name, atoms in MOLECULES.items():
        figures = []
        for start in "pbe", "hf":
            values = {
                "structure": {"atoms": atoms},
                "hamiltonian": {"basis": "def2-TZVPP", "auxbasis": "def2-TZVPP-ri"},
                "solver": {"scheme": "g0w0", "start": start},
                "spectra": {"plot_format": "none"},
            }
            job, system = Job(scratch, values), System.build(parse(Settings, values))
            ours = api.run(job.folder / "input.toml", job.folder)
            mean_field = dft.RKS(system.cell, xc=start).density_fit(system.auxiliary.basis)
            mean_field.grids.level = 4
            gw = gw_ac.GWAC(mean_field.run())
            gw.orbs = list(range(max(0, gw.nocc - 3), gw.nocc))
            gw.kernel()
            theirs = HARTREE_EV * gw.mo_energy[gw.orbs].max()
            figures.append(f"{start} {-ours.vbm_ev:.4f}, PySCF {-theirs:.4f} ({1e3 * (theirs - ours.vbm_ev):+.1f} meV)")
            figures += ours.warnings
        print(f"{name}:", "; ".join(figures), flush=True)


def published_gaps(scratch: Path) -> None:
    """With the protocol `balanced`, but for the mesh."""
    for material in PUBLISHED:
        for mesh in MESHES:
            values = merged(protocol_input(material, "balanced"), {"structure": {"kmesh": mesh}, "spectra": SHORT_PATH})
            job = Job(scratch, values)
            for scheme, published in PUBLISHED[material].items():
                began = time.perf_counter()
                result = api.run(job.folder / "input.toml", job.folder, {"solver": {"scheme": scheme}})
                print(
                    f"{material} {mesh} {scheme}: {result.gap_ev:.3f} +- {result.gap_total_error_ev:.3f} eV, published "
                    f"{published}; PBE {result.start.gap_ev}; epsilon {result.dielectric.epsilon_infinity:.2f}; "
                    f"{result.iterations} iterations, {time.perf_counter() - began:.0f} s; {result.gap_errors}",
                    flush=True,
                )


def qsgw_starts(scratch: Path) -> None:
    for start in "lda", "pbe0", "hf":
        job = Job(scratch, merged(VALENCE, {"solver": {"scheme": "qsgw", "start": start, "finite_size": "screened"}}))
        job("integrals"), job("solve")
        result = api.load_result(job.folder)
        print(
            f"4x4x4 thc, QSGW from {start}: gap {result.start.mesh_gap_ev:.3f} to {result.mesh_gap_ev:.4f} eV, VBM "
            f"{result.vbm_ev:.4f} eV, in {result.iterations} iterations",
            flush=True,
        )


def pyscf_g0w0(scratch: Path) -> None:
    """From the structure to the gap on the mesh, without a finite-size correction, one after the other on two cores."""
    from pyscf.pbc import df, dft
    from pyscf.pbc.gw import krgw_ac

    values = merged(VALENCE, {"solver": {"scheme": "g0w0", "start": "pbe", "finite_size": "none"}})
    job = Job(scratch, values)
    ours = [job(stage).seconds for stage in ("integrals", "solve", "spectra")]
    gap = api.load_result(job.folder).mesh_gap_ev
    print("scgw: integrals and PBE {:.1f} s, G0W0 {:.1f} s, bands {:.1f} s;".format(*ours), f"gap {gap:.4f} eV")

    system = System.build(parse(Settings, values))
    system.cell.precision = 1e-8  # PySCF's default
    began, points = time.perf_counter(), system.mesh.irreducible
    with threadpool_limits({"openmp": 2, "blas": 1}):
        mean_field = dft.KRKS(system.cell.build(), system.cartesian(system.mesh.points), xc="pbe").density_fit()
        mean_field.with_df = df.GDF(system.cell, mean_field.kpts)
        # A finer mesh than PySCF's default, which makes its integrals faster.
        mean_field.with_df.auxbasis, mean_field.with_df.mesh = system.auxiliary.basis, [13, 13, 13]
        mean_field.with_df.build(j_only=False)
        mean_field.kernel()
        print(f"PySCF: integrals and PBE {time.perf_counter() - began:.0f} s", flush=True)
        g0w0 = krgw_ac.KRGWAC(mean_field)
        g0w0.fc = False
        # The bands next to the gap, at the irreducible points alone: the least that gives a gap.
        g0w0.kernel(orbs=[3, 4], kptlist=points.tolist())
    seconds, levels = time.perf_counter() - began, HARTREE_EV * np.array(g0w0.mo_energy)[points]
    print(
        f"PySCF: {seconds:.0f} s in all; gap {levels[:, 4].min() - levels[:, 3].max():.4f} eV; "
        f"{seconds / sum(ours[:2]):.0f} times ours, or {seconds / sum(ours):.0f} times with our bands"
    )
