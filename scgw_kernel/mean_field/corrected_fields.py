"""Exchange and correlation from a coarse quadrature, made exact at one density by a single pass on a fine one."""

from typing import Protocol

import numpy as np

from scgw_kernel.problem import Problem


class Fields(Protocol):
    def exchange_correlation(self, name: str, density: np.ndarray) -> tuple[np.ndarray, float]:
        """The potential (S, K, n, n) and the energy of γ (S, K, n, n), in Ha."""


class CorrectedFields:
    """E[γ] = E_coarse[γ] + ΔE + Tr ΔV (γ − γ₀), where Δ is fine less coarse at γ₀.

    What is left is the coarse quadrature's error in the response to γ − γ₀: the product of two small numbers.
    """

    def __init__(self, problem: Problem, coarse: Fields, fine: Fields, name: str, density: np.ndarray) -> None:
        """For the functional `name`, at γ₀ (S, K, n, n)."""
        self._problem = problem
        self._coarse = coarse
        fine_potential, fine_energy = fine.exchange_correlation(name, density)
        coarse_potential, coarse_energy = coarse.exchange_correlation(name, density)
        self._potential = fine_potential - coarse_potential
        self._energy = fine_energy - coarse_energy - problem.expectation(self._potential, density)

    def exchange_correlation(self, name: str, density: np.ndarray) -> tuple[np.ndarray, float]:
        potential, energy = self._coarse.exchange_correlation(name, density)
        return potential + self._potential, energy + self._energy + self._problem.expectation(self._potential, density)
