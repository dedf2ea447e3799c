"""The band edges in the limit of mesh and basis, with their error."""

import math

import numpy as np

from scgw_kernel.analysis.basis_limit.added_functions import orbital_shifts
from scgw_kernel.analysis.basis_limit.closure import closure
from scgw_kernel.analysis.basis_limit.correlation import missed_correlation, surrounding_density
from scgw_kernel.analysis.basis_limit.edge_orbitals import EdgeOrbitals, MeshBands
from scgw_kernel.analysis.basis_limit.sample import Sample
from scgw_kernel.results import BasisCorrection, BasisErrors, BestEstimate, EdgeShift, Result, with_error
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# A molecule has fewer electrons around it than the model's plasmon needs. This was fitted to six; see the docs.
MOLECULAR_FACTOR = 0.6
# Pseudopotentials give salts too small a gap, which makes up for about half of what their sets lack in screening.
SCREENING_WITH_POTENTIALS = 0.5
# The error of the gap, as shares of the corrections: of the edges' mean shift by the missing states, of what the
# missing screening does to the gap, and of the edges' mean shift by added functions.
STATES_ERROR, SCREENING_ERROR, ORBITALS_ERROR = 0.2, 0.6, 0.5
# In eV, added to the first: from quadruple to quintuple zeta, corrected gaps still rise by 0.01 to 0.03.
LEAST_ERROR = 0.03
# In eV, also added to the first: without a d shell on Li, the model finds only half of the 0.7 eV that LiH lacks.
UNPOLARISED_METAL_ERROR = 0.4
# A molecule's lowest empty level also wants diffuse functions. It falls by up to this many times its shift once more.
AFFINITY_ERROR = 1.7
# The error of one edge, as a share of its shift. Two edges err alike, so this is more than that of their distance.
EDGE_ERROR, MOLECULAR_EDGE_ERROR = 0.3, 0.6
# In eV, for what no function can mend: a pseudopotential or an ECP, one that splits a shell as in ZnS, and a semicore
# d shell that cannot screen, as in GaAs.
POTENTIAL_ERROR, SPLIT_SHELL_ERROR, RIGID_SEMICORE_ERROR = 0.15, 1.0, 0.3
# In eV. Polarised double-zeta sets stay below this in most solids, but not in atoms as compact as Ne or F⁻.
LARGEST_TESTED_SHIFT = 2.0


def with_best_estimate(
    result: Result, solution: StoredSolution, system: System, edges: list[EdgeOrbitals] | None, backend: Backend
) -> Result:
    """From a result that has its bands. All ranks call this."""
    if result.bands is None or result.bands.vbm is None:
        return result
    best = best_estimate(result, basis_correction(solution, system, backend, edges), solution.problem.madelung)
    return result.model_copy(update={"best_estimate": best, "warnings": [*result.warnings, *_notes(best)]})


def _notes(best: BestEstimate) -> list[str]:
    notes = []
    if (shift := max(abs(best.basis.valence.total_ev), abs(best.basis.conduction.total_ev))) > LARGEST_TESTED_SHIFT:
        notes.append(
            f"The basis is far from complete: best_estimate moves a band edge by {shift:.1f} eV, more than it was "
            "tested for. Use a larger basis, with polarisation and diffuse functions."
        )
    if best.basis.errors.unbound:
        notes.append(
            "The lowest empty level lies above the vacuum level, so it is unbound, and a larger basis lowers it "
            "towards zero. The gap's error bar reaches that far. The ionisation energy is "
            f"{with_error(-best.vbm_ev, best.vbm_error_ev)} eV."
        )
    return notes


