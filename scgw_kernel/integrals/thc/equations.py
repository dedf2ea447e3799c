"""The two sides of THC's normal equations, which `fit.py` states and solves."""

import itertools
from collections.abc import Callable

import numpy as np

from scgw_kernel.arrays import batches, conjugate_if
from scgw_kernel.axes.half_mesh import HalfMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Fitting
from scgw_kernel.integrals.fitting_values import StarValues
from scgw_kernel.integrals.quadrature import COARSE, Patch, Quadrature, crystal_quadrature
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Journal
from scgw_kernel.system.system import System

# Of the quadrature, at a time.
FEWEST_POINTS, MOST_POINTS = 48, 256
# Of the metric, in one block.
METRIC_ROWS = 48


class Products:
    """M^q(μ, r)/Nk on the half mesh, for weighted orbital values (H, M, n) at the THC points."""

    def __init__(self, half: HalfMesh, at_points: np.ndarray, backend: Backend) -> None:
        self._at_points = at_points
        self._backend = backend
        self._half = half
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


def fit_quadrature(system: System) -> Quadrature:
    return crystal_quadrature(system, reduced=True, fineness=COARSE if system.takes_short_cuts else None)


def right_sides(
    system: System,
    fitting: Fitting,
    half: HalfMesh,
    on_half: np.ndarray,
    weighted: np.ndarray,
    sites: SiteMap,
    backend: Backend,
) -> tuple[dict[str, np.ndarray], Callable[[range], None]]:
    """∫ M^q(μ, r) u(r) dr for the auxiliary functions and the probes, (M, P + p), averaged over each star.

    The weighted orbitals have the values `on_half` (H, M, n) at the THC points, and the coefficients `weighted`.
    Returns zeros by irreducible q, and the function that adds a range of the quadrature's points to them.
    """
    mesh, quadrature = system.mesh, fit_quadrature(system)
    products = Products(half, on_half, backend)
    members = np.unique(np.minimum(half.points, mesh.opposite[half.points]), return_index=True)[1]
    momenta, size, count = half.points[members], system.auxiliary.nao, sites.targets.shape[1]
    atomic_values = BlochValues.of(system, mesh.points[half.points], quadrature.soft_limit)
    values_for = {soft: StarValues(system, fitting, momenta, quadrature.soft_limit, soft) for soft in (False, True)}
    totals = [spill.zeros((count, size + len(fitting.probes(q).waves)), complex) for q in range(len(mesh.irreducible))]
    # What takes the rows at each momentum back to those of its parent.
    targets = sites.targets[mesh.operation[momenta]]
    shares = np.where(mesh.opposite[momenta] == momenta, 1, 2) / mesh.star_sizes[mesh.parent[momenta]]
    factors = shares[:, None] * np.array([sites.phases(mesh.operation[q], mesh.points[q]).conj() for q in momenta])
    room, point_bytes = backend.memory / backend.lanes, 16 * len(half.points) * (2 * size + 3 * weighted.shape[1])
    length = int(np.clip(0.7 * room / point_bytes, FEWEST_POINTS, MOST_POINTS))
    height = int(np.clip(0.3 * room / (16 * len(half.points) * (2 * length + 2 * weighted.shape[2])), 16, 256))
    starts = np.append(np.unique(sites.targets.min(axis=0)), count)  # of the orbits, which a batch must not cut
    edges = np.unique(starts[np.searchsorted(starts, [*range(0, count, height), count])]).tolist()

    def integrate(patch: Patch) -> None:
        star_values = values_for[patch.soft]
        elsewhere = atomic_values(patch) @ weighted
        functions = star_values(patch)
        for rows in itertools.starmap(slice, itertools.pairwise(edges)):
            at_members = products(rows, elsewhere, members)
            for q, (star, total) in enumerate(zip(star_values.stars, totals, strict=True)):
                left = at_members[star, targets[star, rows].T - rows.start] * factors[star, rows].T[:, :, None]
                left.imag *= np.where(mesh.conjugated[momenta[star]], -1.0, 1.0)[:, None]
                backend.add(total, rows, star_values.expand(q, left.reshape(len(left), -1) @ functions[q]))

    def add(points: range) -> None:
        own = quadrature.share(backend.world, points)
        even = -(-len(own) // (backend.lanes * -(-max(1, len(own)) // (backend.lanes * length))))
        backend.run(integrate, own.chunks(even), "THC integrals")

    return {str(q): total for q, total in enumerate(totals)}, add


def metrics(
    system: System, half: HalfMesh, values: np.ndarray, sites: SiteMap, backend: Backend, journal: Journal
) -> Callable[[int], np.ndarray]:
    """Returns the function that gives M^q(μ, r_ν)/Nk (M, M) at an irreducible q. Only ν ≥ μ is valid.

    `values` (H, M, n) are the weighted orbitals at the points. M^{gq}(gμ, gν) is M^q(μ, ν) with the phases of the two
    points, so the short cut computes one row of each orbit, at every q. That leaves M positive only to 1e-12, which is
    not enough for a tight fit.
    """
    mesh, count = system.mesh, values.shape[1]
    operations = list(mesh.group.spatial) if system.takes_short_cuts else [0]
    firsts = np.unique(sites.targets[operations].min(axis=0))
    images = mesh.images[operations][:, mesh.irreducible]
    members = np.flatnonzero(np.isin(half.points, images) | np.isin(mesh.opposite[half.points], images))
    products, strips = Products(half, values[:, firsts], backend), batches(len(firsts), METRIC_ROWS)
    height = int(np.clip(backend.memory / backend.lanes / (48 * len(values) * count), 4, METRIC_ROWS))
    momenta = half.points[members]
    parents = mesh.parent[momenta]

    def strip(index: int) -> Block:
        first, last = strips[index].start, strips[index].stop
        parts = (slice(first + part.start, first + part.stop) for part in batches(last - first, height))
        columns = values[:, firsts[first] :]
        block = np.concatenate([products(rows, columns, members) for rows in parts], axis=1)
        return {str(q): block[parents == q] for q in range(len(mesh.irreducible))}

    costs = [count - firsts[rows.start] for rows in strips]
    blocks = journal.each("metric", costs, lambda own: backend.map(strip, own))

    def read(q: int) -> np.ndarray:
        point, star = mesh.irreducible[q], momenta[parents == q].tolist()
        metric, is_missing = np.zeros((count, count), complex), np.ones(count, bool)
        stored = [blocks(str(q), index) for index in range(len(strips))]
        for operation in operations:
            targets, phases = sites.targets[operation], sites.phases(operation, mesh.points[point])
            source = int(np.flatnonzero(mesh.images[operation] == point)[0])
            member = star.index(source if source in star else mesh.opposite[source])
            for rows, block in zip(strips, stored, strict=True):
                wanted, start = is_missing[targets[firsts[rows]]], firsts[rows.start]
                originals = firsts[rows][wanted]
                moved = conjugate_if(source not in star, block[member, wanted]) * phases[start:].conj()
                moved = moved.take(np.argsort(targets[start:]), axis=1)
                metric[targets[originals], start:] = phases[originals, None] * moved
                is_missing[targets[originals]] = False
        return metric

    return read
