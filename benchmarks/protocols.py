"""Each protocol at its own tolerances: `scgw.kmesh_convergence`, from its mesh on. docs/validation.md has the table.

python benchmarks/protocols.py examples/Si.cif
python benchmarks/protocols.py examples/Si.cif --only fast balanced
"""

import argparse
from pathlib import Path

from launched import launched

from aiida_scgw.workflows.protocols import protocol_names


def run(structure: Path, protocol: str) -> None:
    arguments = ["kmesh_convergence", str(structure.resolve()), "--protocol", protocol, "--primitive"]
    if study := launched(f"{structure.stem.lower()}-{protocol}", [*arguments, "--input", "max_concurrent=1"], "study"):
        for point in study["points"]:
            print(f"  {point['kmesh']}: {point['gap']:.3f} +- {point['total_error']:.3f} eV", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("structure", type=Path)
    parser.add_argument("--only", nargs="+", choices=protocol_names(), default=protocol_names())
    options = parser.parse_args()
    for name in options.only:
        run(options.structure, name)
