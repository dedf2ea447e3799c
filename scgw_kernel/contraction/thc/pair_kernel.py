"""The kernel between pairs on THC's points, where it is a convolution over k.

With the hole on a point a and the electron on a point b, an amplitude X becomes a field, which W multiplies:

    F^k(a, b) = Σ_vc ψ_v^{k+q}(a) X[k, v, c] ψ_c^k(b)*
    (K X)[k, v, c] = Σ_ab ψ_v^{k+q}(a)* ψ_c^k(b) (1/Nk) Σ_k' W^{k−k'}(a, b) F^k'(a, b)

The sum over k' is a product on the lattice vectors. The points a and b are the few of `band_points.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import adjoint, batches, conjugate_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.mesh_transform import MeshTransform
from scgw_kernel.contraction.thc import band_points
from scgw_kernel.contraction.thc.images import band_values, image
from scgw_kernel.gw.pairs import Bands, PairBands, hole_points
from scgw_kernel.problem import Hypercontraction, Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend

# The share of Σ |V|² that the few points may miss, in units of THC's accuracy. The gap then errs by about 1% of what
# the ladders do to it.
MISSED = 1.0
# In Ha. Bands nearer to μ than this count about alike in the fit, or a narrow gap's few states would rule it.
NEAR_MU = 0.1
# The fields of one point of the hole that are alive at once. Together they should stay in the cache.
FIELDS = 4


class PairPoints(NamedTuple):
    """Among THC's points."""

    holes: np.ndarray
    electrons: np.ndarray


