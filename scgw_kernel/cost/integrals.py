"""The cost of each part of the integrals stage."""

from scgw_kernel.contraction.thc.screening_space import COMPRESSION_ARRAYS
from scgw_kernel.cost.model import LOWER_RANK_POINTS, Cost, Sizes, Stage
from scgw_kernel.integrals.relativity import X2C_ARRAYS
from scgw_kernel.integrals.thc.fit import SOLVE_ARRAYS, kpoints_for_choice
from scgw_kernel.integrals.thc.points import MOST_CANDIDATES
from scgw_kernel.integrals.three_centre import POINTS_PER_CHUNK


def one_body(s: Sizes) -> Cost:
    """The overlap, H₀ and the orthonormal orbitals."""
    # X2C needs the uncontracted functions, with their gradients.
    functions, components = (s.relativistic_primitives, 4) if s.relativistic_primitives else (s.n, 1)
    flop = 1.3 * s.reduced_grid * components * functions * (3e4 + s.half_mesh * (500 + 9 * s.components * functions))
    flop += s.k * functions**2 * (4e5 + 100 * components * functions * s.components**3)
    temporaries = max(s.grid_bytes, 16 * X2C_ARRAYS * (s.components * s.relativistic_primitives) ** 2)
    return Cost(Stage(flop, temporaries=temporaries), resident=64 * s.nk * s.n**2, disk=64 * s.nk * s.n**2)


def fitting_functions(s: Sizes) -> Cost:
    """The Coulomb metric and its eigenvectors."""
    flop = s.k * s.q * (40 * s.q**2 + (1e4 * s.q + 3e6 if s.grid else 0))
    return Cost(Stage(flop, temporaries=160 * s.q**2))


def density_functional(s: Sizes) -> Cost:
    """All passes over the quadrature, up to a converged start."""
    share = 0.4 if s.has_drafts else 1.0  # most passes are then on a coarse quadrature
    return Cost(Stage(share * s.reduced_grid * s.half_mesh * s.n * (3e4 + 500 * s.spins * s.n)))


def three_centre(s: Sizes) -> Cost:
    """The exact vertices of all distinct pairs, and the Hartree tensor."""
    pairs = s.grid * (s.pairs * s.n**2 * (s.q * s.word / 2 + 200) + (3000 * s.k + 4e4) * s.q)
    hartree = 500 * s.reduced_grid * s.nk * s.n**2 if s.grid else 1e3 * s.n**2 * s.q
    block = s.n**2 * s.q * s.word
    temporaries = 3 * block + 32 * s.n**2 * POINTS_PER_CHUNK * bool(s.grid)
    return Cost(
        Stage(pairs + hartree, memory=s.pairs * block, temporaries=temporaries, disk=s.pairs * block),
        disk=s.pairs * block,
    )


def thc_fit(s: Sizes) -> Cost:
    """The choice of THC's points, and the fit of Z."""
    m, half_mesh = s.thc_points, s.half_mesh
    candidates = min(MOST_CANDIDATES, 1.2e4 * s.atoms / s.operations)
    # The candidates, and the orbits that are tried out.
    kpoints = min(half_mesh, 1.4 * kpoints_for_choice(s.n, s.has_drafts))
    for_choice = (candidates + 280 * s.operations**0.5) * kpoints
    sums = (
        (0.35 if s.has_drafts else 0.8)
        * s.reduced_grid
        * (half_mesh * (m * (10 * s.q + 12 * s.n + 1000) + 6000 * s.q) + 7e4 * s.q)
    )
    solves = (
        s.k * m * (m * ((2 if s.has_drafts else 4) * m + (12 if s.has_drafts else 50) * s.q) + s.q * (16 * s.q + 6e3))
    )
    solves += half_mesh * m**2 * (5 * s.n + 900) * min(1, 2 / s.operations)
    integrating = 16 * (s.k * (m + 400) * s.q + half_mesh * m * s.n) + min(6e8, 8e3 * half_mesh * (s.q + 3 * s.n + 500))
    solving = 16 * s.k * (m + s.q) * s.q + 16 * SOLVE_ARRAYS * m * (m + s.q)
    stage = Stage(
        sums + solves + 25 * m * for_choice * (s.n + 30),
        serial_flop=8 * m * for_choice * (s.n + 30),
        memory=max(integrating, solving),
        temporaries=max(16 * SOLVE_ARRAYS * m * (m + s.q), 16 * m * (candidates + kpoints * s.n)),
        disk=16 * s.k * (m * max(m / 2 + s.q, (1 + LOWER_RANK_POINTS) * s.q) + s.q**2),
    )
    return Cost(stage, disk=16 * s.k * m * ((1 + LOWER_RANK_POINTS) * s.q + s.n))


def screening_space(s: Sizes) -> Cost:
    """Finding the functions in which THC solves the screening."""
    return Cost(Stage(120 * s.k * s.q**3, temporaries=16 * COMPRESSION_ARRAYS * s.q**2))
