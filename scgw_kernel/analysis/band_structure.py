"""Gaps over the mesh and the band path together."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.analysis.band_edges import EDGE_DIGITS, Edge, Edges, Frontier
from scgw_kernel.analysis.band_path import BandPath
from scgw_kernel.results import BandEdge
from scgw_kernel.units import HARTREE_EV

# In Ha: how far two fits of one edge can lie apart.
FIT_NOISE = 5e-6


@dataclass(frozen=True)
class Sampling:
    """The irreducible mesh points, followed by those of the path."""

    mesh_points: np.ndarray
    path: BandPath | None
    filled_bands: float | None

    def edges(self, frontiers: list[list[Frontier]]) -> Edges:
        return Edges.of(frontiers, self.filled_bands)

    def extremum(self, frontiers: list[list[Frontier]], edge: Edge) -> tuple[float, np.ndarray, str | None]:
        """The energy, k and name of an edge."""
        own, energy = frontiers[edge.spin], edge.particle.energy
        # The sign of the energy does not tell the side: where μ touches a band, the fitted pole can lie beyond it.
        side, sign = ("above", 1) if edge.particle is own[edge.point].above else ("below", -1)
        if self.path:
            # A mesh point can beat every point of the path, and yet lie beside an extremum between two of them.
            band = [getattr(frontier, side).energy for frontier in own[len(self.mesh_points) :]]
            refined = _refine(self.path, band, sign)
            if edge.point >= len(self.mesh_points) or sign * (energy - refined[0]) > 1e-6:
                return refined
        return energy, self.mesh_points[edge.point], self._name_of_twin(own, side, energy)

    def _name_of_twin(self, frontiers: list[Frontier], side: str, energy: float) -> str | None:
        """A mesh point is named after the corner of the path that has the same energy."""
        distances = {
            label: abs(getattr(frontiers[len(self.mesh_points) + index], side).energy - energy)
            for index, label in (self.path.labels.items() if self.path else ())
        }
        twins = [label for label, distance in distances.items() if distance < FIT_NOISE]
        return min(twins, key=lambda label: round(distances[label], EDGE_DIGITS - 1), default=None)

    def gap(self, frontiers: list[list[Frontier]]) -> float:
        """In Ha; zero for a metal."""
        edges = self.edges(frontiers)
        if edges.valence is None or edges.conduction is None:
            return 0.0
        return max(0.0, self.extremum(frontiers, edges.conduction)[0] - self.extremum(frontiers, edges.valence)[0])

    def gap_change(self, frontiers: list[list[Frontier]], other: list[list[Frontier]]) -> float:
        """How far the gap moves, in Ha, with the frontiers of another interpolation.

        A nearly dependent basis can give that one a false band. Away from the edges, such a point says nothing.
        """
        edges = self.edges(frontiers)
        at_edges = {(edge.spin, edge.point) for edge in (edges.valence, edges.conduction) if edge}
        sound = [
            [new if new.filled == own[k].filled or (spin, k) in at_edges else own[k] for k, new in enumerate(theirs)]
            for spin, (own, theirs) in enumerate(zip(frontiers, other, strict=True))
        ]
        return abs(self.gap(sound) - self.gap(frontiers))

    def describe(self, frontiers: list[list[Frontier]], edge: Edge, mu: float) -> BandEdge:
        energy, point, label = self.extremum(frontiers, edge)
        return BandEdge(
            energy_ev=HARTREE_EV * (energy + mu),
            kpoint=tuple(point),
            label=label,
            spin=edge.spin,
            weight=edge.particle.weight,
        )


def _refine(path: BandPath, energies: list[float], sign: int) -> tuple[float, np.ndarray, str | None]:
    """The energy, k and name of the minimum of sign × band; inside a segment, from a parabola through 3 points."""
    index = int(np.multiply(sign, energies).round(EDGE_DIGITS).argmin())
    energy, point = energies[index], path.points[index]
    if index not in path.labels:
        before, after = energies[index - 1], energies[index + 1]
        if abs(curvature := before + after - 2 * energy) > 1e-7:
            offset = float(np.clip((before - after) / (2 * curvature), -0.5, 0.5))
            energy += offset * (after - before) / 2 + offset**2 * curvature / 2
            point = point + offset * (path.points[index + 1] - point)
    return energy, point, path.place(index)


def direct_gap(frontiers: list[list[Frontier]]) -> float:
    """The smallest gap at one k and spin, in Ha. If no spin has both edges, as in a hydrogen atom, across the spins."""
    same_spin = [f.above.energy - f.below.energy for spin in frontiers for f in spin if f.above and f.below]
    return min(same_spin, default=Edges.of(frontiers, None).gap)
