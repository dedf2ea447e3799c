"""The Coulomb interaction in a crystal that repeats in three directions."""

from dataclasses import dataclass

import numpy as np
from ase.geometry import minkowski_reduce

from scgw_kernel.coulomb.lattice_sums import Missed, missed_logarithm

# The Madelung constant times the shortest lattice vector, in a close-packed supercell.
CLOSE_PACKED_MADELUNG = 3.24
# In 1/bohr². A wave with a smaller q² is q = 0, up to rounding.
ZERO_WAVE = 1e-14


@dataclass(frozen=True, eq=False)
class Coulomb:
    """v(q) = 4π/(Ω q²) between the densities of a cell of volume Ω, on a mesh that has to leave out q = 0."""

    lattice: np.ndarray  # (3, 3) rows, bohr
    mesh_shape: tuple[int, ...]

    @property
    def strength(self) -> float:
        """q² v(q) = 4π/Ω, in Ha/bohr²."""
        return float(4 * np.pi / abs(np.linalg.det(self.lattice)))

    def kernel(self, waves: np.ndarray) -> np.ndarray:
        """v (G,) in Ha at Cartesian waves (G, 3) in 1/bohr. A uniform background makes it zero at q = 0."""
        squares = (waves**2).sum(axis=1)
        return np.divide(self.strength, squares, out=np.zeros_like(squares), where=squares > ZERO_WAVE)

    @property
    def constant_probe(self) -> float:
        """|q| √v(q): the amplitude of the probe at q = 0, which is a constant potential."""
        return float(np.sqrt(self.strength))

    def probe_amplitudes(self, waves: np.ndarray) -> np.ndarray:
        """(G,): √v(q), with which a plane wave is a normalised fitting function, or `constant_probe` at q = 0."""
        return np.where(waves.any(axis=1), np.sqrt(self.kernel(waves)), self.constant_probe)

    @property
    def supercell(self) -> np.ndarray:
        """(3, 3) in bohr: the lattice that the mesh stands for."""
        return self.lattice * np.array(self.mesh_shape)[:, None]

    @property
    def supercell_volume(self) -> float:
        return float(abs(np.linalg.det(self.supercell)))

    def missed_logarithm(self, kappa_squared: float, tensor: np.ndarray) -> Missed:
        """What the mesh misses of the integral of ln(κ² + q·ε·q), for κ² in 1/bohr² and ε (3, 3)."""
        return missed_logarithm(self.supercell, kappa_squared, tensor)

    def madelung(self, kappa_squared: float = 0.0, tensor: np.ndarray | None = None) -> float:
        """χ in Ha: what the mesh misses of the integral of 4π/(κ² + q·ε·q). By default that is the bare interaction."""
        missed = self.missed_logarithm(kappa_squared, np.eye(3) if tensor is None else tensor)
        return 4 * np.pi * missed.by_kappa / self.supercell_volume

    @property
    def madelung_scale(self) -> float:
        """The size of the mesh's errors, in Ha. χ itself can vanish in a long supercell, whose errors do not."""
        return CLOSE_PACKED_MADELUNG / float(np.linalg.norm(minkowski_reduce(self.supercell)[0], axis=1).min())
