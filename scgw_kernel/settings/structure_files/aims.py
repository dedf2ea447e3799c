"""FHI-aims's geometry.in. ASE's reader knows neither named species nor empty sites, so it is not used here."""

import numpy as np

from scgw_kernel.settings.labels import GHOST
from scgw_kernel.settings.structure_files.ase_atoms import reading_of
from scgw_kernel.settings.structure_files.reading import Reading, arithmetic, placed, species_label, vectors

SITES = ("atom", "atom_frac", "empty")


def read_geometry(text: str) -> Reading:
    rows = [words for line in text.split("\n") if (words := line.partition("#")[0].split())]
    axes: list[list[str]] = []
    sites: list[list[str]] = []
    by_atom: dict[str, dict[int, float]] = {"initial_moment": {}, "initial_charge": {}}
    unused = []
    for keyword, *values in rows:
        if (keyword := keyword.lower()) in SITES:
            if len(values) < 4:
                raise ValueError(f"each {keyword} needs three coordinates and a species")
            sites.append([keyword, *values])
        elif keyword == "lattice_vector":
            axes.append(values)
        elif keyword in by_atom:
            if not sites or not values:
                raise ValueError(f"{keyword} needs a number, and must follow its atom")
            by_atom[keyword][len(sites) - 1] = arithmetic(values[0])
        else:
            unused.append(keyword)
    is_fractional = np.array([site[0] == "atom_frac" for site in sites], bool)
    if len(axes) != 3 and (axes or is_fractional.any()):
        raise ValueError(f"a crystal needs three lines of lattice_vector, not {len(axes)}")
    lattice, positions = vectors(axes) if axes else None, vectors([site[1:] for site in sites])
    if lattice is not None and not is_fractional.all():
        positions[is_fractional] = positions[is_fractional] @ lattice
    labels = [GHOST * (site[0] == "empty") + species_label(site[4]) for site in sites]
    geometry = placed(labels, positions, lattice, bool(is_fractional.all()))

    moments, charges = ([own.get(atom, 0.0) for atom in range(len(sites))] for own in by_atom.values())
    geometry.atoms.set_initial_magnetic_moments(moments)
    geometry.atoms.set_initial_charges(charges)
    reading = reading_of(geometry.atoms, labels, is_file=True)
    return reading._replace(moved=geometry.moved, unused=(*reading.unused, *dict.fromkeys(unused)))
