"""The paper's materials through the workflows: a row of docs/validation.md for each run, and its file in docs/results.

python benchmarks/table.py si gaas            by the paper's recipe, in the limit of the mesh, and by G₀W₀
python benchmarks/table.py zno --only head
python benchmarks/table.py gaas --only screened-3d g0w0-3d

The runs of a material share their integrals through the cache, so the later ones' times do not include them.
"""

import argparse

from launched import launched

LIMIT = ["--set", "finite_size=screened", "--set", "path=L-GAMMA-X", "--set", "points=41"]
RUNS = {"head": [], "screened": LIMIT, "g0w0": [*LIMIT, "--scheme", "g0w0"]}
POLARISED = {f"{name}-3d": [*RUNS[name], "--set", "polarise_semicore=true"] for name in ("screened", "g0w0")}


def run(material: str, name: str) -> None:
    arguments = ["bands", f"examples/paper/{material}.toml", *(RUNS | POLARISED)[name]]
    if result := launched(f"{material}-x2c-tzvpall-6-{name}", arguments, "output_parameters"):
        print(
            f"  {result['gap_ev']:.3f} +- {result['gap_total_error_ev']:.3f} eV, "
            f"PBE {result['start']['gap_ev']:.3f}; {result['iterations']} iterations",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("materials", nargs="+")
    parser.add_argument("--only", nargs="+", choices=RUNS | POLARISED, default=list(RUNS))
    arguments = parser.parse_args()
    for material in arguments.materials:
        for name in arguments.only:
            run(material, name)
