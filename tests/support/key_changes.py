"""Another value for every key of the input, each on a small system where it has an effect."""

from typing import NamedTuple

import numpy as np

from scgw_kernel.settings import Settings
from tests.support import systems
from tests.support.systems import changed

EVERY_KEY = [f"{name}.{key}" for name, field in Settings.model_fields.items() for key in field.annotation.model_fields]

SPECTRA = {"energies": 41, "plot_format": "none"}
# G₀W₀ depends on its start, and at this temperature the start depends on β.
MOLECULE = changed(
    systems.molecule([["H", 0, 0, 0], ["H", 0, 0, 1.4]], "6-31g", beta=20),
    solver={"scheme": "g0w0", "energy_tolerance": 1e-8},
    spectra=SPECTRA,
)
DRESSED = changed(MOLECULE, solver={"scheme": "scgw"})
# Stretched further, its triplet would fall below zero.
BOUND = changed(MOLECULE, structure={"atoms": [["H", 0, 0, 0], ["H", 0, 0, 0.74]]})
MAGNET = changed(
    DRESSED,
    structure={"atoms": [["H", 0, 0, 0], ["H", 0, 0, 2.2]]},
    hamiltonian={"unrestricted": True, "moments": [1, 1]},
    solver={"beta": 60},
)
CRYSTAL = changed(systems.HELIUM, solver={"scheme": "g0w0"}, spectra=SPECTRA | {"points": 4, "path": "GAMMA-X"})
OWN_BASIS = changed(MOLECULE, hamiltonian={"basis": "own", "basis_files": {"own": "H S\n 1.2 1.0\nH S\n 0.2 1.0\n"}})
IODIDE = changed(MOLECULE, structure={"atoms": [["I", 0, 0, 0]], "charge": -1}, hamiltonian={"basis": "lanl2dz"})
LITHIUM_HYDRIDE = changed(
    MOLECULE, structure={"atoms": [["Li", 0, 0, 0], ["H", 0, 0, 1.6]]}, hamiltonian={"basis": "sto-3g"}
)
KRYPTON = changed(MOLECULE, structure={"atoms": [["Kr", 0, 0, 0]]}, hamiltonian={"basis": "3-21g"})
BOX = {"lattice": np.diag([3.0, 3.0, 6.0]).tolist(), "atoms": [["He", 0, 0, 0], ["He", 0, 0, 3.0]], "kmesh": 1}
SUPERCELL = changed(CRYSTAL, structure=BOX, spectra={"path": [["A", [0, 0, 0]], ["B", [0.5, 0, 0]]]})
RELAXED = changed(SUPERCELL, structure={"atoms": [["He", 0, 0, 0], ["He", 0, 0, 3.02]]})


class Change(NamedTuple):
    before: dict
    value: object
    # Whether a fresh run's outcome is another. If not, the key only steers the work, or is refused here.
    matters: bool = True


