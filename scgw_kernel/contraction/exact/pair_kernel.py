"""The kernel between pairs from the exact vertices. Like all of the exact path, it costs Nk² at each q."""

from collections.abc import Callable, Sequence

import numpy as np

from scgw_kernel.arrays import Array, adjoint, batches, conjugate_if
from scgw_kernel.gw.pairs import PairBands, hole_points
from scgw_kernel.problem import Problem
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend

Vertices = Callable[[int, int, np.ndarray, np.ndarray], np.ndarray]


class ExactKernel:
    """The `PairKernel` of the exact path. All ranks build it together.

    It holds the vertices between two valence bands and between two conduction bands, for all k and k'. K itself is
    made of them a few rows at a time, and is not kept.
    """

    def __init__(
        self,
        problem: Problem,
        vertices: Vertices,
        bands: PairBands,
        static: Sequence[np.ndarray],
        backend: Backend,
    ) -> None:
        """`vertices` is `Contraction.vertices`, and `static` is P (Q, Q) at each irreducible q."""
        self._mesh = problem.mesh
        self._vertices = vertices
        self._bands = bands
        self._backend = backend
        mesh = problem.mesh
        world = backend.world
        count = len(problem.mesh)
        # Only at a single real point can no operation bring in a phase.
        self._dtype = np.dtype(float if count == 1 and problem.spin.is_real else complex)
        functions = max(map(len, static))
        sides = (bands.valence, bands.conduction)
        # V[k, k', band at k, band at k', Q]. That of the holes is screened, and has the factor 1/Nk.
        self._holes, self._electrons = (
            world.zeros(f"{name} {bands.spin}", (count, count, *2 * side.levels.shape[1:], functions), self._dtype)
            for name, side in zip(("holes", "electrons"), sides, strict=True)
        )

        def fill() -> None:
            for p in np.argsort(mesh.parent, kind="stable")[world.part(count)].tolist():
                screened = conjugate_if(mesh.conjugated[p], static[mesh.parent[p]])
                size = len(screened)
                for k in range(count):
                    target = mesh.shifted(k, p)
                    holes, electrons = (self._between(k, p, s.vectors[target], s.vectors[k])[..., :size] for s in sides)
                    self._holes[target, k, :, :, :size] = (holes + holes @ screened) / count
                    self._electrons[target, k, :, :, :size] = electrons

        world.together(fill)
        for shared in self._holes, self._electrons:
            world.sum_over_nodes(shared)

    def _between(self, k: int, q: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        vertices = self._vertices(k, q, left, right)
        return vertices.real if self._dtype.kind == "f" else vertices

    def densities(self, q: int) -> np.ndarray:
        valence, conduction = self._bands.valence.vectors, self._bands.conduction.vectors
        point = int(self._mesh.irreducible[q])
        shifted = hole_points(self._mesh, q)
        return np.array([self._between(k, point, valence[hole], conduction[k]) for k, hole in enumerate(shifted)])

    def apply(self, q: int, amplitudes: np.ndarray) -> np.ndarray:
        backend = self._backend
        shifted = hole_points(self._mesh, q)
        count, valence, conduction, columns = amplitudes.shape
        result = spill.zeros(amplitudes.shape, np.result_type(self._dtype, amplitudes.dtype))
        given = backend.held(np.ascontiguousarray(amplitudes.reshape(count, -1, columns), result.dtype))

        def rows_of(k: int, bands: slice, sources: slice) -> Array:
            """K[k v c, k' v' c'] for some c and some k', as (v·c, k'·v'·c')."""
            holes = backend.upload(self._holes[shifted[k], shifted[sources]])
            electrons = backend.upload(self._electrons[k, sources, bands])
            block = holes.reshape(len(holes), valence**2, -1) @ adjoint(
                electrons.reshape(len(holes), -1, holes.shape[-1])
            )
            block = block.reshape(len(holes), valence, valence, -1, conduction).transpose((1, 3, 0, 2, 4))
            return block.reshape(valence * (bands.stop - bands.start), -1)

        def fill(task: tuple[int, slice]) -> None:
            k, bands = task
            at_once = backend.batch_size(band_bytes * (bands.stop - bands.start))
            total = sum(
                rows_of(k, bands, sources) @ backend.upload(given[sources]).reshape(-1, columns)
                for sources in batches(count, at_once)
            )
            result[k, :, bands] = backend.download(total).reshape(valence, -1, columns)

        # The memory of `rows_of`, for one band of the electron and one k'.
        band_bytes = result.itemsize * conduction * (2 * valence**2 + self._holes.shape[-1])
        parts = batches(conduction, backend.batch_size(band_bytes))
        backend.run(fill, [(k, bands) for k in range(count) for bands in parts])
        return result
