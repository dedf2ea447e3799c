"""The bands on a dense mesh, and their densities of states."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from scgw_kernel.analysis.projections import Projections
from scgw_kernel.analysis.zone.bands import Description, ZoneBands
from scgw_kernel.analysis.zone.tetrahedra import Tetrahedra
from scgw_kernel.axes.kmesh import KMesh, kept_by
from scgw_kernel.units import BOHR_ANGSTROM, HARTREE_EV

# The default mesh has its points this far apart, in 1/bohr, or further if it would have more distinct ones than this.
SPACING, MOST_DISTINCT_POINTS = 0.105 * BOHR_ANGSTROM, 250
# In Ha. A band's line shape is that of the solver's mesh points within about this of its energy.
LINE_SHAPE_RANGE = 1 / HARTREE_EV
# The tails of bands up to this share of the window beyond its ends count in the spectral density.
OVERHANG = 0.2
# The spectral density is summed on about this many energies at most.
MOST_ENERGIES = 1200


def default_shape(mesh: KMesh, reciprocal: np.ndarray) -> np.ndarray:
    """(3,): even counts, which hold the centres of the zone's faces, and none below the solver's `mesh`."""
    counts, operations = np.linalg.norm(reciprocal, axis=1) / SPACING, len(np.unique(mesh.group.on_momenta, axis=0))
    counts *= min(1, MOST_DISTINCT_POINTS * operations / counts.prod()) ** (1 / 3)
    return np.maximum(2 * np.ceil(counts / 2 - 0.25), mesh.shape)


@dataclass(frozen=True)
class DenseBands:
    """At the K irreducible points of a mesh. Energies are in Ha from μ."""

    mesh: KMesh
    reciprocal: np.ndarray  # (3, 3) in 1/bohr
    energies: np.ndarray  # (K, S, N)
    shares: np.ndarray  # (K, S, J, N): of each atom and angular momentum

    @classmethod
    def of(cls, bands: ZoneBands, projections: Projections, shape: tuple[int, int, int] | None = None) -> "DenseBands":
        """All ranks call this. The shape is raised where the crystal's symmetry needs equal counts."""
        problem = bands.model.problem
        assert problem.lattice is not None
        reciprocal, group = 2 * np.pi * np.linalg.inv(problem.lattice).T, problem.mesh.group
        counts = default_shape(problem.mesh, reciprocal) if shape is None else np.array(shape)
        mesh = KMesh(bands.model.backend.world.broadcast(kept_by(group, counts)), group)

        def at(momenta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            states = bands.states(momenta)
            return states.energies, projections.members.astype(np.float32) @ bands.shares(states.orbitals)

        return cls(mesh, reciprocal, *bands.over(at, mesh.points[mesh.irreducible]))

    @property
    def momenta(self) -> np.ndarray:
        return self.mesh.points[self.mesh.irreducible]

    @property
    def spacing(self) -> float:
        """The longest step of the mesh, in 1/bohr."""
        return float((np.linalg.norm(self.reciprocal, axis=1) / self.mesh.shape).max())

    def density(self, projections: Projections, energies: np.ndarray) -> np.ndarray:
        """(S, J, E) in 1/Ha: the mean over the step around each of the even energies (E,). Each band counts once."""
        step = energies[1] - energies[0]
        borders = np.append(energies, energies[-1] + step) - step / 2
        tetrahedra = Tetrahedra(self.mesh, self.reciprocal, self.energies.shape[1])
        return projections.symmetrised(tetrahedra.binned(self.energies, self.shares, borders)) / step


def with_overhang(energies: np.ndarray) -> tuple[np.ndarray, slice]:
    """More of the even energies (E,) at both ends, and where the given ones lie among them."""
    extra = int(OVERHANG * len(energies))
    wider = energies[0] + (energies[1] - energies[0]) * np.arange(-extra, len(energies) + extra)
    return wider, slice(extra, extra + len(energies))


def spectral_density(
    bands: ZoneBands, on_mesh: Description, energies: np.ndarray, density: np.ndarray, broadening: float
) -> np.ndarray:
    """(S, E) in 1/Ha: the mean of A(k, ω) over the zone, from the bands' `density` (S, E) at the even energies (E,).

    Each band is given the line shape of the mean Σ̃ of those states `on_mesh`, the solver's, that lie near its energy.
    """
    mesh, joined = bands.model.problem.mesh, -(-len(energies) // MOST_ENERGIES)
    starts = np.arange(0, len(energies), joined)
    coarse = np.add.reduceat(energies, starts) / np.diff(starts, append=len(energies))
    step, spectra = energies[1] - energies[0], []
    for spin, amounts in enumerate(np.add.reduceat(density, starts, axis=1) * step):
        # In an antiferromagnet, the irreducible points of both spins stand for those of each.
        spins = slice(None) if mesh.group.exchanges.any() else slice(spin, spin + 1)
        levels, centres = on_mesh.energies[:, spins], coarse[amounts > 0]
        closeness = (
            np.log(mesh.weights)[:, None, None] - ((centres[:, None, None, None] - levels) / LINE_SHAPE_RANGE) ** 2
        )
        expectations = on_mesh.expectations[:, spins].reshape(levels.size, -1)
        means = (
            softmax(closeness.reshape(len(centres), levels.size), axis=1) @ expectations
            if len(centres)
            else expectations[:0]
        )
        shapes = bands.dressing.line_shapes(centres, means, coarse, max(broadening, joined * step))
        spectra.append(np.interp(energies, coarse, amounts[amounts > 0] @ shapes))
    return np.array(spectra)
