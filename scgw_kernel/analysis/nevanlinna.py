"""Nevanlinna continuation (Fei, Yeh and Gull, Phys. Rev. Lett. 126, 056402) of diagonal elements of G.

What is continued is h(z) = 1/G(z) − z, which maps the upper half plane to itself like −G does. Then A ≥ 0, and
∫ A dω = 1 holds by construction as well. h is carried to the unit disc, θ = (h − i)/(h + i), and Schur's algorithm
peels off one frequency at a time:

    θ_j(z) = (φ_j + ζ_j θ_{j+1}) / (1 + φ_j* ζ_j θ_{j+1}),      ζ_j = (z − z_j)/(z − z_j*),      φ_j = θ_j(z_j).

The data meet the Pick criterion exactly as long as every |φ_j| < 1. The recursion magnifies errors, but it ends before
it has magnified the data's own noise to one. Rounding is a million times smaller than that, so doubles are enough.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import batches

# The absolute error of h, in Ha, that the time grid leaves.
NOISE = 1e-10
# Of a spectrum, so that they stay in cache.
VALUES_AT_ONCE = 16384
# With more than this many points for each frequency, the recursion runs at a few of them; see `_skeleton`.
MANY_POINTS = 4


@dataclass(frozen=True)
class Continuation:
    """Of F functions, in J steps. One that needs fewer has the node −1, which stands for ζ = 0, from its end on."""

    frequencies: np.ndarray  # (W,)
    nodes: np.ndarray  # (J, F): the index of each ω_j
    parameters: np.ndarray  # (J, F): φ_j, and at the end the constant that closes the recursion

    @classmethod
    def fit(cls, frequencies: np.ndarray, green: np.ndarray) -> "Continuation":
        """From G(iω) of shape (F, W) at positive frequencies, for normalised orbitals.

        Each step takes the frequency that those before it constrain least, and the first to fail the Pick criterion,
        or to tell nothing beyond noise, ends the recursion.
        """
        nodes = np.full((len(frequencies) + 1, len(green)), -1)
        parameters = np.zeros(nodes.shape, complex)
        blaschke = (frequencies - frequencies[:, None]) / (frequencies + frequencies[:, None]) + np.eye(
            len(frequencies)
        )
        shifted = 1 / green - 1j * frequencies + 1j
        # The gains tell how much an error in h has been magnified in each value. Those that are used up are infinite.
        values, gains, active = 1 - 2j / shifted, 2 / np.abs(shifted) ** 2, np.arange(len(green))
        for step in range(len(nodes)):
            pivots, rows = np.argmin(gains / np.maximum(1 - np.abs(values) ** 2, 1e-3), axis=1), np.arange(len(active))
            phi, is_known = values[rows, pivots], NOISE * gains[rows, pivots] <= 1
            room = 1 - np.abs(phi) ** 2
            goes_on, is_outside = is_known & (room >= 1e-14), is_known & (room < 1e-14)
            # The reflection into the disc is the boundary for a rational G, and tends to the centre for mere noise.
            parameters[step, active[is_outside]] = 1 / phi[is_outside].conj()
            active, pivots, phi, room = active[goes_on], pivots[goes_on], phi[goes_on], room[goes_on]
            if not len(active):
                break
            nodes[step, active], parameters[step, active] = pivots, phi
            values, denominators = values[goes_on], 1 - values[goes_on] * phi.conj()[:, None]
            denominators[np.abs(denominators) < 1e-16] = 1e-16
            gains = gains[goes_on] * room[:, None] / np.abs(denominators**2 * blaschke[pivots])
            gains[np.arange(len(active)), pivots] = np.inf
            values = (values - phi[:, None]) / (denominators * blaschke[pivots])
        return cls(frequencies, nodes[: step + 1], parameters[: step + 1])

    def green(self, points: np.ndarray) -> np.ndarray:
        """G (F, E) at points (E,) of the upper half plane."""
        if len(points) <= MANY_POINTS * len(self.frequencies):
            return _green_of(points, *self._fraction(points))
        chosen, to_all = _skeleton(self.frequencies.tobytes(), points.astype(complex).tobytes())
        fraction, green = self._fraction(points[chosen]), np.empty((self.nodes.shape[1], len(points)), complex)
        for part in batches(len(green), VALUES_AT_ONCE // len(points)):
            green[part] = _green_of(points, *fraction[:, part] @ to_all)
        return green

    def _fraction(self, points: np.ndarray) -> np.ndarray:
        """The numerator and the denominator of h, as (2, F, E)."""
        blaschke = np.vstack([_blaschke(self.frequencies, points), np.zeros_like(points)])
        # θ is held as a fraction too, which spares a division at each step.
        top = np.zeros((self.nodes.shape[1], len(points)), complex)
        bottom = np.ones_like(top)
        for nodes, phi in zip(self.nodes[::-1], self.parameters[::-1, :, None], strict=True):
            top *= blaschke[nodes]
            top, bottom = top + phi * bottom, bottom + phi.conj() * top
        return np.array([1j * (bottom + top), bottom - top])

    def spectrum(self, energies: np.ndarray, broadening: float) -> np.ndarray:
        """A(ω) = −Im G(ω + iη)/π as (F, E) in 1/Ha, at energies measured from μ."""
        return -self.green(energies + 1j * broadening).imag / np.pi


def _blaschke(frequencies: np.ndarray, points: np.ndarray) -> np.ndarray:
    """ζ_j(z) as (W, E)."""
    return (points - 1j * frequencies[:, None]) / (points + 1j * frequencies[:, None])


def _green_of(points: np.ndarray, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """G = 1/(z + h). Rounding must not take h below the real axis."""
    hybridisation = numerator / denominator
    np.maximum(hybridisation.imag, 0, out=hybridisation.imag)
    return 1 / (points + hybridisation)


@functools.lru_cache(maxsize=1)
def _skeleton(frequency_bytes: bytes, point_bytes: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The indices (R,) of the few points that fix h at all E of them, and the matrix (R, E) that leads there.

    The numerator and the denominator of any h have only simple poles, at some of the −iω_j. So they lie in one space of
    W + 1 functions, spanned by the products ζ_1 ⋯ ζ_j, and this interpolation is exact but for rounding.
    The arguments are the bytes of the arrays, so that the outcome can be kept for the next k.
    """
    frequencies, points = np.frombuffer(frequency_bytes), np.frombuffer(point_bytes, complex)
    products = np.cumprod(np.vstack([np.ones_like(points), _blaschke(frequencies, points)]), axis=0)
    triangle, pivots = scipy.linalg.qr(products, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    rank = int(np.count_nonzero(sizes > 1e-15 * sizes[0]))
    return pivots[:rank], scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, pivots.argsort()])
