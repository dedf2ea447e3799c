"""The response to a constant potential, with its local fields, and the self-energy that goes with it.

The vertices at q = 0 are the symmetric fitting functions, followed by the constant √(4π/Ω). No others couple to it.
"""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import batches, hermitian_part, transform
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.problem import Problem

BATCH_BYTES = 30e6


@dataclass(frozen=True)
class ZeroTransfer:
    problem: Problem
    hartree: np.ndarray  # (K, A, n, n)

    @classmethod
    def without_local_fields(cls, problem: Problem) -> "ZeroTransfer":
        return cls(problem, problem.hcore[:, None][:, :0])

    def _vertices(self, k: int) -> np.ndarray:
        assert self.problem.lattice is not None
        constant = np.sqrt(4 * np.pi / abs(np.linalg.det(self.problem.lattice))) * np.eye(self.hartree.shape[-1])
        return np.concatenate([self.hartree[k], constant[None]])

    def respond(self, green: np.ndarray, grid: TimeGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """κ²(iΩ) in 1/bohr² without and with local fields, and the total potential b (B, A + 1), from G(τ).

        With P₀ = −Σ_k w_k tr(V G(β − τ) V' G(τ)): b = ((1 − P₀)⁻¹ P₀[A, constant], 1), and κ² = −P₀[constant] · b.
        """
        size = self.hartree.shape[1] + 1
        bubble = np.zeros((grid.half, size, size))
        for k, weight in enumerate(self.problem.weights):
            vertices = self._vertices(k)
            stacked = vertices.reshape(-1, vertices.shape[-1])
            for spin in green[:, k]:
                for part in batches(grid.half, int(BATCH_BYTES // vertices.nbytes)):
                    early, late = ((stacked @ own[part]).reshape(-1, *vertices.shape) for own in (spin, spin[::-1]))
                    late = np.ascontiguousarray(late.conj().swapaxes(2, 3))
                    early, late = (own.reshape(len(own), size, -1).view(float) for own in (early, late))
                    bubble[part] -= weight * (late @ early.swapaxes(1, 2))
        bubble = transform(grid.boson_to_frequency, hermitian_part(bubble))
        clouds = np.ones((len(bubble), size))
        clouds[:, :-1] = np.linalg.solve(np.eye(size - 1) - bubble[:, :-1, :-1], bubble[:, :-1, -1:])[..., 0]
        return -bubble[:, -1, -1], -(bubble[:, -1] * clouds).sum(axis=1), clouds

    def self_energy(self, green: np.ndarray, basis: np.ndarray, interaction: np.ndarray) -> np.ndarray:
        """Σ_k(τ) = −Σ X[a, b](τ) U_a G_k(τ) U_b, for X (T/2, r, r) between the vertices U = V · basis (A + 1, r)."""
        whole, sigma = np.concatenate([interaction, interaction[::-1]]), np.empty_like(green)
        for k in range(green.shape[1]):
            vertices = np.tensordot(basis.T, self._vertices(k), 1)
            size = vertices.shape[-1]
            for part in batches(len(whole), int(BATCH_BYTES // vertices.nbytes)):
                dressed = transform(whole[part].reshape(-1, len(vertices)), vertices).reshape(
                    -1, len(vertices) * size, size
                )
                left = vertices.swapaxes(0, 1).reshape(-1, size) @ green[:, k, part]
                sigma[:, k, part] = -left.reshape(*left.shape[:2], size, -1) @ dressed
        return sigma


def cost(s: Sizes) -> Cost:
    symmetric = min(s.q, 2 * s.q / s.operations)
    return Cost(
        iteration_flop=s.spins * s.k * s.times * s.flop * s.n**2 * (symmetric * (s.n + symmetric / 4) + 60 * s.n)
    )
