"""The benchmark's parts on `best_estimate`. docs/basis-limit.md has the tables."""

import json
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from ase.build import molecule
from dense import Lattice, rock_salt, structure_of_lattice, zinc_blende
from pyscf import df, dft, gto
from pyscf.gw import gw_ac

from aiida_scgw.workflows.protocols import load_protocol
from scgw_kernel import api
from scgw_kernel.analysis.basis_limit import estimate
from scgw_kernel.results import INTEGRALS_FILE, SOLUTION_FILE, BasisCorrection, Result
from scgw_kernel.runtime import lifetime
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.hamiltonian import SPLIT_BY_GTH
from scgw_kernel.settings.overrides import merged
from scgw_kernel.settings.structure import mesh_for_spacing
from scgw_kernel.stages import spectra
from scgw_kernel.stages.pipeline import Job
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# The model's constants and those of its error were chosen on the first seven, and `polarise_metals` on the rest.
FITTED = {
    "C": zinc_blende("C", "C", 3.567),
    "Si": zinc_blende("Si", "Si", 5.431),
    "AlP": zinc_blende("Al", "P", 5.463),
    "MgO": rock_salt("Mg", "O", 4.211),
    "LiF": rock_salt("Li", "F", 4.03),
    "NaCl": rock_salt("Na", "Cl", 5.64),
    "ZnS": zinc_blende("Zn", "S", 5.409),
    "LiH": rock_salt("Li", "H", 4.083),
    "CaO": rock_salt("Ca", "O", 4.811),
    "LiCl": rock_salt("Li", "Cl", 5.14),
}
UNSEEN = {
    "BN": zinc_blende("B", "N", 3.615),
    "SiC": zinc_blende("Si", "C", 4.36),
    "BeO": zinc_blende("Be", "O", 3.80),
    "NaF": rock_salt("Na", "F", 4.63),
    "ZnO": zinc_blende("Zn", "O", 4.58),
    "CuCl": zinc_blende("Cu", "Cl", 5.41),
    "GaN": zinc_blende("Ga", "N", 4.50),
    "GaP": zinc_blende("Ga", "P", 5.448),
    "CdS": zinc_blende("Cd", "S", 5.82),
    "BP": zinc_blende("B", "P", 4.538),
    "KCl": rock_salt("K", "Cl", 6.29),
    "MgS": rock_salt("Mg", "S", 5.20),
}
# In eV: G₀W₀@PBE in the limit of the basis, by VASP (Klimeš, Kaltak and Kresse, Phys. Rev. B 90, 075125).
VASP = {"SiC": 2.42, "BN": 6.40, "AlP": 2.48, "MgO": 7.55, "GaAs": 1.23, "ZnS": 3.46}
CRYSTALS = FITTED | UNSEEN | {"GaAs": zinc_blende("Ga", "As", 5.653)}
# By ASE's names, with its geometries.
FITTED_MOLECULES = "H2 CO HF HCl H2O N2"
UNSEEN_MOLECULES = "NH3 SH2 F2 Cl2 LiF CH4 PH3 C2H2 HCN SiO CS ClF P2 LiH Li2"
G0W0 = {"solver": {"scheme": "g0w0"}, "spectra": {"plot_format": "none"}}


class OnMesh(NamedTuple):
    result: Result
    correction: BasisCorrection

    @property
    def raw(self) -> np.ndarray:
        return np.array([self.result.vbm_ev, self.result.cbm_ev])

    @property
    def edges(self) -> np.ndarray:
        return self.raw + np.array([self.correction.valence.total_ev, self.correction.conduction.total_ev])

    @property
    def gap(self) -> float:
        return float(np.diff(self.edges)[0])


def parameters_of(lattice: Lattice, protocol: str) -> dict[str, Any]:
    chosen = load_protocol(protocol)
    if {symbol for symbol, _ in lattice.sites} & SPLIT_BY_GTH and "with_split_shells" in chosen:
        return merged(chosen["parameters"], {"hamiltonian": chosen["with_split_shells"]["hamiltonian"]})
    return chosen["parameters"]


def on_coarse_mesh(folder: Path, values: dict[str, Any]) -> OnMesh:
    """The edges between the points of the mesh. A solution that is in the folder is not computed again."""
    with lifetime.one_run():
        if not (folder / SOLUTION_FILE).exists():
            folder.mkdir(parents=True, exist_ok=True)
            job = Job(parse(Settings, values), folder, World())
            job.integrals()
            job.solve()
            (folder / INTEGRALS_FILE).unlink()
        solution = read_solution(folder / SOLUTION_FILE)
        system = System.build(solution.settings, "thc")
        return OnMesh(solution.result, estimate.basis_correction(solution, system, Backend()))


