"""The cost of the ladders in the screening."""

import math
from typing import NamedTuple

import numpy as np

from scgw_kernel.contraction.thc.pair_kernel import MISSED
from scgw_kernel.cost.iteration import Course, thc_workspace
from scgw_kernel.cost.model import LOWER_RANK_POINTS, Cost, Sizes, Stage
from scgw_kernel.problem import LOWER_RANK_FACTOR
from scgw_kernel.settings.pair_window import valence_electrons
from scgw_kernel.solver.ladders import PRECISE, QUICK, Summation
from scgw_kernel.system.system import System
from scgw_kernel.units import BOHR_ANGSTROM, HARTREE_EV

# In Ha: a typical gap, by which the conduction bands lie above those of free electrons.
GAP = 0.15
# In Ha. A wider window takes in the core levels too.
CORE_DEPTH = 10.0


class PairSizes(NamedTuple):
    valence: float  # bands of one spin, or spinors
    conduction: float

    @classmethod
    def of(cls, system: System) -> "PairSizes":
        """The conduction bands are counted as those of free electrons; a molecule is taken to fill its basis."""
        structure = system.settings.structure
        window = system.settings.ladder_window_ev / HARTREE_EV
        filled = system.electrons / 2
        valence = filled if window > CORE_DEPTH else min(filled, valence_electrons(structure) / 2)
        conduction = (system.orbital_count - filled) * min(1.0, math.sqrt(window / 4))
        if structure.lattice is not None:
            volume = abs(float(np.linalg.det(structure.lattice))) / BOHR_ANGSTROM**3
            top = (6 * math.pi**2 * valence / volume) ** (2 / 3) / 2 + GAP + window
            free = volume * (2 * top) ** 1.5 / (6 * math.pi**2) - valence
            conduction = min(system.orbital_count - filled, free)
        return cls(system.components * valence, system.components * max(1.0, conduction))


def course_with_ladders(course: Course, method: str) -> Course:
    """The error of the window takes one more evaluation, and a sketch serves the test of the continuation."""
    if method == "df":
        return course._replace(wholes=course.wholes + 1)
    return course._replace(
        wholes=course.wholes - course.takes_sketches, lowers=course.lowers + 1 + course.takes_sketches
    )


def ladders(s: Sizes, system: System, course: Course, method: str) -> Cost:
    """What the ladders add to the mean iteration."""
    bands = PairSizes.of(system)
    if method == "df":
        return _exact(s, bands, course)
    return _by_thc(s, bands, course, system.settings.thc_accuracy)


def _arithmetic(s: Sizes) -> tuple[int, int]:
    """The operations of one multiplication and addition, and the bytes of a number. Both are real at Γ alone."""
    return (2, 8) if s.nk == 1 and s.components == 1 and s.is_real else (8, 16)


def _summation(s: Sizes, bands: PairSizes, functions: float, summation: Summation) -> tuple[float, float, float]:
    """At one q and spin: the amplitudes that K is applied to, and the operations and bytes of all the rest."""
    pairs = s.nk * bands.valence * bands.conduction
    rank = summation.blocks * functions
    flop, word = _arithmetic(s)
    if summation.diagonalises(pairs, functions):
        return pairs, flop * pairs * (6 * pairs**2 + s.times * functions**2), 5 * word * pairs**2
    rate = 0.6 if summation.is_single else 1.0
    width = functions + rank
    products = rate * flop * pairs * (2 * width**2 + 4 * rank**2)
    memory = word * (rate * (4 * pairs * width + 25 * width**2) + s.times / 2 * functions**2)
    return rank, products + flop * s.times * (6 * rank**3 + 100 * width**2), memory


def _exact(s: Sizes, bands: PairSizes, course: Course) -> Cost:
    """The ladders' cost on the exact path, which then keeps all its bubbles."""
    (valence, conduction) = bands
    (amplitudes, rest, memory) = _summation(s, bands, s.q, PRECISE)
    flop, word = _arithmetic(s)
    applied = flop * (s.nk * valence * conduction) ** 2 * ((PRECISE.blocks * s.k + 24) * s.q + s.k * amplitudes)
    # Each vertex is read and carried to its pair of points by itself.
    vertices = s.nk * (2 * s.nk + s.k) * (6e7 + 40 * s.n**2 * s.q * (conduction + 20))
    held = word * s.spins * s.nk**2 * (valence**2 + conduction**2) * s.q + s.k * s.times / 2 * s.q**2 * s.word
    each = s.spins * (applied + vertices + s.k * rest)
    return Cost(iteration=Stage(course.mean(each, 0), memory=held + memory))


def _by_thc(s: Sizes, bands: PairSizes, course: Course, accuracy: float) -> Cost:
    rate, word = (0.5, 8) if s.has_drafts else (1.0, 16)

    def on_rank(points: float, functions: float, accuracy: float) -> tuple[float, float, float]:
        """The operations of an evaluation and of the one choice of the points, and the bytes."""
        holes, electrons = (min(points, -1.3 * math.log(MISSED * accuracy) * count / s.components) for count in bands)
        amplitudes, rest, memory = _summation(s, bands, functions, QUICK if s.has_drafts else PRECISE)
        fields = s.nk * holes * electrons * s.components**2
        # Its small products, and its passes over the fields, run far below the full rate.
        applied = rate * (s.k * amplitudes + 24) * fields * (1050 + 16 * bands.valence)
        densities = rate * s.k * s.nk * bands.valence * bands.conduction * points * (8 * functions + 200)
        fit = rate * s.nk * (holes + electrons) * points * (4 * s.q + 2000 * s.components**2)
        values = word * s.nk * points * (2 * s.components * sum(bands) + (holes + electrons) / 2)
        choice = 1100 * s.components**2 * points**2 * (min(s.nk, 60) + holes + electrons)
        each = s.spins * (applied + densities + fit + s.k * rest)
        return each, s.spins * choice, max(memory + values / 4, values)

    whole, whole_choice, memory = on_rank(s.thc_points, s.screening_functions, accuracy)
    lower_accuracy = min(0.1, LOWER_RANK_FACTOR * accuracy)
    lower, lower_choice, _ = on_rank(LOWER_RANK_POINTS * s.thc_points, s.screening_functions / 2, lower_accuracy)
    memory = max(0.0, memory - thc_workspace(s))  # the ladders and the tiles take turns
    choices = whole_choice + (1 + course.takes_sketches) * lower_choice
    return Cost(iteration=Stage(course.mean(whole, lower), choices / course.iterations, memory))
