"""Dense crystals, whose diffuse functions are nearly dependent: is the PBE start sane in each basis of the protocols?

With all electrons, X2C must change the energy as it does in PySCF's free atoms, and the gap by about as much as it
moves their valence levels. With pseudopotentials, the energy must fall as the basis grows.

Bromine and iodine are judged otherwise. Their sets are contracted for X2C, so without it their cores are Hartrees too
high, and gain from any neighbour's functions. In PySCF too, X2C lowers Br⁻ by 8 mHa less than Br in x2c-SV(P)all. Such
a crystal's energy, which has the free atoms' X2C operator, is compared with that under the crystal's own decoupling.
"""

import functools
import math
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from ase.spacegroup import crystal
from pyscf import dft, gto, scf

from aiida_scgw.workflows.protocols import load_protocol, protocol_names
from scgw_kernel.errors import ScgwError
from scgw_kernel.integrals import one_body, relativity
from scgw_kernel.results import INTEGRALS_FILE, INTEGRALS_REPORT, IntegralsReport, MeanField
from scgw_kernel.runtime.mpi import World
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.hamiltonian import GTH_DZVP_ELEMENTS
from scgw_kernel.stages.pipeline import Job
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

MESH = 2
ENERGY_TOLERANCE = 5e-3  # Ha for each formula unit
# A conduction band is squeezed between the ions, and has more weight at the nuclei than an atom's level has.
GAP_FACTOR, GAP_MARGIN_EV = 2, 0.01
# Occupied levels within this of a free atom's highest one, in Ha, count as its valence.
VALENCE_WIDTH = 0.8
HEAVY = {"Br", "I"}


class Lattice(NamedTuple):
    group: int
    a: float  # Å
    c: float
    sites: tuple[tuple[str, Any], ...]


def rock_salt(cation: str, anion: str, a: float) -> Lattice:
    return Lattice(225, a, a, ((cation, 0), (anion, 1 / 2)))


def zinc_blende(cation: str, anion: str, a: float) -> Lattice:
    return Lattice(216, a, a, ((cation, 0), (anion, 1 / 4)))


def antifluorite(cation: str, anion: str, a: float) -> Lattice:
    return Lattice(225, a, a, ((anion, 0), (cation, 1 / 4)))


def rutile(cation: str, anion: str, a: float, c: float, u: float) -> Lattice:
    return Lattice(136, a, c, ((cation, 0), (anion, (u, u, 0))))


def cadmium_iodide(cation: str, anion: str, a: float, c: float) -> Lattice:
    return Lattice(164, a, c, ((cation, 0), (anion, (1 / 3, 2 / 3, 0.24))))


def linked_tetrahedra(cation: str, anion: str, bond: float) -> Lattice:
    """Close-packed anions. This three-atom model stands in for the large cells of beryllium's halides and hydride."""
    a = bond * math.sqrt(8 / 3)
    return Lattice(115, a, a * math.sqrt(2), ((cation, 0), (anion, (0, 1 / 2, 1 / 4))))