class Convolution:
    """K X on any mesh, for bands and a W that are given on points."""

    def __init__(
        self, shape: tuple[int, ...], holes: np.ndarray, electrons: np.ndarray, screened: np.ndarray, backend: Backend
    ) -> None:
        """`holes` (Nk, a, s, v) and `electrons` (Nk, b, s, c) are ψ, with s components of spin. `screened` (Nk, a, b)
        is W in Ha. All have the same complex type, in which the products are taken.
        """
        count = len(holes)
        components = holes.shape[2]
        self._backend = backend
        self._transform = MeshTransform.of(shape, holes.dtype, backend.upload)
        self._holes = holes.reshape(count, -1, holes.shape[3])
        self._electrons = backend.held(np.ascontiguousarray(electrons.reshape(count, -1, electrons.shape[3])))
        in_cells = MeshTransform.of(shape, holes.dtype, np.asarray).to_cells(screened) / count**2
        # By the hole's point and spin: (a·s, Nk, 1, b·s)
        spread = in_cells.repeat(components, axis=1).repeat(components, axis=2)
        self._in_cells = backend.held(np.ascontiguousarray(spread.swapaxes(0, 1)[:, :, None]))

    def apply(self, shifted: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """K X for X (Nk, v, c, x), whose holes are at the mesh points `shifted` (Nk,)."""
        backend, transform = self._backend, self._transform
        count, valence, conduction, _ = amplitudes.shape
        holes = backend.held(self._holes[shifted])
        result = spill.zeros(amplitudes.shape, self._holes.dtype)
        rows, columns = self._holes.shape[1], self._electrons.shape[1]
        field_bytes = FIELDS * count * columns * result.itemsize

        def apply_to(part: slice) -> None:
            given = backend.upload(np.ascontiguousarray(amplitudes[..., part].swapaxes(2, 3), result.dtype))
            at_holes, electrons = backend.upload(holes), backend.upload(self._electrons)
            # (Nk, v, x·b): the electron is on its points
            halfway = (given.reshape(count, -1, conduction) @ adjoint(electrons)).reshape(count, valence, -1)
            total = backend.xp.zeros(halfway.shape, dtype=result.dtype)
            for some in batches(rows, backend.batch_size(field_bytes * (part.stop - part.start))):
                field = transform.to_cells(at_holes[:, some] @ halfway)
                field = field.reshape(count, some.stop - some.start, -1, columns)
                field *= backend.upload(self._in_cells[some]).swapaxes(0, 1)
                total += adjoint(at_holes[:, some]) @ transform.to_mesh(field).reshape(*field.shape[:2], -1)
            found = backend.download(total.reshape(count, -1, columns) @ electrons)
            result[..., part] = found.reshape(count, valence, -1, conduction).swapaxes(2, 3)

        at_once = min(backend.batch_size(field_bytes * rows), -(-amplitudes.shape[3] // backend.lanes))
        backend.run(apply_to, batches(amplitudes.shape[3], at_once))
        return result


class PointKernel:
    """The `PairKernel` of THC. All ranks build it together."""

    def __init__(
        self,
        problem: Problem,
        thc: Hypercontraction,
        bands: PairBands,
        static: Sequence[np.ndarray],
        points: PairPoints | None,
        accuracy: float,
        dtype: np.dtype,
        backend: Backend,
    ) -> None:
        """`static` is P (Q, Q) at each irreducible q. Without `points`, they are chosen to this `accuracy`."""
        mesh = problem.mesh
        host = backend.on_host()
        self._mesh = mesh
        self._thc = thc
        self._host = host
        sides = bands.valence, bands.conduction
        self._values = [band_values(problem, thc, side.vectors, dtype) for side in sides]
        weighted = [_weighted(values, side) for values, side in zip(self._values, sides, strict=True)]
        self.points = points or host.world.on_root(
            lambda: PairPoints(*(band_points.choose_points(side, thc, mesh, MISSED * accuracy) for side in weighted))
        )
        screened = _screened_on_points(mesh, thc, weighted, self.points, static, host)
        holes, electrons = (values[:, chosen] for values, chosen in zip(self._values, self.points, strict=True))
        self._convolution = Convolution(mesh.shape, holes, electrons, screened, backend)

    def apply(self, q: int, amplitudes: np.ndarray) -> np.ndarray:
        return self._convolution.apply(hole_points(self._mesh, q), amplitudes)

    def densities(self, q: int) -> np.ndarray:
        (holes, electrons) = self._values
        transfer = self._thc.transfers[q]
        shifted = hole_points(self._mesh, q)
        kernel = self._thc.kernel(q)[:, : transfer.size + transfer.probes].astype(holes.dtype)
        count, size, components, valence = holes.shape
        densities = spill.zeros((count, valence, electrons.shape[3], kernel.shape[1]), holes.dtype)

        def fill(part: slice) -> None:
            left, right = (
                np.ascontiguousarray(values.transpose(2, 0, 3, 1))
                for values in (holes[shifted[part]].conj(), electrons[part])
            )
            products = left[0, :, :, None] * right[0, :, None]
            for component in range(1, components):
                products += left[component, :, :, None] * right[component, :, None]
            densities[part] = (products.reshape(-1, size) @ kernel).reshape(densities[part].shape)

        self._host.run(fill, batches(count, self._host.batch_size(valence * electrons[0].nbytes)))
        return densities


def _weighted(values: np.ndarray, bands: Bands) -> np.ndarray:
    """Bands count in the fit as they do in the static response: inversely to their distance from μ."""
    weights = bands.weights / (1 + np.abs(bands.levels) / NEAR_MU)
    return values * np.sqrt(weights).astype(values.real.dtype)[:, None, None]


def _screened_on_points(
    mesh: KMesh,
    thc: Hypercontraction,
    weighted: list[np.ndarray],
    points: PairPoints,
    static: Sequence[np.ndarray],
    host: Backend,
) -> np.ndarray:
    """W^p = Z̃_v (1 + P) Z̃_c† as (Nk, a, b). Time reversal gives the half of the mesh that is not computed."""
    half = mesh.half[0]
    dtype = weighted[0].dtype
    overlaps = [band_points.overlaps_on_half_mesh(*side, mesh, host) for side in zip(weighted, points, strict=True)]
    screened = np.zeros((len(mesh), *map(len, points)), dtype)

    def fill(given: tuple[int, np.ndarray]) -> None:
        q, kernel = given
        size = thc.transfers[q].size
        kernel = kernel.astype(dtype)
        for place in np.flatnonzero(mesh.parent[half] == q).tolist():
            p = half[place]
            at_p = image(thc.sites, mesh, kernel, p)
            left, right = (band_points.fitted_kernel(s, place, a, at_p) for s, a in zip(overlaps, points, strict=True))
            left[:, :size] += left[:, :size] @ conjugate_if(mesh.conjugated[p], static[q]).astype(dtype)
            screened[p] = left @ adjoint(right)
            screened[mesh.opposite[p]] = screened[p].conj()

    kernels = ((q, band_points.bare_kernel(thc, q)) for q in host.world.share(len(static)))
    host.world.together(lambda: host.run(fill, kernels))
    return host.world.sum(screened)