def against_quadruple_zeta(scratch: Path, names: list[str], scheme: str = "g0w0") -> None:
    misses: dict[str, list[tuple[float, float]]] = {"fast": [], "balanced": []}
    for name in names:
        lattice = CRYSTALS[name]
        common = {"structure": structure_of_lattice(lattice), "solver": {"scheme": scheme, "method": "thc"}}
        inputs = {protocol: merged(parameters_of(lattice, protocol), common) for protocol in misses}
        inputs["large"] = merged(inputs["balanced"], {"hamiltonian": {"basis": "x2c-QZVPall"}})
        if name == "KCl":  # at the default, its screening fails by rounding
            inputs["large"] = merged(inputs["large"], {"hamiltonian": {"overlap_threshold": 1e-6}})
        runs = {label: on_coarse_mesh(scratch / f"{name}-{label}-{scheme}", values) for label, values in inputs.items()}
        large = runs["large"]
        line = f"{name:5} QZ {large.result.mesh_gap_ev:.3f}, corrected {large.gap:.3f}"
        for protocol, found in misses.items():
            run = runs[protocol]
            found.append((abs(run.gap - large.gap), run.correction.errors.total))
            line += f"; {protocol} {run.result.mesh_gap_ev - large.gap:+.3f} -> {run.gap - large.gap:+.3f}"
            line += f" +- {run.correction.errors.total:.3f}"
        before, after = (runs["balanced"].raw - large.raw).round(3), (runs["balanced"].edges - large.edges).round(3)
        print(f"{line}; edges TZ - QZ {before} -> {after}", flush=True)
    for protocol, found in misses.items():
        distances, bars = zip(*found, strict=True)
        print(
            f"{protocol}: the bar covers {sum(distance <= bar for distance, bar in found)} of {len(found)}; medians "
            f"{statistics.median(distances):.3f} and {statistics.median(bars):.3f} eV"
        )


def basis_crystals(scratch: Path) -> None:
    """G₀W₀@PBE on 2×2×2 in the bases of two protocols, against x2c-QZVPall."""
    against_quadruple_zeta(scratch, list(UNSEEN))
    against_quadruple_zeta(scratch, list(FITTED))


def basis_scgw(scratch: Path) -> None:
    """The same in scGW, which no constant was fitted to."""
    against_quadruple_zeta(scratch, ["BN", "MgO", "Si"], "scgw")


def _pyscf_edges(atoms: list[list[Any]], basis: str) -> list[float]:
    cell = gto.M(atom=[(symbol, position) for symbol, *position in atoms], basis=basis, verbose=0)
    mean_field = dft.RKS(cell, xc="pbe").density_fit(df.autoaux(cell))
    mean_field.grids.level, mean_field.conv_tol = 2, 1e-8
    gw, filled = gw_ac.GWAC(mean_field.run()), cell.nelectron // 2
    gw.vhf_df = True
    gw.orbs, gw.nw = list(range(max(0, filled - 3), filled + 2)), 48
    gw.kernel()
    levels = HARTREE_EV * gw.mo_energy[gw.orbs]
    return [levels[:-2].max(), levels[-2:].min()]


def basis_molecules(scratch: Path) -> None:
    """G₀W₀@PBE in cc-pVTZ, against the limit in ζ⁻³ of PySCF's `gw_ac` in cc-pVQZ and cc-pV5Z."""
    _against_pyscf(scratch, UNSEEN_MOLECULES.split())
    _against_pyscf(scratch, FITTED_MOLECULES.split())


def _against_pyscf(scratch: Path, names: list[str]) -> None:
    misses = []
    for name in names:
        atoms, reference = [[atom.symbol, *atom.position.tolist()] for atom in molecule(name)], scratch / f"{name}.json"
        if not reference.exists():
            reference.write_text(json.dumps({basis: _pyscf_edges(atoms, basis) for basis in ("cc-pvqz", "cc-pv5z")}))
        quadruple, quintuple = np.array(list(json.loads(reference.read_text()).values()))
        limit = (5**3 * quintuple - 4**3 * quadruple) / (5**3 - 4**3)
        values = merged(G0W0, {"hamiltonian": {"basis": "cc-pVTZ"}, "solver": {"start": "pbe"}})
        result = api.run(molecule(name), scratch / name, values)
        best = result.best_estimate
        misses.append((limit[0] - result.vbm_ev, limit[0] - best.vbm_ev))
        print(
            f"{name:5} limit {-limit[0]:.3f} eV; raw {misses[-1][0]:+.3f}, best {misses[-1][1]:+.3f} +- "
            f"{best.vbm_error_ev:.3f}; gap {best.gap_ev - np.diff(limit)[0]:+.3f} +- {best.error_ev:.3f}",
            flush=True,
        )
    print("mean absolute error: raw {:.3f}, best {:.3f} eV".format(*np.abs(misses).mean(axis=0)))


def basis_published(scratch: Path) -> None:
    """G₀W₀@PBE under `balanced` against VASP, and the share of the estimate in the CPU time."""
    for name, published in VASP.items():
        structure, seconds = structure_of_lattice(CRYSTALS[name]), []
        structure["kmesh"] = list(mesh_for_spacing(structure["lattice"], load_protocol("balanced")["kpoint_spacing"]))
        values = merged(merged(parameters_of(CRYSTALS[name], "balanced"), G0W0), {"structure": structure})

        def timed(*arguments: Any, seconds: list[float] = seconds) -> Result:
            began, result = time.process_time(), estimate.with_best_estimate(*arguments)
            seconds.append(time.process_time() - began)
            return result

        (scratch / name).mkdir(parents=True, exist_ok=True)
        began = time.process_time()
        with lifetime.one_run(), mock.patch.object(spectra, "with_best_estimate", timed):
            result = Job(parse(Settings, values), scratch / name, World()).run()
        rest = time.process_time() - began - seconds[0]
        print(
            f"{name:5} {result.gap_headline()}, mesh {result.gap_total_error_ev:.3f}; VASP {published}; PBE "
            f"{result.start.gap_ev:.3f}; the estimate adds {seconds[0]:.1f} s to {rest:.0f} s",
            flush=True,
        )
