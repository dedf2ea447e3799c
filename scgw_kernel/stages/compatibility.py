"""Whether a file made earlier belongs to the present input."""

from pathlib import Path

import numpy as np

from scgw_kernel.errors import MismatchError
from scgw_kernel.problem import Problem
from scgw_kernel.results import FIRST_WITH_PRESENT_HAMILTONIAN
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings import Settings
from scgw_kernel.settings.dependencies import Effect, Product, differences, recipe_of, with_effect
from scgw_kernel.settings.hamiltonian import choice_for
from scgw_kernel.storage.integrals import IntegralsFile

# In Ha. A lost 1s level is off by more than this even in hydrogen, and the quadrature is ten times better.
LOWEST_LEVEL_TOLERANCE = 0.02


def differing_keys(stored: Settings, present: Settings) -> list[str]:
    """The keys of [structure] and [hamiltonian] that make other integrals."""
    keys = differences(recipe_of(stored, Product.INTEGRALS), recipe_of(present, Product.INTEGRALS))
    return [key for key in keys if not key.startswith("solver.")]


def barriers(stored: Settings, present: Settings, is_rough: bool) -> list[str]:
    """The keys across which a Σ cannot be carried."""
    refusing = (Effect.REFUSES,) if is_rough else (Effect.REFUSES, Effect.CONVERTS_ROUGHLY)
    keys = with_effect(differing_keys(stored, present), *refusing)
    if stored.hamiltonian.spin_orbit != present.hamiltonian.spin_orbit:
        # The coupling may come with a core potential of its own, for the same electrons.
        return [key for key in keys if key not in ("hamiltonian.pseudo", "hamiltonian.ecp")]
    return keys


def require_same(path: Path, keys: list[str], remedy: str) -> None:
    if keys:
        raise MismatchError(f"{path} was made with another {', '.join(keys)}; {remedy}")


def check_integrals(integrals: IntegralsFile, present: Settings, backend: Backend) -> None:
    """All ranks call this together. What is doubtful, but not surely wrong, joins the file's report."""
    method = integrals.problem.summary.method
    keys = differences(*(recipe_of(own, Product.INTEGRALS, method) for own in (integrals.settings, present)))
    require_same(integrals.path, keys, "restore that setting, or use a new output folder")
    if integrals.format_version < FIRST_WITH_PRESENT_HAMILTONIAN:
        integrals.add_failed_checks(_check_earlier_release(integrals.path, integrals.problem, present, backend))


def _check_earlier_release(path: Path, problem: Problem, settings: Settings, backend: Backend) -> list[str]:
    """Earlier releases misread some basis sets, and their X2C could lose a dense crystal's lowest level at Γ.

    Both are refused. The failed checks are returned: those of the basis sets, and that of another auxiliary basis.
    """
    from scgw_kernel.integrals.one_body import core_hamiltonian  # this loads PySCF, which a solve otherwise does not
    from scgw_kernel.system.system import System

    system = backend.world.together(lambda: System.build(settings, problem.summary.method))
    fault = None
    if (system.electrons, system.orbital_count) != (problem.electrons, problem.summary.orbitals):
        fault = (
            f"{problem.electrons:g} electrons in {problem.summary.orbitals} orbitals, "
            f"where this input has {system.electrons:g} in {system.orbital_count}"
        )
    elif system.crystal and settings.hamiltonian.relativistic != "none":
        orbitals = problem.spin.spread(problem.coefficients[0])
        hcore = orbitals.conj().T @ core_hamiltonian(system, np.zeros((1, 3)), backend)[0] @ orbitals
        miss = np.linalg.eigvalsh(problem.hcore[0])[0] - np.linalg.eigvalsh(hcore)[0]
        if backend.world.broadcast(abs(miss) > LOWEST_LEVEL_TOLERANCE):
            fault = f"an X2C Hamiltonian whose lowest level at Γ is {miss:.2f} Ha off"
    if fault:
        raise MismatchError(
            f"{path} is from an earlier release, and has {fault}. Results from it are wrong; use a new output folder"
        )
    # A molecule's default set had other exponents, even where their number is the same.
    has_default = any(choice_for(settings.hamiltonian.auxbasis, label) is None for label in settings.structure.labels)
    if system.auxiliary_count == problem.summary.auxiliary_functions and not (has_default and problem.lattice is None):
        return system.failed_checks
    return [
        *system.failed_checks,
        "The integrals are from an earlier release, which took another auxiliary basis for this input, so levels may "
        "be some tenths of an eV off those of a fresh run. Use a new output folder.",
    ]
