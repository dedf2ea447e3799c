"""Spectra as plain arrays. The AiiDA plugin uses this too, so it needs NumPy alone."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class SpectralData:
    """Energies are in eV, not shifted by μ. Spectra are in 1/eV for one spin, and each orbital's integrates to one."""

    energies: np.ndarray  # (E,)
    kpoints: np.ndarray  # (P, 3) in units of the reciprocal vectors; one point for a molecule
    distances: np.ndarray  # (P,) in 1/Å along the path
    corner_indices: np.ndarray  # (C,)
    corner_labels: np.ndarray  # (C,) strings
    spectral_function: np.ndarray  # (S, P, E)
    bands: np.ndarray  # (S, P, B): quasiparticle energies
    weights: np.ndarray  # (S, P, B): their residues Z
    # (S, L, E), for each kind of orbital. In a crystal, that of the bands on a dense mesh, each with unit weight.
    # In a molecule, and before format 5, the mean of A over the solver's mesh.
    dos: np.ndarray
    dos_labels: np.ndarray  # (L,) strings such as "Si p"
    reference: np.ndarray  # (): the valence-band maximum, or μ in a metal
    # (S, P, B): the same bands in the mean-field start, measured from its own reference. Older files have none.
    start_bands: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))
    # By atom and angular momentum, in Löwdin's symmetrised orbitals. Files before format 4 have none.
    projection_labels: np.ndarray = field(default_factory=lambda: np.zeros(0, str))  # (J,) such as "Si1 p"
    band_projections: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0, 0)))  # (S, P, B, J), adding to one
    projected_dos: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))  # (S, J, E)
    # (S, P, B): the electrons in each band. Files before format 5 have none, and lack the bands below the window.
    occupations: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))
    # (S, P, B): the error of each band from continuation and interpolation. Files before format 5 have none.
    band_errors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))
    # (S, P, B): Z |Im Σ| of a crystal's bands, which is zero but in scGW.
    half_widths: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))
    # (S, E): the mean of A over the zone, with the bands' widths and weights. Only a crystal in scGW has it.
    spectral_dos: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
