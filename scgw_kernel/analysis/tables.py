"""Bands and densities of states as plain tables. The AiiDA plugin uses these too, so they need NumPy alone."""

import csv
import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from scgw_kernel.spectra import SpectralData


def dos_columns(data: SpectralData) -> dict[str, np.ndarray]:
    """States per eV and cell, at `data.energies`. Only a magnet has columns for each spin."""
    has_atoms = len(data.projection_labels) > 0
    labels, parts = (data.projection_labels, data.projected_dos) if has_atoms else (data.dos_labels, data.dos)
    columns = {"total": 2 * parts.mean(axis=0).sum(axis=0)}
    for suffix, own in zip((" up", " down"), parts, strict=True) if len(parts) == 2 else [("", 2 * parts[0])]:
        columns[f"total{suffix}"] = own.sum(axis=0)
        columns |= {f"{label}{suffix}": part for label, part in zip(labels, own, strict=True)}
    if len(data.spectral_dos):
        columns["spectral"] = 2 * data.spectral_dos.mean(axis=0)
    if len(data.spectral_dos) == 2:
        columns |= {"spectral up": data.spectral_dos[0], "spectral down": data.spectral_dos[1]}
    return columns


def inert_text(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def _csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows((f"{cell:.7g}" if isinstance(cell, float | np.floating) else cell for cell in row) for row in rows)
    return text.getvalue()


def all_tables(data: SpectralData) -> dict[str, str]:
    """The text of each file, by its name. Energies are in eV from the valence-band maximum, or from μ in a metal."""
    corners, columns = dict(zip(data.corner_indices.tolist(), data.corner_labels, strict=True)), dos_columns(data)
    # Older files lack these.
    optional = {"occupation": data.occupations, "error_ev": data.band_errors, "half_width_ev": data.half_widths}
    last_columns = {name: values for name, values in optional.items() if values.size}

    def band_row(spin: int, band: int, point: int) -> list[Any]:
        index = spin, point, band
        place = point, data.distances[point], *data.kpoints[point], inert_text(corners.get(point, ""))
        shares = data.band_projections[index].round(5) if len(data.projection_labels) else ()
        rest = [values[index] for values in last_columns.values()]
        return [spin, band, *place, data.bands[index] - data.reference, data.weights[index], *shares, *rest]

    header = "spin", "band", "point", "distance", "k1", "k2", "k3", "label", "energy_ev", "weight"
    bands = (band_row(*index) for index in np.ndindex(data.bands.swapaxes(1, 2).shape))
    return {
        "bands.csv": _csv([*header, *data.projection_labels, *last_columns], bands),
        "dos.csv": _csv(["energy_ev", *columns], zip(data.energies - data.reference, *columns.values(), strict=True)),
    }
