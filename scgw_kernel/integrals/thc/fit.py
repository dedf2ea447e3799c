"""The least-squares fit of V[i, j, Q] by Σ_μ X^{k+q}[μ, i]* Z^q[μ, Q] X^k[μ, j], with no table over pairs of k.

With T^k(μ, r) = Σ_i φ_i^k(r_μ) φ_i^k(r)* and M^q = Σ_k T^{k+q} T^k*, the normal equations are

    Σ_ν M^q(μ, r_ν) Z^q[ν, Q] = ∫ M^q(μ, r) u_Q^q(r) dr,

and the sum over k is a square on the lattice vectors.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg

from scgw_kernel.arrays import adjoint, batches, conjugate_if
from scgw_kernel.axes.half_mesh import HalfMesh
from scgw_kernel.axes.kmesh import KMesh
from scgw_kernel.axes.symmetry import SiteMap
from scgw_kernel.integrals.bloch_values import BlochValues
from scgw_kernel.integrals.fitting import Fitting
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.quadrature import Patch
from scgw_kernel.integrals.thc.equations import FEWEST_POINTS, fit_quadrature, metrics, right_sides
from scgw_kernel.integrals.thc.points import choose_orbits
from scgw_kernel.problem import LOWER_RANK_FACTOR
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Blocks, Journal
from scgw_kernel.runtime.progress import progress
from scgw_kernel.system.gaussians import radials
from scgw_kernel.system.system import System

# The fit's steps in the journal.
FIT_STEPS = "sums", "metric", "kernels"
# The ridge on the scaled metric, and the number of solves. The stiff one keeps Z small enough for single precision.
EXACT_RIDGE, STIFF_RIDGE = (1e-13, 4), (1e-9, 1)
# Errors may fall more slowly than the residual does: by a factor of 1.7 in a chain of hydrogen atoms.
ERROR_MARGIN = 2.5
# The arrays of the size of the metric or of Z that one solve has alive.
SOLVE_ARRAYS = 3
# The points are chosen for the products at some k alone. They are as many as give this number of products for each
# orbital, within these limits.
PRODUCTS_FOR_CHOICE = 1000
FEWEST_KPOINTS_FOR_CHOICE, MOST_KPOINTS_FOR_CHOICE = 12, 64


def kpoints_for_choice(orbitals: int, takes_short_cuts: bool) -> int:
    """On half of the mesh."""
    enough = max(FEWEST_KPOINTS_FOR_CHOICE, PRODUCTS_FOR_CHOICE // orbitals)
    return min(enough, MOST_KPOINTS_FOR_CHOICE) if takes_short_cuts else MOST_KPOINTS_FOR_CHOICE


def choose_points(system: System, coefficients: np.ndarray, backend: Backend) -> tuple[list[np.ndarray], np.ndarray]:
    """Orbits of fractional points for orbitals with coefficients (Nk, N, n), and the accuracy that each reaches."""
    crystal, mesh = system.crystal, system.mesh
    assert crystal is not None
    # Whole stars keep the residual symmetric, and a few of them show all that the products do.
    order = np.random.default_rng(0).permutation(len(mesh.irreducible))
    wanted = kpoints_for_choice(coefficients.shape[2], system.takes_short_cuts)
    stars = order[: 1 + np.searchsorted(np.cumsum(mesh.star_sizes[order]), 2 * wanted)]
    kpoints, counts = (array[np.isin(mesh.parent[mesh.half[0]], stars)] for array in mesh.half)
    kpoints, counts = (array[backend.world.part(len(array))] for array in (kpoints, counts))
    scaled = coefficients[kpoints] * counts[:, None, None] ** 0.25
    atomic_values = BlochValues.of(system, mesh.points[kpoints])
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


class PointFit:
    """THC's points, the orbitals on them, and the fit that goes with both. All ranks make and use it together."""

    def __init__(
        self, system: System, orbitals: Orbitals, emphasis: np.ndarray, backend: Backend, journal: Journal
    ) -> None:
        """`emphasis` (K, n, n) is the square root of the weight that the fit gives to each orbital."""
        mesh = system.mesh
        self._system, self._backend, self._journal = system, backend, journal
        self._weighted = spill.zeros_like(orbitals.coefficients)
        for k, coefficients in enumerate(orbitals.coefficients):
            self._weighted[k] = coefficients @ mesh.unfold(emphasis[None], k)[0]

        def choice() -> Block:
            orbits, reached = choose_points(system, self._weighted, backend)
            counts = np.cumsum([len(orbit) for orbit in orbits])
            return {"points": np.concatenate(orbits), "counts": counts, "reached": reached}

        self._points, counts, reached = map(journal.once("points", choice), ("points", "counts", "reached"))
        # The fine fit's error is this share of its distance from the coarse one.
        self._coarse_count, self.error_share = _lower_rank(counts, reached, system.settings.thc_accuracy)
        self.sites = SiteMap.of(mesh.group, self._points)
        self.values = self._at_points(mesh.irreducible, orbitals.coefficients[mesh.irreducible])  # X (K, M, n)

    def kernels(self, fitting: Fitting) -> Blocks:
        """At each irreducible q, Z (M, Q + p) on all points, "fine", and on the first of them, "coarse".

        At q = 0 there are also "fine hartree" and "coarse hartree" (M, A), for the symmetric fitting functions.
        """
        return self._journal.last_of(FIT_STEPS, len(self.values), lambda: self._fit(fitting))

    def _at_points(self, kpoints: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        system, world = self._system, self._backend.world
        assert system.crystal is not None
        # Never the quick values: the metric would magnify what they lack of the crystal's symmetry.
        atomic_values = BlochValues(system.cell, system.cartesian(system.mesh.points[kpoints]), np.inf)
        positions = self._points @ system.crystal.lattice
        return world.sum(_values_at(positions, atomic_values, coefficients, self._backend, world.share(len(positions))))

    def _normal_equations(self, fitting: Fitting) -> tuple[Callable[[int], np.ndarray], Blocks]:
        """The metric and the right sides."""
        system, backend, half = self._system, self._backend, HalfMesh.of(self._system.mesh)
        weighted = self._weighted[half.points]
        on_half = self._at_points(half.points, weighted)
        sums = self._journal.summed(
            "sums",
            len(fit_quadrature(system)),
            lambda: right_sides(system, fitting, half, on_half, weighted, self.sites, backend),
        )
        return metrics(system, half, on_half, self.sites, backend, self._journal), sums

    def _fit(self, fitting: Fitting) -> Blocks:
        system, count, size = self._system, len(self._points), self._system.auxiliary.nao
        metric_at, sums = self._normal_equations(fitting)
        ridge = STIFF_RIDGE if system.takes_short_cuts else EXACT_RIDGE

        def solve(q: int) -> Block:
            channel, block = fitting.channel(q), {}
            fits = _solve(metric_at(q), sums(str(q)), (count, self._coarse_count), *ridge)
            for name, unsymmetric in zip(("fine", "coarse"), fits, strict=True):
                # The average completes the sum over the reduced quadrature. It comes after the solve, since rounding
                # leaves Z unsymmetric along the metric's near-null vectors, and the solver, which computes one row of
                # each orbit, would magnify that to mHa in a core's exchange energy.
                raw = _average_little_group(system.mesh, self.sites, fitting, q, unsymmetric)
                block[name] = np.hstack([raw[:, :size] @ channel.coefficients, raw[:, size:]])
                if q == 0:
                    block[f"{name} hartree"] = (raw[:, :size] @ fitting.symmetric.coefficients).real
            return block

        lanes = self._backend.within(SOLVE_ARRAYS * 16 * count * (count + size))
        return self._journal.each(
            "kernels", len(self.values), lambda share: progress(lanes.map(solve, share), len(share), "THC fit")
        )


def _lower_rank(counts: np.ndarray, reached: np.ndarray, accuracy: float) -> tuple[int, float]:
    """The points of the coarse fit and `PointFit.error_share`, from the points and the accuracy after each orbit.

    If errors go with the residual, and that of the coarse fit is r times as large, the share is 1/(r − 1).
    """
    last = max(0, min(len(counts) - 2, int((reached > LOWER_RANK_FACTOR * accuracy).sum())))
    ratio = min(reached[last] / max(reached[-1], 1e-300), LOWER_RANK_FACTOR)
    return int(counts[last]), float(ERROR_MARGIN / max(ratio - 1, ERROR_MARGIN))


def _average_little_group(mesh: KMesh, sites: SiteMap, fitting: Fitting, parent: int, values: np.ndarray) -> np.ndarray:
    """The symmetric part of an array (M, P + p) on the first M points, at an irreducible q."""
    point, count = mesh.irreducible[parent], len(values)
    rows = np.ascontiguousarray(values.T)  # as a sparse product wants them
    for level in mesh.coset_chain(point, real=False):
        summed = rows.copy()
        for operation in level:
            moved = fitting.on_primitives(parent, operation).conj() @ conjugate_if(
                mesh.group.antiunitary[operation], rows
            )
            moved *= sites.phases(operation, mesh.points[point])[:count]
            summed += moved.take(np.argsort(sites.targets[operation, :count]), axis=1)
        summed /= 1 + len(level)
        rows = summed
    return rows.T


def _cholesky_factor(metric: np.ndarray) -> np.ndarray | None:
    """None if rounding has outweighed the ridge."""
    try:
        return scipy.linalg.cholesky(metric, check_finite=False)
    except np.linalg.LinAlgError:
        return None


def _solve(
    metric: np.ndarray, right_side: np.ndarray, counts: Sequence[int], ridge: float, refinements: int
) -> Iterator[np.ndarray]:
    """The fit on the first points, for each of these counts. The upper triangle of the `metric` is used, and lost.

    A small ridge, unlike a cut in the spectrum, keeps the solution smooth. A few refinements take out its bias.
    """
    diagonal = np.diag(metric).real
    scale = (diagonal + 1e-8 * diagonal.min(where=diagonal > 1e-12 * diagonal.max(), initial=np.inf))[:, None] ** -0.5
    np.fill_diagonal(metric, diagonal + ridge / scale[:, 0] ** 2)
    metric *= scale
    metric *= scale.T
    scaled_side = scale * right_side
    if refinements == 1 and (factor := _cholesky_factor(metric)) is not None:
        # The factor of the first points is a corner of the whole one.
        halfway = scipy.linalg.solve_triangular(factor, scaled_side, trans="C", overwrite_b=True, check_finite=False)
        for count in counts:
            yield scale[:count] * scipy.linalg.solve_triangular(
                factor[:count, :count], halfway[:count], check_finite=False
            )
        return
    metric = np.triu(metric) + adjoint(np.triu(metric, 1))
    for count in counts:
        factors = scipy.linalg.lu_factor(metric[:count, :count])
        solution = np.zeros_like(scaled_side[:count])
        for _ in range(refinements):
            solution = scipy.linalg.lu_solve(factors, scaled_side[:count] + ridge * solution)
        yield scale[:count] * solution
