"""The least-squares fit of V[i, j, Q] by Σ_μ X^{k+q}[μ, i]* Z^q[μ, Q] X^k[μ, j], with no table over pairs of k.

With T^k(μ, r) = Σ_i φ_i^k(r_μ) φ_i^k(r)* and M^q = Σ_k T^{k+q} T^k*, the normal equations are

    Σ_ν M^q(μ, r_ν) Z^q[ν, Q] = ∫ M^q(μ, r) u_Q^q(r) dr,

and the sum over k is a square on the lattice vectors.
"""

import threading

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import adjoint, batches, conjugate_if, hermitian_part
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.cost import Cost, Sizes
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Fitting, FittingValues
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.quadrature import Patch, crystal_quadrature
from scgw_kernel.integrals.thc.points import choose_orbits
from scgw_kernel.problem import Hypercontraction
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.gaussians import radials
from scgw_kernel.system.system import System

# The coarse fit, which measures the error, keeps at most this share of the points.
COARSE_SHARE = 0.85
RIDGE = 1e-13
REFINEMENTS = 4
POINTS_PER_CHUNK = 128
MOST_KPOINTS_FOR_CHOICE = 64


def choose_points(system: System, coefficients: np.ndarray) -> list[np.ndarray]:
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
        lambda points: atomic_values(Patch(points @ crystal.lattice, np.ones(len(points)), False)) @ scaled,
        system.settings.thc_accuracy,
    )


def _products(
    mesh: KMesh, at_points: np.ndarray, elsewhere: np.ndarray, momenta: np.ndarray, backend: Backend
) -> np.ndarray:
    """M^q(μ, r)/Nk at the given q, from values (Nk, M, n) and (Nk, P, n)."""
    projector = (at_points @ adjoint(elsewhere)).reshape(*mesh.shape, -1)
    on_cells = backend.fourier(projector, inverse=True)
    on_cells *= on_cells
    return backend.fourier(on_cells, inverse=False).reshape(len(mesh), at_points.shape[1], -1)[momenta]


def hypercontract(
    system: System, orbitals: Orbitals, fitting: Fitting, emphasis: np.ndarray, backend: Backend
) -> Hypercontraction:
    """`emphasis` (K, n, n) is the square root of the weight that the fit gives to each orbital."""
    crystal, mesh = system.crystal, system.mesh
    assert crystal is not None
    weighted = orbitals.coefficients @ np.array([mesh.unfold(emphasis[None], k)[0] for k in range(len(mesh))])
    orbits = choose_points(system, weighted)
    points, counts = np.concatenate(orbits), np.cumsum([len(orbit) for orbit in orbits])
    coarse = counts[counts <= max(counts[0], COARSE_SHARE * counts[-1])].max()
    sites = SiteMap.of(mesh.group, points)

    quadrature = crystal_quadrature(system, reduced=True)
    atomic_values = BlochValues(system.cell, system.cartesian(mesh.points), quadrature.soft_limit)
    at_points = atomic_values(Patch(points @ crystal.lattice, np.ones(len(points)), False))
    values, at_points = (at_points[mesh.irreducible] @ orbitals.coefficients[mesh.irreducible]), at_points @ weighted

    momenta, multiplicities = mesh.half
    channels = [fitting.at(q) for q in momenta]
    fitting_values = FittingValues(system, channels, quadrature.soft_limit)
    partial, lock = [np.zeros((len(points), channel.size), complex) for channel in channels], threading.Lock()

    def integrate(patch: Patch) -> None:
        functions, elsewhere = fitting_values(patch), atomic_values(patch) @ weighted
        for rows in batches(len(points), max(32, backend.batch_size(16 * len(mesh) * len(patch.weights)))):
            terms = [
                m @ u
                for m, u in zip(
                    _products(mesh, at_points[:, rows], elsewhere, momenta, backend), functions, strict=True
                )
            ]
            with lock:
                for total, term in zip(partial, terms, strict=True):
                    total[rows] += term

    backend.run(integrate, quadrature.chunks(POINTS_PER_CHUNK), "THC integrals")

    def metric_rows(rows: slice) -> np.ndarray:
        return _products(mesh, at_points[:, rows], at_points, mesh.irreducible, backend)

    row_batches = batches(len(points), max(8, backend.batch_size(16 * len(mesh) * len(points))))
    metrics = np.concatenate(list(backend.map(metric_rows, row_batches)), axis=1)

    def solve(parent: int) -> tuple[np.ndarray, np.ndarray]:
        star = [
            (q, count, term)
            for q, count, term in zip(momenta, multiplicities, partial, strict=True)
            if mesh.parent[q] == parent
        ]
        right_side = _average_little_group(mesh, sites, fitting, parent, _average_star(mesh, sites, star))
        # Rounding leaves Z slightly unsymmetric along the metric's near-null vectors, and the solver, which computes
        # one row of each orbit, would magnify that to mHa in a core's exchange energy.
        fine, rough = (
            _average_little_group(
                mesh, sites, fitting, parent, _solve(metrics[parent, :count, :count], right_side[:count])
            )
            for count in (len(points), coarse)
        )
        return fine, rough

    kernels, coarse_kernels = zip(*backend.map(solve, range(len(mesh.irreducible))), strict=True)
    return Hypercontraction(sites, values, list(kernels), list(coarse_kernels))


