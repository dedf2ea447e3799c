"""G₀W₀: E = ε − V_xc + Σ_x + Re Σ̃(E) for each orbital of the start, without linearising."""

import numpy as np

from scgw_kernel.axes.poles import Poles
from scgw_kernel.solver.quasiparticles import Frame, Outcome

# G is fitted by poles twice, to these accuracies. How far the two fits differ is the continuation's error.
FIT_TOLERANCES = 1e-9, 1e-7
# In Ha. Levels closer than this are degenerate.
DEGENERATE = 1e-7
# In Ha. A pole is sharp if both fits have it within this distance of one point on the real axis.
SHARP = 2e-3
# The steps of Newton's method on the smoothed Σ̃.
NEWTON_STEPS = 12
# Another solution competes if it has this share of the chosen one's Z, and lies between these distances, in Ha.
RIVAL_SHARE, RIVAL_DISTANCES = 0.3, (1e-3, 0.2)


def solve_levels(frame: Frame) -> Outcome:
    """A solution is a pole of G = 1/(iω − ε + V_xc − Σ), and Z is its residue. The strongest is taken.

    Where two rational fits do not show one sharp pole, the level lies in a continuum, and Σ̃ is smoothed.
    """
    static, dynamic = frame.static.diagonal().real, frame.dynamic.diagonal(axis1=1, axis2=2).real
    energies, weights = _smoothed(frame, static, dynamic)
    errors, rivals = np.full((2, len(static)), np.nan)
    frequencies = frame.grid.frequencies
    sigma = frame.grid.to_frequency_matrix @ dynamic
    # Degenerate levels share one fit, which keeps them so.
    for group in np.split(np.arange(len(static)), 1 + np.flatnonzero(np.diff(frame.levels) > DEGENERATE)):
        if frame.is_near[group[0]]:
            green = 1 / (1j * frequencies - static[group].mean() - sigma[:, group].mean(axis=1))
            fine, loose = (Poles.fit(frequencies, green, tolerance) for tolerance in FIT_TOLERANCES)
            poles = np.array([fine.positions[0], loose.positions[0]])
            if np.abs(poles - poles[0].real).max() < SHARP:
                energies[group], weights[group] = poles[0].real, fine.residues[0]
            errors[group] = np.abs(poles.real - energies[group[0]]).max()
            rivals[group] = _rival(fine)
    return Outcome(np.diag(energies), weights, errors, rivals)


def _smoothed(frame: Frame, static: np.ndarray, dynamic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E and Z (n,), from the diagonals of H₀ + J + Σ_x (n,) and of Σ̃(τ) (T, n)."""
    energies = frame.levels.copy()
    for _ in range(NEWTON_STEPS):
        weights = 1 / (1 - np.einsum("it,ti->i", frame.real_part.slopes(energies), dynamic)).clip(1)
        energies += weights * (static + np.einsum("it,ti->i", frame.real_part.weights(energies), dynamic) - energies)
    return energies, weights


def _rival(fit: Poles) -> float:
    distances = np.abs(fit.positions.real - fit.positions[0].real)
    competes = (fit.residues > RIVAL_SHARE * fit.residues[0]) & (np.digitize(distances, RIVAL_DISTANCES) == 1)
    return float(fit.positions[competes.argmax()].real) if competes.any() else np.nan
