"""Values on THC's points at any point of the mesh, from those at its irreducible parent."""

import numpy as np

from scgw_kernel.arrays import conjugate_if
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.problem import Hypercontraction, Problem


def image(sites: SiteMap, mesh: KMesh, at_parent: np.ndarray, point: int) -> np.ndarray:
    """The values (M, a) of Bloch functions at a mesh point, from those of the functions at its parent."""
    operation = mesh.operation[point]
    phases = sites.phases(operation, mesh.points[point]).astype(np.result_type(at_parent.dtype, np.complex64))
    moved = phases[:, None] * conjugate_if(mesh.conjugated[point], at_parent)
    return moved[np.argsort(sites.targets[operation])]


def band_values(problem: Problem, thc: Hypercontraction, vectors: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """ψ (Nk, M, s, b) with its s components of spin along fixed axes, for bands (Nk, n, b) on the whole mesh."""
    mesh, spin = problem.mesh, problem.spin
    values = np.empty((len(mesh), thc.values.shape[1], spin.components, vectors.shape[2]), dtype)
    for k, bands in enumerate(vectors):
        by_orbital = spin.turns[mesh.operation[k]] @ bands.reshape(-1, *values.shape[2:])
        coefficients = conjugate_if(mesh.conjugated[k], by_orbital.reshape(len(by_orbital), -1))
        values[k] = image(thc.sites, mesh, thc.values[mesh.parent[k]] @ coefficients, k).reshape(values.shape[1:])
    return values
