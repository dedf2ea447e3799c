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
    """Also returns A[spin, point, orbital, energy] at this rank's share of the points."""
    mu_ev, bands = HARTREE_EV * solution.green.mu, result.bands
    top, bottom = (bands.vbm.energy_ev, bands.cbm.energy_ev) if bands and bands.vbm and bands.cbm else (mu_ev, mu_ev)
    energies = np.linspace(top - settings.window_ev, bottom + settings.window_ev, settings.energies)
    relative, world = (energies - mu_ev) / HARTREE_EV, backend.world

    def spectra(greens: Greens, label: str) -> np.ndarray:
        own = [spin[world.part(len(spin))] for spin in greens]
        values = spill.zeros((len(own), len(own[0]), len(kinds), len(energies)), np.float32)

        def fill(index: tuple[int, ...]) -> None:
            values[index] = own[index[0]][index[1]].spectrum(relative, settings.broadening_ev / HARTREE_EV) / HARTREE_EV

        backend.run(fill, list(np.ndindex(values.shape[:2])), label)
        return values

    by_orbital, weights = spectra(shown, "continuation"), solution.problem.mesh.weights
    of_mesh = spectra(on_mesh, "density of states") if path else by_orbital
    averaged = world.sum(np.einsum("k,skoe->soe", weights[world.part(len(weights))], of_mesh))
    names = list(dict.fromkeys(kinds))
    levels = [green.levels for spin in shown for green in spin]
    first = min(np.searchsorted(own, relative[0]) for own in levels)
    last = min(max(np.searchsorted(own, relative[-1]) for own in levels), *map(len, levels))
    poles = np.array([backend.gather(lambda green: green.bands(range(first, last)), spin) for spin in shown])
    data = SpectralData(
        energies=energies,
        kpoints=path.points if path else np.zeros((1, 3)),
        distances=path.distances if path else np.zeros(1),
        corner_indices=np.array(list(path.labels) if path else [], int),
        corner_labels=np.array(list(path.labels.values()) if path else [], str),
        spectral_function=np.concatenate(world.collect(lambda: by_orbital.sum(axis=2)), axis=1),
        bands=mu_ev + HARTREE_EV * poles[:, :, 0],
        weights=poles[:, :, 1],
        dos=np.stack([averaged[:, np.array(kinds) == name].sum(axis=1) for name in names], axis=1),
        dos_labels=np.array(names),
        reference=np.array(top),
    )
    return data, by_orbital
