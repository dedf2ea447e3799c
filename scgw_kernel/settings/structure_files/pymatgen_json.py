"""A Structure or a Molecule of pymatgen, as JSON. The classes that it names are never imported."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from scgw_kernel.settings.labels import element_of
from scgw_kernel.settings.structure_files.electrons import without_noise
from scgw_kernel.settings.structure_files.reading import SET_CHARGE, Reading, placed


def read_json(text: str) -> Reading:
    document = json.loads(text)
    if len(found := list(_structures(document))) != 1:
        raise ValueError(f"it holds {len(found)} structures, and must hold exactly one")
    structure = found[0]
    sites, lattice = structure["sites"], structure.get("lattice")
    for number, site in enumerate(sites, start=1):
        if len(site["species"]) != 1 or abs(site["species"][0].get("occu", 1) - 1) > 1e-3:
            raise ValueError(f"site {number} has partial occupancy, and needs an ordered supercell")
    species = [site["species"][0] for site in sites]
    labels = [element_of({"D": "H", "T": "H"}.get(own["element"], own["element"])) for own in species]
    is_fractional = lattice is not None and all("abc" in site for site in sites)
    positions = np.array([site["abc" if is_fractional else "xyz"] for site in sites], float)
    reading = placed(labels, positions, lattice and np.array(lattice["matrix"], float), is_fractional)
    if lattice:
        reading.atoms.pbc = lattice.get("pbc", True)

    charge, remarks = structure.get("charge"), []
    # Unless a crystal's charge has been set, pymatgen writes the sum of the oxidation states in its place.
    if lattice and charge and np.isclose(charge, sum(own.get("oxidation_state") or 0 for own in species)):
        if abs(charge) > 1e-6:
            remarks.append(
                f"has oxidation states that add up to {charge:+g}. They are not used; for a net charge, {SET_CHARGE}."
            )
        charge = None
    properties = [
        *(structure.get("properties") or ()),
        *(key for site in sites for key in site.get("properties") or ()),
    ]
    unused = [key for key in dict.fromkeys(properties) if key != "magmom"]
    multiplicity = structure.get("spin_multiplicity")
    return reading._replace(
        charge=None if charge is None else float(charge),
        moments=without_noise(np.array(list(map(_moment, sites))), labels),
        magnetisation=None if multiplicity is None else multiplicity - 1.0,
        unused=(*unused, *["all that surrounds the structure"] * (structure is not document)),
        remarks=tuple(remarks),
    )


def _structures(node: Any) -> Iterator[dict[str, Any]]:
    """Entries and the documents of databases hold a structure further down."""
    if isinstance(node, dict) and isinstance(node.get("sites"), list):
        yield node
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _structures(child)


def _moment(site: dict[str, Any]) -> list[float]:
    """A vector, from the site's `magmom` or its species' `spin`. A single number lies along z."""
    species = site["species"][0]
    moment = (site.get("properties") or {}).get("magmom")
    if moment is None:
        moment = species.get("spin") or (species.get("properties") or {}).get("spin") or 0
    if isinstance(moment, dict):  # a Magmom, or an array of NumPy's
        moment = moment.get("moment", moment)
        moment = moment["data"] if isinstance(moment, dict) else moment
    x, y, z = moment if isinstance(moment, list) else (0, 0, moment)
    return [float(x), float(y), float(z)]
