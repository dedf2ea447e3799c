"""How far the band edges fall when their orbitals may use more functions: diffuse ones, and those of higher l.

The Hamiltonian is H₀ + Hartree + LDA of the run's density, so this needs no two-body integral of the wider basis.
"""

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers
from pyscf import gto

from scgw_kernel.analysis.basis_limit.edge_orbitals import EdgeOrbitals
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.integrals import one_body
from scgw_kernel.linear_algebra import orthonormal_combinations
from scgw_kernel.mean_field.band_model import model_between
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.settings.basis_formats.entries import Shell
from scgw_kernel.settings.geometry import nearest_atoms
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.system.species import Species
from scgw_kernel.system.system import System

# The exponents that are offered, by l, times the shortest bond in bohr. The first reach the holes between the atoms,
# and the last the inner part of the valence shell.
OFFERED_EXPONENTS = {0: (0.35, 0.9, 2.2, 5.5), 1: (0.35, 0.9, 2.2, 5.5), 2: (0.9, 2.2, 5.5), 3: (2.2,)}
# In bohr. Atoms that lie further apart are as good as free, and need no wider functions.
LONGEST_BOND = 7.0
# A function is added if this share of it lies outside the atom's basis.
LEAST_NEW_SHARE = 3e-3
# In the crystal, what remains of the added functions is dropped below this overlap eigenvalue.
LEAST_REMAINDER = 1e-5


def widened(kind: Species, bond: float) -> Species:
    """The species with those of the offered functions that it lacks. They follow the old ones of the same l."""
    shells: list[Shell] = list(kind.orbitals)
    highest = 3 if atomic_numbers[kind.element] > 2 else 2
    for l in range(highest + 1):
        for exponent in OFFERED_EXPONENTS[l]:
            offered: Shell = [l, [exponent / min(bond, LONGEST_BOND), 1.0]]
            present, new = (replace(kind, orbitals=functions).atom for functions in (shells, [offered]))
            overlaps = gto.intor_cross("int1e_ovlp", present, new)[:, 0]
            if 1 - overlaps @ np.linalg.lstsq(present.intor("int1e_ovlp"), overlaps, rcond=1e-10)[0] > LEAST_NEW_SHARE:
                shells = sorted([*shells, offered], key=lambda shell: shell[0])
    return replace(kind, orbitals=shells)


def orbital_shifts(solution: StoredSolution, system: System, edges: list[EdgeOrbitals], backend: Backend) -> np.ndarray:
    """In Ha for each edge of a crystal, and never positive. All ranks call this."""
    problem, momenta = solution.problem, np.array([edge.momentum for edge in edges])
    bond = nearest_atoms(problem.lattice, problem.positions)[0]
    kinds = {kind: widened(kind, bond) for kind in system.species}
    # A difference between two spectra of one matrix needs no more than the quick quadrature.
    solver = system.settings.solver.model_copy(update={"thc_accuracy": 1e-2})
    quick = replace(system, settings=system.settings.model_copy(update={"solver": solver}), method="thc")
    wide = replace(quick, species=[kinds[kind] for kind in system.species])
    hamiltonians = model_between(wide, quick, problem, solution.green.density, solution.hartree, momenta, backend)

    def shifts() -> np.ndarray:
        is_old = np.concatenate([_is_old(kind, kinds[kind]) for kind in system.species]).repeat(system.components)
        overlaps = system.spin.spread(one_body.overlap(wide, momenta))
        threshold = system.settings.hamiltonian.overlap_threshold
        return np.array(
            [
                level_shift(hamiltonian[edge.spin], overlap, is_old, edge.coefficients, threshold)
                for edge, hamiltonian, overlap in zip(edges, hamiltonians, overlaps, strict=True)
            ]
        )

    return backend.world.on_root(shifts)


def level_shift(
    hamiltonian: np.ndarray, overlap: np.ndarray, is_old: np.ndarray, orbitals: np.ndarray, threshold: float
) -> float:
    """Σ_n |⟨n|ψ⟩|² (E_n in all functions − E_n in the old ones), for H and S (M, M), and ψ (N, d) in the old functions.

    The sum is needed because the quasiparticle ψ is no eigenstate of this H, which may even order its levels otherwise.
    """
    old = _orthonormal(np.eye(len(overlap))[:, is_old], overlap, threshold)
    remainders = (np.eye(len(overlap)) - old @ adjoint(old) @ overlap)[:, ~is_old]
    both = np.hstack([old, _orthonormal(remainders, overlap, LEAST_REMAINDER)])
    matrix, count = hermitian_part(adjoint(both) @ hamiltonian @ both), old.shape[1]
    levels, states = np.linalg.eigh(matrix[:count, :count])
    shares = np.abs(adjoint(old @ states) @ overlap[:, is_old] @ orbitals) ** 2
    shares = shares.sum(axis=1)
    return float(shares @ (np.linalg.eigvalsh(matrix)[:count] - levels) / shares.sum())


def _orthonormal(functions: np.ndarray, overlap: np.ndarray, threshold: float) -> np.ndarray:
    return functions @ orthonormal_combinations(adjoint(functions) @ overlap @ functions, threshold)


def _is_old(kind: Species, wider: Species) -> np.ndarray:
    """(N,): for each function of the wider species."""
    sizes = [(2 * l + 1) * (len(first) - 1) for l, first, *_ in wider.orbitals]
    return np.repeat([any(shell is old for old in kind.orbitals) for shell in wider.orbitals], sizes)
