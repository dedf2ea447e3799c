"""Geometries for the benchmarks, in Å."""

from typing import Any

import numpy as np
from ase.spacegroup import crystal

from aiida_scgw.workflows.protocols import load_protocol
from scgw_kernel.settings.structure import mesh_for_spacing

FCC = (1 - np.eye(3)) / 2
# Symbols with fractional coordinates; one number serves all three.
Sites = list[tuple[str, Any]]


def wurtzite(a: float, c: float, u: float, cation: str, anion: str) -> tuple[np.ndarray, Sites]:
    layers = (1 / 3, 0), (2 / 3, 0.5)
    sites: Sites = [(symbol, (x, 1 - x, z + lift)) for symbol, lift in ((cation, 0), (anion, u)) for x, z in layers]
    return np.array([[a, 0, 0], [-a / 2, a * np.sqrt(3) / 2, 0], [0, 0, c]]), sites


def geometry(lattice: np.ndarray, sites: Sites) -> dict[str, Any]:
    atoms = [[symbol, *(np.broadcast_to(site, 3) @ lattice).tolist()] for symbol, site in sites]
    return {"lattice": lattice.tolist(), "atoms": atoms}


# The space group, a, c, and the distinct sites.
MATERIALS: dict[str, tuple[int, float, float, Sites]] = {
    "gaas": (216, 5.653, 5.653, [("Ga", 0), ("As", 1 / 4)]),
    "gan": (186, 3.189, 5.185, [("Ga", (1 / 3, 2 / 3, 0)), ("N", (1 / 3, 2 / 3, 0.377))]),
    "srtio3": (221, 3.905, 3.905, [("Sr", 0), ("Ti", 1 / 2), ("O", (1 / 2, 1 / 2, 0))]),
    "rutile": (136, 4.594, 2.959, [("Ti", 0), ("O", (0.305, 0.305, 0))]),
    "quartz": (154, 4.916, 5.405, [("Si", (0.4697, 0, 2 / 3)), ("O", (0.4135, 0.2669, 0.7858))]),
    "urea": (
        113,
        5.565,
        4.684,
        [
            ("C", (0, 0.5, 0.3260)),
            ("O", (0, 0.5, 0.5953)),
            ("N", (0.1459, 0.6459, 0.1766)),
            ("H", (0.2575, 0.7575, 0.2827)),
            ("H", (0.1441, 0.6441, -0.0380)),
        ],
    ),
    "si": (227, 5.431, 5.431, [("Si", 0)]),
    "ge": (227, 5.658, 5.658, [("Ge", 0)]),
    "diamond": (227, 3.567, 3.567, [("C", 0)]),
    "bn": (216, 3.615, 3.615, [("B", 0), ("N", 1 / 4)]),
    "bp": (216, 4.538, 4.538, [("B", 0), ("P", 1 / 4)]),
    "mgo": (225, 4.211, 4.211, [("Mg", 0), ("O", 1 / 2)]),
    "sic": (216, 4.360, 4.360, [("Si", 0), ("C", 1 / 4)]),
    "aln": (186, 3.112, 4.982, [("Al", (1 / 3, 2 / 3, 0)), ("N", (1 / 3, 2 / 3, 0.382))]),
    "li2o": (225, 4.619, 4.619, [("O", 0), ("Li", 1 / 4)]),
    "cao": (225, 4.811, 4.811, [("Ca", 0), ("O", 1 / 2)]),
    "zns": (216, 5.409, 5.409, [("Zn", 0), ("S", 1 / 4)]),
    "lif": (225, 4.027, 4.027, [("Li", 0), ("F", 1 / 2)]),
    "nacl": (225, 5.640, 5.640, [("Na", 0), ("Cl", 1 / 2)]),
}


def protocol_input(material: str, protocol: str) -> dict[str, Any]:
    """The input that a protocol of the workflows makes for one of the `MATERIALS`."""
    group, a, c, sites = MATERIALS[material]
    atoms = crystal(
        [symbol for symbol, _ in sites],
        [np.broadcast_to(site, 3) for _, site in sites],
        spacegroup=group,
        cellpar=[a, a, c, 90, 90, 120 if 143 <= group <= 194 else 90],
        primitive_cell=True,
    )
    structure = geometry(atoms.cell.array, list(zip(atoms.symbols, atoms.get_scaled_positions(), strict=True)))
    chosen = load_protocol(protocol)
    structure["kmesh"] = list(mesh_for_spacing(structure["lattice"], chosen["kpoint_spacing"]))
    return chosen["parameters"] | {"structure": structure}
