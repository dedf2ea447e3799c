"""Whether a basis holds its atom: the core if all electrons are computed, or else the shells that the potential leaves.

The measure is the weight |Pφ|² of each occupied orbital φ of the free atom, where P projects on the basis. The limits
lie below the weights of published sets with their own potentials; docs/basis-sets.md has those.
"""

from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers

from scgw_kernel.settings.basis_formats.entries import SHELL_LETTERS
from scgw_kernel.system.free_atom import free_atom, overlaps

FINE_STRUCTURE = 1 / 137.036
# An orbital below this level, in Ha, is much the same in any compound. Sets for solids may squeeze those above it.
INNER_LEVEL = -0.8


class Limits(NamedTuple):
    refused: float
    doubtful: float


INNER_WITH_POTENTIAL = Limits(0.9, 0.97)
INNER_WITH_ALL_ELECTRONS = Limits(0.5, 0.9)
OUTER = Limits(0.2, 0.4)


class Weight(NamedTuple):
    orbital: str  # such as "lowest p"
    value: float
    limits: Limits

    @property
    def is_refused(self) -> bool:
        return self.value < self.limits.refused

    @property
    def is_doubtful(self) -> bool:
        return self.value < self.limits.doubtful

    def __str__(self) -> str:
        return f"{100 * self.value:.1f}% of the free atom's {self.orbital} orbital"


def _limits_for_1s(number: int) -> Limits:
    """A set that is contracted for a relativistic 1s misses up to 0.09 (Zα)² of the one without relativity."""
    relativity = 0.12 * (number * FINE_STRUCTURE) ** 2
    return Limits(0.975 - relativity, 0.985 - relativity)


def weights(element: str, functions: Any, pseudo: Any, ecp: Any) -> list[Weight]:
    """One for each occupied subshell, with the lowest s first. `functions` is a Mole of the one atom."""
    number, found = atomic_numbers[element], []
    inverse = np.linalg.pinv(functions.intor("int1e_ovlp"), 1e-12, hermitian=True)
    for subshells in free_atom(element, pseudo, ecp):
        l, own = subshells.shell[0], overlaps(subshells, functions)[:, :, 0]
        for place, (value, level) in enumerate(zip((own * (inverse @ own)).sum(axis=0), subshells.levels, strict=True)):
            if pseudo or ecp:
                name, inner = f"{'lowest' if place == 0 else 'next'} {SHELL_LETTERS[l]}", INNER_WITH_POTENTIAL
            else:
                name = f"{l + place + 1}{SHELL_LETTERS[l]}"
                inner = _limits_for_1s(number) if name == "1s" else INNER_WITH_ALL_ELECTRONS
            found.append(Weight(name, float(value), inner if level < INNER_LEVEL and number > 2 else OUTER))
    return found


def holds_core(element: str, functions: Any) -> bool:
    """Whether it would do for all electrons."""
    return not any(weight.is_doubtful for weight in weights(element, functions, None, None))
