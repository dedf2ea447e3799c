"""The batched rational fit, against known poles and against SciPy's."""

import numpy as np
import pytest

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.poles import Poles
from scgw_kernel.axes.rational_fit import FUNCTIONS_AT_ONCE, poles_and_residues


@pytest.fixture(scope="module")
def frequencies():
    return TimeGrid.build(700.0, 3000).frequencies


def green_of(frequencies, positions, residues):
    return (np.array(residues) / (1j * frequencies[:, None] - np.array(positions))).sum(axis=1)


def quasiparticle_and_continuum(frequencies, seed, noise=1e-11):
    generator = np.random.default_rng(seed)
    edge = generator.choice([-1, 1]) * generator.uniform(0.01, 0.15)
    continuum = generator.choice([-1, 1], 200) * generator.uniform(0.5, 3, 200)
    exact = green_of(frequencies, [edge, *continuum], [0.7, *0.3 * generator.dirichlet(np.ones(200))])
    return edge, exact * (1 + noise * generator.normal(size=len(exact)))


def test_quasiparticles_are_those_of_scipy(frequencies):
    edges, values = zip(*(quasiparticle_and_continuum(frequencies, seed) for seed in range(20)), strict=True)
    for edge, row, poles in zip(edges, values, Poles.fit_many(frequencies, np.array(values)), strict=True):
        assert poles.strongest == pytest.approx(Poles.fit(frequencies, row).strongest, abs=1e-6)
        assert poles.strongest == pytest.approx((edge, 0.7), abs=1e-6)


@pytest.mark.parametrize(
    "positions, residues",
    [
        ([0.3], [1]),
        ([0.0], [1]),
        ([-60.0], [1]),
        ([-0.1, 0.2], [0.6, 0.4]),
        ([0.05, -0.5, 1e-5, 4], [0.4, 0.3, 0.2, 0.1]),
    ],
)
def test_exactly_rational_data_give_their_poles(frequencies, positions, residues):
    (poles,) = Poles.fit_many(frequencies, green_of(frequencies, positions, residues)[None])
    assert poles.positions[: len(positions)] == pytest.approx(positions, rel=1e-6, abs=1e-9)
    assert poles.residues[: len(positions)] == pytest.approx(residues, abs=1e-6)


def test_a_fit_does_not_depend_on_its_companions(frequencies):
    rows = [quasiparticle_and_continuum(frequencies, 0)[1], green_of(frequencies, [0.3], [1])] * FUNCTIONS_AT_ONCE
    alone = [poles_and_residues(frequencies, row[None], 1e-9)[0][0] for row in rows[:2]]
    assert len(alone[0]) > len(alone[1])
    for index, (poles, _) in enumerate(poles_and_residues(frequencies, np.array(rows), 1e-9)):
        assert np.sort_complex(poles) == pytest.approx(np.sort_complex(alone[index % 2]), rel=1e-4)


@pytest.mark.parametrize("noise", [1e-8, 1e-6])
def test_noise_above_the_tolerance_leaves_the_quasiparticle(frequencies, noise):
    edges, values = zip(*(quasiparticle_and_continuum(frequencies, seed, noise) for seed in range(20)), strict=True)
    found = [poles.strongest[0] for poles in Poles.fit_many(frequencies, np.array(values))]
    assert found == pytest.approx(edges, abs=1e3 * noise)
