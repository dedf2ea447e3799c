"""Spectra and quasiparticles at one k, from G on the imaginary axis."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from scgw_kernel.analysis.band_edges import (
    Frontier,
    Quasiparticle,
    contenders,
    diagonal_in,
    first_degenerate,
    static_levels,
)
from scgw_kernel.analysis.nevanlinna import Continuation
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.poles import Poles

PEAK_WINDOW = 0.04  # Ha on either side of the fitted pole
PEAK_BROADENING = 4e-4  # Ha
# A peak counts as a band if it has this share of the weight that the pole fit expects.
PEAK_SHARE = 0.25
# Orbitals whose 1/G(iω) differ by less than this, in Ha, differ by noise alone.
ALIKE = 1e-8
# Fitted poles that lie within this share of their distance from μ are one peak. The 3s band of ZnS needs a quarter.
PEAK_RESOLUTION = 0.3
# In Ha. Poles further than this from a deep level are its satellites.
WIDEST_PEAK = 0.2
# The tolerance of a second fit, which shows how well the data fix a pole.
LOOSE_FIT = 1e-7


def broad_peak(poles: Poles) -> tuple[float, float]:
    """The centre of weight, in Ha from μ, and the weight of the main peak of a fitted G.

    Far from μ a quasiparticle is damped, and the fit spreads it over poles of like strength. The strongest alone
    would jump from one side of the peak to the other along a band.
    """
    positions = poles.positions.real
    reach = min(PEAK_RESOLUTION * abs(positions[0]), WIDEST_PEAK)
    in_peak = (np.abs(positions - positions[0]) <= reach) & (poles.residues > 0)
    in_peak[0] = True
    return float(np.average(positions[in_peak], weights=poles.residues[in_peak])), float(poles.residues[in_peak].sum())


def atomic_diagonal(to_atomic: np.ndarray, green: np.ndarray) -> np.ndarray:
    """(..., N) of G (..., n, n), with its orbitals given as (N, c, n). It is the mean over the components."""
    return np.mean([diagonal_in(adjoint(own), green) for own in to_atomic.swapaxes(0, 1)], axis=0)


def atomic_norms(to_atomic: np.ndarray) -> np.ndarray:
    return (np.abs(to_atomic) ** 2).sum(axis=2).mean(axis=1)


def atomic_shares(to_atomic: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    return (np.abs(to_atomic @ orbitals) ** 2).mean(axis=1)


@dataclass(frozen=True)
class LocalGreen:
    """The diagonal of G(iω) in two bases."""

    frequencies: np.ndarray  # (W,)
    levels: np.ndarray  # (n,): the static ones, from μ
    in_levels: np.ndarray  # (W, n): in their orbitals
    in_atomic: np.ndarray  # (W, N): in the symmetrised atomic orbitals, averaged over any components
    norms: np.ndarray  # (N,): of those, below one only if orbitals were projected out
    shares: np.ndarray  # (N, n): of those in the static levels' orbitals
    noise: float = ALIKE  # in Ha: orbitals whose 1/G(iω) differ by less are alike

    @classmethod
    def of(cls, frequencies: np.ndarray, values: np.ndarray, to_atomic: np.ndarray) -> "LocalGreen":
        """From G (W, n, n) in orthonormal orbitals, and those (N, c, n) in the symmetrised atomic ones."""
        levels, orbitals = static_levels(values[0])
        return cls(
            frequencies,
            levels,
            diagonal_in(orbitals, values),
            atomic_diagonal(to_atomic, values),
            atomic_norms(to_atomic),
            atomic_shares(to_atomic, orbitals),
        )

    @cached_property
    def frontier(self) -> Frontier:
        self._fit(contenders(self.levels))
        return Frontier.of_quasiparticles(self.levels, self._pole)

    @cached_property
    def _fitted_poles(self) -> dict[int, Quasiparticle]:
        return {}

    @cached_property
    def _contenders(self) -> set[int]:
        return {first_degenerate(self.levels, index) for index in contenders(self.levels)}

    def _fit(self, indices: Iterable[int]) -> None:
        """Many fits together are much faster than each alone."""
        if pending := sorted({first_degenerate(self.levels, index) for index in indices} - self._fitted_poles.keys()):
            fits = Poles.fit_many(self.frequencies, self.in_levels[:, pending].T)
            self._fitted_poles.update(zip(pending, map(self._quasiparticle, pending, fits), strict=True))

    def _quasiparticle(self, index: int, poles: Poles) -> Quasiparticle:
        """A level that may hold an edge gets its strongest pole, so that its band shows the gap of `frontier`."""
        return Quasiparticle(*(poles.strongest if index in self._contenders else broad_peak(poles)))

    def _pole(self, index: int) -> Quasiparticle:
        """The quasiparticle in the orbital of a static level."""
        if (first := first_degenerate(self.levels, index)) not in self._fitted_poles:
            self._fit([first])
        return self._fitted_poles[first]

    def count_below(self, energy: float) -> int:
        """The number of bands below an energy, which is in Ha above μ.

        A static level lies about 1/Z times as far from μ as its quasiparticle, so the levels alone count too few.
        """
        count = int(np.searchsorted(self.levels, energy))
        while count < len(self.levels) and self._pole(count).energy < energy:
            count += 1
        return count

    def bands(self, indices: range) -> np.ndarray:
        """(2 + N, B): energies from μ, sorted, weights, and the shares of the atomic orbitals."""
        self._fit(indices)
        poles = [self._pole(index) for index in indices]
        table = np.vstack([np.reshape(poles, (-1, 2)).T, self.shares[:, indices]])
        return table[:, np.argsort(table[0], kind="stable")]

    def errors(self, indices: range) -> np.ndarray:
        """(B,) in Ha for the same `bands`: how far a looser fit moves each, or its strongest pole lies from it."""
        firsts = [first_degenerate(self.levels, index) for index in indices]
        energies = np.array([self._pole(index).energy for index in firsts])
        fits = Poles.fit_many(self.frequencies, self.in_levels[:, firsts].T, LOOSE_FIT)
        others = [
            (self._quasiparticle(index, fit).energy, fit.positions[0]) for index, fit in zip(firsts, fits, strict=True)
        ]
        return np.abs(others - energies[:, None]).max(axis=1)[np.argsort(energies, kind="stable")]

    def _continued(self) -> tuple[np.ndarray, Continuation]:
        """Each atomic orbital's index in the continuation. Orbitals that symmetry makes alike share one."""
        diagonals = (self.in_atomic / self.norms.clip(1e-300)).T
        inverses = 1 / diagonals
        first_alike = np.arange(len(inverses))
        for own, other in np.argwhere(np.tril(np.abs(inverses[:, :1] - inverses[:, 0]) < self.noise, -1)):
            if first_alike[own] == own and np.abs(inverses[own] - inverses[other]).max() < self.noise:
                first_alike[own] = other
        distinct, indices = np.unique(first_alike, return_inverse=True)
        return indices, Continuation.fit(self.frequencies, diagonals[distinct])

    def spectrum(self, energies: np.ndarray, broadening: float) -> np.ndarray:
        """A[orbital, energy] in 1/Ha."""
        indices, continuation = self._continued()
        return self.norms[:, None] * continuation.spectrum(energies, broadening)[indices]

    def edge_peak(self, pole: Quasiparticle, side: int) -> float:
        """The strong peak of the total A(ω), around a fitted pole, that lies nearest to the gap. Weak peaks are noise.

        `side` is −1 for the valence edge and 1 for the conduction edge. Where μ touches a band, the pole can lie beyond
        it, so the two sides part midway between the two poles at this k.
        """
        indices, continuation = self._continued()

        def total(energies: np.ndarray) -> np.ndarray:
            return self.norms @ continuation.spectrum(energies, PEAK_BROADENING)[indices]

        step = PEAK_BROADENING / 2
        energies = pole.energy + np.arange(-PEAK_WINDOW, PEAK_WINDOW, step)
        values = total(energies)
        peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        strong = peaks[values[peaks] >= PEAK_SHARE * pole.weight / (np.pi * PEAK_BROADENING)]
        if opposite := self.frontier.below if side > 0 else self.frontier.above:
            strong = strong[side * (energies[strong] - (pole.energy + opposite.energy) / 2) > 0]
        on_grid = energies[strong[(side * energies[strong]).argmin()] if len(strong) else values.argmax()]
        return minimize_scalar(
            lambda e: -total(np.array([e]))[0], bounds=(on_grid - step, on_grid + step), options={"xatol": 1e-9}
        ).x


