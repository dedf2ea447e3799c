"""G₀W₀: E = ε − V_xc + Σ_x + Re Σ̃(E) for each orbital of the start, without linearising."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.axes.poles import Poles
from scgw_kernel.solver.quasiparticles import Frame, Outcome

FIT_TOLERANCES = 1e-9, 1e-7
DEGENERATE = 1e-7  # Ha
NEWTON_STEPS = 12
# Another solution competes if it has this share of the chosen one's Z, and lies between these distances, in Ha.
RIVAL_SHARE, RIVAL_DISTANCES = 0.3, (1e-3, 0.2)


class Root(NamedTuple):
    energy: float
    weight: float


def solve_levels(frame: Frame) -> Outcome:
    """Near the gap, a level is the median of two rational fits and the smoothed Σ̃. Further out, it is the latter's."""
    static, dynamic = frame.static.diagonal().real, frame.dynamic.diagonal(axis1=1, axis2=2).real
    energies, weights = _smoothed(frame, static, dynamic)
    errors, rivals = np.full((2, len(static)), np.nan)
    frequencies, sigma = frame.grid.frequencies, frame.grid.to_frequency_matrix @ dynamic
    # Degenerate levels share one fit, which keeps them so.
    for group in np.split(np.arange(len(static)), 1 + np.flatnonzero(np.diff(frame.levels) > DEGENERATE)):
        if frame.is_near[group[0]]:
            green = 1 / (1j * frequencies - static[group].mean() - sigma[:, group].mean(axis=1))
            fits = [Poles.fit(frequencies, green, tolerance) for tolerance in FIT_TOLERANCES]
            roots = [_strongest_root(fit) for fit in fits]
            chosen = sorted([*roots, Root(energies[group].mean(), weights[group].mean())])[1]
            energies[group], weights[group] = chosen
            errors[group], rivals[group] = max(abs(root.energy - chosen.energy) for root in roots), _rival(fits[0])
    return Outcome(np.diag(energies), weights, errors, rivals)


def _smoothed(frame: Frame, static: np.ndarray, dynamic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E and Z (n,), from the diagonals of H₀ + J + Σ_x (n,) and of Σ̃(τ) (T, n)."""
    energies = frame.levels.copy()
    for _ in range(NEWTON_STEPS):
        weights = 1 / (1 - np.einsum("it,ti->i", frame.real_part.slopes(energies), dynamic)).clip(1)
        energies += weights * (static + np.einsum("it,ti->i", frame.real_part.weights(energies), dynamic) - energies)
    return energies, weights


def _strongest_root(fit: Poles) -> Root:
    """The equation is Re 1/G(E) = 0. It has a root at each sharp pole of G, and one beside each broad pole."""
    pole = fit.positions[0]
    energy, width = float(pole.real), abs(float(pole.imag))
    for _ in range(NEWTON_STEPS if width > 1e-5 else 0):
        before, after = (1 / fit.function(energy + np.array([-1e-6, 1e-6]))).real
        weight = 2e-6 / (after - before)
        energy -= (step := weight * (before + after) / 2)
        if abs(step) < 1e-9 and abs(energy - pole.real) < width and 0 < weight <= 1:
            return Root(energy, weight)
    return Root(float(pole.real), float(fit.residues[0]))


def _rival(fit: Poles) -> float:
    distances = np.abs(fit.positions.real - fit.positions[0].real)
    competes = (fit.residues > RIVAL_SHARE * fit.residues[0]) & (np.digitize(distances, RIVAL_DISTANCES) == 1)
    return float(fit.positions[competes.argmax()].real) if competes.any() else np.nan
