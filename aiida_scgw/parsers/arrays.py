"""The kernel's spectra as AiiDA's nodes, and back."""

from typing import Any

import numpy as np
from aiida import orm

from scgw_kernel.analysis.tables import dos_columns
from scgw_kernel.spectra import SpectralData

# AiiDA exports arrays of numbers alone, so these are attributes. In nodes up to format 4 they are arrays.
LABELS = ("corner_labels", "dos_labels", "projection_labels")


def spectra_node(data: SpectralData) -> orm.ArrayData:
    node = orm.ArrayData({name: np.asarray(values) for name, values in vars(data).items() if name not in LABELS})
    node.base.attributes.set_many({name: getattr(data, name).tolist() for name in LABELS})
    return node


def spectra_in(node: orm.ArrayData) -> SpectralData:
    """The reverse of `spectra_node`."""
    labels = {name: np.array(values, str) for name, values in node.base.attributes.items() if name in LABELS}
    return SpectralData(**dict(node.get_iterarrays()), **labels)


def dos_node(data: SpectralData) -> orm.XyData:
    node, columns = orm.XyData(), dos_columns(data)
    node.set_x(data.energies, "energy", "eV")
    node.set_y(list(columns.values()), list(columns), ["states/eV/cell"] * len(columns))
    return node


def bands_node(data: SpectralData, lattice: Any) -> orm.BandsData:
    """Only a magnet's arrays have an axis of spin. An older kernel gives fewer of them."""
    node = orm.BandsData()
    node.set_cell(lattice, (True,) * 3)
    node.set_kpoints(data.kpoints)
    node.labels = list(zip(data.corner_indices.tolist(), data.corner_labels.tolist(), strict=True))
    spins = slice(None) if len(data.bands) == 2 else 0
    occupations = data.occupations[spins] if data.occupations.size else None
    node.set_bands(data.bands[spins], units="eV", occupations=occupations)
    node.set_array("quasiparticle_weights", data.weights[spins])  # `weights` would be those of the k-points
    for name, values in {"errors": data.band_errors, "half_widths": data.half_widths}.items():
        if values.size:
            node.set_array(name, values[spins])
    if len(data.projection_labels):
        node.set_array("projections", data.band_projections[spins])
        node.base.attributes.set("projection_labels", data.projection_labels.tolist())
    return node