@dataclass(frozen=True)
class QuasiparticleGreen:
    """The G of a static Hamiltonian, which needs no continuation. Each level has a peak of unit weight."""

    levels: np.ndarray  # (n,): from μ
    weights: np.ndarray  # (n,): their Z
    shares: np.ndarray  # (N, n): of each symmetrised atomic orbital in them

    @classmethod
    def of(cls, hamiltonian: np.ndarray, weights: np.ndarray, to_atomic: np.ndarray, mu: float) -> "QuasiparticleGreen":
        """From H and Z as matrices (n, n) between orthonormal orbitals, and those (N, c, n) in the atomic ones."""
        levels, orbitals = np.linalg.eigh(hermitian_part(hamiltonian))
        return cls(levels - mu, diagonal_in(orbitals, weights).real, atomic_shares(to_atomic, orbitals))

    @property
    def frontier(self) -> Frontier:
        return Frontier.of_levels(self.levels, self.weights)

    def count_below(self, energy: float) -> int:
        return int(np.searchsorted(self.levels, energy))

    def bands(self, indices: range) -> np.ndarray:
        return np.vstack([self.levels[indices], self.weights[indices], self.shares[:, indices]])

    def spectrum(self, energies: np.ndarray, broadening: float) -> np.ndarray:
        return self.shares @ (broadening / np.pi / ((energies - self.levels[:, None]) ** 2 + broadening**2))

    def edge_peak(self, pole: Quasiparticle, side: int) -> float:
        return pole.energy
