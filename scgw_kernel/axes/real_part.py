"""Re Σ̃ at real energies, as a linear combination of its values in imaginary time.

Σ̃(τ) = ∫ A(ω) K(τ, ω) dω and Re Σ̃(E) = ∫ A(ω)/(E − ω) dω, with K the free propagator. So the weights are those of a
least-squares fit of 1/(E − ω) by the K(τ, ω), over the ω at which A can have weight. Where E lies among those, the
fit cannot follow the pole, and gives Re Σ̃ smoothed. Being linear, this keeps symmetry, serves whole matrices, and
follows Σ̃ without a jump, which an iteration needs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from scgw_kernel.axes.imaginary import TimeGrid

POLES_PER_OCTAVE = 12
# A(ω) is expected to be largest this far from μ, in Ha.
TYPICAL_POLE = 1.0
# Its expected share where Σ̃ of a gapped G has no poles: what a finite-size correction and rounding leave there.
LEAK = 1e-4
# The pole at ω = E is cut off over this share of |E − μ|.
SMOOTHING = 0.25
# The fit gives up what would need Σ̃(τ) to be better than this, in Ha².
NOISE = 1e-5


@dataclass(frozen=True)
class RealPart:
    poles: np.ndarray  # (P,): Ha, from μ
    amplitudes: np.ndarray  # (P, T): of the poles, from Σ̃(τ)
    least_width: float
    smoothing: float

    @classmethod
    def of(cls, grid: TimeGrid, gap: float, smoothing: float = SMOOTHING) -> "RealPart":
        """For a G with this gap (Ha) around μ. Σ̃ has no pole within 3/2 of it, but for those of thermal carriers."""
        octaves = np.log2(grid.cutoff * grid.beta / 0.3)
        positive = np.geomspace(0.3 / grid.beta, grid.cutoff, int(POLES_PER_OCTAVE * octaves))
        inside = LEAK + np.exp(-grid.beta * gap / 2)
        allowed = np.minimum(1, inside + expit(20 * np.log(positive / max(1.2 * gap, 1e-9))))
        scaled = positive / TYPICAL_POLE
        poles, sizes = np.concatenate([-positive, positive]), np.tile(allowed * scaled / np.hypot(1, scaled), 2)
        left, values, right = np.linalg.svd(grid.free_propagator(poles) * sizes, full_matrices=False)
        inverse = right.T * (values / (values**2 + NOISE**2)) @ left.T
        return cls(poles, sizes[:, None] * inverse, 2 / grid.beta, smoothing)

    def weights(self, energies: np.ndarray) -> np.ndarray:
        """(..., T), for energies (...) in Ha from μ."""
        width = np.hypot(self.smoothing * energies, self.least_width)[..., None]
        x = (energies[..., None] - self.poles) / width
        return -np.expm1(-(x**2)) * x / (x**2 + 1e-30) / width @ self.amplitudes

    def slopes(self, energies: np.ndarray) -> np.ndarray:
        """The same for ∂ Re Σ̃/∂E."""
        step = 0.01 * np.hypot(energies, self.least_width)
        return (self.weights(energies + step) - self.weights(energies - step)) / (2 * step[..., None])
