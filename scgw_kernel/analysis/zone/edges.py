"""Where in the zone the band edges lie, and the masses there. Energies are in Ha from μ."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.zone.search import DIRECTIONS, Minimum, ZoneSearch, quadratic_form
from scgw_kernel.axes.lattice import lattice_points
from scgw_kernel.axes.symmetry import Group
from scgw_kernel.results import EffectiveMass
from scgw_kernel.units import HARTREE_EV

# Bands this close to an edge share it.
DEGENERATE = 1e-3 / HARTREE_EV
# A band is warped if no tensor gives its curvature in all directions to this share of the largest.
WARPED = 0.03
# In electron masses. A heavier band is flat, as far as the differences can tell.
HEAVIEST = 100.0
# In 1/bohr: an edge this close to a corner or a segment of the path lies on it.
ON_PATH = 2e-3


class ZoneEdge(NamedTuple):
    place: Minimum
    spin: int
    band: int
    sign: int  # −1 for the valence edge, which is a maximum, and 1 for the conduction edge

    @property
    def energy(self) -> float:
        return float(self.place.energies[self.spin, self.band])


class Samples(NamedTuple):
    """Points from which a search may set out. Of equal ones, it prefers the first."""

    momenta: np.ndarray  # (P, 3), fractional
    energies: np.ndarray  # (P, S, N)
    spacing: float  # in 1/bohr, between neighbours


def frontier_bands(filled: np.ndarray, present: int, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The spins that have a band on this side of the gap, and its index in each, for the `filled` (S,) of all bands."""
    bands = filled - (sign < 0)
    spins = np.flatnonzero((bands >= 0) & (bands < present))
    return spins, bands[spins]


def find_edge(search: ZoneSearch, samples: Samples, filled: np.ndarray, present: int, sign: int) -> ZoneEdge:
    spins, bands = frontier_bands(filled, present, sign)
    place = search.minimum(lambda energies: (sign * energies[..., spins, bands]).min(axis=-1), *samples)
    # Where the spins are equivalent, the first is named.
    which = int(np.argmax(sign * place.energies[spins, bands] < place.value + 1e-6))
    return ZoneEdge(place, int(spins[which]), int(bands[which]), sign)


def find_direct_gap(search: ZoneSearch, samples: Samples, filled: np.ndarray, present: int) -> Minimum | None:
    """The smallest gap at one k and spin. None if no spin has bands on both sides."""
    spins = np.flatnonzero((filled > 0) & (filled < present))
    if not len(spins):
        return None
    return search.minimum(lambda e: (e[..., spins, filled[spins]] - e[..., spins, filled[spins] - 1]).min(-1), *samples)


def masses_at(
    search: ZoneSearch, edge: ZoneEdge, lines: dict[str, np.ndarray], has_spinors: bool
) -> list[EffectiveMass]:
    """Of each band that shares the edge, from the heaviest on. `lines` are Cartesian unit vectors, by name."""
    members = np.flatnonzero(np.abs(edge.place.energies[edge.spin] - edge.energy) < DEGENERATE)
    members = members[edge.sign * (members - edge.band) >= 0][:: edge.sign]
    directions = np.vstack([DIRECTIONS, *lines.values()])
    curvatures = edge.sign * search.curvatures(edge.place, directions)[:, edge.spin, members]
    # Without inversion, Kramers partners part in proportion to |k|. Their mean has a curvature.
    together = 2 if has_spinors and len(members) % 2 == 0 else 1
    curvatures = curvatures.reshape(len(directions), -1, together).mean(axis=2)

    def mass(curvature: float) -> float | None:
        return float(1 / curvature) if curvature > 1 / HEAVIEST else None

    def record(band: int, values: np.ndarray) -> EffectiveMass:
        on_axes, on_lines = np.split(values, [len(DIRECTIONS)])
        tensor, along = quadratic_form(DIRECTIONS, on_axes), dict(zip(lines, map(mass, on_lines), strict=True))
        misfit = np.einsum("di,ij,dj->d", DIRECTIONS, tensor, DIRECTIONS) - on_axes
        if np.abs(misfit).max() > WARPED * max(np.abs(on_axes).max(), 1 / HEAVIEST):
            return EffectiveMass(band=band, along=along)
        tensor = tensor.round(6) + 0.0  # the digits beyond are noise, and would turn the axes of equal masses
        principal, axes = np.linalg.eigh(tensor)
        return EffectiveMass(
            band=band,
            along=along,
            inverse_tensor=tensor.tolist(),
            principal=list(map(mass, principal)),
            axes=(axes.T.round(6) + 0.0).tolist(),
        )

    return [record(int(band), values) for band, values in zip(members[::together], curvatures.T, strict=True)]


def lines_from_gamma(path: BandPath, reciprocal: np.ndarray) -> dict[str, np.ndarray]:
    """The Cartesian direction of each corner of the path from Γ, by its name."""
    vectors = {label: path.points[index] @ reciprocal for index, label in path.labels.items()}
    return {label: vector / np.linalg.norm(vector) for label, vector in vectors.items() if vector.any()}


def locate(momentum: np.ndarray, path: BandPath, reciprocal: np.ndarray, group: Group) -> tuple[np.ndarray, str | None]:
    """An equivalent point on the path, with the name of its corner or segment. Else the shortest one, and None."""
    images = group.on_momenta[~group.exchanges] @ momentum

    def near(point: np.ndarray) -> np.ndarray:
        return images - np.rint(images - point)

    for index, label in path.labels.items():
        distances = np.linalg.norm((near(path.points[index]) - path.points[index]) @ reciprocal, axis=1)
        if distances.min() < ON_PATH:
            return near(path.points[index])[distances.argmin()], label
    for index in np.flatnonzero(np.diff(path.distances) > 0).tolist():
        first, second = path.points[index : index + 2]
        offsets, along = (near((first + second) / 2) - first) @ reciprocal, (second - first) @ reciprocal
        distances = np.linalg.norm(offsets - np.outer((offsets @ along / (along @ along)).clip(0, 1), along), axis=1)
        if distances.min() < ON_PATH:
            return near((first + second) / 2)[distances.argmin()], path.segment(index)
    momentum = momentum - np.rint(momentum)
    others = momentum + lattice_points(reciprocal, 2 * np.linalg.norm(momentum @ reciprocal) + ON_PATH)
    return others[np.linalg.norm(others @ reciprocal, axis=1).argmin()], None
