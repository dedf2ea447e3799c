"""The least-squares fit of V[i, j, Q] by Σ_μ X^{k+q}[μ, i]* Z^q[μ, Q] X^k[μ, j], with no table over pairs of k.

With T^k(μ, r) = Σ_i φ_i^k(r_μ) φ_i^k(r)* and M^q = Σ_k T^{k+q} T^k*, the normal equations are

    Σ_ν M^q(μ, r_ν) Z^q[ν, Q] = ∫ M^q(μ, r) u_Q^q(r) dr,

and the sum over k is a square on the lattice vectors.
"""

import threading
from typing import NamedTuple

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import adjoint, batches, conjugate_if
from scgw_kernel.axes.half_mesh import HalfMesh
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.cost import Cost, Sizes, Stage
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Fitting, primitive_values
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.quadrature import Patch, crystal_quadrature
from scgw_kernel.integrals.thc.points import MOST_CANDIDATES, choose_orbits
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.progress import progress
from scgw_kernel.system.gaussians import radials
from scgw_kernel.system.system import System

# The coarse fit, which measures the error, keeps at most this share of the points.
COARSE_SHARE = 0.85
# The ridge on the scaled metric, and the number of solves. The rough one keeps Z small enough for single precision.
EXACT_RIDGE, ROUGH_RIDGE = (1e-13, 4), (1e-9, 1)
# Of the quadrature, at a time.
FEWEST_POINTS, MOST_POINTS = 48, 256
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
    points: np.ndarray, atomic_values: BlochValues, coefficients: np.ndarray, backend: Backend
) -> np.ndarray:
    """(k, point, n) at Cartesian points."""
    values = spill.zeros((len(coefficients), len(points), coefficients.shape[2]), complex)

    def fill(part: slice) -> None:
        values[:, part] = atomic_values(Patch.at(points[part])) @ coefficients

    backend.run(fill, batches(len(points), FEWEST_POINTS))
    return values


class Kernels(NamedTuple):
    """The fit on all points, and on the first of them."""

    sites: SiteMap
    values: np.ndarray  # (K, M, n): X
    fine: list[np.ndarray]  # (M, Q + p) at each irreducible q
    coarse: list[np.ndarray]
    hartree: list[np.ndarray]  # the fine and the coarse (M, A), for the symmetric fitting functions


class _Products:
    """M^q(μ, r)/Nk on the half mesh, for weighted orbital values (H, M, n) at the THC points."""

    def __init__(self, half: HalfMesh, at_points: np.ndarray, backend: Backend) -> None:
        self._half, self._at_points, self._backend = half, at_points, backend
        self._turns = (half.weights[:, None] * np.array([1, -1j]))[:, :, None, None]

    def __call__(self, rows: slice, elsewhere: np.ndarray, members: np.ndarray) -> np.ndarray:
        """(members, rows, P), from values (H, P, n)."""
        half, count = self._half, len(elsewhere)
        left = (self._at_points[:, None, rows] * self._turns).view(float).reshape(count, -1, 2 * elsewhere.shape[2])
        planes = (left @ elsewhere.view(float).swapaxes(1, 2)).reshape(count, 2, -1)
        products = np.empty((len(members), planes.shape[2]), complex)
        for chunk in batches(planes.shape[2], max(64, self._backend.batch_size(64 * count))):
            on_cells = half.to_cells(planes[:, :, chunk])
            on_cells *= on_cells
            products.real[:, chunk], products.imag[:, chunk] = half.to_planes(on_cells)[members].swapaxes(0, 1)
        return products.reshape(len(members), -1, elsewhere.shape[1])


