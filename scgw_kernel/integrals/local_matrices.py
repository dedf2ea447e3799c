"""Matrices of local potentials that have the crystal's symmetry, at any k.

The sum over one point of each orbit is taken at every image gk, and then M(k) = mean over g of D_g† M_reduced(gk) D_g.
A point of high symmetry has few images, and that is the saving.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import adjoint, batches, conjugate_if
from scgw_kernel.axes.spin import Spin
from scgw_kernel.axes.symmetry import Group, exchange_if
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.quadrature import Patch, Quadrature, crystal_quadrature
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.bloch import Representation
from scgw_kernel.system.system import System

FEWEST_POINTS, MOST_POINTS = 56, 224
MOST_MOMENTA = 256

# From a patch to the values (C, point) of some potentials.
LocalPotential = Callable[[Patch], np.ndarray]


class _Star(NamedTuple):
    momenta: np.ndarray  # (m, 3): one of each gk and −gk
    image_of: np.ndarray  # for each spatial operation
    is_opposite: np.ndarray

    @classmethod
    def of(cls, group: Group, momentum: np.ndarray) -> "_Star":
        images = group.on_momenta[group.spatial] @ momentum
        same, opposite = (
            np.abs(np.sin(np.pi * (images[:, None] + sign * images))).max(axis=2) < 1e-10 for sign in (-1, 1)
        )
        first = (same | opposite).argmax(axis=1)
        distinct, index = np.unique(first, return_inverse=True)
        return cls(images[distinct], index, ~same[np.arange(len(images)), first])


def local_matrices(
    system: System,
    cell: Any,
    momenta: np.ndarray,
    make_potential: Callable[[float], LocalPotential],
    backend: Backend,
    gradients: bool = False,
) -> np.ndarray:
    """⟨φ|v|φ⟩ as (K, C, N, N), for the functions of `cell` and the C potentials make_potential(soft limit).

    Two potentials are those of the two spins. With `gradients`, the channels of σ·p v σ·p follow, for the first
    potential. Each rank gives its own momenta, or none; they share the evaluation of the potentials.
    """
    quadrature, size = crystal_quadrature(system, reduced=True, with_nuclei=True), cell.nao
    stars = [_Star.of(system.mesh.group, momentum) for momentum in momenta]
    images = max(1, sum(len(star.momenta) for star in stars))
    at_once = int(np.clip(backend.memory / 3 / (32 * system.components**2 * size**2), 1, MOST_MOMENTA))
    point_bytes = 48 * min(at_once, images) * size * (4 if gradients else 1)
    length = int(np.clip(backend.memory / backend.lanes / point_bytes, FEWEST_POINTS, MOST_POINTS))
    weighted = _weighted(quadrature, make_potential(quadrature.soft_limit), length, backend)
    chunks = [
        Patch(patch.points[part], patch.weights[:, part], patch.soft)
        for patch in weighted
        for part in batches(len(patch.points), length)
    ]
    mixing = _mixing(system, len(chunks[0].weights), gradients)
    matrices = spill.zeros((len(stars), mixing.shape[1], size, size), complex)
    representation = Representation(system, cell)
    for part in batches(len(stars), at_once * len(stars) // images):
        own = np.concatenate([star.momenta for star in stars[part]])
        values = BlochValues(cell, system.cartesian(own), quadrature.soft_limit, gradients, system.takes_short_cuts)
        sums = _integrate(values, chunks, (len(own), *matrices.shape[1:]), backend)
        ends = np.cumsum([len(star.momenta) for star in stars[part]])
        for total, star, terms in zip(matrices[part], stars[part], np.split(sums, ends[:-1]), strict=True):
            for operation, (index, is_opposite) in enumerate(zip(star.image_of, star.is_opposite, strict=True)):
                image = -star.momenta[index] if is_opposite else star.momenta[index]
                pulled = representation.pulled_back(operation, image, conjugate_if(is_opposite, terms[index]))
                total += np.tensordot(mixing[operation].T, pulled, 1)
            total /= len(star.image_of)
    return matrices


def _mixing(system: System, potentials: int, gradients: bool) -> np.ndarray:
    """(G, C, C): what each operation does to the matrices' first axis."""
    spin = Spin.of(system.mesh, system.crystal.lattice if system.crystal else None, 1, system.components)
    orders = (exchange_if(exchanges, np.eye(potentials)) for exchanges in system.mesh.group.exchanges)
    pairs = zip(orders, spin.mixing, strict=True)
    return np.array([scipy.linalg.block_diag(order, own) if gradients else order for order, own in pairs])


def _weighted(quadrature: Quadrature, potential: LocalPotential, length: int, backend: Backend) -> list[Patch]:
    """The patches, with weights (C, point) that hold the potentials."""
    own = quadrature.share(backend.world)

    def weights(patch: Patch) -> list[np.ndarray]:
        chunks = replace(own, patches=[patch]).chunks(length)
        return list(backend.map(lambda chunk: chunk.weights * potential(chunk), chunks))

    shares = backend.world.collect(lambda: list(map(weights, own.patches)))
    return [
        patch._replace(weights=np.hstack([part for share in shares for part in share[index]]))
        for index, patch in enumerate(quadrature.patches)
    ]


def star_sizes(group: Group, momenta: np.ndarray) -> list[float]:
    """What each momentum costs."""
    return [len(_Star.of(group, momentum).momenta) for momentum in momenta]


def _integrate(atomic_values: BlochValues, chunks: list[Patch], shape: tuple[int, ...], backend: Backend) -> np.ndarray:
    sums, lock, size = spill.zeros(shape, complex), threading.Lock(), shape[-1]

    def add(patch: Patch) -> None:
        values = atomic_values(patch).reshape(len(sums), -1, len(patch.points), size)
        for total, own in zip(sums, values, strict=True):
            terms = list(adjoint(own[0] * patch.weights[:, :, None]) @ own[0])
            if len(own) > 1:
                terms.append(
                    adjoint((own[1:] * patch.weights[0, :, None]).reshape(-1, size)) @ own[1:].reshape(-1, size)
                )
            for axis in range(len(total) - len(terms)):  # −⟨∇φ|v × |∇φ⟩
                half = adjoint(own[1 + (axis + 2) % 3] * patch.weights[0, :, None]) @ own[1 + (axis + 1) % 3]
                terms.append(half - adjoint(half))
            with lock:
                for matrix, term in zip(total, terms, strict=True):
                    matrix += term

    backend.run(add, chunks, "one-body integrals")
    return sums
