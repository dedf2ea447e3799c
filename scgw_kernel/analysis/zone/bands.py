"""The quasiparticles of a crystal at any k. Energies are in Ha from the solution's μ, and momenta are fractional."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from scgw_kernel.analysis.zone.dressing import Dressed, Dressing
from scgw_kernel.analysis.zone.model import Frames, ZoneModel
from scgw_kernel.arrays import batches

# The shift of the overlap (see `Unfolding`) in a second interpolation, which shows how much that choice matters.
OTHER_SHIFT = 1e-3
# More points at once fall out of the cache. Fewer spend their time on reading the Fourier coefficients.
MOST_POINTS = 24

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


class States(NamedTuple):
    """The N bands at P points, in rising order. Any that were projected out come last, at the energy `ABSENT`."""

    energies: np.ndarray  # (P, S, N)
    orbitals: np.ndarray  # (P, S, N, N): orthonormal, in the symmetrised atomic orbitals
    frames: Frames  # its `coefficients` lead to the plain atomic orbitals


class Description(NamedTuple):
    """All that is told of the same bands."""

    energies: np.ndarray  # (P, S, N)
    weights: np.ndarray  # (P, S, N): Z
    half_widths: np.ndarray  # (P, S, N)
    continuation_errors: np.ndarray  # (P, S, N)
    other_shifts: np.ndarray  # (P, S, N): how far the second interpolation moves each band
    expectations: np.ndarray  # (P, S, N, R): of the dressing's operators
    shares: np.ndarray  # (P, S, spin-free atomic orbital, N): the mean over any components

    @property
    def errors(self) -> np.ndarray:
        return np.hypot(self.continuation_errors, self.other_shifts)


class ZoneBands:
    """All ranks build this together. Each may then call `states` alone; `over` and `described` are for all."""

    def __init__(self, model: ZoneModel, dressing: Dressing, mu: float) -> None:
        self.model, self.dressing, self.mu = model, dressing, mu
        self._remainder = model.remainder(dressing.hamiltonian)
        self._leading = model.series(dressing.operators[: dressing.leading]) if dressing.leading else None
        # (S, N): added to each band, and to its error.
        self.offsets = np.zeros((model.problem.spins, model.size))

    def states(self, momenta: np.ndarray) -> States:
        """At a few points (P, 3)."""
        frames = self.model.frames(momenta)
        spins = self._dressed(frames, self._remainder(momenta), self._leading_operators(momenta))
        energies = np.stack([own.energies for own in spins], axis=1)
        return States(energies + self.offsets, np.stack([own.orbitals for own in spins], axis=1), frames)

    def energies(self, momenta: np.ndarray) -> np.ndarray:
        """(P, S, N) at any number of points, on this rank alone."""
        parts = [momenta[part] for part in batches(len(momenta), self._points_at_once)]
        return np.concatenate(list(self.model.backend.map(lambda own: self.states(own).energies, parts)))

    def over(self, function: Callable[[np.ndarray], Arrays], momenta: np.ndarray) -> list[np.ndarray]:
        """The arrays (P, ...) of function(a few momenta) at all P momenta. The ranks and lanes share the work."""
        backend = self.model.backend
        size = min(self._points_at_once, -(-len(momenta) // (backend.world.size * backend.lanes)))
        outcomes = backend.gather(function, [momenta[part] for part in batches(len(momenta), size)])
        return [np.concatenate(parts) for parts in zip(*outcomes, strict=True)]

    def described(self, momenta: np.ndarray) -> Description:
        trailing, other = self._series_for_descriptions

        def describe(few: np.ndarray) -> Description:
            frames, remainder, leading = self.model.frames(few), self._remainder(few), self._leading_operators(few)
            operators, second, spins = np.concatenate([leading, trailing(few)], axis=2), other(few), []
            for spin, bands in enumerate(self._dressed(frames, remainder, leading)):
                counted = slice(int(np.flatnonzero(bands.strengths.any(axis=0)).max(initial=0)) + 1)
                expectations = np.zeros((*bands.energies.shape, operators.shape[2]))
                orbitals = bands.orbitals[:, None, :, counted].astype(operators.dtype)
                expectations[:, counted] = _expectations(operators[:, spin], orbitals).swapaxes(1, 2)
                expectations *= bands.strengths[..., None]
                weights, errors, half_widths = self.dressing.traits(bands, expectations)
                # To first order, so that a false band of the second interpolation does no harm.
                shifted = frames.scaled(bands.orbitals, np.sqrt(1 + OTHER_SHIFT / frames.eigenvalues))
                change = _expectations(second[:, spin], shifted) - _expectations(remainder[:, spin], bands.orbitals)
                energies, errors = bands.energies + self.offsets[spin], np.hypot(errors, self.offsets[spin])
                shares = self.shares(bands.orbitals)
                spins.append((energies, weights, half_widths, errors, bands.weights * change, expectations, shares))
            return Description(*(np.stack(part, axis=1) for part in zip(*spins, strict=True)))

        return Description(*self.over(describe, momenta))

    def shares(self, orbitals: np.ndarray) -> np.ndarray:
        """(..., spin-free atomic orbital, n) in orbitals (..., N, n), as the mean over any components."""
        by_component = orbitals.reshape(
            *orbitals.shape[:-2], -1, self.model.problem.spin.components, orbitals.shape[-1]
        )
        return (np.abs(by_component) ** 2).mean(axis=-2).astype(np.float32)

    @cached_property
    def _series_for_descriptions(self) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        dressing = self.dressing
        trailing = self.model.series(dressing.operators[dressing.leading :])
        return trailing, self.model.remainder(dressing.hamiltonian, OTHER_SHIFT)

    @property
    def _points_at_once(self) -> int:
        backend, matrices = self.model.backend, 12 + 2 * len(self.dressing.operators)
        point_bytes = 16 * self.model.problem.spins * matrices * self.model.size**2
        return int(np.clip(backend.memory / backend.lanes / point_bytes, 1, MOST_POINTS))

    def _leading_operators(self, momenta: np.ndarray) -> np.ndarray:
        """(P, S, L, N, N)"""
        if self._leading is None:
            return np.zeros((len(momenta), self.model.problem.spins, 0, *[self.model.size] * 2), np.complex64)
        return self._leading(momenta)

    def _dressed(self, frames: Frames, remainder: np.ndarray, operators: np.ndarray) -> list[Dressed]:
        spins = []
        for spin in range(remainder.shape[1]):
            levels, orbitals = frames.diagonalise(spin, remainder[:, spin])
            spins.append(self.dressing.dress(levels - self.mu, orbitals, operators[:, spin]))
        return spins


def _expectations(matrices: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    """(..., n) of Hermitian matrices (..., N, N), in the orbitals (..., N, n)."""
    return (orbitals.conj() * (matrices @ orbitals)).real.sum(axis=-2)
