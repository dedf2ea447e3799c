"""The problem that the solver is given, put together from the system and its integrals."""

import uuid

import numpy as np

from scgw_kernel.integrals.fitting import Fitting
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.problem import Problem, Transfer
from scgw_kernel.results import SystemSummary
from scgw_kernel.settings.labels import formula_of, is_ghost
from scgw_kernel.system.system import System


def _summary(system: System, orbitals: Orbitals, fitting: Fitting) -> SystemSummary:
    structure, hamiltonian = system.settings.structure, system.settings.hamiltonian
    bases = {name for label in structure.labels if (name := hamiltonian.basis_for(label))}
    pseudos = {name for label in structure.labels if not is_ghost(label) and (name := hamiltonian.pseudo_for(label))}
    ecps = {str(hamiltonian.ecp_for(x)) for x, kind in zip(structure.labels, system.species, strict=True) if kind.ecp}
    return SystemSummary(
        formula=formula_of(structure.labels),
        charge=structure.charge,
        atoms=len(structure.atoms),
        space_group=system.crystal.symbol if system.crystal else None,
        operations=len(system.mesh.group.spatial),
        kmesh=structure.mesh,
        irreducible_kpoints=len(system.mesh.irreducible),
        basis="+".join(sorted(bases)),
        pseudo="+".join(sorted(pseudos)) or None,
        ecp="+".join(sorted(ecps)) or None,
        unrestricted=hamiltonian.unrestricted,
        spin_orbit=hamiltonian.spin_orbit,
        method=system.method,
        orbitals=system.cell.nao,
        orbitals_dropped=system.cell.nao - orbitals.counts.min(),
        smallest_overlap_eigenvalue=orbitals.smallest_eigenvalue,
        auxiliary_functions=system.auxiliary.nao,
        auxiliary_dropped=system.auxiliary.nao - min(fitting.sizes),
        smallest_metric_eigenvalue=fitting.smallest_eigenvalue,
    )


def projection_warnings(summary: SystemSummary) -> list[str]:
    notes = []
    if summary.orbitals_dropped:
        notes.append(
            "The basis is nearly linearly dependent (smallest overlap eigenvalue "
            f"{summary.smallest_overlap_eigenvalue:.1e}): "
            f"up to {summary.orbitals_dropped} of {summary.orbitals} orbitals were projected out at a k-point. "
            "Vary hamiltonian.overlap_threshold to see the effect, or use hamiltonian.drop_diffuse."
        )
    if summary.auxiliary_dropped:
        notes.append(
            f"The auxiliary metric is nearly singular (smallest eigenvalue {summary.smallest_metric_eigenvalue:.1e}): "
            f"up to {summary.auxiliary_dropped} of {summary.auxiliary_functions} auxiliary functions were projected "
            "out at a q. "
            "Vary hamiltonian.aux_threshold to see the effect."
        )
    return notes


def build_problem(system: System, orbitals: Orbitals, hcore: np.ndarray, fitting: Fitting) -> Problem:
    return Problem(
        identifier=str(uuid.uuid4()),
        summary=_summary(system, orbitals, fitting),
        mesh=system.mesh,
        lattice=system.crystal.lattice if system.crystal else None,
        positions=system.cell.atom_coords(),
        electrons=system.electrons,
        spins=system.spins,
        nuclear_energy=float(system.cell.energy_nuc()),
        madelung=system.coulomb.madelung() if system.crystal else 0.0,
        overlap=orbitals.overlap,
        coefficients=orbitals.coefficients,
        counts=system.components * orbitals.counts,
        hcore=hcore,
        symmetric_functions=fitting.symmetric.coefficients,
        atom_of=system.atom_of,
    )


def build_transfer(system: System, fitting: Fitting, q: int) -> Transfer:
    point, waves = system.mesh.irreducible[q], fitting.probes(q).waves
    return Transfer(
        size=fitting.sizes[q],
        probes=len(waves),
        momentum=system.cartesian(waves[0]) if len(waves) else np.zeros(3),
        symmetriser=lambda: fitting.symmetriser(q),
        pairs=system.mesh.pairs(point) if system.method == "df" else [],
    )
