"""Geometries for the benchmarks, in Å."""

from typing import Any

import numpy as np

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
