"""The fitted integrals V[i, j, Q] = ⟨φ_i^{k+q}| u_Q^q |φ_j^k⟩ for the distinct pairs, and the Hartree tensor."""

import threading
from collections.abc import Iterator

import numpy as np
from pyscf.df import incore

from scgw_kernel.arrays import batches
from scgw_kernel.axes.kmesh import Pair
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Channel, Fitting
from scgw_kernel.integrals.fitting_values import FittingValues
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.quadrature import Patch, crystal_quadrature
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Blocks, Journal
from scgw_kernel.system.system import System

POINTS_PER_CHUNK = 384
# A pass over the quadrature takes this many elements (i, j), beside which evaluating the functions again costs little.
ELEMENTS_IN_PASS = 2e5
FEWEST_PAIRS = 8


def _molecular_block(system: System, orbitals: Orbitals, channel: Channel) -> np.ndarray:
    kind = "int3c2e" if system.settings.hamiltonian.metric == "coulomb" else "int3c1e"
    raw = incore.aux_e2(system.cell, system.auxiliary, kind).T
    coefficients = orbitals.coefficients[0]
    return np.tensordot(coefficients.T @ raw @ coefficients, channel.coefficients, (0, 0))


def _sandwich(left: np.ndarray, functions: np.ndarray, right: np.ndarray, real: bool) -> np.ndarray:
    """Σ_g left[i, g]* functions[Q, g] right[j, g] as (i·j, Q), or its real part alone at half the cost."""
    if real:
        conjugate_products = (left[:, None] * right.conj()).reshape(-1, left.shape[1])
        return conjugate_products.view(float) @ functions.view(float).T
    return (left.conj()[:, None] * right).reshape(-1, left.shape[1]) @ functions.T


def pair_blocks(
    system: System, orbitals: Orbitals, fitting: Fitting, backend: Backend, journal: Journal
) -> Iterator[tuple[int, int, np.ndarray]]:
    """All ranks compute. What is returned reads (irreducible q, index of the pair, V) as it is drawn."""
    mesh, size = system.mesh, orbitals.coefficients.shape[2]
    wanted = [
        (q, index, pair) for q, point in enumerate(mesh.irreducible) for index, pair in enumerate(mesh.pairs(point))
    ]
    block_bytes = size**2 * max(fitting.sizes) * (8 if mesh.is_real else 16)

    def compute(own: list[int]) -> Iterator[Block]:
        if system.crystal is None:
            yield from ({"V": _molecular_block(system, orbitals, fitting.channel(0))} for _ in own)
            return
        fitting_in = np.clip(0.7 * spill.room(), backend.memory / 4, 1e15) // block_bytes
        for part in batches(len(own), int(min(fitting_in, max(FEWEST_PAIRS, ELEMENTS_IN_PASS / size**2)))):
            pairs = [(wanted[number][0], wanted[number][2]) for number in own[part]]
            blocks = _integrate_pairs(system, orbitals, fitting, pairs, backend)
            while blocks:
                yield {"V": blocks.pop(0).reshape(size, size, -1)}

    stored = journal.each("pairs", len(wanted), compute)
    return ((q, index, stored("V", number)) for number, (q, index, _) in enumerate(wanted))


def _integrate_pairs(
    system: System, orbitals: Orbitals, fitting: Fitting, wanted: list[tuple[int, Pair]], backend: Backend
) -> list[np.ndarray]:
    mesh, quadrature = system.mesh, crystal_quadrature(system, reduced=False)
    points = sorted({k for _, pair in wanted for k in (pair.left, pair.right)})
    transfers = sorted({q for q, _ in wanted})
    atomic_values = BlochValues(system.cell, system.cartesian(mesh.points[points]), quadrature.soft_limit)
    channels = {q: fitting.channel(q) for q in transfers}
    fitting_values = FittingValues(system, list(channels.values()), quadrature.soft_limit)
    coefficients = orbitals.coefficients[points].swapaxes(1, 2)
    dtype = mesh.dtype
    blocks = [np.zeros((coefficients.shape[1] ** 2, channels[q].size), dtype) for q, _ in wanted]
    locks = [threading.Lock() for _ in wanted]

    def add(patch: Patch) -> None:
        values = dict(zip(points, coefficients @ atomic_values(patch).swapaxes(1, 2), strict=True))
        functions = {q: np.ascontiguousarray(u.T) for q, u in zip(transfers, fitting_values(patch), strict=True)}
        for (q, pair), block, lock in zip(wanted, blocks, locks, strict=True):
            term = _sandwich(values[pair.left], functions[q], values[pair.right], mesh.is_real)
            with lock:
                block += term

    backend.run(add, quadrature.chunks(POINTS_PER_CHUNK), "three-centre integrals")
    return blocks


def hartree_tensor(system: System, orbitals: Orbitals, fitting: Fitting, backend: Backend, journal: Journal) -> Blocks:
    """H[k, A, i, j] = ⟨φ_i^k| u_A |φ_j^k⟩ for the symmetric fitting functions. The cost is linear in Nk."""
    if system.crystal:
        return journal.once("hartree", lambda: {"H": _periodic_hartree(system, orbitals, fitting, backend)})

    def of_molecule(_: int) -> Block:
        return {"H": _molecular_block(system, orbitals, fitting.symmetric).transpose(2, 0, 1)[None]}

    return journal.each("hartree", 1, lambda own: map(of_molecule, own))


def _periodic_hartree(system: System, orbitals: Orbitals, fitting: Fitting, backend: Backend) -> np.ndarray:
    quadrature, points = crystal_quadrature(system, reduced=True), system.mesh.half[0]
    atomic_values = BlochValues(system.cell, system.cartesian(system.mesh.points[points]), quadrature.soft_limit)
    fitting_values = FittingValues(system, [fitting.symmetric], quadrature.soft_limit)
    coefficients, real = orbitals.coefficients[points].swapaxes(1, 2), system.mesh.is_real
    size = coefficients.shape[1]
    total, lock = (
        np.zeros((len(points), size * size, fitting.symmetric.size), system.mesh.dtype),
        threading.Lock(),
    )

    def add(patch: Patch) -> None:
        functions = np.ascontiguousarray(fitting_values(patch)[0].T)
        for block, values in zip(total, coefficients @ atomic_values(patch).swapaxes(1, 2), strict=True):
            term = _sandwich(values, functions, values, real)
            with lock:
                block += term

    backend.run(add, quadrature.share(backend.world).chunks(POINTS_PER_CHUNK), "Hartree integrals")
    at_parents = orbitals.sum_stars(total.reshape(len(points), size, size, -1).transpose(0, 3, 1, 2))
    return orbitals.symmetrise_spin_free(backend.world.sum(at_parents))
