"""The parts of the ladders, each against its plain form: the transform, the convolution, and the sum of all orders."""

import numpy as np
import pytest

from scgw_kernel.axes.mesh_transform import MeshTransform
from scgw_kernel.contraction.exact.pair_kernel import ExactKernel
from scgw_kernel.contraction.separable_ladders import separable_ladders
from scgw_kernel.gw import ladders
from scgw_kernel.gw.pairs import FADING, bands_in_window, distances_from_edges
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.ladders import static_screening
from tests.support import systems
from tests.support.systems import changed

FREQUENCIES = np.array([0.0, 0.1, 0.5, 2.0, 30.0])
BY_THC = {"scheme": "g0w0", "method": "thc", "finite_size": "screened"}


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 4), (18, 2, 1), (1, 17, 40)])
def test_the_transform_gives_the_convolution_over_the_mesh(shape):
    generator = np.random.default_rng(1)
    first, second = generator.normal(size=(2, *shape, 2)) + 1j * generator.normal(size=(2, *shape, 2))
    plain = sum(first[p] * np.roll(second, p, axis=(0, 1, 2)) for p in np.ndindex(shape))
    transform = MeshTransform.of(shape, first.dtype, np.asarray)
    product = transform.to_cells(first.reshape(-1, 2)) * transform.to_cells(second.reshape(-1, 2))
    assert transform.to_mesh(product) / np.prod(shape) == pytest.approx(plain.reshape(-1, 2))


def green_of_start(run):
    solution = run.solution
    return Dyson(solution.problem, solution.grid).mean_field(solution.progress.quasiparticles.source), solution.grid


@pytest.mark.parametrize(
    "values",
    [systems.HELIUM_NEON, systems.HELIUM_XENON, systems.ANTIFERROMAGNETS["translation"]],
    ids=["no inversion", "spinors", "antiferromagnet"],
)
def test_the_convolution_is_the_sum_over_vertices(solved, values):
    run = solved(changed(values, solver=BY_THC))
    (green, grid), backend = green_of_start(run), Backend(lanes=2)
    with run.functional() as (rpa, integrals):
        problem, contraction = integrals.problem, rpa.contraction
        static = static_screening(contraction.bubble(green, grid), rpa, backend)[0]
        bands = bands_in_window(problem, green.orbitals, 100.0)[-1]
        fast = contraction.pair_kernel(bands, static, 1e-12, False)
        # With zeros for the probes, and ones for the functions that do not screen.
        functions = contraction.vertices(0, 0, bands.valence.vectors[0], bands.valence.vectors[0]).shape[-1]
        widened = [np.zeros((functions + 20,) * 2, complex) for _ in static]
        for wide, screened, transfer in zip(widened, static, integrals.transfers, strict=True):
            wide[: len(screened), : len(screened)] = screened
            wide[len(screened) :, len(screened) :][: transfer.probes, : transfer.probes] = -np.eye(transfer.probes)

        def vertices(*arguments):
            found = contraction.vertices(*arguments)
            return np.pad(found, ((0, 0), (0, 0), (0, functions + 20 - found.shape[-1])))

        plain = ExactKernel(problem, vertices, bands, widened, backend)
        for q in range(len(static)):
            densities = fast.densities(q)
            assert densities == pytest.approx(plain.densities(q)[..., : densities.shape[-1]], abs=1e-9)
            expected = plain.apply(q, densities)
            assert np.abs(fast.apply(q, densities) - expected).max() < 1e-4 * np.abs(expected).max()


def test_a_window_takes_degenerate_bands_alike_and_without_a_jump(solved):
    run = solved(changed(systems.HELIUM_NEON, solver=BY_THC))
    problem, orbitals = run.solution.problem, green_of_start(run)[0].orbitals
    # At Γ, the group of this mesh leaves two of neon's p bands degenerate.
    first = int(np.argmin(np.abs(np.diff(orbitals.levels[0, 0]))))
    distance = distances_from_edges(problem, orbitals.levels)[0, 0, first]

    def weights(window):
        valence = bands_in_window(problem, orbitals, window)[0].valence
        return valence.weights[0, np.abs(valence.levels[0] - orbitals.levels[0, 0, first]) < 1e-7].tolist()

    assert weights(distance + 1e-8) == [1, 1] and weights(distance - 1e-8) == pytest.approx([1, 1], abs=1e-6)
    assert weights(distance - FADING / 2) == pytest.approx([0.5, 0.5], abs=1e-4)


def model_pairs(strength, dtype=complex, offset=0.0):
    """A free pair on a ring, with a soft attraction and smooth densities. `offset` is a repulsion at all distances."""
    size, generator = 300, np.random.default_rng(2)
    places = np.fft.fftfreq(size, 1 / size)
    energies = 0.3 + 0.5 * (1 - np.cos(2 * np.pi * np.arange(size) / size + 0.3))
    order, waves = np.argsort(energies), np.fft.fft(np.eye(size), norm="ortho")
    kernel = (waves * (strength / np.hypot(places, 1.0) - offset) @ waves.conj().T)[np.ix_(order, order)]
    densities = (waves[:, np.abs(places) <= 6] @ generator.normal(size=(13, 10)))[order]
    return ladders.Pairs(energies[order], densities.astype(dtype), 0.02, lambda x: (kernel @ x).astype(dtype)), kernel


def test_the_gain_is_the_difference_of_two_resolvents():
    pairs, kernel = model_pairs(0.2)
    free = np.diag(pairs.energies)
    bound = free - kernel - pairs.constant * np.eye(len(free))
    for gain, frequency in zip(ladders.exact_gain(pairs, FREQUENCIES), FREQUENCIES, strict=True):
        resolvents = (
            sign * np.linalg.inv(hamiltonian + way * frequency * np.eye(len(free)))
            for sign, hamiltonian in ((-1, bound), (1, free))
            for way in (1j, -1j)
        )
        assert gain == pytest.approx(pairs.densities.conj().T @ sum(resolvents) @ pairs.densities, abs=1e-10)


@pytest.mark.parametrize("offset", [0.0, 0.05], ids=["positive", "indefinite"])
@pytest.mark.parametrize("dtype, blocks, ratio, tolerance", [(np.complex64, 1, 1.12, 5e-2), (complex, 2, 1.05, 3e-3)])
def test_the_separable_kernel_gives_the_gain_of_the_whole(dtype, blocks, ratio, tolerance, offset):
    expected = ladders.exact_gain(model_pairs(0.2, offset=offset)[0], FREQUENCIES)
    found = separable_ladders(model_pairs(0.2, dtype, offset)[0], FREQUENCIES, blocks, ratio, Backend(lanes=2))
    errors = np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
    assert errors.max() < tolerance and errors[0] < tolerance / 20  # the amplitudes are made for Ω = 0


def test_an_exciton_below_zero_is_found_by_every_route():
    pairs, kernel = model_pairs(0.6)
    lowest = np.linalg.eigvalsh(np.diag(pairs.energies - pairs.constant) - kernel)[0]
    assert lowest <= ladders.lowest_exciton(pairs, 12) < 0.95 * lowest < 0
    with pytest.raises(ladders.Unstable):
        ladders.exact_gain(pairs, FREQUENCIES)
    with pytest.raises(ladders.Unstable):
        separable_ladders(pairs, FREQUENCIES, 1, 1.12, Backend())
