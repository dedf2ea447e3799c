"""The path through the Brillouin zone."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import seekpath
from ase.data import atomic_numbers
from seekpath.hpkot import SymmetryDetectionError

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Settings, Structure
from scgw_kernel.settings.geometry import NO_SPACE_GROUP, SYMMETRY_TOLERANCE, ask_spglib
from scgw_kernel.settings.labels import element_of, is_ghost

SHORTEST_SEGMENT = 1e-6  # 1/Å


@dataclass(frozen=True)
class BandPath:
    points: np.ndarray  # (P, 3) in units of the reciprocal vectors
    distances: np.ndarray  # (P,) in 1/Å; a jump in the path adds none
    labels: dict[int, str]  # of the corners, by index

    def segment(self, index: int) -> str:
        """The name of the segment that holds the step from this point to the next."""
        before, after = max(i for i in self.labels if i <= index), min(i for i in self.labels if i > index)
        return f"{self.labels[before]}-{self.labels[after]}"


def band_path(settings: Settings) -> BandPath | None:
    """None for a molecule. Atoms with different starting moments are told apart, so the zone is the magnetic one."""
    structure, wanted = settings.structure, settings.spectra.path
    if structure.lattice is None:
        return None
    lattice = np.array(structure.lattice)
    if isinstance(wanted, tuple):
        runs = [[(label, np.array(point)) for label, point in wanted]]
    else:
        elements = [(is_ghost(label), atomic_numbers[element_of(label)]) for label in structure.labels]
        moments = settings.hamiltonian.moments or (0.0,) * len(elements)
        found = _zone(structure, list(zip(elements, moments, strict=True)))
        if (
            wanted
            and any(moments)
            and not _has_points(found, wanted)
            and _has_points(plain := _zone(structure, elements), wanted)
        ):
            found = plain  # such as X in NiO: the path is meant in the crystal without its moments
        known = found["point_coords"]
        names = _parse(wanted, list(known)) if wanted else _join(found["path"])
        runs = [[(name, np.array(known[name]).round(10) + 0.0) for name in run] for run in names]
    reciprocal = 2 * np.pi * np.linalg.inv(lattice).T
    for run in runs if wanted else ():
        _require_length(run, reciprocal)
    return _sample(runs, reciprocal, settings.spectra.points)


def _require_length(run: list[tuple[str, np.ndarray]], reciprocal: np.ndarray) -> None:
    """Each corner must end a segment that has a length. So GAMMA-X-X-L, a list of segments, is allowed."""
    names, points = zip(*run, strict=True)
    has_length = np.linalg.norm(np.diff(points, axis=0) @ reciprocal, axis=1) >= SHORTEST_SEGMENT
    is_joined = np.append(has_length, False) | np.append(False, has_length)
    if not is_joined.all():
        first = min(int(is_joined.argmin()), len(names) - 2)
        raise InputError(
            f"spectra.path: {names[first]}-{names[first + 1]} has no length; join different points, as in GAMMA-X"
        )


def _zone(structure: Structure, kinds: Sequence[Any]) -> dict[str, Any]:
    # spglib's choice among equivalent axes follows the order of the types.
    order, lattice = sorted(set(kinds)), np.array(structure.lattice)
    cell = lattice, structure.positions @ np.linalg.inv(lattice), [1 + order.index(kind) for kind in kinds]
    try:
        zone = ask_spglib(seekpath.get_path_orig_cell, cell, symprec=SYMMETRY_TOLERANCE)
    except SymmetryDetectionError:  # seekpath raises this where spglib returns None
        zone = None
    if zone is None:
        raise InputError(NO_SPACE_GROUP)
    return zone


def _has_points(zone: dict[str, Any], text: str) -> bool:
    known = list(zone["point_coords"])
    return all(name in known for run in _names(text, known) for name in run)


def _names(text: str, known: list[str]) -> list[list[str]]:
    return [
        ["GAMMA" if name in ("G", "Γ") and name not in known else name for name in re.findall(r"[^-,\s]+", run)]
        for run in text.split("|")
    ]


def _parse(text: str, known: list[str]) -> list[list[str]]:
    runs = _names(text, known)
    unknown = [name for run in runs for name in run if name not in known]
    if unknown or min(map(len, runs)) < 2:
        fault = f"this lattice has no point '{unknown[0]}'" if unknown else "each part needs two points or more"
        raise InputError(f"spectra.path: {fault}; join labels out of {', '.join(known)} with '-', and parts with '|'")
    return runs


def _join(segments: list[tuple[str, str]]) -> list[list[str]]:
    runs: list[list[str]] = []
    for first, second in segments:
        if not runs or runs[-1][-1] != first:
            runs.append([first])
        runs[-1].append(second)
    return runs


def _sample(runs: list[list[tuple[str, np.ndarray]]], reciprocal: np.ndarray, count: int) -> BandPath:
    """`count` points, or as many as the corners need, with steps as even as can be."""
    lengths = np.array(
        [np.linalg.norm((b - a) @ reciprocal) for run in runs for (_, a), (_, b) in itertools.pairwise(run)]
    )
    steps = np.ones(len(lengths), int)
    for _ in range(count - len(runs) - len(lengths)):
        steps[np.argmax(lengths / steps)] += 1
    points: list[np.ndarray] = []
    distances: list[float] = []
    labels = {}
    segments = iter(zip(lengths, steps, strict=True))
    for run in runs:
        labels[len(points)] = run[0][0]
        points.append(run[0][1])
        distances.append(distances[-1] if distances else 0.0)
        for (_, first), (name, second) in itertools.pairwise(run):
            length, parts = next(segments)
            shares = np.arange(1, parts + 1) / parts
            points.extend(first + shares[:, None] * (second - first))
            distances.extend(distances[-1] + shares * length)
            labels[len(points) - 1] = name
    return BandPath(np.array(points), np.array(distances), labels)
