"""A few of THC's points, on which the products of some bands are known well enough.

The kernel between pairs needs the products of two valence bands, and those of two conduction bands. There are far
fewer of them than of all orbitals, so each kind gets its own few points a, and a least-squares fit at each momentum p:

    Σ_μ d(μ) Z^p[μ, Q] ≈ Σ_a d(a) Z̃^p[a, Q]        Z̃^p = S^p[a, a']⁻¹ S^p[a', μ] Z^p[μ, Q]

Here d = ψ^{k+p}* ψ^k, and S^p[a, μ] = Σ d(a)* d(μ) over all k and all two bands. This follows Henneke et al.,
arXiv:1907.02827. Values ψ are (Nk, M, s, b), for b bands with s components of spin, each times the root of its weight.
"""

import itertools

import numpy as np
import scipy.fft

from scgw_kernel.arrays import adjoint, batches
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.contraction.thc.images import image
from scgw_kernel.gw.pairs import shifted_points
from scgw_kernel.problem import Hypercontraction
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend

# The points are chosen on at least this many products at each momentum, as far as the mesh has them,
PRODUCTS = 1000
# and on those of at least this many k.
FEWEST_POINTS_OF_MESH = 12
# Each momentum that is sampled holds a matrix between all of THC's points, so there are no more than this.
MOST_MOMENTA = 8
# A point is of no more use once the chosen ones explain its products up to this share of their square.
EXHAUSTED = 1e-10
# Where the square of the products is below this share of its largest, all bands have a node, and the rest is rounding.
AT_A_NODE = 1e-20
# Points that symmetry relates differ by rounding alone. The first within this share of the best is taken.
TIE = 1e-3


def choose_points(values: np.ndarray, thc: Hypercontraction, mesh: KMesh, missed: float) -> np.ndarray:
    """The fewest points that leave no more than the share `missed` of Σ |V|², as far as a greedy search finds them.

    Each next point is the one that explains most of what is left, at a few momenta. There is always one point,
    however much may be missed.
    """
    fits = [
        _GrowingFit(_sampled_overlaps(values, mesh, p), image(thc.sites, mesh, bare_kernel(thc, mesh.parent[p]), p))
        for p in _sampled_momenta(thc, mesh, values.shape[3])
    ]
    fits = [fit for fit in fits if fit.left]  # a momentum without products would pass for one that is fitted
    chosen: list[int] = []
    while not chosen or np.mean([fit.left for fit in fits]) > missed:
        gains = np.sum([fit.gains() for fit in fits], axis=0)
        if not gains.any():
            break
        chosen.append(int(np.argmax(gains > (1 - TIE) * gains.max())))
        for fit in fits:
            fit.add(chosen[-1])
    return np.array(chosen)


