"""Holding a result to what was asked, and to plain sense. Each check gives the reasons why it fails, if any."""

import numpy as np

from scgw_kernel.analysis.mesh_edges import mean_field_gap
from scgw_kernel.problem import Problem
from scgw_kernel.settings import Settings
from scgw_kernel.solver.open_shells import FRACTION, open_bands

# In e for each cell.
CHARGE_TOLERANCE = 1e-3
# In Bohr magnetons: a smaller moment has vanished.
LEAST_MOMENT = 0.05
# Starting moments below this share of the largest are taken as mere seeds, like that of oxygen in an oxide.
LEADING_SHARE = 0.5
# A density functional leaves a whole shell a gap of tenths of an eV. An averaged one is at least 1/14 off whole.
START_FRACTION = 0.05
NEW_FOLDER = "These integrals and their start are from an earlier release; use a new output folder"


def check_electrons(settings: Settings, problem: Problem, electrons: float) -> list[str]:
    """`electrons` is Tr γ."""
    if abs(electrons - problem.electrons) < CHARGE_TOLERANCE:
        return []
    asked = settings.structure.charge
    found = f"a charge of {asked + problem.electrons - electrons:+.3f} e, where structure.charge is {asked:g}"
    if settings.solver.mu is None:
        return [f"The result has {found}; it cannot be trusted."]
    return [f"solver.mu leaves {found}. For an ion or for doping, set structure.charge and drop solver.mu."]


def check_moments(settings: Settings, moments: list[float] | None, is_old: bool = False) -> list[str]:
    """`moments` are those of the atoms, in Bohr magnetons. `is_old` says that an earlier release made the integrals."""
    if moments is None or not any(settings.hamiltonian.moments or ()):
        return []
    asked, found = np.array(settings.hamiltonian.moments), np.array(moments)
    is_leading = np.abs(asked) >= LEADING_SHARE * np.abs(asked).max()
    is_contradicted = (np.sign(asked) * found)[is_leading].min() < LEAST_MOMENT
    if settings.structure.lattice is None:
        # A molecule's total is whole, so one that is off by 1 is the nearest that the electrons allow.
        is_total_kept = abs(found.sum() - asked.sum()) < 1 + LEAST_MOMENT
        # If all are parallel, they state the total, and need not say where the spin sits.
        states_total = asked.min() * asked.max() >= 0 and np.sign(asked.sum()) * found.sum() > LEAST_MOMENT
        is_contradicted = not is_total_kept or (is_contradicted and not states_total)
    if not is_contradicted:
        return []
    final, given = (", ".join(f"{round(moment, 2) + 0.0:g}" for moment in own.tolist()) for own in (found, asked))
    remedy = NEW_FOLDER if is_old else f"If the one that was asked for exists, try {_colder_or_hartree_fock(settings)}"
    return [
        f"The final moments [{final}] contradict hamiltonian.moments = [{given}]: this is another magnetic state. "
        f"{remedy}."
    ]


def _colder_or_hartree_fock(settings: Settings) -> str:
    return "solver.start = 'hf', or " * (settings.solver.start != "hf") + "a larger solver.beta"


def check_filling(
    settings: Settings, problem: Problem, potential: np.ndarray, start: np.ndarray | None, is_old: bool = False
) -> list[str]:
    """Whether a gap is missing where there should be one.

    `potential` (S, K, n, n) has the final levels. `start` is the potential of G₀W₀'s start, and None in other schemes.
    """
    beta, mu, is_molecule = settings.solver.beta, settings.solver.mu, problem.lattice is None
    if problem.electrons % 1:
        return []  # doped on purpose
    for own, fraction in [(potential, FRACTION)] + ([] if start is None else [(start, START_FRACTION)]):
        bands = open_bands(problem, own, beta, mu, fraction)
        if bands and (is_molecule or (bands.is_open_shell and mean_field_gap(problem, own, beta, mu) == 0)):
            return [_open_shell_advice(settings, problem, is_old)]
    if start is None or is_molecule or mean_field_gap(problem, start, beta, mu) > 0:
        return []
    remedy = "Start from 'pbe0' or 'hf', or use scheme = 'qsgw'."
    if mean_field_gap(problem, potential, beta, mu) > 0:
        return [f"The start is a metal, so G₀W₀ screens as one. {remedy}"]
    if problem.electrons % problem.spin.occupancy or mu is not None:
        return []  # no band insulator has this count
    return [
        f"The start is a metal, and G₀W₀ cannot open a gap that its start lacks, so this may yet be a "
        f"semiconductor. {remedy}"
    ]


def warm_start_notes(settings: Settings, problem: Problem, start: np.ndarray) -> list[str]:
    """For a molecule's start of G₀W₀ that passes `check_filling` narrowly."""
    beta, mu = settings.solver.beta, settings.solver.mu
    is_warm = problem.lattice is None and open_bands(problem, start, beta, mu)
    if not is_warm or open_bands(problem, start, beta, mu, START_FRACTION):
        return []
    return [
        "The start's gap is so small that the temperature moves 1% or more of an electron across it, and with that "
        "the levels. Raise solver.beta, or start from 'pbe0'."
    ]


def _open_shell_advice(settings: Settings, problem: Problem, is_old: bool) -> str:
    hamiltonian, is_molecule = settings.hamiltonian, problem.lattice is None
    if not hamiltonian.unrestricted:
        drop = ", without spin_orbit" if hamiltonian.spin_orbit else ""
        remedy = f"Set hamiltonian.unrestricted = true and hamiltonian.moments{drop}"
    elif not any(hamiltonian.moments or ()) and not (is_old and is_molecule and problem.electrons % 2):
        remedy = "Set hamiltonian.moments, which lets the spins differ"
    elif len(problem.mesh.group.spatial) > 1:
        remedy = "Set structure.symmetry = false, which lets it choose its orbitals"
    elif is_old:
        remedy = NEW_FOLDER
    elif settings.solver.start in ("lda", "pbe"):
        remedy = "Try solver.start = 'pbe0' or 'hf', or a larger solver.beta"
    else:
        remedy = f"Try {_colder_or_hartree_fock(settings)}"
    if is_molecule:
        return f"The highest level is partly filled: an open shell is averaged over, and the gap is false. {remedy}."
    return (
        "A narrow band, apart from all others, is partly filled, as by an open shell that is averaged over. "
        f"{remedy}. For a true metal, refine structure.kmesh."
    )
