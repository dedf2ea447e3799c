"""The short cut to the matrices of a local potential at many k: the orbitals are evaluated on skeletons alone.

As in `integrals/local_matrices.py`, the sum over one point of each orbit is taken at the images gk, and then averaged:
M(k) = mean over g of D_g† M_reduced(gk) D_g.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scgw_kernel.arrays import adjoint, batches, conjugate_if
from scgw_kernel.axes.symmetry import Group, exchange_if
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.quadrature import Patch, Quadrature, crystal_quadrature
from scgw_kernel.mean_field.exchange_correlation import exchange_correlation
from scgw_kernel.mean_field.skeleton import Skeleton, SkeletonFinder, by_sphere, chunks_of
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.bloch import Representation
from scgw_kernel.system.system import System

MOST_MOMENTA = 128

# From a patch to the potential (point,) in Ha of the nuclei and the electrons' charge.
Electrostatic = Callable[[Patch], np.ndarray]


class _Term(NamedTuple):
    """A part of the integral: φ† operator φ, with φ at the chosen points."""

    skeleton: Skeleton
    operator: np.ndarray  # (S, r, r), or its diagonal (S, r)


class _Cosets(NamedTuple):
    """Each spatial operation is one of `leaders` after one of `keepers`, which take k to ±k."""

    leaders: np.ndarray
    keepers: np.ndarray
    reverses: np.ndarray  # for each operation: whether it takes k to −k, and that is another point

    @classmethod
    def of(cls, group: Group, momentum: np.ndarray) -> "_Cosets":
        images = group.on_momenta[group.spatial] @ momentum
        same, opposite = (
            np.abs(shifts - np.rint(shifts)).max(axis=2) < 1e-10
            for shifts in (images[:, None] - images, images[:, None] + images)
        )
        first = (same | opposite).argmax(axis=1)
        return cls(np.unique(first), np.flatnonzero(first == 0), ~same[0])


def lda_matrices(
    system: System,
    momenta: np.ndarray,
    make_electrostatic: Callable[[float], Electrostatic],
    density: np.ndarray,
    backend: Backend,
) -> np.ndarray:
    """⟨φ|v|φ⟩ as (K, S, N, N), for v = make_electrostatic(soft limit) + the LDA potential of a `weighted_density`.

    Each rank gives its own fractional momenta, or none; they share the evaluation of the potential.
    """
    quadrature, group = crystal_quadrature(system, reduced=True, with_nuclei=True), system.mesh.group
    terms = _terms(system, quadrature, make_electrostatic(quadrature.soft_limit), density, backend)
    cosets, shape = [_Cosets.of(group, momentum) for momentum in momenta], (len(density), *density.shape[2:])
    images = [group.on_momenta[star.leaders] @ momentum for star, momentum in zip(cosets, momenta, strict=True)]
    matrices, representation = spill.zeros((len(momenta), *shape), complex), Representation(system, system.cell)

    def pulled_back(operation: int, momentum: np.ndarray, at_image: np.ndarray) -> np.ndarray:
        pulled = representation.pulled_back(operation, group.on_momenta[operation] @ momentum, at_image)
        return exchange_if(group.exchanges[operation], pulled)

    at_once = _momenta_at_once(system, max(term.operator.shape[1] for term in terms), backend)
    for part in batches(len(momenta), at_once * len(momenta) // max(1, sum(map(len, images)))):
        orbitals = BlochValues(system.cell, system.cartesian(np.concatenate(images[part])), quadrature.soft_limit)
        sums = iter(_integrate(orbitals, terms, (sum(map(len, images[part])), *shape), backend))
        for total, momentum, star in zip(matrices[part], momenta[part], cosets[part], strict=True):
            over_star = np.mean([pulled_back(leader, momentum, next(sums)) for leader in star.leaders], axis=0)
            for keeper in star.keepers:
                total += pulled_back(keeper, momentum, conjugate_if(star.reverses[keeper], over_star))
            total /= len(star.keepers)
    return matrices


def _momenta_at_once(system: System, points: int, backend: Backend) -> int:
    """As many as leave room for their matrices, and for the values at so many points on each lane."""
    size = system.cell.nao
    momentum_bytes = 16 * size * (system.spins * size + 3 * backend.lanes * points)
    return int(np.clip(backend.memory / 2 / momentum_bytes, 1, MOST_MOMENTA))


def _terms(
    system: System, quadrature: Quadrature, electrostatic: Electrostatic, density: np.ndarray, backend: Backend
) -> list[_Term]:
    """One for each atomic sphere, and one for each chunk of the uniform grid, which has no points to spare."""
    assert system.crystal is not None
    uniform, *atomic = quadrature.patches
    spheres, find_skeleton = by_sphere(system.crystal, atomic), SkeletonFinder(system, quadrature.soft_limit)
    pieces = spheres + [[chunk] for chunk in chunks_of([uniform])]
    mesh_momenta = system.cartesian(system.mesh.points[system.mesh.half[0]])

    def term_of(index: int) -> _Term:
        patches = pieces[index]
        weights = np.concatenate([patch.weights for patch in patches])
        potential = np.concatenate([electrostatic(chunk) for chunk in chunks_of(patches)])
        importance = np.abs(weights) * (1 + np.abs(potential))
        skeleton = find_skeleton(patches, importance) if index < len(spheres) else Skeleton(patches)
        rho = np.zeros((len(density), len(weights)))
        for part in batches(len(mesh_momenta), _momenta_at_once(system, skeleton.size, backend)):
            orbitals = BlochValues(system.cell, mesh_momenta[part], quadrature.soft_limit)
            rho += skeleton.density(skeleton.values(orbitals), density[:, part])
        weighted = weights * potential + exchange_correlation("lda", rho[:, None], weights)[0][:, 0]
        return _Term(Skeleton(skeleton.chosen), skeleton.operator(weighted))

    # The ranks take turns, since the spheres come first and cost most.
    share = range(backend.world.rank, len(pieces), backend.world.size)
    of_ranks = backend.world.collect(lambda: list(backend.map(term_of, share)))
    return [term for terms in of_ranks for term in terms]


def _integrate(orbitals: BlochValues, terms: list[_Term], shape: tuple[int, ...], backend: Backend) -> np.ndarray:
    """The sum of the terms, of `shape` (momenta, S, N, N)."""
    sums, lock = spill.zeros(shape, complex), threading.Lock()

    def add(term: _Term) -> None:
        operator = term.operator
        for total, values in zip(sums, term.skeleton.values(orbitals), strict=True):
            # The operator is real, and acts on the real and imaginary parts as they lie in memory.
            applied = operator @ values.view(float) if operator.ndim == 3 else operator[..., None] * values.view(float)
            matrices = adjoint(values) @ applied.view(complex)
            with lock:
                total += matrices

    backend.run(add, terms, "one-body integrals")
    return sums
