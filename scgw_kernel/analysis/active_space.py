"""The short cut to G at one k: Dyson's equation is solved among the levels near the gap alone.

In the orbitals of the static levels ξ, the levels are coupled only by Σ(iω) − Σ(iω₀). That is small, and between
distant levels it acts in second order. So there are three kinds of level:

    deep      G = 1/(iω − ξ − ΔΣ_ii(iω)), each alone, since their bands are listed
    active    G = (iω − ξ − ΔΣ(iω))⁻¹, as a matrix
    steep     G = 1/(iω − ξ), since nothing is shown up there

This G is as causal as the whole one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scgw_kernel.analysis.band_edges import diagonal_in
from scgw_kernel.analysis.compressed_sigma import CompressedSigma
from scgw_kernel.analysis.spectral_function import LocalGreen
from scgw_kernel.arrays import adjoint

# The active levels reach this many times the spectra's window beyond the edges, since a static level lies 1/Z times as
# far out as its quasiparticle, and then this much further, in Ha.
WINDOWS, MARGIN = 1.5, 0.75
# In Ha: by how much single precision can part the 1/G(iω) of orbitals that symmetry makes alike.
SINGLE_PRECISION_NOISE = 1e-6


@dataclass(frozen=True)
class ShortCut:
    """What all k share."""

    frequencies: np.ndarray  # (W,)
    sigma: CompressedSigma
    window: float  # in Ha: how far the spectra reach beyond each edge


@dataclass(frozen=True)
class ActiveSpace:
    short_cut: ShortCut
    levels: np.ndarray  # (n,): ξ, sorted, in Ha from μ
    orbitals: np.ndarray  # (N, n): theirs, in the basis in which Σ will be given

    @cached_property
    def active(self) -> slice:
        filled, reach = int(np.count_nonzero(self.levels < 0)), WINDOWS * self.short_cut.window + MARGIN
        below, above = self.levels[max(filled - 1, 0)], self.levels[min(filled, len(self.levels) - 1)]
        return slice(*np.searchsorted(self.levels, [below - reach, above + reach]).tolist())

    @property
    def projected_size(self) -> int:
        return self.active.start + (self.active.stop - self.active.start) ** 2

    def projected(self, matrices: np.ndarray) -> np.ndarray:
        """What is needed of matrices (..., N, N): the deep levels' diagonal, then the active block, in one flat row."""
        orbitals, deep = self.orbitals[:, : self.active.stop].astype(matrices.dtype), self.active.start
        images = matrices @ orbitals
        diagonal = (orbitals[:, :deep].conj() * images[..., :deep]).sum(axis=-2)
        block = adjoint(orbitals[:, deep:]) @ images[..., deep:]
        return np.concatenate([diagonal, block.reshape(*block.shape[:-2], -1)], axis=-1)

    def green(self, projected: np.ndarray, in_atomic: np.ndarray) -> LocalGreen:
        """From Σ's `projected` pairs (R, `projected_size`), and the orbitals (N, c, n) in the atomic ones."""
        frequencies, sigma, active = self.short_cut.frequencies, self.short_cut.sigma, self.active
        deep, size = active.start, active.stop - active.start
        inverses = 1j * frequencies[:, None] - self.levels
        inverses[:, :deep] -= sigma.diagonal_at_frequencies(projected[:, :deep])
        block = -sigma.at_frequencies(projected[:, deep:].reshape(-1, size, size))
        block[:, range(size), range(size)] += inverses[:, active]
        block = np.linalg.inv(block)

        in_levels, shares = 1 / inverses, (np.abs(in_atomic) ** 2).mean(axis=1)
        in_levels[:, active] = 0
        of_active = [diagonal_in(adjoint(component), block) for component in in_atomic[:, :, active].swapaxes(0, 1)]
        atomic = in_levels @ shares.T + np.mean(of_active, axis=0)
        in_levels[:, active] = block.diagonal(axis1=1, axis2=2)
        return LocalGreen(
            frequencies, self.levels, in_levels, atomic, shares.sum(axis=1), shares, SINGLE_PRECISION_NOISE
        )
