"""The arrays on the real axis that a run stores. They come in Ha from μ, and go out in eV."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.projections import Projections
from scgw_kernel.settings import Spectra
from scgw_kernel.settings.sections import USUAL_WINDOW_EV
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.spectra import SpectralData
from scgw_kernel.units import HARTREE_EV

# In eV: the default window reaches this far below the valence bands, whose lowest peak is broad.
VALENCE_MARGIN_EV = 3.0


class Listing(NamedTuple):
    """The B bands that are listed, at the P points of the path."""

    energies: np.ndarray  # (S, P, B)
    weights: np.ndarray  # (S, P, B)
    errors: np.ndarray  # (S, P, B)
    half_widths: np.ndarray  # (S, P, B)
    shares: np.ndarray  # (S, P, atomic orbital, B)
    filling: np.ndarray  # (S, P, B), between zero and one
    of_start: np.ndarray  # (S, P, B): the mean field's, from its own reference


class Spectrum(NamedTuple):
    data: SpectralData
    by_orbital: np.ndarray  # A[spin, point, orbital, energy] in 1/eV, at this rank's share of the points
    orbital_labels: list[str]


def energy_grid(settings: Spectra, top: float, bottom: float, lowest: float = np.inf) -> np.ndarray:
    """(E,) around the edges `top` and `bottom`. By default it reaches below the `lowest` valence level too."""
    window = (settings.window_ev or USUAL_WINDOW_EV) / HARTREE_EV
    first = top - window if settings.window_ev else min(top - window, lowest - VALENCE_MARGIN_EV / HARTREE_EV)
    return np.linspace(first, bottom + window, settings.energies)


def spectral_data(
    solution: StoredSolution,
    path: BandPath | None,
    projections: Projections,
    energies: np.ndarray,
    reference: float,
    listing: Listing,
    spectral_function: np.ndarray,
    density: np.ndarray,
) -> SpectralData:
    """From the total A (S, P, E), and the density of states (S, J, E) by atom and angular momentum."""
    mu, kinds, projected = solution.result.mu, np.array(projections.kinds), density / HARTREE_EV
    names, shares = list(dict.fromkeys(projections.kinds)), (projections.members @ listing.shares).swapaxes(2, 3)
    return SpectralData(
        energies=HARTREE_EV * (mu + energies),
        kpoints=path.points if path else np.zeros((1, 3)),
        distances=path.distances if path else np.zeros(1),
        corner_indices=np.array(list(path.labels) if path else [], int),
        corner_labels=np.array(list(path.labels.values()) if path else [], str),
        spectral_function=(spectral_function / HARTREE_EV).astype(np.float32),
        bands=HARTREE_EV * (mu + listing.energies),
        weights=listing.weights,
        dos=np.stack([projected[:, kinds == name].sum(axis=1) for name in names], axis=1),
        dos_labels=np.array(names),
        reference=np.array(HARTREE_EV * (mu + reference)),
        start_bands=HARTREE_EV * listing.of_start,
        projection_labels=np.array(projections.labels),
        band_projections=(shares / shares.sum(axis=3, keepdims=True)).astype(np.float32),
        projected_dos=projected,
        occupations=solution.problem.spin.occupancy * listing.filling.astype(float),
        band_errors=HARTREE_EV * listing.errors,
        half_widths=HARTREE_EV * listing.half_widths,
    )
