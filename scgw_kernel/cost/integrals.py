"""The cost of each part of the integrals stage."""

from scgw_kernel.contraction.thc.screening_space import COMPRESSION_ARRAYS
from scgw_kernel.cost.model import Cost, Sizes, Stage
from scgw_kernel.integrals.relativity import X2C_ARRAYS
from scgw_kernel.integrals.thc.fit import MOST_KPOINTS_FOR_CHOICE, SOLVE_ARRAYS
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
    flop = s.k * s.q * (50 * s.q**2 + (4e4 * s.q + 1e7 if s.grid else 0))
    return Cost(Stage(flop, temporaries=160 * s.q**2))


def density_functional(s: Sizes) -> Cost:
    """All passes over the quadrature, up to a converged start."""
    return Cost(Stage(s.reduced_grid * s.half_mesh * s.n * (3e4 + 500 * s.spins * s.n)))


def three_centre(s: Sizes) -> Cost:
    """The exact vertices of all distinct pairs, and the Hartree tensor."""
    pairs = s.grid * (s.pairs * s.n**2 * (s.q * s.word / 2 + 200) + (3000 * s.k + 4e4) * s.q)
    hartree = 500 * s.reduced_grid * s.nk * s.n**2 if s.grid else 1e3 * s.n**2 * s.q
    block = s.n**2 * s.q * s.word
    temporaries = 3 * block + 32 * s.n**2 * POINTS_PER_CHUNK * bool(s.grid)
    return Cost(Stage(pairs + hartree, memory=s.pairs * block, temporaries=temporaries), disk=2 * s.pairs * block)


def thc_fit(s: Sizes) -> Cost:
    """The choice of THC's points, and the fit of Z."""
    m, half_mesh = s.thc_points, s.half_mesh
    candidates = min(MOST_CANDIDATES, 1.2e4 * s.atoms / s.operations)
    # The candidates, and the orbits that are tried out.
    for_choice = (candidates + 280 * s.operations**0.5) * min(half_mesh, MOST_KPOINTS_FOR_CHOICE)
    sums = s.reduced_grid * (half_mesh * (m * (10 * s.q + 12 * s.n + 1000) + 6000 * s.q) + 7e4 * s.q)
    solves = s.k * m * (m * (6 * m + 20 * s.q) + s.q * (20 * s.q + 1e4)) + half_mesh * m**2 * (5 * s.n + 900)
    integrating = 16 * (s.k * (m + 400) * s.q + half_mesh * m * s.n) + min(6e8, 8e3 * half_mesh * (s.q + 3 * s.n + 500))
    solving = 16 * s.k * (m + s.q) * s.q + 16 * SOLVE_ARRAYS * m * (m + s.q)
    stage = Stage(
        sums + solves + 35 * m * for_choice * (s.n + 30),
        serial_flop=25 * m * for_choice * (s.n + 30),
        memory=max(integrating, solving),
        temporaries=max(16 * SOLVE_ARRAYS * m * (m + s.q), 16 * m * (candidates + MOST_KPOINTS_FOR_CHOICE * s.n)),
    )
    # The blocks take most of the disk, until the stage ends.
    return Cost(stage, disk=16 * s.k * (m * (6.5 * s.q + m / 2) + 2 * s.q**2))


def screening_space(s: Sizes) -> Cost:
    """Finding the functions in which THC solves the screening."""
    return Cost(Stage(180 * s.k * s.q**3, temporaries=16 * COMPRESSION_ARRAYS * s.q**2))