CRYSTALS = {
    "LiH": rock_salt("Li", "H", 4.083),
    "LiF": rock_salt("Li", "F", 4.03),
    "LiCl": rock_salt("Li", "Cl", 5.14),
    "LiBr": rock_salt("Li", "Br", 5.50),
    "LiI": rock_salt("Li", "I", 6.01),
    "Li2O": antifluorite("Li", "O", 4.619),
    "BeH2": linked_tetrahedra("Be", "H", 1.43),
    "BeF2": linked_tetrahedra("Be", "F", 1.55),
    "BeCl2": linked_tetrahedra("Be", "Cl", 2.02),
    "BeBr2": linked_tetrahedra("Be", "Br", 2.18),
    "BeI2": linked_tetrahedra("Be", "I", 2.42),
    "BeO": Lattice(186, 2.698, 4.377, (("Be", (1 / 3, 2 / 3, 0)), ("O", (1 / 3, 2 / 3, 0.378)))),
    "NaH": rock_salt("Na", "H", 4.89),
    "NaF": rock_salt("Na", "F", 4.63),
    "NaCl": rock_salt("Na", "Cl", 5.64),
    "NaBr": rock_salt("Na", "Br", 5.97),
    "NaI": rock_salt("Na", "I", 6.47),
    "Na2O": antifluorite("Na", "O", 5.55),
    "MgH2": rutile("Mg", "H", 4.517, 3.021, 0.304),
    "MgF2": rutile("Mg", "F", 4.621, 3.052, 0.303),
    "MgCl2": cadmium_iodide("Mg", "Cl", 3.64, 5.93),
    "MgBr2": cadmium_iodide("Mg", "Br", 3.81, 6.26),
    "MgI2": cadmium_iodide("Mg", "I", 4.15, 6.88),
    "MgO": rock_salt("Mg", "O", 4.211),
    "Li2S": antifluorite("Li", "S", 5.71),
    "Be2C": antifluorite("Be", "C", 4.34),
    "BeS": zinc_blende("Be", "S", 4.87),
    "C": zinc_blende("C", "C", 3.567),
    "BN": zinc_blende("B", "N", 3.615),
    "SiC": zinc_blende("Si", "C", 4.36),
    "Si": zinc_blende("Si", "Si", 5.431),
    "BP": zinc_blende("B", "P", 4.538),
    "AlP": zinc_blende("Al", "P", 5.463),
    "AlN": zinc_blende("Al", "N", 4.38),
    "MgS": rock_salt("Mg", "S", 5.20),
    "Na2S": antifluorite("Na", "S", 6.54),
    "Mg2C": antifluorite("Mg", "C", 5.448),
    "Ne": Lattice(225, 4.46, 4.46, (("Ne", 0),)),
}


def structure_of(name: str) -> dict[str, Any]:
    return structure_of_lattice(CRYSTALS[name])


def structure_of_lattice(lattice: Lattice) -> dict[str, Any]:
    group, a, c, sites = lattice
    cell = [a, a, c, 90, 90, 120 if 143 <= group <= 194 else 90]
    symbols, places = [symbol for symbol, _ in sites], [np.broadcast_to(site, 3) for _, site in sites]
    atoms = crystal(symbols, places, spacegroup=group, cellpar=cell, primitive_cell=True)
    listed = [[atom.symbol, *atom.position.tolist()] for atom in atoms]
    return {"lattice": atoms.cell.array.tolist(), "atoms": listed, "kmesh": MESH}


def protocol_bases(name: str) -> list[str]:
    """All that a protocol may take for this crystal."""
    is_light = {symbol for symbol, _ in CRYSTALS[name].sites} <= GTH_DZVP_ELEMENTS
    protocols = [load_protocol(protocol) for protocol in protocol_names()]
    protocols = [protocol if is_light else protocol | protocol.get("beyond_argon", {}) for protocol in protocols]
    bases = dict.fromkeys(basis for protocol in protocols for basis in protocol["bases"] + protocol["series"])
    # In neon, the minimal basis has no empty orbital, and is refused.
    return [basis for basis in bases if (name, basis) != ("Ne", "gth-szv")]


def settings_of(name: str, **hamiltonian: str) -> Settings:
    solver = {"start": "pbe", "method": "thc", "thc_accuracy": 3e-3}
    return parse(Settings, {"structure": structure_of(name), "hamiltonian": hamiltonian, "solver": solver})


def pbe_start(scratch: Path, name: str, **hamiltonian: str) -> MeanField:
    """A start whose report is in the scratch folder is not computed again."""
    folder = scratch / "-".join([name, *hamiltonian.values()])
    if not (folder / INTEGRALS_REPORT).exists():
        folder.mkdir(parents=True, exist_ok=True)
        Job(settings_of(name, **hamiltonian), folder, World()).integrals()
        (folder / INTEGRALS_FILE).unlink()
    return IntegralsReport.model_validate_json((folder / INTEGRALS_REPORT).read_text(encoding="utf-8")).start


