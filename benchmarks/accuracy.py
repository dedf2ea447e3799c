"""What symmetry and tensor hypercontraction change, against the exact path. docs/validation.md has the table.

python benchmarks/accuracy.py              every material
python benchmarks/accuracy.py diamond MgO  these
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from crystals import FCC, Sites, geometry, wurtzite
from measure import measure

from scgw_kernel.api import load_result
from scgw_kernel.results import Result

TIGHT_ACCURACY = 1e-4
Input = dict[str, dict[str, Any]]


def crystal(lattice: np.ndarray, sites: Sites, kmesh: list[int], **hamiltonian: Any) -> Input:
    valence_only = {} if "relativistic" in hamiltonian else {"basis": "gth-szv", "pseudo": "gth-pade"}
    return {
        "structure": geometry(lattice, sites) | {"kmesh": kmesh},
        "hamiltonian": valence_only | hamiltonian,
        "solver": {"beta": 100, "finite_size": "exchange", "method": "df", "energy_tolerance": 1e-8},
    }


OFFSET = np.array([0.37, -1.21, 0.08])
MATERIALS = {
    "diamond": crystal(3.567 * FCC, [("C", 0), ("C", 0.25)], [2, 2, 2]),
    "shifted-diamond": crystal(3.567 * FCC, [("C", OFFSET), ("C", OFFSET + 0.25)], [2, 2, 2]),
    "cubic-BN": crystal(3.615 * FCC, [("B", 0), ("N", 0.25)], [3, 3, 3]),
    "wurtzite-BN": crystal(*wurtzite(2.55, 4.21, 0.375, "B", "N"), [2, 2, 1]),
    "MgO": crystal(4.211 * FCC, [("Mg", 0), ("O", 0.5)], [2, 2, 2]),
    "H2-chain": crystal(
        4 * np.eye(3), [("H", 0), ("H", (0.45, 0, 0))], [3, 1, 1], basis="gth-dzv", unrestricted=True, moments=[1, -1]
    ),
    "argon": crystal(5.26 * FCC, [("Ar", 0)], [2, 2, 2], basis="x2c-SV(P)all", relativistic="sfx2c"),
}


def solved(values: Input, section: str = "solver", **changes: Any) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.toml"
        path.write_text(tomli_w.dumps(values | {section: values[section] | changes}), encoding="utf-8")
        measure("integrals", path, "--out", folder)
        measure("solve", path, "--out", folder)
        result = load_result(folder)
    if not result.converged:
        raise SystemExit(f"a run with {changes} did not converge")
    return result


def compare(name: str) -> None:
    values = MATERIALS[name]
    exact = solved(values)

    def report(variant: str, other: Result) -> None:
        estimate = f"; its own estimate: {other.thc_error}" if other.thc_error else ""
        print(
            f"{name}, {variant}: {abs(other.energy.total - exact.energy.total):.1e} Ha per cell, "
            f"{1e3 * abs(other.mesh_gap_ev - exact.mesh_gap_ev):.2f} meV{estimate}",
            flush=True,
        )

    report(f"without its {exact.system.operations} operations", solved(values, "structure", symmetry=False))
    report("THC", solved(values, method="thc"))
    report("tight THC", solved(values, method="thc", thc_accuracy=TIGHT_ACCURACY))


if __name__ == "__main__":
    if set(sys.argv[1:]) - MATERIALS.keys():
        raise SystemExit(f"the materials are {', '.join(MATERIALS)}")
    for material in sys.argv[1:] or MATERIALS:
        compare(material)
