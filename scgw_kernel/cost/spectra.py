"""The cost of the spectra stage."""

from scgw_kernel.cost.model import Cost, Sizes, Stage


def spectra(s: Sizes, points: int, energies: int, has_quasiparticles: bool) -> Cost:
    """The model on a path of `points`, the interpolation, and the continuation at every point.

    A scheme that `has_quasiparticles` interpolates a static potential, and needs no continuation.
    """
    path = points if s.grid else 0
    momenta = s.k + path
    images = s.half_mesh + path * (0.5 + 0.9 * s.operations**0.5)
    model = s.reduced_grid * s.n * (1e5 + images * (500 + 9 * s.spins * s.n)) + 4e5 * path * s.n**2
    interpolation = s.channels * momenta * (8 if has_quasiparticles else s.times) * s.n**2
    interpolation = interpolation * (4000 + 30 * s.components * s.n + 15 * s.nk)
    fits = 0 if has_quasiparticles else s.spins * momenta * s.n
    stored = 4 * s.spins * momenta * s.n * energies
    stage = Stage(
        model + interpolation + fits * (9e7 + 1e4 * energies),
        serial_flop=1e8 * fits,
        memory=2 * s.function_bytes + stored + min(6e8, 1e4 * s.reduced_grid * s.n),
        temporaries=16 * (s.components * s.n) ** 2 * (1.5 * s.nk + 3.5 * path) + 24 * s.times * fits,
    )
    return Cost(spectra=stage, disk=stored)