def basis_correction(
    solution: StoredSolution, system: System, backend: Backend, edges: list[EdgeOrbitals] | None = None
) -> BasisCorrection:
    """For a solution with a gap. Without `edges`, it is for those on the mesh. All ranks call this."""
    bands, sample = MeshBands.of(solution, backend), Sample.of(system)
    edges = edges or bands.edges
    found = closure(solution.problem, system, bands, edges, sample, backend)
    missed = missed_correlation(found, surrounding_density(system, sample, found.valence_density), sample.weights)
    weights = HARTREE_EV * np.array([edge.weight for edge in edges]) * (1.0 if system.crystal else MOLECULAR_FACTOR)
    orbitals = HARTREE_EV * orbital_shifts(solution, system, edges, backend) if system.crystal else np.zeros(2)
    has_potentials = any(kind.core_electrons for kind in system.species if not kind.is_ghost)
    kept = SCREENING_WITH_POTENTIALS if has_potentials and system.crystal else 1.0
    valence, conduction = (
        EdgeShift(states_ev=states, screening_ev=screening, orbitals_ev=relaxation)
        for states, screening, relaxation in zip(
            weights * missed.of_states, kept * weights * missed.of_screening, orbitals, strict=True
        )
    )
    of_metals = UNPOLARISED_METAL_ERROR * any(kind.is_unpolarised_metal for kind in system.species)
    errors = BasisErrors(
        states=math.hypot(LEAST_ERROR, STATES_ERROR * (valence.states_ev + conduction.states_ev) / 2, of_metals),
        screening=SCREENING_ERROR * abs(conduction.screening_ev - valence.screening_ev) / kept,
        orbitals=ORBITALS_ERROR * abs(orbitals.mean()) if system.crystal else AFFINITY_ERROR * abs(conduction.total_ev),
        core=_core_error(system),
    )
    return backend.world.broadcast(BasisCorrection(valence=valence, conduction=conduction, errors=errors))


def _core_error(system: System) -> float:
    atoms = [kind for kind in system.species if not kind.is_ghost]
    return math.hypot(
        POTENTIAL_ERROR * any(kind.core_electrons for kind in atoms),
        SPLIT_SHELL_ERROR * any(kind.splits_a_shell for kind in atoms),
        RIGID_SEMICORE_ERROR * any(kind.has_rigid_semicore for kind in atoms),
    )


def best_estimate(result: Result, basis: BasisCorrection, madelung: float) -> BestEstimate:
    """From a result that has its bands. `madelung` is the mesh's χ in Ha, and zero for a molecule."""
    assert result.bands and result.bands.vbm and result.bands.cbm
    model = result.dielectric.long_range if result.dielectric else None
    excess = model.gap_excess_ev if model else 0.0
    # Screening moves the edges by opposite amounts. Exchange moves the valence edge alone, and `none` lacks that too.
    centre = -HARTREE_EV * madelung / 2 * (result.finite_size == "none")
    top = result.bands.vbm.energy_ev + centre + excess / 2 + basis.valence.total_ev
    bottom = result.bands.cbm.energy_ev + centre - excess / 2 + basis.conduction.total_ev
    if result.system.space_group is None:
        basis = _with_unbound_level(basis, bottom)
    numerical = result.gap_total_error_ev
    edge_share = EDGE_ERROR if result.system.space_group else MOLECULAR_EDGE_ERROR

    def edge_error(shift: EdgeShift, *others: float) -> float | None:
        terms = edge_share * shift.states_ev, shift.screening_ev, shift.orbitals_ev, basis.errors.core
        return None if numerical is None else math.hypot(numerical, *terms, *others)

    return BestEstimate(
        gap_ev=max(0.0, bottom - top),
        vbm_ev=top,
        cbm_ev=bottom,
        error_ev=None if numerical is None else math.hypot(numerical, basis.errors.total),
        vbm_error_ev=edge_error(basis.valence),
        cbm_error_ev=edge_error(basis.conduction, basis.errors.orbitals, basis.errors.unbound),
        mesh_shift_ev=0.0 - excess,
        basis=basis,
    )


def _with_unbound_level(basis: BasisCorrection, lowest_empty_ev: float) -> BasisCorrection:
    """Above the vacuum level, a molecule's lowest empty level falls towards it with every diffuse function."""
    return basis.model_copy(update={"errors": basis.errors.model_copy(update={"unbound": max(0.0, lowest_empty_ev)})})