@functools.cache
def free_atom(element: str, basis: str) -> tuple[float, float]:
    """What X2C does to PySCF's spherical PBE atom: the change of its energy in Ha, and the largest shift of a valence
    level in eV.
    """
    values = {"structure": {"atoms": [[element, 0, 0, 0]]}, "hamiltonian": {"basis": basis}}
    shells = System.build(parse(Settings, values)).species[0].orbitals
    atom = gto.M(atom=element, basis={element: shells}, spin=None, verbose=0)
    plain = dft.rks.RKS(atom, xc="pbe")
    relativistic = dft.rks.RKS(atom, xc="pbe").sfx2c1e()
    for solver in plain, relativistic:
        solver.grids.level = 5
    plain, relativistic = (scf.addons.smearing(solver, sigma=2e-3).run() for solver in (plain, relativistic))
    is_filled = plain.mo_occ > 0.1
    is_valence = is_filled & (plain.mo_energy > plain.mo_energy[is_filled].max() - VALENCE_WIDTH)
    shift = np.abs(relativistic.mo_energy - plain.mo_energy)[is_valence].max()
    return relativistic.e_tot - plain.e_tot, HARTREE_EV * shift


def all_electron(scratch: Path, name: str, basis: str) -> tuple[bool, str]:
    plain, relativistic = (pbe_start(scratch, name, basis=basis, relativistic=kind) for kind in ("none", "sfx2c"))
    atoms = [free_atom(element, basis) for element, *_ in structure_of(name)["atoms"]]
    expected, largest_shift = sum(change for change, _ in atoms), max(shift for _, shift in atoms)
    miss = relativistic.energy - plain.energy - expected
    gap_change = relativistic.mesh_gap_ev - plain.mesh_gap_ev
    figures = (
        f"gap {relativistic.mesh_gap_ev:6.3f} eV, by X2C {gap_change:+.3f} (atoms' levels: {largest_shift:.3f}); "
        f"energy {1e3 * miss:+.2f} mHa off the atoms' {expected:.4f} Ha"
    )
    if HEAVY & {symbol for symbol, _ in CRYSTALS[name].sites}:
        with (
            mock.patch.object(one_body, "takes_x2c_of_atoms", lambda _: False),
            mock.patch.object(relativity, "LARGEST_DISAGREEMENT", np.inf),
        ):
            decoupled = pbe_start(scratch / "decoupled", name, basis=basis, relativistic="sfx2c")
        miss = relativistic.energy - decoupled.energy
        figures += f", and {1e3 * miss:+.2f} mHa off the crystal's own X2C"
    units = math.gcd(*Counter(element for element, *_ in structure_of(name)["atoms"]).values())
    is_sane = abs(miss) < units * ENERGY_TOLERANCE and abs(gap_change) < GAP_FACTOR * largest_shift + GAP_MARGIN_EV
    return is_sane and relativistic.mesh_gap_ev > 0, figures


def pseudised(scratch: Path, name: str, basis: str) -> tuple[bool, str]:
    smallest, start = (
        pbe_start(scratch, name, basis=own, pseudo="gth-pbe") for own in (protocol_bases(name)[0], basis)
    )
    gain = start.energy - smallest.energy
    return (
        start.mesh_gap_ev > 0 and gain <= 0,
        f"gap {start.mesh_gap_ev:6.3f} eV; {gain:+.4f} Ha from the minimal basis",
    )


def judge(scratch: Path, name: str, basis: str) -> bool:
    try:
        is_sane, figures = (all_electron if basis.startswith("x2c") else pseudised)(scratch, name, basis)
    except ScgwError as error:
        is_sane, figures = False, str(error)
    print(f"{name:6} {basis:21} {'sane' if is_sane else 'NOT SANE'}: {figures}", flush=True)
    return is_sane


def dense(scratch: Path) -> None:
    verdicts = [judge(scratch, name, basis) for name in CRYSTALS for basis in protocol_bases(name)]
    print(f"{sum(verdicts)} of {len(verdicts)} starts are sane, in {len(CRYSTALS)} crystals")
