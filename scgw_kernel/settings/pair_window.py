"""The default window of the bands that make the ladders' pairs.

It follows from the structure alone, and so is the same for every start, mesh and supercell.
"""

import math

import numpy as np
from ase.data import atomic_numbers

from scgw_kernel.settings.labels import element_of, is_ghost
from scgw_kernel.settings.structure import Structure
from scgw_kernel.units import BOHR_ANGSTROM, HARTREE_EV

# In units of the plasmon energy. In MgO, a window of 1 has 89% of what all bands do to the gap, and this one has 96%.
PLASMONS = 1.5
# In eV. An open crystal has a low plasmon, and yet its atoms' own transitions.
NARROWEST = 25.0
# In eV. A molecule has no plasmon, and few levels, so it can afford more.
IN_A_MOLECULE = 60.0
# The numbers of electrons at which a core closes: the noble gases, and the filled d and f shells after them.
CORES = (0, 2, 10, 18, 36, 54, 86)
BURIED_SHELLS = ((31, 36, 10), (49, 54, 10), (72, 86, 14), (81, 86, 10))  # first and last element, and electrons


def valence_electrons(structure: Structure) -> int:
    """Those of the neutral atoms outside their noble-gas cores, without d and f shells that are buried."""
    numbers = [atomic_numbers[element_of(label)] for label in structure.labels if not is_ghost(label)]
    outer = sum(number - max(core for core in CORES if core < number) for number in numbers)
    return outer - sum(count for number in numbers for first, last, count in BURIED_SHELLS if first <= number <= last)


def default_window_ev(structure: Structure) -> float:
    """From the plasmon energy √(4πn) of the valence electrons, to 0.1 eV: most of the screening comes from below it."""
    if structure.lattice is None:
        return IN_A_MOLECULE
    volume = abs(float(np.linalg.det(structure.lattice))) / BOHR_ANGSTROM**3
    plasmon = HARTREE_EV * math.sqrt(4 * math.pi * valence_electrons(structure) / volume)
    return max(NARROWEST, round(PLASMONS * plasmon, 1))
