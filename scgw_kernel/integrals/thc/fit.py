"""The least-squares fit of V[i, j, Q] by Σ_μ X^{k+q}[μ, i]* Z^q[μ, Q] X^k[μ, j], with no table over pairs of k.

With T^k(μ, r) = Σ_i φ_i^k(r_μ) φ_i^k(r)* and M^q = Σ_k T^{k+q} T^k*, the normal equations are

    Σ_ν M^q(μ, r_ν) Z^q[ν, Q] = ∫ M^q(μ, r) u_Q^q(r) dr,

and the sum over k is a square on the lattice vectors.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import adjoint, batches, conjugate_if
from scgw_kernel.axes.half_mesh import HalfMesh
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Fitting
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.quadrature import Patch, crystal_quadrature
from scgw_kernel.integrals.thc.equations import FEWEST_POINTS, Products, metrics, right_sides
from scgw_kernel.integrals.thc.points import choose_orbits
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Blocks, Journal
from scgw_kernel.runtime.progress import progress
from scgw_kernel.system.gaussians import radials
from scgw_kernel.system.system import System

# The coarse fit, which measures the error, keeps at most this share of the points.
COARSE_SHARE = 0.85
# The ridge on the scaled metric, and the number of solves. The stiff one keeps Z small enough for single precision.
EXACT_RIDGE, STIFF_RIDGE = (1e-13, 4), (1e-9, 1)
# The arrays of the size of the metric or of Z that one solve has alive.
SOLVE_ARRAYS = 3
MOST_KPOINTS_FOR_CHOICE = 64


def choose_points(system: System, coefficients: np.ndarray, backend: Backend) -> list[np.ndarray]:
    """Orbits of fractional points for orbitals with coefficients (Nk, N, n)."""
    crystal, mesh = system.crystal, system.mesh
    assert crystal is not None
    # Whole stars keep the residual symmetric, and a few of them show all that the products do.
    order = np.random.default_rng(0).permutation(len(mesh.irreducible))
    stars = order[: max(3, np.searchsorted(np.cumsum(mesh.star_sizes[order]), 2 * MOST_KPOINTS_FOR_CHOICE, "right"))]
    kpoints, counts = (array[np.isin(mesh.parent[mesh.half[0]], stars)] for array in mesh.half)
    kpoints, counts = (array[backend.world.part(len(array))] for array in (kpoints, counts))
    scaled = coefficients[kpoints] * counts[:, None, None] ** 0.25
    atomic_values = BlochValues(system.cell, system.cartesian(mesh.points[kpoints]), np.inf)
    shells = radials(system.cell)
    steepest = np.array(
        [2 * max(r.exponents.max() for r in shells if r.atom == atom) for atom in range(system.cell.natm)]
    )
    return choose_orbits(
        crystal,
        steepest,
        lambda points: _values_at(points @ crystal.lattice, atomic_values, scaled, backend),
        system.settings.thc_accuracy,
        backend,
    )


def _values_at(
    points: np.ndarray, atomic_values: BlochValues, coefficients: np.ndarray, backend: Backend, own: range | None = None
) -> np.ndarray:
    """(k, point, n) at Cartesian points, or at the `own` ones, with zeros elsewhere."""
    own = range(len(points)) if own is None else own
    values = spill.zeros((len(coefficients), len(points), coefficients.shape[2]), complex)

    def fill(part: slice) -> None:
        values[:, own[part]] = atomic_values(Patch.at(points[own[part]])) @ coefficients

    backend.run(fill, batches(len(own), FEWEST_POINTS) if len(coefficients) else [])
    return values


class Kernels(NamedTuple):
    sites: SiteMap
    values: np.ndarray  # (K, M, n): X
    # At each irreducible q, the fit (M, Q + p) on all points, "fine", and on the first of them, "coarse". At q = 0
    # also "fine hartree" and "coarse hartree" (M, A), for the symmetric fitting functions.
    blocks: Blocks


def hypercontract(
    system: System, orbitals: Orbitals, fitting: Fitting, emphasis: np.ndarray, backend: Backend, journal: Journal
) -> Kernels:
    """`emphasis` (K, n, n) is the square root of the weight that the fit gives to each orbital."""
    crystal, mesh, half = system.crystal, system.mesh, HalfMesh.of(system.mesh)
    assert crystal is not None
    weighted = spill.zeros_like(orbitals.coefficients)
    for k, coefficients in enumerate(orbitals.coefficients):
        weighted[k] = coefficients @ mesh.unfold(emphasis[None], k)[0]

    def choice() -> Block:
        orbits = choose_points(system, weighted, backend)
        return {"points": np.concatenate(orbits), "counts": np.cumsum([len(orbit) for orbit in orbits])}

    points, counts = map(journal.once("points", choice), ("points", "counts"))
    coarse = counts[counts <= max(counts[0], COARSE_SHARE * counts[-1])].max()
    sites, weighted = SiteMap.of(mesh.group, points), weighted[half.points]

    def at_points(kpoints: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        atomic_values = BlochValues(system.cell, system.cartesian(mesh.points[kpoints]), np.inf)
        own = backend.world.share(len(points))
        return backend.world.sum(_values_at(points @ crystal.lattice, atomic_values, coefficients, backend, own))

    values, on_half = (
        at_points(mesh.irreducible, orbitals.coefficients[mesh.irreducible]),
        at_points(half.points, weighted),
    )
    products, size = Products(half, on_half, backend), system.auxiliary.nao
    sums = journal.summed(
        "sums",
        len(crystal_quadrature(system, reduced=True)),
        lambda: right_sides(system, fitting, half, products, weighted, sites, backend),
    )
    metric_at = metrics(mesh, half, products, on_half, backend, journal)
    products = on_half = None  # type: ignore[assignment]

    def solve(q: int) -> Block:
        channel, metric, block = fitting.channel(q), metric_at(q), {}
        right_side = _average_little_group(mesh, sites, fitting, q, sums(str(q)))
        for name, count in ("fine", len(points)), ("coarse", coarse):
            # Rounding leaves Z slightly unsymmetric along the metric's near-null vectors, and the solver, which
            # computes one row of each orbit, would magnify that to mHa in a core's exchange energy.
            raw = _solve(
                metric[:count, :count], right_side[:count], *(STIFF_RIDGE if system.takes_short_cuts else EXACT_RIDGE)
            )
            raw = _average_little_group(mesh, sites, fitting, q, raw)
            block[name] = np.hstack([raw[:, :size] @ channel.coefficients, raw[:, size:]])
            if q == 0:
                block[f"{name} hartree"] = (raw[:, :size] @ fitting.symmetric.coefficients).real
        return block

    solver = backend.within(SOLVE_ARRAYS * 16 * len(points) * (len(points) + size))
    blocks = journal.each("kernels", len(values), lambda own: progress(solver.map(solve, own), len(own), "THC fit"))
    return Kernels(sites, values, blocks)


def _average_little_group(mesh: KMesh, sites: SiteMap, fitting: Fitting, parent: int, values: np.ndarray) -> np.ndarray:
    """The symmetric part of an array (M, P + p) on the first M points, at an irreducible q."""
    point, count = mesh.irreducible[parent], len(values)
    for level in mesh.coset_chain(point, real=False):
        summed = values.copy()
        for operation in level:
            moved = (
                conjugate_if(mesh.group.antiunitary[operation], values)
                @ fitting.on_primitives(parent, operation).conj().T
            )
            moved *= sites.phases(operation, mesh.points[point])[:count, None]
            summed[sites.targets[operation, :count]] += moved
        values = summed / (1 + len(level))
    return values


def _solve(metric: np.ndarray, right_side: np.ndarray, ridge: float, refinements: int) -> np.ndarray:
    """A small ridge, unlike a cut in the spectrum, keeps the solution smooth. A few refinements take out its bias."""
    scale = np.diag(metric).real
    scale = (scale + 1e-8 * scale.min(where=scale > 1e-12 * scale.max(), initial=np.inf))[:, None] ** -0.5
    scaled = np.triu(metric, 1)
    scaled += adjoint(scaled)
    np.fill_diagonal(scaled, np.diag(metric).real + ridge / scale[:, 0] ** 2)
    scaled *= scale
    scaled *= scale.T
    factors = scipy.linalg.lu_factor(scaled, overwrite_a=True)
    solution = np.zeros_like(right_side)
    for _ in range(refinements):
        solution = scipy.linalg.lu_solve(factors, scale * right_side + ridge * solution)
    return scale * solution
