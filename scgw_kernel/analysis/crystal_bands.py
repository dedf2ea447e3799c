"""A crystal's bands over the path, the solver's mesh and a dense one, with their edges. Energies are in Ha from μ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scgw_kernel.analysis.band_edges import Edges
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.analysis.basis_limit.edge_orbitals import EdgeOrbitals
from scgw_kernel.analysis.gaps import Findings, nevanlinna_miss
from scgw_kernel.analysis.mesh_edges import filled_bands, mean_field_frontiers
from scgw_kernel.analysis.path_green import green_on_mesh
from scgw_kernel.analysis.projections import Projections
from scgw_kernel.analysis.zone import summary
from scgw_kernel.analysis.zone.bands import Description, ZoneBands
from scgw_kernel.analysis.zone.dense_mesh import DenseBands
from scgw_kernel.analysis.zone.dressing import StaticDressing
from scgw_kernel.analysis.zone.dynamic_dressing import DynamicDressing
from scgw_kernel.analysis.zone.edges import (
    Samples,
    ZoneEdge,
    find_direct_gap,
    find_edge,
    frontier_bands,
    lines_from_gamma,
    locate,
    masses_at,
)
from scgw_kernel.analysis.zone.model import ABSENT, ZoneModel
from scgw_kernel.analysis.zone.search import ZoneSearch
from scgw_kernel.problem import Problem
from scgw_kernel.results import BandEdge, Bands
from scgw_kernel.settings import Spectra
from scgw_kernel.settings.sections import USUAL_WINDOW_EV
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

POOR_INTERPOLATION_EV = 0.05
# With fewer points along an axis, all ways to interpolate agree, right or wrong, unless the cell itself is long.
FEWEST_POINTS = 3
SHORTEST_PERIOD = 20.0  # bohr
# The signs of the valence edge and of the conduction edge.
SIDES = -1, 1


class Anchoring(NamedTuple):
    """What the solver's mesh says of a crystal's gap."""

    filled: np.ndarray  # (S,): the number of bands below it
    moved: float  # how far the two edges were moved to meet the solver's, added up
    misses: tuple[float, float]  # how far Nevanlinna's peak lies above each of the two


def zone_bands(solution: StoredSolution, model: ZoneModel, window: float) -> tuple[ZoneBands, Anchoring | None]:
    """The quasiparticles at any k, sound up to `window` above the gap. All ranks call this. A metal has no anchoring.

    The solver found its edges from the whole G, more precisely than a smooth continuation can. So the filled and the
    empty bands are each moved rigidly, to meet them.
    """
    problem, result, backend = solution.problem, solution.result, model.backend
    dressing: StaticDressing | DynamicDressing
    if solution.progress.quasiparticles is not None:
        dressing = StaticDressing.of_quasiparticles(solution, backend)
    else:
        dressing = DynamicDressing(solution, window, backend)
        if dressing.has_cores:
            points = {0, len(problem.counts) // 2, len(problem.counts) - 1}
            dressing.place_cores([green for spin in green_on_mesh(solution, backend, points) for green in spin])
    bands = ZoneBands(model, dressing, result.mu)
    if result.vbm_ev is None or result.cbm_ev is None:
        return bands, None

    first = np.linalg.eigvalsh(dressing.hamiltonian[:, 0, : problem.counts[0], : problem.counts[0]])
    filled, misses, moved = backend.world.broadcast((first < result.mu).sum(axis=1)), [], 0.0
    (energies,) = bands.over(lambda few: (bands.states(few).energies,), problem.mesh.points[problem.mesh.irreducible])
    for sign, edge_ev in zip(SIDES, (result.vbm_ev, result.cbm_ev), strict=True):
        spins, indices = frontier_bands(filled, problem.counts.min(), sign)
        k, which = np.unravel_index((sign * energies[:, spins, indices]).argmin(), (len(energies), len(spins)))
        offset = edge_ev / HARTREE_EV - result.mu - energies[k, spins[which], indices[which]]
        bands.offsets[(np.arange(model.size) < filled[:, None]) == (sign < 0)] = offset
        moved += abs(offset)
        is_dressed = isinstance(dressing, DynamicDressing)
        misses.append(
            nevanlinna_miss(green_on_mesh(solution, backend, {k})[spins[which]][0], sign) if is_dressed else 0.0
        )
    return bands, Anchoring(filled, moved, (misses[0], misses[1]))


@dataclass(frozen=True)
class BandStructure:
    """All ranks build and ask this together."""

    solution: StoredSolution
    system: System
    path: BandPath
    projections: Projections
    bands: ZoneBands
    anchoring: Anchoring | None
    on_path: Description
    on_mesh: Description
    dense: DenseBands

    @classmethod
    def of(
        cls, solution: StoredSolution, system: System, path: BandPath, settings: Spectra, model: ZoneModel
    ) -> "BandStructure":
        # The bands do not depend on a window that is narrower than the usual one.
        bands, anchoring = zone_bands(solution, model, max(settings.window_ev or 0, USUAL_WINDOW_EV) / HARTREE_EV)
        mesh, projections = solution.problem.mesh, Projections.of(system)
        described = bands.described(np.concatenate([path.points, mesh.points[mesh.irreducible]]))
        on_path, on_mesh = map(
            Description._make, zip(*(np.split(own, [len(path.points)]) for own in described), strict=True)
        )
        dense = DenseBands.of(bands, projections, settings.dos_kmesh)
        return cls(solution, system, path, projections, bands, anchoring, on_path, on_mesh, dense)

    @cached_property
    def samples(self) -> Samples:
        """The corners come first, and then the rest of the path, so that an edge gets a name if it has one."""
        corners, mesh = list(self.path.labels), self.solution.problem.mesh
        momenta = self.path.points[corners], self.path.points, mesh.points[mesh.irreducible], self.dense.momenta
        energies = self.on_path.energies[corners], self.on_path.energies, self.on_mesh.energies, self.dense.energies
        return Samples(np.concatenate(momenta), np.concatenate(energies), self.dense.spacing)

    @cached_property
    def present(self) -> int:
        """The number of bands that exist at every k."""
        return int((self.samples.energies < ABSENT / 2).sum(axis=2).min())

    @cached_property
    def edges(self) -> tuple[ZoneEdge, ZoneEdge] | None:
        """The valence edge and the conduction edge, or None if a band crosses μ."""
        if (anchoring := self.anchoring) is None:
            return None
        valence, conduction = self.bands.model.backend.world.on_root(
            lambda: [find_edge(self._search, self.samples, anchoring.filled, self.present, sign) for sign in SIDES]
        )
        # Where μ touches a band, the solver's own edge can lie just beyond it.
        top, bottom = (own / HARTREE_EV - self.bands.mu for own in (self._result.vbm_ev, self._result.cbm_ev))
        is_crossed = valence.energy > max(top + 1e-5, 0) or conduction.energy < min(bottom - 1e-5, 0)
        return None if is_crossed else (valence, conduction)

    @property
    def reference(self) -> float:
        """The valence edge, or μ in a metal."""
        return self.edges[0].energy if self.edges else 0.0

    def is_filled(self, energies: np.ndarray) -> np.ndarray:
        """For all bands (..., S, N)."""
        if self.edges and self.anchoring:
            return np.broadcast_to(np.arange(energies.shape[-1]) < self.anchoring.filled[:, None], energies.shape)
        return energies < 0

    @cached_property
    def first_valence_band(self) -> int:
        energies = self.samples.energies
        return summary.first_valence_band(self.system, energies, int(self.is_filled(energies).sum(axis=2).max()))

    def listed(self, ceiling: float) -> int:
        """The number of bands to list: all that dip below `ceiling` on the path, and at least one empty one.

        The filled ones are listed however deep they lie, so that their occupations add up to the electrons.
        """
        energies = self.on_path.energies
        below, filled = ((own.sum(axis=2).max()) for own in (energies < ceiling, self.is_filled(energies)))
        return int(min(max(below, filled + 1), self.present))

    def findings(self, ceiling: float) -> Findings:
        """The gap and the summary of the bands, whose levels reach up to `ceiling`."""
        overview, (_, start_gap) = self._overview(ceiling), self.start
        if self.anchoring is None or self.edges is None:
            crossing = "The mesh shows a gap, but a band crosses μ between its points; use a finer mesh."
            return Findings(Bands.without_edges(**overview), 0.0, None, start_gap, [crossing] if self.anchoring else [])

        world, (valence, conduction), (filled, moved, misses) = (
            self.bands.model.backend.world,
            self.edges,
            self.anchoring,
        )
        momenta = np.array([edge.place.momentum for edge in self.edges])
        at_edges, gap = self.bands.described(momenta), max(0.0, conduction.energy - valence.energy)
        indices = [(place, edge.spin, edge.band) for place, edge in enumerate(self.edges)]
        spread = HARTREE_EV * abs(at_edges.other_shifts[indices[1]] - at_edges.other_shifts[indices[0]])
        spread, warnings = _judged(self.solution.problem, spread)
        records = world.on_root(
            lambda: [
                self._record(edge, at_edges.weights[index])
                for edge, index in zip((valence, conduction), indices, strict=True)
            ]
        )
        energies = np.array([valence.place.energies, conduction.place.energies])
        samples = Samples(
            np.vstack([momenta, self.samples.momenta]), np.vstack([energies, self.samples.energies]), self.dense.spacing
        )
        direct = world.on_root(lambda: find_direct_gap(self._search, samples, filled, self.present))
        direct_gap = gap if direct is None else max(gap, direct.value)
        if direct is not None:
            momentum, label = locate(direct.momentum, self.path, self.dense.reciprocal, self.dense.mesh.group)
            overview |= {"direct_kpoint": tuple(momentum.round(6) + 0.0), "direct_label": label}
        bands = Bands(
            vbm=records[0],
            cbm=records[1],
            direct_gap_ev=HARTREE_EV * direct_gap,
            is_direct=HARTREE_EV * (direct_gap - gap) < 1e-4,
            nevanlinna_gap_ev=HARTREE_EV * (gap + misses[1] - misses[0]) if self._result.scheme == "scgw" else None,
            interpolation_error_ev=spread,
            **overview,
        )
        error = HARTREE_EV * (abs(misses[0]) + abs(misses[1]) + moved)
        orbitals = world.on_root(lambda: list(map(self._orbitals, (valence, conduction), records)))
        return Findings(bands, HARTREE_EV * gap, error, start_gap, warnings, orbitals)

    def _orbitals(self, edge: ZoneEdge, record: BandEdge) -> EdgeOrbitals:
        momentum = np.array(record.kpoint)
        states = self.bands.states(momentum[None])
        levels, orbitals = states.energies[0, edge.spin], states.frames.coefficients(states.orbitals[:, edge.spin])[0]
        return EdgeOrbitals.among(levels, orbitals, edge.band, momentum, edge.spin, record.weight)

    @cached_property
    def start(self) -> tuple[np.ndarray, float]:
        """The mean field's bands (P, S, N) on the path, in Ha from their own edge or μ, and its gap in eV."""
        problem, solution, model = self.solution.problem, self.solution, self.bands.model
        held_mu = solution.settings.solver.start_mu
        frontiers, mu = mean_field_frontiers(problem, solution.start.potential, solution.grid.beta, held_mu)
        frontiers, mu = model.backend.world.broadcast((frontiers, mu))
        bands = ZoneBands(model, StaticDressing.of_start(solution), mu)
        # Its edges most likely lie near those of the quasiparticles, so it needs no dense mesh of its own.
        edges = [edge.place.momentum for edge in self.edges or ()]
        momenta = np.vstack([self.path.points, problem.mesh.points[problem.mesh.irreducible], *edges])
        (energies,) = bands.over(lambda few: (bands.states(few).energies,), momenta)
        on_path = energies[: len(self.path.points)]
        if Edges.of(frontiers, filled_bands(problem, held_mu)).is_metal:
            return on_path, 0.0
        search, filled = self._search_in(bands), np.array([spin[0].filled for spin in frontiers])
        samples = Samples(momenta, energies, self.dense.spacing)
        top, bottom = model.backend.world.on_root(
            lambda: [find_edge(search, samples, filled, self.present, sign).energy for sign in SIDES]
        )
        return on_path - top, HARTREE_EV * max(0.0, bottom - top)

    @property
    def _result(self) -> Any:
        return self.solution.result

    @cached_property
    def _search(self) -> ZoneSearch:
        return self._search_in(self.bands)

    def _search_in(self, bands: ZoneBands) -> ZoneSearch:
        return ZoneSearch(bands.energies, self.dense.reciprocal, self.dense.mesh.group)

    def _record(self, edge: ZoneEdge, weight: float) -> BandEdge:
        reciprocal = self.dense.reciprocal
        momentum, label = locate(edge.place.momentum, self.path, reciprocal, self.dense.mesh.group)
        # The tensors refer to the point that is reported.
        there = edge._replace(place=edge.place._replace(momentum=momentum))
        return BandEdge(
            energy_ev=HARTREE_EV * (edge.energy + self.bands.mu),
            kpoint=tuple(momentum.round(6) + 0.0),
            label=label,
            spin=edge.spin,
            weight=weight,
            masses=masses_at(self._search, there, lines_from_gamma(self.path, reciprocal), self.system.components > 1),
        )

    def _overview(self, ceiling: float) -> dict[str, Any]:
        """The fields of `Bands` that a metal has too."""
        energies, first, reference = self.samples.energies, self.first_valence_band, self.reference
        point, spin = np.unravel_index(energies[..., first].argmin(), energies.shape[:2])
        error = self.bands.described(self.samples.momenta[[point]]).errors[0, spin, first]
        dense, listed = self.dense, slice(first, self.listed(ceiling))
        return {
            "valence_width_ev": HARTREE_EV * max(0.0, reference - energies[point, spin, first]),
            "valence_width_error_ev": HARTREE_EV * error,
            "groups": summary.filled_groups(energies, self.is_filled(energies), reference),
            "d_bands": summary.d_bands(self.system, self.projections, dense, self.is_filled(dense.energies), reference),
            "points": summary.named_levels(self.path, self.on_path, listed, reference),
            "dos_kmesh": dense.mesh.shape,
        }


def _judged(problem: Problem, spread: float) -> tuple[float | None, list[str]]:
    """The error of the interpolation in eV, or None if it is unknown, from the `spread` of two. And any warning."""
    is_long = np.linalg.norm(problem.coulomb.supercell, axis=1) > SHORTEST_PERIOD
    can_compare = ((np.array(problem.mesh.shape) >= FEWEST_POINTS) | is_long).all()
    if spread <= POOR_INTERPOLATION_EV and can_compare:
        return spread, []
    known = spread if spread > POOR_INTERPOLATION_EV else None
    size = "its error is unknown" if known is None else f"estimated error {known:.2f} eV"
    return known, [
        f"The mesh is too coarse for a reliable gap between mesh points ({size}); "
        "refine structure.kmesh. mesh_gap_ev is not affected."
    ]