def hypercontract(
    system: System, orbitals: Orbitals, fitting: Fitting, emphasis: np.ndarray, backend: Backend
) -> Kernels:
    """`emphasis` (K, n, n) is the square root of the weight that the fit gives to each orbital."""
    crystal, mesh, half = system.crystal, system.mesh, HalfMesh.of(system.mesh)
    assert crystal is not None
    weighted = spill.zeros_like(orbitals.coefficients)
    for k, coefficients in enumerate(orbitals.coefficients):
        weighted[k] = coefficients @ mesh.unfold(emphasis[None], k)[0]
    orbits = choose_points(system, weighted, backend)
    points, counts = np.concatenate(orbits), np.cumsum([len(orbit) for orbit in orbits])
    coarse = counts[counts <= max(counts[0], COARSE_SHARE * counts[-1])].max()
    sites, weighted = SiteMap.of(mesh.group, points), weighted[half.points]

    def at_points(kpoints: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        atomic_values = BlochValues(system.cell, system.cartesian(mesh.points[kpoints]), np.inf)
        return _values_at(points @ crystal.lattice, atomic_values, coefficients, backend)

    values, on_half = (
        at_points(mesh.irreducible, orbitals.coefficients[mesh.irreducible]),
        at_points(half.points, weighted),
    )
    products = _Products(half, on_half, backend)
    right_sides = _right_sides(system, fitting, half, products, weighted, sites, backend)
    metrics = _metrics(mesh, half, products, on_half, backend)
    del products, on_half
    size, hartree = system.auxiliary.nao, []

    def solve(q: int) -> list[np.ndarray]:
        channel, kernels = fitting.channel(q), []
        right_side = _average_little_group(mesh, sites, fitting, q, right_sides.pop(q))
        for count in len(points), coarse:
            # Rounding leaves Z slightly unsymmetric along the metric's near-null vectors, and the solver, which
            # computes one row of each orbit, would magnify that to mHa in a core's exchange energy.
            raw = _solve(
                metrics[q, :count, :count], right_side[:count], *(ROUGH_RIDGE if system.is_rough else EXACT_RIDGE)
            )
            raw = _average_little_group(mesh, sites, fitting, q, raw)
            kernels.append(spill.kept(np.hstack([raw[:, :size] @ channel.coefficients, raw[:, size:]])))
            if q == 0:
                hartree.append((raw[:, :size] @ fitting.symmetric.coefficients).real)
        return kernels

    solver = backend.within(SOLVE_ARRAYS * 16 * len(points) * (len(points) + size))
    solved = list(progress(solver.map(solve, range(len(values))), len(values), "THC fit"))
    return Kernels(sites, values, [own[0] for own in solved], [own[1] for own in solved], hartree)


def _right_sides(
    system: System,
    fitting: Fitting,
    half: HalfMesh,
    products: _Products,
    weighted: np.ndarray,
    sites: SiteMap,
    backend: Backend,
) -> dict[int, np.ndarray]:
    """∫ M^q(μ, r) u(r) dr for the auxiliary functions and the probes, (M, P + p), averaged over each star."""
    crystal, mesh, quadrature = system.crystal, system.mesh, crystal_quadrature(system, reduced=True)
    assert crystal is not None
    members = np.unique(np.minimum(half.points, mesh.opposite[half.points]), return_index=True)[1]
    momenta, size, count = half.points[members].tolist(), system.auxiliary.nao, sites.targets.shape[1]
    atomic_values = BlochValues(system.cell, system.cartesian(mesh.points[half.points]), quadrature.soft_limit)
    primitives, probes = primitive_values(system, momenta, quadrature.soft_limit), list(map(fitting.probes, momenta))
    partial = [spill.zeros((count, size + len(own.waves)), complex) for own in probes]
    locks = [threading.Lock() for _ in partial]
    room, point_bytes = backend.memory / backend.lanes, 16 * len(half.points) * (size + 3 * weighted.shape[1])
    length = int(np.clip(0.6 * room / point_bytes, FEWEST_POINTS, MOST_POINTS))
    height = int(np.clip(0.3 * room / (16 * len(half.points) * (2 * length + 2 * weighted.shape[2])), 16, 256))

    def integrate(patch: Patch) -> None:
        elsewhere = atomic_values(patch) @ weighted
        functions = primitives(patch)
        functions *= patch.weights[:, None]
        waves = [patch.weights[:, None] * own.values(crystal, patch.points) for own in probes]
        for rows in batches(count, height):
            for m, u, wave, total, lock in zip(
                products(rows, elsewhere, members), functions, waves, partial, locks, strict=True
            ):
                main, extra = m @ u, m @ wave
                with lock:
                    total[rows, :size] += main
                    total[rows, size:] += extra

    backend.run(integrate, quadrature.chunks(length), "THC integrals")
    terms = dict(zip(momenta, partial, strict=True))
    partial.clear()

    def average_star(parent: int) -> np.ndarray:
        total = None
        for q in (q for q in momenta if mesh.parent[q] == parent):
            operation, share = mesh.operation[q], (1 if mesh.opposite[q] == q else 2) / mesh.star_sizes[parent]
            pulled_back = terms.pop(q)[sites.targets[operation]] @ fitting.to_image(q)
            pulled_back *= share * sites.phases(operation, mesh.points[q]).conj()[:, None]
            total = conjugate_if(mesh.conjugated[q], pulled_back) + (0 if total is None else total)
        assert total is not None
        return spill.kept(total)

    return dict(enumerate(backend.within(80 * count * size).map(average_star, range(len(mesh.irreducible)))))


def _metrics(mesh: KMesh, half: HalfMesh, products: _Products, values: np.ndarray, backend: Backend) -> np.ndarray:
    """M^q(μ, r_ν)/Nk at the irreducible q, for ν ≥ μ."""
    count, direct = values.shape[1], np.isin(mesh.irreducible, half.points)
    wanted = np.where(direct, mesh.irreducible, mesh.opposite[mesh.irreducible])
    members, metrics = (
        (half.points == wanted[:, None]).argmax(axis=1),
        spill.zeros((len(wanted), count, count), complex),
    )

    def fill(rows: slice) -> None:
        block = products(rows, values[:, rows.start :], members)
        block[~direct] = block[~direct].conj()
        metrics[:, rows, rows.start :] = block

    height = np.clip(backend.memory / backend.lanes / (48 * len(values) * count), 4, 48)
    backend.run(fill, batches(count, int(height)))
    return metrics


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


def cost(s: Sizes) -> Cost:
    m, candidates = s.thc_points, min(MOST_CANDIDATES, 1.2e4 * s.atoms / s.operations)
    # The candidates, and the orbits that are tried out.
    for_choice = (candidates + 280 * s.operations**0.5) * min(s.half, MOST_KPOINTS_FOR_CHOICE)
    right_sides = s.reduced_grid * (s.half * (m * (10 * s.q + 12 * s.n + 1000) + 6000 * s.q) + 7e4 * s.q)
    solves = s.k * m * (m * (6 * m + 20 * s.q) + s.q * (20 * s.q + 1e4)) + s.half * m**2 * (5 * s.n + 900)
    integrating = 16 * s.half * ((m + 400) * s.q + m * s.n) + min(6e8, 8e3 * s.half * (s.q + 3 * s.n + 500))
    solving = 16 * s.k * m * (m + 3 * s.q) + 16 * SOLVE_ARRAYS * m * (m + s.q)
    stage = Stage(
        right_sides + solves + 35 * m * for_choice * (s.n + 30),
        serial_flop=25 * m * for_choice * (s.n + 30),
        memory=max(integrating, solving),
        temporaries=max(16 * SOLVE_ARRAYS * m * (m + s.q), 16 * m * (candidates + MOST_KPOINTS_FOR_CHOICE * s.n)),
    )
    return Cost(stage, disk=1.85 * s.k * m * s.q * 16)
