"""The cost of the spectra stage."""

from scgw_kernel.cost.model import Cost, Sizes, Stage

# The complex matrices to which the short cut compresses Σ.
COMPRESSED_PAIRS = 18


def spectra(s: Sizes, points: int, energies: int, has_quasiparticles: bool) -> Cost:
    """The model on a path of `points`, the interpolation, and the continuation at every point.

    A scheme that `has_quasiparticles` interpolates a static potential, and needs no continuation.
    """
    path, size = points if s.grid else 0, s.components * s.n
    momenta, is_short = s.k + path, s.has_drafts and path > 0
    stored = 4 * s.spins * momenta * s.n * energies
    static = Stage(
        _model(s, path, is_short) + s.spins * (5 * _interpolation(s, path) + momenta * (300 * size**3 + 2e7)),
        serial_flop=4e10,  # the plots
        memory=s.function_bytes + stored + min(2e8 if is_short else 6e8, 1e4 * s.reduced_grid * s.n),
        temporaries=16 * size**2 * (1.5 * s.nk + 3.5 * path),
    )
    static += _basis_limit(s)
    return Cost(spectra=static if has_quasiparticles else static + _dynamic(s, path, energies, is_short), disk=stored)


def _model(s: Sizes, path: int, is_short: bool) -> float:
    """The local potential at all images of the path and the mesh, and the kinetic energy and core potentials."""
    images = s.half_mesh + path * (0.5 + 0.9 * s.operations**0.5)
    local = s.reduced_grid * s.n * (1e5 + images * (500 + 9 * s.spins * s.n))
    return (2.0 if is_short else 5.2) * local + 1e5 * path * s.n**2


def _basis_limit(s: Sizes) -> Stage:
    """The projections on a sample of points at up to eight k, and in a crystal the model in a wider basis."""
    points = max(2048, 24 * s.n, 256 * s.atoms)
    projections = points * s.n * (2e5 + min(8, s.nk) * 60 * s.n)
    return Stage(projections + (_model(s, 2, is_short=True) if s.grid else 0.0), temporaries=150 * points * s.n)


def _interpolation(s: Sizes, path: int) -> float:
    """Of one matrix: to the whole mesh, and from there to the path."""
    size = s.components * s.n
    return s.half_mesh * (21 * size**3 + 5e5) + 9 * path * s.nk * size**2 if path else 0.0


def _dynamic(s: Sizes, path: int, energies: int, is_short: bool) -> Stage:
    """G at every frequency and point, the fits of its poles, and Nevanlinna's continuation."""
    size, momenta, frequencies = s.components * s.n, s.k + path, s.times / 2
    if is_short:
        green = 0.6 * COMPRESSED_PAIRS * (_interpolation(s, path) + path * (8 * size**3 + 1e6))
        green += momenta * frequencies * (4 * size**3 + 1e5)
        matrices = 0.5 * COMPRESSED_PAIRS
    else:  # with both interpolations
        green = frequencies * (2 * _interpolation(s, path) + (momenta + path) * (48 * size**3 + 1e6))
        matrices = frequencies
    bands = min(size, 0.2 * size + 5 * s.components * s.atoms)
    return Stage(
        s.spins * (green + momenta * (2.4e7 * bands + s.n * (1.5e6 + 500 * energies))),
        serial_flop=6e7 * s.spins * momenta,
        memory=s.spins * (16 * matrices * s.k * size**2 + 24 * s.times * momenta * size),
    )
