"""The figures of a band structure that a paper quotes. Energies come in Ha from μ, and go out in eV."""

from typing import Any

import numpy as np
from ase.data import atomic_numbers

from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.projections import Projections
from scgw_kernel.analysis.zone.bands import Description
from scgw_kernel.analysis.zone.dense_mesh import DenseBands
from scgw_kernel.results import BandGroup, DBand, NamedLevels
from scgw_kernel.settings.labels import element_of, is_ghost
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# The atomic numbers at which a shell closes and joins the core: the noble gases, then 3d, 4d, 4f and 5d.
NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
BURIED_SHELLS = ((31, 36, 10), (49, 54, 10), (72, 86, 14), (81, 86, 10))  # from, to, electrons
# Bands that come closer than this, in Ha, form one group.
TOUCHING = 0.2 / HARTREE_EV
# A d band lies within this of the valence edge, in Ha, and holds at least one electron for each atom.
D_BAND_DEPTH = 30 / HARTREE_EV
FIRST_WITH_D_SHELL = atomic_numbers["Sc"]


def valence_electrons(element: str) -> int:
    """As a chemist counts them: 12 for Zn, and 3 for Ga."""
    number = atomic_numbers[element]
    buried = sum(electrons for first, last, electrons in BURIED_SHELLS if first <= number <= last)
    return number - max(closed for closed in NOBLE_GASES if closed < number) - buried


def first_valence_band(system: System, energies: np.ndarray, filled: int) -> int:
    """The index of the lowest band of the valence electrons, or of any band that joins it, from energies (P, S, N)."""
    core = sum(max(0, kind.charge - valence_electrons(kind.element)) for kind in system.species)
    first = max(0, min(core * system.components // 2, filled - 1))
    while first and energies[..., first - 1].max() > energies[..., first].min() - TOUCHING:
        first -= 1
    return first


def filled_groups(energies: np.ndarray, is_filled: np.ndarray, reference: float) -> list[BandGroup]:
    """The runs of bands between gaps, from the lowest on, for energies (P, S, N) that are filled or not."""
    count = int(is_filled.sum(axis=2).max())
    lowest = np.where(is_filled, energies, np.inf).min(axis=(0, 1))[:count] - reference
    highest = np.where(is_filled, energies, -np.inf).max(axis=(0, 1))[:count] - reference
    return [
        BandGroup(
            first_band=own[0],
            bands=len(own),
            bottom_ev=HARTREE_EV * lowest[own].min(),
            top_ev=HARTREE_EV * highest[own].max(),
        )
        for own in np.split(np.arange(count), 1 + np.flatnonzero(lowest[1:] - highest[:-1] > TOUCHING))
        if len(own)
    ]


def named_levels(path: BandPath, on_path: Description, bands: slice, reference: float) -> list[NamedLevels]:
    """At each corner of the path once, for each spin."""
    corners: dict[tuple[Any, ...], int] = {}
    for index, label in path.labels.items():
        corners.setdefault((label, *path.points[index]), index)
    return [
        NamedLevels(
            label=path.labels[index],
            kpoint=tuple(path.points[index]),
            spin=spin,
            first_band=bands.start,
            energies_ev=(HARTREE_EV * (on_path.energies[index, spin, bands] - reference)).tolist(),
            errors_ev=(HARTREE_EV * on_path.errors[index, spin, bands]).tolist(),
        )
        for index in corners.values()
        for spin in range(on_path.energies.shape[1])
    ]


def d_bands(
    system: System, projections: Projections, dense: DenseBands, is_filled: np.ndarray, reference: float
) -> list[DBand]:
    """For each kind of atom that has one: the mean energy of the d character in the filled bands (K, S, N)."""
    counts = system.spin.occupancy * system.components * dense.mesh.weights[:, None, None]
    counts = counts * (is_filled & (dense.energies > reference - D_BAND_DEPTH))
    found = []
    for name in dict.fromkeys(projections.kinds):
        kind, letter = name.rsplit(" ", 1)
        if letter == "d" and not is_ghost(kind) and atomic_numbers[element_of(kind)] >= FIRST_WITH_D_SHELL:
            is_own = np.array(projections.kinds) == name
            weights = counts * dense.shares[:, :, is_own].mean(axis=2)
            if weights.sum() >= 1:
                centre = HARTREE_EV * (np.average(dense.energies, weights=weights) - reference)
                found.append(DBand(kind=kind, centre_ev=centre, electrons=weights.sum()))
    return found
