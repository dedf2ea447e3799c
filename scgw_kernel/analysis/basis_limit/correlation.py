"""The part of Σ that a basis misses, in a model of one plasmon at each momentum q.

An edge ψ emits a plasmon, and becomes ψ exp(iq·r). With the plasmon energy ω_p² = 4πn,

    δε = −(2/π) ∫ dq ⟨ m(q) F(q) ⟩,      F = ω_p² / 2ω(ω + q²/2),      ω² = ω_p² + (q²/2 + Δ)²

where m is the share of that state outside the basis. If the basis is all plane waves up to G, this is the
second-order result −(8/3) n/G³. The screening lacks the same states, which gives a second term.
"""

from typing import NamedTuple

import numpy as np

from scgw_kernel.analysis.basis_limit.closure import Closure
from scgw_kernel.analysis.basis_limit.sample import Sample, sum_over_atoms
from scgw_kernel.system.system import System

# Δ in Ha: about the mean gap of a valence electron. It matters little, and was not fitted.
MEAN_GAP = 0.3
# A long wave feels the density of its surroundings, and a short one the local density. The first is that of Gaussian
# atoms of this width in bohr, and the two count alike at this q in 1/bohr.
ATOM_WIDTH, LOCAL_MOMENTUM = 1.2, 1.8
# The states that the screening lacks lie above those that it has, and so count less than their share. This factor and
# the two figures above were chosen on the crystals that docs/basis-limit.md names.
SCREENING_FACTOR = 0.5


class MissedCorrelation(NamedTuple):
    """In Ha for each edge, before the factor Z."""

    of_states: np.ndarray  # (E,): from the states that the edge cannot scatter into
    of_screening: np.ndarray  # (E,): from the screening that is missing in the other states


def missed_correlation(found: Closure, surrounding: np.ndarray, weights: np.ndarray) -> MissedCorrelation:
    """The first edge is the valence one. The density `surrounding` (P,) and the `weights` (P,) are on the sample."""
    q = found.lengths.mean(axis=0)
    local_share = (q**4 / (q**4 + LOCAL_MOMENTUM**4))[:, None]
    density = local_share * found.valence_density + (1 - local_share) * surrounding
    of_states = (found.missing * _strengths(density, q[:, None])[0]).sum(axis=2)

    # The valence edge stands for all electrons that screen: of its transitions, this share is missing.
    missing = found.missing.sum(axis=2)
    lost_screening = missing[0] / np.maximum(1 - found.in_filled[0], 1e-6)
    into_empty, into_filled = _strengths(np.average(surrounding, weights=weights * found.valence_density), q)
    of_screening = lost_screening * ((1 - missing - found.in_filled) * into_empty - found.in_filled * into_filled)
    return MissedCorrelation(
        -_integral(found.lengths, of_states), -SCREENING_FACTOR * _integral(found.lengths, of_screening)
    )


def _strengths(density: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F for an empty final state, which has the recoil q²/2, and for a filled one, which has none."""
    plasmon_squared, recoil = 4 * np.pi * density, q**2 / 2
    frequency = np.sqrt(plasmon_squared + (recoil + MEAN_GAP) ** 2)
    return plasmon_squared / (2 * frequency * (frequency + recoil)), plasmon_squared / (2 * frequency**2)


def _integral(lengths: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(2/π) ∫ dq of values (E, L) at lengths (E, L). Below those they are constant, and beyond go as q⁻⁴."""
    between = (np.diff(lengths) * (values[:, 1:] + values[:, :-1]) / 2).sum(axis=1)
    return 2 / np.pi * (values[:, 0] * lengths[:, 0] + between + values[:, -1] * lengths[:, -1] / 3)


def surrounding_density(system: System, sample: Sample, valence_density: np.ndarray) -> np.ndarray:
    """(P,) in 1/bohr³: the valence electrons nearest to each atom, spread over a Gaussian around it."""
    charges = np.bincount(sample.nearest_atoms, sample.weights * valence_density, len(system.species))

    def gaussian(atoms: np.ndarray, r: np.ndarray) -> np.ndarray:
        return charges[atoms] * np.exp(-(r**2) / (2 * ATOM_WIDTH**2)) / (2 * np.pi * ATOM_WIDTH**2) ** 1.5

    return sum_over_atoms(system, sample.points, gaussian, 4 * ATOM_WIDTH)