def _average_star(mesh: KMesh, sites: SiteMap, star: list[tuple[int, int, np.ndarray]]) -> np.ndarray:
    """The mean of arrays (M, Q), given as (q, multiplicity, array), each taken back to the parent of q."""
    total = np.zeros_like(star[0][2])
    for q, count, term in star:
        operation = mesh.operation[q]
        pulled_back = sites.phases(operation, mesh.points[q]).conj()[:, None] * term[sites.targets[operation]]
        total += conjugate_if(mesh.conjugated[q], pulled_back) * (count / mesh.star_sizes[mesh.parent[q]])
    return total


def _average_little_group(mesh: KMesh, sites: SiteMap, fitting: Fitting, parent: int, values: np.ndarray) -> np.ndarray:
    """The symmetric part of an array (M, Q) on the first M points, at an irreducible q."""
    point, count = mesh.irreducible[parent], len(values)
    for level in mesh.coset_chain(point, real=False):
        summed = values.copy()
        for operation in level:
            moved = sites.phases(operation, mesh.points[point])[:count, None] * conjugate_if(
                mesh.group.antiunitary[operation], values
            )
            summed[sites.targets[operation, :count]] += moved @ adjoint(fitting.actions[parent](operation))
        values = summed / (1 + len(level))
    return values


def _solve(metric: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """A small ridge, unlike a cut in the spectrum, keeps the solution smooth. A few refinements take out its bias."""
    scale = np.diag(metric).real
    scale = (scale + 1e-8 * scale.min(where=scale > 1e-12 * scale.max(), initial=np.inf))[:, None] ** -0.5
    factors = scipy.linalg.lu_factor(hermitian_part(scale * metric * scale.T) + RIDGE * np.eye(len(metric)))
    solution = np.zeros_like(right_side)
    for _ in range(REFINEMENTS):
        solution = scipy.linalg.lu_solve(factors, scale * right_side + RIDGE * solution)
    return scale * solution


def cost(s: Sizes) -> Cost:
    rank = s.thc_points
    fit = s.reduced_grid * s.nk * (rank * (8 * s.n + 4 * s.q + 1000) + 1500 * s.q) + s.nk * rank**2 * (8 * s.n + 1000)
    return Cost(
        integrals_flop=1.5e11 + 3 * fit,
        least_memory=s.nk * rank * (s.q / 2 + 3 * s.n) * 16,
        disk=2 * s.k * rank * s.q * 16,
    )
