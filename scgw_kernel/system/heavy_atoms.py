"""Whether the Hamiltonian has the relativity that is asked for, and what it leaves out."""

import re

import pyscf
from ase.data import atomic_numbers

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Hamiltonian, Settings
from scgw_kernel.system.coupling import FIRST_HEAVY, is_coupled, remedy_for
from scgw_kernel.system.species import Species

LEAST_PYSCF = 2, 15


def require_recent_pyscf(settings: Settings) -> None:
    hamiltonian, labels = settings.hamiltonian, set(settings.structure.labels)
    needs = {
        "spin_orbit": hamiltonian.spin_orbit,
        "ecp": any(map(hamiltonian.ecp_for, labels)),
        "pseudo": any("soc" in (hamiltonian.pseudo_for(label) or "") for label in labels),
    }
    if any(needs.values()) and tuple(map(int, re.findall(r"\d+", pyscf.__version__)[:2])) < LEAST_PYSCF:
        raise InputError(
            f"hamiltonian.{max(needs, key=needs.__getitem__)}: effective core potentials and spin-orbit coupling need "
            f"PySCF {LEAST_PYSCF[0]}.{LEAST_PYSCF[1]} or later, and this is {pyscf.__version__}. aiida-pyscf holds it "
            "back, so install the kernel in an environment without that, or upgrade PySCF"
        )


def require_terms(hamiltonian: Hamiltonian, species: list[Species]) -> None:
    """What is asked for must act on some atom."""
    if isinstance(hamiltonian.ecp, str) and not any(kind.ecp for kind in species):
        raise InputError(f"hamiltonian.ecp: {hamiltonian.ecp} covers none of these elements; name another, or drop it")
    if hamiltonian.spin_orbit and not any(is_coupled(hamiltonian, kind.pseudo, kind.ecp) for kind in species):
        heaviest = max((kind.element for kind in species if not kind.is_ghost), key=atomic_numbers.__getitem__)
        raise InputError(f"hamiltonian.spin_orbit: this Hamiltonian has no spin-orbit terms; {remedy_for(heaviest)}")


def omissions(hamiltonian: Hamiltonian, species: list[Species]) -> list[str]:
    heavy = [kind for kind in species if atomic_numbers[kind.element] >= FIRST_HEAVY and not kind.is_ghost]

    def names(kinds: list[Species]) -> str:
        return ", ".join(dict.fromkeys(kind.element for kind in kinds))

    notes = []
    if heavy and not hamiltonian.spin_orbit:
        remedy = "Set hamiltonian.spin_orbit to include it."
        if hamiltonian.unrestricted:
            remedy = "It is not available for magnets."
        notes.append(
            f"The spin-orbit coupling of {names(heavy)} is left out, and is no part of any error bar. It splits "
            f"bands, and lowers the gap by 0.1 eV in GaAs and by 1 eV in lead halides. {remedy}"
        )
    if hamiltonian.relativistic == "none" and (bare := [kind for kind in heavy if not (kind.pseudo or kind.ecp)]):
        notes.append(f"All electrons of {names(bare)} are treated without relativity; set hamiltonian.relativistic.")
    if rigid := [kind for kind in species if kind.has_rigid_semicore]:
        notes.append(
            f"The basis cannot polarise the filled d shell of {names(rigid)}. In GaAs that raises the gap by 0.2 to "
            "0.3 eV, and so it widens the bar of best_estimate. Set hamiltonian.polarise_semicore to add two f shells."
        )
    return notes
