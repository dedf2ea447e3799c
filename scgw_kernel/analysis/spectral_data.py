"""A(k, ω), the bands and the density of states, on the real axis."""

import numpy as np
from scipy.special import expit

from scgw_kernel.analysis.band_edges import Edges
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.mesh_edges import filled_bands, mean_field_frontiers
from scgw_kernel.analysis.path_green import Greens, PathGreen
from scgw_kernel.analysis.projections import Projections
from scgw_kernel.analysis.spectral_function import LocalGreen, QuasiparticleGreen, fit_ahead
from scgw_kernel.results import Result
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Spectra
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.spectra import SpectralData
from scgw_kernel.units import HARTREE_EV


def start_levels(solution: StoredSolution, interpolated: PathGreen | None) -> list[list[np.ndarray]]:
    """[spin][point]: the mean field's levels on the path, in Ha from its valence-band maximum, or from μ in a metal."""
    problem, potential = solution.problem, solution.start.potential
    frontiers, reference = mean_field_frontiers(problem, potential, solution.grid.beta)
    on_mesh = problem.diagonalise(problem.hcore + potential)[0]
    levels = interpolated.mean_field_levels if interpolated else [list(spin) for spin in on_mesh]
    if not Edges.of(frontiers, filled_bands(problem, None)).is_metal:
        filled = [spin[0].filled for spin in frontiers]
        reference = max(own[n - 1] for spin, n in enumerate(filled) if n for own in (*on_mesh[spin], *levels[spin]))
    return [[own - reference for own in spin] for spin in levels]


def _band_count(shown: Greens, ceiling: float, backend: Backend) -> int:
    """The number of bands to list: all that dip below `ceiling`, in Ha from μ, and at least one empty one.

    The filled ones are listed however deep they lie, so that their occupations add up to the electrons.
    """
    greens = [green for spin in shown for green in spin]
    most = min(len(green.levels) for green in greens)
    count = max(max(int(np.searchsorted(green.levels, ceiling)), 1 + _filled_count(green)) for green in greens)

    def reaches_beyond(spin: list[LocalGreen | QuasiparticleGreen]) -> bool:
        fit_ahead(spin, lambda _: range(count + 1), backend)
        return max(backend.world.gather(lambda green: green.count_below(ceiling, count + 1), spin)) > count

    while count < most and any(map(reaches_beyond, shown)):
        count += 1
    return min(count, most)


def _filled_count(green: LocalGreen | QuasiparticleGreen) -> int:
    return int(np.count_nonzero(green.levels < 0))


def _filling(shown: Greens, energies: np.ndarray, result: Result) -> np.ndarray:
    """The filled share (S, P, B) of bands with these energies, in Ha from μ.

    With a gap it is one up to the valence edge, and zero beyond, at any temperature: that is how other programs find
    the edges. Without, it is Fermi's function.
    """
    if result.bands is None or result.bands.vbm is None:
        return expit(-result.beta * energies)
    filled = np.array([[_filled_count(green) for green in spin] for spin in shown])
    return (np.arange(energies.shape[2]) < filled[:, :, None]).astype(float)


def spectral_data(
    solution: StoredSolution,
    settings: Spectra,
    result: Result,
    path: BandPath | None,
    projections: Projections,
    on_mesh: Greens,
    shown: Greens,
    of_start: list[list[np.ndarray]],
    backend: Backend,
) -> tuple[SpectralData, np.ndarray]:
    """Also returns A[spin, point, orbital, energy] at this rank's share of the points."""
    mu_ev, bands = HARTREE_EV * result.mu, result.bands
    top, bottom = (bands.vbm.energy_ev, bands.cbm.energy_ev) if bands and bands.vbm and bands.cbm else (mu_ev, mu_ev)
    energies = np.linspace(top - settings.window_ev, bottom + settings.window_ev, settings.energies)
    relative, world = (energies - mu_ev) / HARTREE_EV, backend.world

    def spectra(greens: Greens, label: str) -> np.ndarray:
        own = [spin[world.part(len(spin))] for spin in greens]
        values = spill.zeros((len(own), len(own[0]), len(projections.orbital_labels), len(energies)), np.float32)

        def fill(index: tuple[int, ...]) -> None:
            values[index] = own[index[0]][index[1]].spectrum(relative, settings.broadening_ev / HARTREE_EV) / HARTREE_EV

        backend.run(fill, list(np.ndindex(values.shape[:2])), label)
        return values

    by_orbital, weights = spectra(shown, "continuation"), solution.problem.mesh.weights
    of_mesh = spectra(on_mesh, "density of states") if path else by_orbital
    averaged = world.sum(np.einsum("k,skoe->soe", weights[world.part(len(weights))], of_mesh))
    projected, kinds = projections.over_the_zone(averaged), projections.kinds
    names = list(dict.fromkeys(kinds))
    count = _band_count(shown, relative[-1], backend)
    for spin in shown:
        fit_ahead(spin, lambda _: range(count), backend)
    poles = np.array([world.gather(lambda green: green.bands(range(count)), spin) for spin in shown])
    shares = (projections.members @ poles[:, :, 2:]).swapaxes(2, 3)
    data = SpectralData(
        energies=energies,
        kpoints=path.points if path else np.zeros((1, 3)),
        distances=path.distances if path else np.zeros(1),
        corner_indices=np.array(list(path.labels) if path else [], int),
        corner_labels=np.array(list(path.labels.values()) if path else [], str),
        spectral_function=np.concatenate(world.collect(lambda: by_orbital.sum(axis=2)), axis=1),
        bands=mu_ev + HARTREE_EV * poles[:, :, 0],
        weights=poles[:, :, 1],
        dos=np.stack([projected[:, np.array(kinds) == name].sum(axis=1) for name in names], axis=1),
        dos_labels=np.array(names),
        reference=np.array(top),
        start_bands=HARTREE_EV * np.array([[own[:count] for own in spin] for spin in of_start]),
        projection_labels=np.array(projections.labels),
        band_projections=(shares / shares.sum(axis=3, keepdims=True)).astype(np.float32),
        projected_dos=projected,
        occupations=solution.problem.spin.occupancy * _filling(shown, poles[:, :, 0], result),
    )
    return data, by_orbital
