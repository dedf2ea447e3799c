"""The bands from shared poles, for G₀W₀ self-energies whose poles are known exactly. docs/bands.md has the table."""

import sys
from pathlib import Path

from materials import ROOT

sys.path.insert(0, str(ROOT))
from tests.support.crystal_poles import CrystalPoles, compared_with_poles
from tests.support.runs import Run
from tests.support.systems import changed, crystal, fcc

CRYSTALS = {
    "Si": crystal(fcc(5.431, ("Si", 0), ("Si", 0.25), kmesh=3), beta=700),
    "C": crystal(fcc(3.567, ("C", 0), ("C", 0.25), kmesh=3), beta=700),
    "BP": crystal(fcc(4.538, ("B", 0), ("P", 0.25), kmesh=3), beta=700),
    "AlP": crystal(fcc(5.463, ("Al", 0), ("P", 0.25), kmesh=3), beta=700),
    "SiC": crystal(fcc(4.360, ("Si", 0), ("C", 0.25), kmesh=3), beta=700),
    "Si, gth-dzvp on 2x2x2": crystal(fcc(5.431, ("Si", 0), ("Si", 0.25), kmesh=2), "gth-dzvp", beta=700),
}


def exact_poles(scratch: Path) -> None:
    for number, (name, values) in enumerate(CRYSTALS.items()):
        run = Run(changed(values, solver={"scheme": "g0w0", "start": "pbe"}), scratch / str(number)).solve()
        found = compared_with_poles(CrystalPoles(run))
        print(
            f"{name}: {found.coverage:.0%} within their errors; rms miss {found.rms_miss_ev:.3f} eV, median error "
            f"{found.median_error_ev:.3f} eV; the width is off by {found.width_miss_ev:+.3f} eV, with an error of "
            f"{found.width_error_ev:.3f} eV",
            flush=True,
        )
