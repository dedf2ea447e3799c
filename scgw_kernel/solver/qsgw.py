"""QSGW's static Hermitian potentials, from Kotani, van Schilfgaarde and Faleev, Phys. Rev. B 76, 165106."""

import numpy as np

from scgw_kernel.arrays import hermitian_part
from scgw_kernel.solver.quasiparticles import Frame, Outcome

# Levels count as degenerate if they differ by about this share of their distance from μ.
NEARLY_DEGENERATE = 0.05


def mode_a(frame: Frame) -> Outcome:
    """V_ij = ½ [Re Σ_ij(ε_i) + Re Σ_ij(ε_j)], where Re is the Hermitian part."""
    rows = np.einsum("it,tij->ij", frame.real_part.weights(frame.levels), frame.dynamic)
    slopes = np.einsum("it,tii->i", frame.real_part.slopes(frame.levels), frame.dynamic).real
    return Outcome(frame.static + hermitian_part(rows), 1 / (1 - slopes).clip(1))


def mode_b(frame: Frame) -> Outcome:
    """V_ii = Re Σ_ii(ε_i), and V_ij = Re Σ_ij(μ) between other levels.

    That would jump where two levels cross, as their orbitals are then arbitrary. So nearly equal levels take mode A.
    """
    of_mode_a = mode_a(frame)
    levels = frame.levels
    at_mu = frame.static + np.tensordot(frame.real_part.weights(np.zeros(())), frame.dynamic, 1)
    widths = NEARLY_DEGENERATE * np.hypot(np.maximum.outer(abs(levels), abs(levels)), frame.real_part.least_width)
    closeness = np.exp(-((np.subtract.outer(levels, levels) / widths) ** 2))
    return of_mode_a._replace(hamiltonian=at_mu + closeness * (of_mode_a.hamiltonian - at_mu))
