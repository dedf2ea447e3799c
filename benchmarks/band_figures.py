"""The docs' figures of bands and densities of states.

python benchmarks/band_figures.py FOLDER     the runs stay in the folder, and serve benchmarks/bands.py too
"""

import sys
from pathlib import Path

from kept_runs import fast_input, kept_run
from materials import PAPER, ROOT
from matplotlib.figure import Figure
from spin import MNO

from scgw_kernel.plots import plot_bands, plot_dos
from scgw_kernel.settings.overrides import merged


def _keep(name: str, figure: Figure) -> None:
    figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=130)


def band_figures(folder: Path) -> None:
    silicon = kept_run(folder / "si", fast_input("si"))
    qsgw = kept_run(folder / "si-qsgw", fast_input("si", solver={"scheme": "qsgw"}), silicon)
    _keep("silicon-schemes", plot_bands(silicon, qsgw, start=True))
    _keep("silicon-dos", plot_dos(silicon))
    _keep(
        "zns-fat-bands", plot_bands(kept_run(folder / "zns", fast_input("zns")), projections=["Zn d", "S p"], dos=True)
    )

    paper = kept_run(folder / "si-paper", merged(PAPER, {"solver": {"finite_size": "screened"}}))
    _keep("silicon", plot_bands(paper, dos=True))

    path = {"path": "L-GAMMA-X", "points": 81}
    germanium = [
        kept_run(folder / f"ge-{name}", fast_input("ge", hamiltonian={"spin_orbit": name == "spinors"}, spectra=path))
        for name in ("scalar", "spinors")
    ]
    _keep("germanium-spin-orbit", plot_bands(*germanium, energy_range=(-4, 6), errors=False))

    magnet = kept_run(folder / "mno", MNO)
    _keep("mno-bands", plot_bands(magnet))
    _keep("mno-dos", plot_dos(magnet))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    band_figures(Path(sys.argv[1]).resolve())
