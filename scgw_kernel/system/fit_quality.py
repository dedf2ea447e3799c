"""Whether an auxiliary basis can fit its atom at all.

The measure is the share of the free atom's exchange that the fit misses, among the outer orbitals. It is taken in the
Coulomb metric, which misses the least.
"""

from typing import Any

import numpy as np
from pyscf import df, gto, scf

from scgw_kernel.system.coverage import INNER_LEVEL
from scgw_kernel.system.free_atom import Subshells, free_atom, overlaps

METRIC_THRESHOLD = 1e-10
# Published fitting sets miss up to half of this, and small sets for orbitals 2 to 18 times as much.
MOST_MISSED = 0.01


def doubts(name: str, element: str, functions: Any, fitting: Any, pseudo: Any, ecp: Any) -> list[str]:
    """The failed check of the set `name`, if any. `functions` and `fitting` are Moles of the one atom."""
    if (missed := missed_exchange(element, functions, fitting, pseudo, ecp)) < MOST_MISSED:
        return []
    return [
        f"The auxiliary basis {name} is too small for {element}: it misses {100 * missed:.1f}% of the free atom's "
        "valence exchange. Name a fitting set, such as def2-universal-jkfit, or drop hamiltonian.auxbasis."
    ]


def missed_exchange(element: str, functions: Any, fitting: Any, pseudo: Any, ecp: Any) -> float:
    subshells = free_atom(element, pseudo, ecp)
    outermost = max(own.levels.max() for own in subshells)
    # Higher momenta have no part in an occupied orbital, and would take most of the time.
    functions = functions.copy()
    functions._bas = functions._bas[functions._bas[:, gto.ANG_OF] <= max(own.shell[0] for own in subshells)]
    orbitals = np.hstack([_projected(own, functions, min(INNER_LEVEL, outermost)) for own in subshells])
    exact = scf.hf.get_jk(functions, orbitals @ orbitals.T, with_j=False)[1]
    products = np.einsum("pqa,pi,qj->ija", df.incore.aux_e2(functions, fitting), orbitals, orbitals, optimize=True)
    inverse = np.linalg.pinv(fitting.intor("int2c2e"), METRIC_THRESHOLD, hermitian=True)
    return float(1 - (products @ inverse * products).sum() / (orbitals * (exact @ orbitals)).sum())


def _projected(subshells: Subshells, functions: Any, lowest: float) -> np.ndarray:
    """(N, orbitals): those from the level `lowest` up, as far as the basis holds them."""
    outer = overlaps(subshells, functions)[:, subshells.levels >= lowest].reshape(functions.nao, -1)
    return np.linalg.pinv(functions.intor("int1e_ovlp"), 1e-12, hermitian=True) @ outer