CHANGES = {
    "structure.lattice": Change(CRYSTAL, systems.fcc(3.1, kmesh=2)["lattice"]),
    "structure.atoms": Change(MOLECULE, [["H", 0, 0, 0], ["H", 0, 0, 1.5]]),
    "structure.kmesh": Change(CRYSTAL, 1),
    "structure.charge": Change(MOLECULE, -2),
    "structure.symmetry": Change(CRYSTAL, False),
    "structure.primitive": Change(SUPERCELL, True),
    "structure.tolerance": Change(RELAXED, 0.05),
    "hamiltonian.basis": Change(MOLECULE, "3-21g"),
    "hamiltonian.pseudo": Change(CRYSTAL, "gth-pbe"),
    "hamiltonian.ecp": Change(IODIDE, "stuttgart"),
    "hamiltonian.auxbasis": Change(MOLECULE, "def2-svp-ri"),
    "hamiltonian.aux_ratio": Change(MOLECULE, 3.5),
    "hamiltonian.drop_diffuse": Change(MOLECULE, "s"),
    "hamiltonian.polarise_semicore": Change(KRYPTON, True),
    "hamiltonian.polarise_3d": Change(KRYPTON, True),
    "hamiltonian.polarise_metals": Change(LITHIUM_HYDRIDE, True),
    "hamiltonian.metric": Change(MOLECULE, "overlap"),
    "hamiltonian.relativistic": Change(MOLECULE, "sfx2c"),
    "hamiltonian.spin_orbit": Change(changed(MOLECULE, hamiltonian={"relativistic": "x2c"}), True),
    "hamiltonian.unrestricted": Change(MOLECULE, True),
    "hamiltonian.moments": Change(MAGNET, [1, -1]),
    "hamiltonian.overlap_threshold": Change(MOLECULE, 1e-2),
    "hamiltonian.aux_threshold": Change(MOLECULE, 1e-3),
    "hamiltonian.basis_files": Change(OWN_BASIS, {"own": "H S\n 1.3 1.0\nH S\n 0.2 1.0\n"}),
    "solver.scheme": Change(MOLECULE, "scgw"),
    "solver.qsgw_mode": Change(changed(MOLECULE, solver={"scheme": "qsgw"}), "a"),
    "solver.screening": Change(BOUND, "ladder"),
    "solver.ladder_window_ev": Change(changed(BOUND, solver={"screening": "ladder"}), 5),
    "solver.start": Change(MOLECULE, "lda"),
    "solver.beta": Change(MOLECULE, 200),
    "solver.mu": Change(MOLECULE, -0.1),
    "solver.finite_size": Change(CRYSTAL, "none"),
    "solver.method": Change(CRYSTAL, "thc"),
    "solver.thc_accuracy": Change(changed(CRYSTAL, solver={"method": "thc"}), 5e-2),
    "solver.energy_tolerance": Change(changed(DRESSED, solver={"energy_tolerance": 1e-2}), 1e-8),
    "solver.max_iterations": Change(DRESSED, 1),
    "solver.damping": Change(DRESSED, 0.2, matters=False),
    "solver.diis_size": Change(DRESSED, 5, matters=False),
    "solver.cutoff_scale": Change(DRESSED, 10),
    "solver.start_damping": Change(MOLECULE, 0.3, matters=False),
    "solver.start_iterations": Change(MOLECULE, 60, matters=False),
    "solver.rough_start": Change(DRESSED, True, matters=False),
    "solver.store_screening": Change(MOLECULE, True),
    "spectra.path": Change(CRYSTAL, "GAMMA-L"),
    "spectra.points": Change(CRYSTAL, 6),
    "spectra.window_ev": Change(MOLECULE, 5),
    "spectra.energies": Change(MOLECULE, 31),
    "spectra.broadening_ev": Change(MOLECULE, 0.5),
    "spectra.continuation": Change(changed(CRYSTAL, solver={"scheme": "scgw", "energy_tolerance": 1e-5}), "nevanlinna"),
    "spectra.dos_kmesh": Change(CRYSTAL, 4),
    "spectra.plot_format": Change(MOLECULE, "svg"),
    "runtime.device": Change(MOLECULE, "gpu", matters=False),
    "runtime.threads": Change(MOLECULE, 2, matters=False),
    "runtime.streams": Change(MOLECULE, 2, matters=False),
    "runtime.device_share": Change(MOLECULE, 0.3, matters=False),
    "runtime.device_memory_gb": Change(MOLECULE, 1, matters=False),
    "runtime.cuda_aware_mpi": Change(MOLECULE, False, matters=False),
    "runtime.memory_gb": Change(MOLECULE, 2, matters=False),
    "runtime.scratch": Change(MOLECULE, "/tmp", matters=False),
    "runtime.max_seconds": Change(MOLECULE, 3000, matters=False),
}


def before_and_after(key):
    section, name = key.split(".")
    return CHANGES[key].before, changed(CHANGES[key].before, **{section: {name: CHANGES[key].value}})


def figures_of(result):
    """What a user would quote from result.json, by name. A start is quoted only if the run says that it had one."""
    names = "scheme", "qsgw_mode", "converged", "beta", "finite_size", "electrons", "vbm_ev", "cbm_ev", "gap_ev"
    found = {name: result[name] for name in names}
    found |= {f"system.{name}": value for name, value in result["system"].items() if name != "kmesh"}
    found |= {f"moment {atom}": moment for atom, moment in enumerate(result["moments"] or ())}
    found |= {"energy": result["energy"] and result["energy"]["total"], "cutoff": result["time_grid"]["cutoff"]}
    if result["scheme"] == "g0w0":
        found |= {f"start.{name}": value for name, value in result["start"].items()}
    return found
