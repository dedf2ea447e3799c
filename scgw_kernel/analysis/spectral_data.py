"""A(k, ω), the bands and the density of states, on the real axis."""

import numpy as np

from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.path_green import Greens
from scgw_kernel.results import Result
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Spectra
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.spectra import SpectralData
from scgw_kernel.units import HARTREE_EV


def spectral_data(
    solution: StoredSolution,
    settings: Spectra,
    result: Result,
    path: BandPath | None,
    kinds: list[str],
    on_mesh: Greens,
    shown: Greens,
    backend: Backend,
) -> tuple[SpectralData, np.ndarray]:
    """Also returns A[spin, point, orbital, energy]."""
    mu_ev, bands = HARTREE_EV * solution.green.mu, result.bands
    top, bottom = (bands.vbm.energy_ev, bands.cbm.energy_ev) if bands and bands.vbm and bands.cbm else (mu_ev, mu_ev)
    energies = np.linspace(top - settings.window_ev, bottom + settings.window_ev, settings.energies)
    relative = (energies - mu_ev) / HARTREE_EV

    def spectra(greens: Greens, label: str) -> np.ndarray:
        flat = [green for spin in greens for green in spin]
        values = spill.zeros((len(flat), len(kinds), len(energies)), np.float32)

        def fill(index: int) -> None:
            values[index] = flat[index].spectrum(relative, settings.broadening_ev / HARTREE_EV) / HARTREE_EV

        backend.run(fill, range(len(flat)), label)
        return values.reshape(len(greens), -1, *values.shape[1:])

    by_orbital = spectra(shown, "continuation")
    averaged = np.einsum(
        "k,skoe->soe", solution.problem.mesh.weights, spectra(on_mesh, "density of states") if path else by_orbital
    )
    names = list(dict.fromkeys(kinds))
    levels = [green.levels for spin in shown for green in spin]
    first = min(np.searchsorted(own, relative[0]) for own in levels)
    last = min(max(np.searchsorted(own, relative[-1]) for own in levels), *map(len, levels))
    poles = np.array([list(backend.map(lambda green: green.bands(range(first, last)), spin)) for spin in shown])
    data = SpectralData(
        energies=energies,
        kpoints=path.points if path else np.zeros((1, 3)),
        distances=path.distances if path else np.zeros(1),
        corner_indices=np.array(list(path.labels) if path else [], int),
        corner_labels=np.array(list(path.labels.values()) if path else [], str),
        spectral_function=by_orbital.sum(axis=2),
        bands=mu_ev + HARTREE_EV * poles[:, :, 0],
        weights=poles[:, :, 1],
        dos=np.stack([averaged[:, np.array(kinds) == name].sum(axis=1) for name in names], axis=1),
        dos_labels=np.array(names),
        reference=np.array(top),
    )
    return data, by_orbital
