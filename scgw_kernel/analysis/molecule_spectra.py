"""A molecule's gap, levels and spectrum. It has no k to be smooth in, so the distinct poles of G are continued."""

import numpy as np
from scipy.special import expit

from scgw_kernel.analysis.band_edges import Edge, Edges, direct_gap
from scgw_kernel.analysis.gaps import Findings, nevanlinna_miss
from scgw_kernel.analysis.level_errors import static_level_errors
from scgw_kernel.analysis.mesh_edges import filled_bands, mean_field_frontiers
from scgw_kernel.analysis.path_green import green_on_mesh
from scgw_kernel.analysis.projections import Projections
from scgw_kernel.analysis.spectral_data import Listing, Spectrum, energy_grid, spectral_data
from scgw_kernel.analysis.spectral_function import LocalGreen, QuasiparticleGreen
from scgw_kernel.results import BandEdge, Bands
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Spectra
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV


def molecule_spectra(
    solution: StoredSolution, system: System, settings: Spectra, backend: Backend
) -> tuple[Findings, Spectrum]:
    """All ranks call this. The work is small, and the root does it."""
    problem, found = solution.problem, solution.progress.quasiparticles
    greens, errors = [spin[0] for spin in green_on_mesh(solution, backend)], None
    if found is not None:
        orbitals = backend.world.on_root(lambda: problem.diagonalise(problem.hcore + found.potential)[1])
        errors = static_level_errors(solution, orbitals, backend)[:, 0]
    findings, spectrum = backend.world.on_root(lambda: _spectra(solution, system, settings, greens, errors))
    return findings, spectrum._replace(by_orbital=spectrum.by_orbital[:, backend.world.part(1)])


def _spectra(
    solution: StoredSolution,
    system: System,
    settings: Spectra,
    greens: list[LocalGreen | QuasiparticleGreen],
    static_errors: np.ndarray | None,
) -> tuple[Findings, Spectrum]:
    problem, result, projections = solution.problem, solution.result, Projections.of(system)
    edges = Edges.of([[green.frontier] for green in greens], filled_bands(problem, solution.settings.solver.mu))
    top, bottom = (edge.particle.energy if edge else 0.0 for edge in (edges.valence, edges.conduction))
    energies = energy_grid(settings, top, bottom)

    filled = np.array([np.count_nonzero(green.levels < 0) for green in greens])
    count = min(max(filled.max() + 1, *(green.count_below(energies[-1]) for green in greens)), len(greens[0].levels))
    table = np.array([[green.bands(range(count))] for green in greens])
    if static_errors is None:
        errors = np.array([green.errors(range(count)) for green in greens if isinstance(green, LocalGreen)])
    else:
        errors = static_errors[:, :count]
    start_levels, start_gap = _start(solution)
    listing = Listing(
        energies=table[:, :, 0],
        weights=table[:, :, 1],
        errors=errors[:, None],
        half_widths=np.zeros((0, 0, 0)),
        shares=table[:, :, 2:],
        filling=expit(-result.beta * table[:, :, 0]) if edges.is_metal else np.arange(count) < filled[:, None, None],
        of_start=start_levels[:, :, :count],
    )
    spectra = np.array([[green.spectrum(energies, settings.broadening_ev / HARTREE_EV)] for green in greens])
    density = projections.symmetrised(projections.members @ spectra[:, 0])
    data = spectral_data(solution, None, projections, energies, top, listing, spectra.sum(axis=2), density)
    spectrum = Spectrum(data, (spectra / HARTREE_EV).astype(np.float32), projections.orbital_labels)
    return _findings(solution, greens, edges, start_gap), spectrum


def _findings(
    solution: StoredSolution, greens: list[LocalGreen | QuasiparticleGreen], edges: Edges, start_gap: float
) -> Findings:
    if edges.valence is None or edges.conduction is None:
        return Findings(Bands.without_edges(), 0.0, None, start_gap, [])

    def record(edge: Edge) -> BandEdge:
        energy = HARTREE_EV * (edge.particle.energy + solution.result.mu)
        return BandEdge(energy_ev=energy, kpoint=(0, 0, 0), label=None, spin=edge.spin, weight=edge.particle.weight)

    below = HARTREE_EV * nevanlinna_miss(greens[edges.valence.spin], -1)
    above = HARTREE_EV * nevanlinna_miss(greens[edges.conduction.spin], 1)
    gap, direct = HARTREE_EV * edges.gap, HARTREE_EV * direct_gap([[green.frontier] for green in greens])
    bands = Bands(
        vbm=record(edges.valence),
        cbm=record(edges.conduction),
        direct_gap_ev=direct,
        is_direct=direct < gap + 1e-4,
        nevanlinna_gap_ev=gap + above - below if solution.result.scheme == "scgw" else None,
        interpolation_error_ev=None,
    )
    return Findings(bands, gap, abs(below) + abs(above), start_gap, [])


def _start(solution: StoredSolution) -> tuple[np.ndarray, float]:
    """The mean field's levels (S, 1, n) in Ha from its highest filled one, or from μ, and its gap in eV."""
    problem, potential, held_mu = solution.problem, solution.start.potential, solution.settings.solver.start_mu
    frontiers, mu = mean_field_frontiers(problem, potential, solution.grid.beta, held_mu)
    edges = Edges.of(frontiers, filled_bands(problem, held_mu))
    reference = mu + (edges.valence.particle.energy if edges.valence else 0.0)
    return problem.diagonalise(problem.hcore + potential)[0] - reference, HARTREE_EV * edges.gap
