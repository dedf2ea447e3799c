"""A crystal's gap, bands, spectral function and densities of states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from scgw_kernel.analysis.active_space import ShortCut
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.compressed_sigma import CompressedSigma
from scgw_kernel.analysis.crystal_bands import BandStructure
from scgw_kernel.analysis.gaps import Findings
from scgw_kernel.analysis.path_green import PathGreen
from scgw_kernel.analysis.spectral_data import Listing, Spectrum, energy_grid, spectral_data
from scgw_kernel.analysis.zone.dense_mesh import spectral_density, with_overhang
from scgw_kernel.analysis.zone.model import ZoneModel
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Spectra
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV


def crystal_spectra(
    solution: StoredSolution, system: System, path: BandPath, settings: Spectra, backend: Backend
) -> tuple[Findings, Spectrum]:
    """All ranks call this."""
    structure = BandStructure.of(solution, system, path, settings, ZoneModel(solution, system, backend))
    projections, on_path, top, world = structure.projections, structure.on_path, structure.reference, backend.world
    lowest = structure.samples.energies[..., structure.first_valence_band].min()
    energies = energy_grid(settings, top, structure.edges[1].energy if structure.edges else 0.0, lowest)
    findings, broadening = structure.findings(energies[-1]), settings.broadening_ev / HARTREE_EV

    points, spectrum_at = world.share(len(path.points)), _spectral_function(structure, settings, energies, backend)
    shape = (solution.problem.spins, len(points), len(projections.orbital_labels), len(energies))
    by_orbital = spill.zeros(shape, np.float32)

    def fill(index: tuple[int, ...]) -> None:
        by_orbital[index] = spectrum_at(index[0], points[index[1]]) / HARTREE_EV

    backend.run(fill, list(np.ndindex(shape[:2])), "continuation")
    total = HARTREE_EV * np.concatenate(world.collect(lambda: by_orbital.sum(axis=2)), axis=1)

    def listed(values: np.ndarray) -> np.ndarray:
        return values[..., : structure.listed(energies[-1])].swapaxes(0, 1)

    # With a gap, a band is full or empty at any temperature: that is how other programs find the edges.
    thermal = expit(-solution.result.beta * on_path.energies)
    filling = structure.is_filled(on_path.energies) if structure.edges else thermal
    columns = on_path.energies, on_path.weights, on_path.errors, on_path.half_widths, on_path.shares
    listing = Listing(*map(listed, (*columns, filling, structure.start[0])))

    wider, inside = with_overhang(energies)
    density = world.on_root(lambda: structure.dense.density(projections, wider))
    data = spectral_data(solution, path, projections, energies, top, listing, total, density[..., inside])
    if solution.progress.quasiparticles is None:
        arguments = structure.bands, structure.on_mesh, wider, density.sum(axis=1), broadening
        data = replace(data, spectral_dos=world.on_root(lambda: spectral_density(*arguments))[:, inside] / HARTREE_EV)
    return findings, Spectrum(data, by_orbital, projections.orbital_labels)


def _spectral_function(
    structure: BandStructure, settings: Spectra, energies: np.ndarray, backend: Backend
) -> Callable[[int, int], np.ndarray]:
    """The function from a spin and a point of the path to A[orbital, energy] in 1/Ha."""
    solution, on_path, broadening = structure.solution, structure.on_path, settings.broadening_ev / HARTREE_EV
    if settings.continuation == "nevanlinna" and solution.progress.quasiparticles is None:
        short_cut = None
        if structure.system.takes_short_cuts:
            sigma = CompressedSigma.of(solution.progress.sigma.dynamic, solution.grid, backend)
            short_cut = ShortCut(solution.grid.frequencies, sigma, np.abs(energies).max())
        greens = PathGreen(solution, structure.bands.model, structure.path.points, backend, short_cut).green()
        return lambda spin, point: greens[spin][point].spectrum(energies, broadening)

    def from_line_shapes(spin: int, point: int) -> np.ndarray:
        bands, expectations = on_path.energies[point, spin], on_path.expectations[point, spin]
        shapes = structure.bands.dressing.line_shapes(bands, expectations, energies, broadening)
        return on_path.shares[point, spin] @ shapes.astype(np.float32, copy=False)

    return from_line_shapes
