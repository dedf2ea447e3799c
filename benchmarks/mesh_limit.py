"""How gaps settle with the mesh, and whether their error bars are honest. docs/finite-size.md has the tables.

python benchmarks/mesh_limit.py FOLDER           every crystal; about an hour on two cores, and it resumes
python benchmarks/mesh_limit.py FOLDER Si AlN    these
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w
from crystals import FCC, Sites, geometry, wurtzite

from aiida_scgw.functions.convergence import point_of
from aiida_scgw.functions.limit import gap_limit
from scgw_kernel import api
from scgw_kernel.analysis.mesh_edges import mesh_frontiers
from scgw_kernel.results import Result
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.units import HARTREE_EV

GAMMA, X, L = (0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0)
# The points along c, for a density like that in the plane.
HEXAGONAL_LAYERS = {3: 2, 4: 2, 6: 4, 8: 5, 12: 7}
CALIBRATED = 3, 4, 6
EXTRAPOLATED = 4, 6, 8


class Crystal(NamedTuple):
    lattice: np.ndarray
    sites: Sites
    beta: float
    meshes: tuple[int, ...]  # the last is the reference
    conduction: tuple[float, float, float] = X  # the fixed gap leads there from Γ
    basis: str = "gth-szv"


CRYSTALS = {
    "Si": Crystal(5.431 * FCC, [("Si", 0), ("Si", 0.25)], 300, (3, 4, 6, 8, 12)),
    "BN": Crystal(3.615 * FCC, [("B", 0), ("N", 0.25)], 100, (3, 4, 6, 8, 12)),
    "MgO": Crystal(4.212 * FCC, [("Mg", 0), ("O", 0.5)], 100, (3, 4, 6, 8, 12), GAMMA),
    "AlN": Crystal(*wurtzite(3.112, 4.982, 0.382, "Al", "N"), 100, (3, 4, 6, 8, 12), GAMMA),
    "C": Crystal(3.567 * FCC, [("C", 0), ("C", 0.25)], 100, (3, 4, 6, 10), GAMMA),
    "AlP": Crystal(5.463 * FCC, [("Al", 0), ("P", 0.25)], 300, (3, 4, 6, 10), GAMMA),
    "LiH": Crystal(4.084 * FCC, [("Li", 0), ("H", 0.5)], 100, (3, 4, 6, 10), L),
    "Si-dzvp": Crystal(5.431 * FCC, [("Si", 0), ("Si", 0.25)], 700, (3, 4, 6, 10), basis="gth-dzvp"),
    "Al": Crystal(4.05 * FCC, [("Al", 0)], 50, (4, 6, 8, 12, 16)),
}


def run(folder: Path, name: str, side: int, finite_size: str = "screened") -> Result:
    crystal, out = CRYSTALS[name], folder / f"{name}-{side}-{finite_size}"
    if (out / "spectra.h5").exists():
        return api.load_result(out)
    out.mkdir(parents=True, exist_ok=True)
    kmesh = [side, side, HEXAGONAL_LAYERS[side] if name == "AlN" else side]
    values = {
        "structure": geometry(crystal.lattice, crystal.sites) | {"kmesh": kmesh},
        "hamiltonian": {"basis": crystal.basis, "pseudo": "gth-pbe"},
        "solver": {"beta": crystal.beta, "start": "pbe", "method": "thc", "energy_tolerance": 1e-5},
        "spectra": {"points": 60, "energies": 11, "plot_format": "none"},
    }
    (out / "input.toml").write_text(tomli_w.dumps(values), encoding="utf-8")
    return api.run(out / "input.toml", out, {"solver": {"finite_size": finite_size}})


def fixed_gap(folder: Path, name: str, side: int, finite_size: str = "screened") -> float:
    """Between the same two points on every mesh, in eV."""
    run(folder, name, side, finite_size)
    solution = read_solution(folder / f"{name}-{side}-{finite_size}" / "solution.h5")
    mesh = solution.problem.mesh
    (frontiers,) = mesh_frontiers(Dyson(solution.problem, solution.grid), solution.progress.sigma, solution.green.mu)
    address = np.rint(np.multiply(CRYSTALS[name].conduction, mesh.shape)).astype(int)
    return HARTREE_EV * (frontiers[mesh.parent[mesh.index(address)]].above.energy - frontiers[0].below.energy)


def compare_with_exchange(folder: Path, name: str) -> None:
    for finite_size in "screened", "exchange":
        results = [run(folder, name, side, finite_size) for side in EXTRAPOLATED]
        gaps = [fixed_gap(folder, name, side, finite_size) for side in EXTRAPOLATED]
        print(f"{name}, {finite_size}, fixed gaps on {EXTRAPOLATED}:", *(f"{gap:.3f}" for gap in gaps))
        limit = gap_limit([point_of(result.model_dump()) for result in results])
        print(f"  limit of the gap: {limit['value']:.3f} +- {limit['error']:.3f}")


def main(folder: Path, names: list[str]) -> None:
    pairs = []
    for name in names:
        meshes = CRYSTALS[name].meshes
        if name == "Al":
            for finite_size in "screened", "exchange":
                results = [run(folder, name, side, finite_size) for side in meshes]
                print(f"Al, {finite_size}, E on {meshes}:", *(f"{own.energy.total:.5f}" for own in results))
                print(f"Al, {finite_size}, F:", *(f"{own.thermodynamics.free_energy:.5f}" for own in results))
            continue
        reference = run(folder, name, meshes[-1])
        print(f"{name}, fixed gap:", *(f"{n}: {fixed_gap(folder, name, n):.3f}" for n in meshes if n % 2 == 0))
        for side in (*CALIBRATED, meshes[-1]):
            result = run(folder, name, side)
            distance, dielectric = abs(result.gap_ev - reference.gap_ev), result.dielectric
            pairs += [(distance, result.gap_total_error_ev)] * (side in CALIBRATED)
            terms = ", ".join(
                f"{term} {'unknown' if size is None else round(size, 3)}" for term, size in result.gap_errors
            )
            print(
                f"  {side}: gap {result.gap_ev:.3f}, distance {distance:.3f}, bar {result.gap_total_error_ev:.3f} "
                f"({terms}); epsilon {dielectric.epsilon_infinity:.2f} +- {dielectric.epsilon_infinity_error:.2f}",
                flush=True,
            )
        if name in ("Si", "BN", "Si-dzvp"):
            print(f"{name}, head, fixed gap on 6: {fixed_gap(folder, name, 6, 'head'):.3f}")
        if name in ("Si", "BN"):
            compare_with_exchange(folder, name)
    if pairs:
        distances, bars = np.transpose(pairs)
        print(f"{(distances <= bars).sum()} of {len(pairs)} within the bar; median bar {np.median(bars):.3f} eV")
        print(f"median distance {np.median(distances):.3f} eV")


if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[2:]) - CRYSTALS.keys():
        raise SystemExit(f"give a folder, and any of {', '.join(CRYSTALS)}")
    main(Path(sys.argv[1]), sys.argv[2:] or list(CRYSTALS))
