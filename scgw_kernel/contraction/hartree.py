"""The Hartree term: J = F† F γ, where F takes a density to its fit ρ_A in the symmetric fitting functions."""

from abc import ABC, abstractmethod

import numpy as np

from scgw_kernel.arrays import adjoint, real_if
from scgw_kernel.problem import Anchor, Problem
from scgw_kernel.runtime.team import Team


class Hartree(ABC):
    _problem: Problem

    @abstractmethod
    def _fit(self, total: np.ndarray) -> np.ndarray:
        """ρ_A from γ (K, n, n), summed over spin."""

    @abstractmethod
    def _potential(self, fit: np.ndarray) -> np.ndarray:
        """J (K, n, n), without spin, from ρ_A."""

    def fit(self, density: np.ndarray) -> np.ndarray:
        """ρ_A from γ (S, K, n, n)."""
        return self._fit(self._problem.spin.summed(density))

    def __call__(self, density: np.ndarray) -> np.ndarray:
        """J (K, n, n), which is the same for both spins, from γ (S, K, n, n)."""
        return self._problem.spin.spread(self._potential(self.fit(density)))


class TensorHartree(Hartree):
    """The Hartree term of the exact path, from its F[k, A, i, j]."""

    def __init__(self, problem: Problem, tensor: np.ndarray) -> None:
        self._problem = problem
        self._tensor = tensor.reshape(*tensor.shape[:2], -1)
        self._shape = (len(tensor), *tensor.shape[2:])

    def _fit(self, total: np.ndarray) -> np.ndarray:
        weighted = (self._problem.weights[:, None, None] * total).conj()
        return (self._tensor @ weighted.reshape(len(weighted), -1, 1)).real.sum(axis=(0, 2))

    def _potential(self, fit: np.ndarray) -> np.ndarray:
        return (fit @ self._tensor).reshape(self._shape)


class PointHartree(Hartree):
    """F ≈ Σ_μ X[μ, i]* Z[μ, A] X[μ, j], plus the term of rank two that makes F γ and J exact at an anchor.

    THC's error then acts only on the change of the density since the anchor, and J remains the derivative of an energy.
    """

    def __init__(self, problem: Problem, values: np.ndarray, kernel: np.ndarray, anchor: Anchor, team: Team) -> None:
        """From X (K, M, n) and the real Z (M, A). The ranks of the team share the k."""
        self._problem = problem
        self._values = values
        self._kernel = kernel
        self._team = team
        self._my_points = team.share(len(values))
        self._dual_density = anchor.density / self._trace(anchor.density, anchor.density)
        self._dual_fit = anchor.fit / (anchor.fit @ anchor.fit)
        self._missed_fit = anchor.fit - self._plain_fit(anchor.density)
        self._missed_potential = anchor.potential - self._plain_potential(anchor.fit)
        self._missed_potential -= (anchor.fit @ self._missed_fit) * self._dual_density

    def _trace(self, first: np.ndarray, second: np.ndarray) -> float:
        return self._problem.expectation(first[None], second[None])

    def _plain_fit(self, density: np.ndarray) -> np.ndarray:
        at_points = np.zeros(len(self._kernel))
        for k in self._my_points:
            at_points += self._problem.weights[k] * (self._values[k] @ density[k] * self._values[k].conj()).real.sum(
                axis=1
            )
        return self._team.sum(at_points) @ self._kernel

    def _plain_potential(self, fit: np.ndarray) -> np.ndarray:
        at_points = self._kernel @ fit
        potential = np.zeros_like(self._dual_density)
        for k in self._my_points:
            potential[k] = real_if(self._problem.mesh.is_real, adjoint(self._values[k]) * at_points @ self._values[k])
        return self._team.sum(potential)

    def _fit(self, total: np.ndarray) -> np.ndarray:
        correction = self._trace(self._dual_density, total) * self._missed_fit
        return self._plain_fit(total) + correction + self._trace(self._missed_potential, total) * self._dual_fit

    def _potential(self, fit: np.ndarray) -> np.ndarray:
        correction = (self._missed_fit @ fit) * self._dual_density + (self._dual_fit @ fit) * self._missed_potential
        return self._plain_potential(fit) + correction
