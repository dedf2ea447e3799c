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
# Orbitals whose 1/G(iω) differ by less than this, in Ha, differ by noise alone.
ALIKE = 1e-8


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

    @cached_property
    def _continuations(self) -> tuple[np.ndarray, np.ndarray, list[Continuation]]:
        """For each symmetrised atomic orbital, its norm (below one only if orbitals were projected out) and its index
        in the continuations that follow. Orbitals that symmetry makes alike share one."""
        norms = (np.abs(self.to_atomic) ** 2).sum(axis=1).clip(1e-300)
        diagonals = ((self.to_atomic @ self.values) * self.to_atomic.conj()).sum(axis=2).T / norms[:, None]
        inverses = 1 / diagonals
        first_alike = [np.argmax(np.abs(inverses - own).max(axis=1) < ALIKE) for own in inverses]
        distinct, indices = np.unique(first_alike, return_inverse=True)
        return norms, indices, [Continuation.fit(self.frequencies, diagonal) for diagonal in diagonals[distinct]]

    def spectrum(self, energies: np.ndarray, broadening: float) -> np.ndarray:
        """A[orbital, energy] in 1/Ha."""
        norms, indices, continuations = self._continuations
        return norms[:, None] * np.array([own.spectrum(energies, broadening) for own in continuations])[indices]

    def edge_peak(self, pole: Quasiparticle, side: int) -> float:
        """The strong peak of the total A(ω), around a fitted pole, that lies nearest to the gap. Weak peaks are noise.

        `side` is −1 for the valence edge and 1 for the conduction edge. Where μ touches a band, the pole can lie beyond
        it, so the two sides part midway between the two poles at this k.
        """

        def total(energies: np.ndarray) -> np.ndarray:
            return self.spectrum(energies, PEAK_BROADENING).sum(axis=0)

        step = PEAK_BROADENING / 2
        energies = pole.energy + np.arange(-PEAK_WINDOW, PEAK_WINDOW, step)
        values = total(energies)
        strong = find_peaks(values, height=PEAK_SHARE * pole.weight / (np.pi * PEAK_BROADENING))[0]
        if opposite := self.frontier.below if side > 0 else self.frontier.above:
            strong = strong[side * (energies[strong] - (pole.energy + opposite.energy) / 2) > 0]
        rough = energies[strong[(side * energies[strong]).argmin()] if len(strong) else values.argmax()]
        return minimize_scalar(
            lambda e: -total(np.array([e]))[0], bounds=(rough - step, rough + step), options={"xatol": 1e-9}
        ).x
