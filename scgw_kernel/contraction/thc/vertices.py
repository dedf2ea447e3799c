"""THC's vertices between bands at any pair of points: V[a, b, Q] = Σ_μ ψ_a^{k+q}(μ)* Z^q[μ, Q] ψ_b^k(μ)."""

import functools

import numpy as np

from scgw_kernel.contraction.bands import MovedOrbitals
from scgw_kernel.contraction.integrals import Integrals
from scgw_kernel.contraction.thc.images import image
from scgw_kernel.problem import Hypercontraction


class PointVertices:
    def __init__(self, integrals: Integrals, thc: Hypercontraction) -> None:
        self._mesh = integrals.problem.mesh
        self._thc = thc
        self._orbitals = MovedOrbitals(integrals.system(), integrals.problem)
        # It is read from the file, and callers go through the k of one q.
        self._kernel = functools.lru_cache(maxsize=1)(thc.kernel)

    def __call__(self, k: int, q: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """See `Contraction.vertices`."""
        left, right = self.band_values(self._mesh.shifted(k, q), left), self.band_values(k, right)
        densities = np.einsum("cma,cmb->abm", left.conj(), right)
        return densities @ image(self._thc.sites, self._mesh, self._kernel(int(self._mesh.parent[q])), q)

    def band_values(self, k: int, bands: np.ndarray) -> np.ndarray:
        """ψ (c, M, a) on the points, by component of spin, for bands (c·n, a) at any point of the mesh."""
        mesh = self._mesh
        parent = self._mesh.parent[k]
        in_images = self._orbitals.express(bands, mesh.irreducible[parent], [mesh.operation[k]])
        return image(self._thc.sites, self._mesh, self._thc.values[parent], k) @ in_images