def _sampled_momenta(thc: Hypercontraction, mesh: KMesh, bands: int) -> list[int]:
    """The momenta p at which the points are chosen: zero, the shortest and the least symmetric.

    If each has few products, which a few points would fit by chance, others join them.
    """
    lengths = [float(np.linalg.norm(transfer.momentum)) or np.inf for transfer in thc.transfers]
    first = mesh.irreducible[[0, int(np.argmin(lengths)), int(mesh.star_sizes.argmax())]]
    wanted = np.clip(len(first) * PRODUCTS // (len(mesh) * bands**2), len(first), MOST_MOMENTA)
    return list(dict.fromkeys([*first.tolist(), *np.random.default_rng(0).permutation(mesh.half[0]).tolist()]))[:wanted]


class _GrowingFit:
    """A Cholesky decomposition of S at one momentum, with what its pivots leave unexplained of S Z."""

    def __init__(self, overlaps: np.ndarray, kernel: np.ndarray) -> None:
        self._overlaps = overlaps
        self._targets = overlaps @ kernel
        total = np.vdot(kernel, self._targets).real  # zero if the window has no two bands that this momentum joins
        self._targets /= np.sqrt(total or 1.0)
        self.left = 1.0 if total else 0.0  # the share of Σ |V|² that is not yet explained
        self._norms = overlaps.diagonal().real.copy()
        self._floors = np.maximum(EXHAUSTED * self._norms, AT_A_NODE * self._norms.max())
        self._columns = np.zeros((0, len(overlaps)), complex)

    def gains(self) -> np.ndarray:
        """(M,): by how much each point would lower `left`."""
        parts = self._targets.view(float)
        squares = np.einsum("mx,mx->m", parts, parts)
        return np.divide(squares, self._norms, out=np.zeros_like(squares), where=self._norms > self._floors)

    def add(self, point: int) -> None:
        if self._norms[point] <= self._floors[point]:
            return
        root = np.sqrt(self._norms[point])
        column = (self._overlaps[:, point] - self._columns[:, point].conj() @ self._columns) / root
        explained = self._targets[point] / root
        self.left -= float(np.vdot(explained, explained).real)
        self._targets -= np.outer(column, explained)
        self._norms -= np.abs(column) ** 2
        self._norms[point] = 0
        self._columns = np.vstack([self._columns, column])


def bare_kernel(thc: Hypercontraction, q: int) -> np.ndarray:
    """Z (M, Q) at an irreducible q, without its probes."""
    transfer = thc.transfers[q]
    return np.delete(thc.kernel(q), np.s_[transfer.size : transfer.size + transfer.probes], axis=1)


def _sampled_overlaps(values: np.ndarray, mesh: KMesh, p: int) -> np.ndarray:
    """S^p (M, M) at a mesh point p, from a part of the k."""
    _, points, components, bands = values.shape
    wanted = max(FEWEST_POINTS_OF_MESH, PRODUCTS // bands**2)
    shifted = shifted_points(mesh, p)
    has_bands = np.array([at_k.any() for at_k in values])
    sample = np.random.default_rng(0).permutation(np.flatnonzero(has_bands & has_bands[shifted]))[:wanted]
    overlaps = np.zeros((points, points), complex)
    for k in sample:
        left, right = values[shifted[k]].astype(complex), values[k].astype(complex).conj()
        for s, t in itertools.product(range(components), repeat=2):
            overlaps += left[:, s] @ adjoint(left[:, t]) * (right[:, s] @ adjoint(right[:, t]))
    return overlaps


def overlaps_on_half_mesh(values: np.ndarray, points: np.ndarray, mesh: KMesh, backend: Backend) -> np.ndarray:
    """S^p[a, μ] as (H, a, M), at the H momenta of `mesh.half`, up to a common factor.

    It is Σ_k P^{k+p} P^k* for the bands' projectors P^k[a, μ], and so the transform of |P(R)|².
    """
    count, size, components, bands = values.shape
    rows = values[:, points].reshape(count, -1, bands)
    half = mesh.half[0]
    overlaps = spill.zeros((len(half), len(points), size), values.dtype)

    def fill(part: slice) -> None:
        projectors = rows @ adjoint(values[:, part].reshape(count, -1, bands))
        in_cells = scipy.fft.fftn(projectors.reshape(*mesh.shape, -1), axes=(0, 1, 2), overwrite_x=True, norm="forward")
        squares = (in_cells.real**2 + in_cells.imag**2).reshape(*mesh.shape, len(points), components, -1, components)
        on_mesh = scipy.fft.ifftn(squares.sum(axis=(4, 6)), axes=(0, 1, 2))
        overlaps[:, :, part] = on_mesh.reshape(count, len(points), -1)[half]

    backend.run(fill, batches(size, backend.batch_size(count * len(points) * components**2 * values.itemsize)))
    return overlaps


def fitted_kernel(overlaps: np.ndarray, place: int, points: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Z̃ (a, Q) at one place on the half mesh, from all of S (H, a, M) and the Z (M, Q) there.

    A momentum may have fewer distinct products than points, or none. What is left open is damped at a little above
    the rounding of S, which is largest at p = 0.
    """
    damping = 10 * np.finfo(overlaps.dtype).eps * len(points) ** 0.5 * overlaps[0][:, points].diagonal().real
    square = overlaps[place][:, points].astype(complex) + np.diag(damping)
    return np.linalg.solve(square, overlaps[place] @ kernel).astype(kernel.dtype)
