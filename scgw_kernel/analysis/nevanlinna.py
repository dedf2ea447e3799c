"""Nevanlinna continuation (Fei, Yeh and Gull, Phys. Rev. Lett. 126, 056402) of one diagonal element of G.

What is continued is h(z) = 1/G(z) − z, which maps the upper half plane to itself like −G does. Then A ≥ 0, and
∫ A dω = 1 holds by construction as well. h is carried to the unit disc, θ = (h − i)/(h + i), and Schur's algorithm
peels off one frequency at a time:

    θ_j(z) = (φ_j + ζ_j θ_{j+1}) / (1 + φ_j* ζ_j θ_{j+1}),      ζ_j = (z − z_j)/(z − z_j*),      φ_j = θ_j(z_j).

The data meet the Pick criterion exactly as long as every |φ_j| < 1.
"""

import functools
from dataclasses import dataclass

import gmpy2
import numpy as np

PRECISION_BITS = 160
# The absolute error of h, in Ha, that the time grid leaves.
NOISE = 1e-10


@functools.lru_cache(maxsize=2)
def _nodes(frequencies: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points iω and ζ_j(iω_k) in extended precision, and |ζ| in double precision."""
    points = np.array([gmpy2.mpc(1j * float(omega)) for omega in frequencies])
    blaschke = (points - points[:, None]) / (points + points[:, None])
    return points, blaschke, np.abs(blaschke.astype(complex))


@dataclass(frozen=True)
class Continuation:
    frequencies: np.ndarray  # the ω_j that were used, in order
    parameters: np.ndarray  # φ_j
    last: complex  # the constant that closes the recursion

    @classmethod
    def fit(cls, frequencies: np.ndarray, green: np.ndarray) -> "Continuation":
        """From G(iω) at positive frequencies, for a normalised orbital.

        Each step takes the frequency that those before it constrain least, and the first to fail the Pick criterion,
        or to tell nothing beyond noise, ends the recursion.
        """
        used, parameters, last = [], [], 0j
        with gmpy2.context(precision=PRECISION_BITS):
            one, unit = gmpy2.mpc(1), gmpy2.mpc(1j)
            points, blaschke, rough_blaschke = _nodes(tuple(frequencies))
            shifted = one / np.array(list(map(gmpy2.mpc, green.tolist()))) - points + unit
            values = one - (unit + unit) / shifted
            # How much an error in h has been magnified in each value. Double precision is enough to choose by.
            gains, left = 2 / np.abs(1 / green - 1j * frequencies + 1j) ** 2, np.arange(len(frequencies))
            while len(left):
                rough = values.astype(complex)
                pivot = int(np.argmin(gains / np.maximum(1 - np.abs(rough) ** 2, 1e-3)))
                phi, room = values[pivot], float(1 - gmpy2.norm(values[pivot]))
                if NOISE * gains[pivot] > 1:
                    break
                if room < 1e-14:
                    # The reflection into the disc is the boundary for a rational G, and tends to the centre for mere
                    # noise.
                    last = 1 / rough[pivot].conjugate()
                    break
                node, others = left[pivot], left != left[pivot]
                used.append(frequencies[node])
                parameters.append(rough[pivot])
                values, left = values[others], left[others]
                values = (values - phi) / ((one - values * phi.conjugate()) * blaschke[node, left])
                stretch = np.abs(1 - rough[pivot].conjugate() * rough[others]).clip(1e-16) ** -2
                gains = gains[others] * room * stretch / rough_blaschke[node, left]
        return cls(np.array(used), np.array(parameters, complex), last)

    def green(self, points: np.ndarray) -> np.ndarray:
        """G at points of the upper half plane. This direction only contracts the disc, so doubles are enough."""
        theta = np.full(points.shape, self.last)
        for omega, phi in zip(self.frequencies[::-1], self.parameters[::-1], strict=True):
            numerator, denominator = (points - 1j * omega) * theta, points + 1j * omega
            theta = (phi * denominator + numerator) / (denominator + phi.conjugate() * numerator)
        hybridisation = 1j * (1 + theta) / (1 - theta)
        return 1 / (points + hybridisation.real + 1j * hybridisation.imag.clip(0))

    def spectrum(self, energies: np.ndarray, broadening: float) -> np.ndarray:
        """A(ω) = −Im G(ω + iη)/π in 1/Ha, at energies measured from μ."""
        return -self.green(energies + 1j * broadening).imag / np.pi
