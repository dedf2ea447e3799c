"""Spectra and quasiparticles at one k, from G on the imaginary axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import find_peaks

from scgw_kernel.analysis.band_edges import DEGENERATE, Frontier, Quasiparticle, static_levels, strongest_pole
from scgw_kernel.analysis.nevanlinna import Continuation

PEAK_WINDOW = 0.04  # Ha on either side of the fitted pole
PEAK_BROADENING = 4e-4  # Ha
# A peak counts as a band if it has this share of the weight that the pole fit expects.
PEAK_SHARE = 0.25


@dataclass(frozen=True)
class LocalGreen:
    frequencies: np.ndarray  # (W,)
    values: np.ndarray  # (W, n, n): G(iω) in orthonormal orbitals
    to_atomic: np.ndarray  # (N, n): those orbitals in the symmetrised atomic ones

    @cached_property
    def frontier(self) -> Frontier:
        return Frontier.of(self.values, self.frequencies)

    @cached_property
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        return static_levels(self.values)

    def bands(self, indices: range) -> np.ndarray:
        """(2, B): energies from μ, sorted, and weights."""
        levels, orbitals = self.levels
        poles: list[tuple[float, float]] = []
        for index in indices:
            is_repeat = bool(poles) and levels[index] - levels[index - 1] < DEGENERATE
            poles.append(
                poles[-1]
                if is_repeat
                else strongest_pole(self.frequencies, orbitals[:, index].conj() @ self.values @ orbitals[:, index])
            )
        return np.array(sorted(poles)).reshape(-1, 2).T

    def continuations(self) -> list[tuple[float, Continuation]]:
        """For each symmetrised atomic orbital, its norm (below one only if orbitals were projected out) and its G."""
        norms = (np.abs(self.to_atomic) ** 2).sum(axis=1).clip(1e-300)
        diagonals = ((self.to_atomic @ self.values) * self.to_atomic.conj()).sum(axis=2).T
        return [
            (norm, Continuation.fit(self.frequencies, diagonal / norm))
            for norm, diagonal in zip(norms, diagonals, strict=True)
        ]

    def spectrum(self, energies: np.ndarray, broadening: float) -> np.ndarray:
        """A[orbital, energy] in 1/Ha."""
        return np.array(
            [norm * continuation.spectrum(energies, broadening) for norm, continuation in self.continuations()]
        )

    def edge_peak(self, pole: Quasiparticle) -> float:
        """The strong peak of the total A(ω) that lies nearest to μ, around a fitted pole. Weak peaks are noise."""
        continuations = self.continuations()

        def total(energies: np.ndarray) -> np.ndarray:
            return sum(
                (norm * c.spectrum(energies, PEAK_BROADENING) for norm, c in continuations), np.zeros(len(energies))
            )

        step = PEAK_BROADENING / 2
        energies = pole.energy + np.arange(-PEAK_WINDOW, PEAK_WINDOW, step)
        values = total(energies)
        strong = find_peaks(values, height=PEAK_SHARE * pole.weight / (np.pi * PEAK_BROADENING))[0]
        strong = strong[energies[strong] * pole.energy > 0]
        rough = energies[strong[np.abs(energies[strong]).argmin()] if len(strong) else values.argmax()]
        return minimize_scalar(
            lambda e: -total(np.array([e]))[0], bounds=(rough - step, rough + step), options={"xatol": 1e-9}
        ).x
