"""Inputs for the tests. Those with reference values follow the settings that their sources used."""

import copy

import numpy as np


def changed(values, **sections):
    values = copy.deepcopy(values)
    for name, section in sections.items():
        values[name] = {key: value for key, value in {**values.get(name, {}), **section}.items() if value is not None}
    return values


def fcc(constant, *atoms, kmesh):
    """Each atom is (symbol, position along the cube's diagonal)."""
    lattice = constant / 2 * (1 - np.eye(3))
    return {
        "lattice": lattice.tolist(),
        "atoms": [[symbol, *[constant * x] * 3] for symbol, x in atoms],
        "kmesh": kmesh,
    }


def crystal(structure, basis="gth-szv", auxbasis="def2-svp-ri", beta=100, **hamiltonian):
    return changed(
        {},
        structure=structure,
        hamiltonian={"basis": basis, "pseudo": "gth-pade", "auxbasis": auxbasis} | hamiltonian,
        solver={"beta": beta, "finite_size": "exchange", "method": "df", "energy_tolerance": 1e-8},
    )


def molecule(atoms, basis, beta=50, **hamiltonian):
    return {
        "structure": {"atoms": atoms},
        "hamiltonian": {"basis": basis} | hamiltonian,
        "solver": {"beta": beta, "energy_tolerance": 1e-9},
    }


DIAMOND = crystal(fcc(3.567, ("C", 0), ("C", 0.25), kmesh=2))
HOT_DIAMOND = changed(DIAMOND, structure={"kmesh": [3, 1, 1]}, solver={"beta": 10})
SILICON = crystal(fcc(5.431, ("Si", 0), ("Si", 0.25), kmesh=3), beta=700)
ALUMINIUM = crystal(fcc(4.05, ("Al", 0), kmesh=2), beta=50)
BORON_NITRIDE = crystal(fcc(3.615, ("B", 0), ("N", 0.25), kmesh=2), auxbasis=None, aux_ratio=3.0)
HYDROGEN_CHAIN = crystal(
    {"lattice": (4.0 * np.eye(3)).tolist(), "atoms": [["H", 0, 0, 0], ["H", 1.8, 0, 0]], "kmesh": [3, 1, 1]},
    basis="gth-dzv",
    unrestricted=True,
    moments=[1, -1],
)
ARGON = crystal(
    fcc(5.26, ("Ar", 0), kmesh=[2, 1, 1]),
    "x2c-SV(P)all",
    "def2-universal-jkfit",
    beta=30,
    pseudo=None,
    relativistic="sfx2c",
)
WATER = molecule(
    [["O", 0, 0, 0], ["H", 0.7571, 0, 0.5861], ["H", -0.7571, 0, 0.5861]],
    "def2-TZVPP",
    beta=70,
    auxbasis="def2-TZVPP-ri",
)

# Cheap systems with no physical ambition.
HELIUM = crystal(fcc(3.0, ("He", 0), kmesh=2), "gth-dzv", None, beta=25)
# No inversion, and complex k-points.
HELIUM_NEON = crystal(
    fcc(4.4, ("He", 0), ("Ne", 0.25), kmesh=[3, 1, 1]), {"He": "gth-dzv", "Ne": "gth-szv"}, None, beta=60, aux_ratio=3.0
)
HYDROGEN = molecule([["H", 0, 0, 0], ["H", 0, 0, 0.74]], "6-31g", auxbasis="def2-svp-ri")


# Spin-orbit coupling. The first has no inversion, and complex k-points.
HYDROGEN_IODIDE = molecule([["I", 0, 0, 0], ["H", 0, 0, 1.609]], "def2-SVP", 100, auxbasis="def2-universal-jkfit")
HELIUM_XENON = crystal(
    fcc(7.0, ("He", 0), ("Xe", 0.25), kmesh=[3, 1, 1]),
    {"He": "gth-dzv", "Xe": "gth-szv-molopt-sr"},
    None,
    beta=40,
    aux_ratio=3.5,
    pseudo="gth-pbe-soc",
    spin_orbit=True,
)
TIN = crystal(
    fcc(6.49, ("Sn", 0), ("Sn", 0.25), kmesh=3),
    "gth-szv-molopt-sr",
    None,
    beta=40,
    aux_ratio=3.5,
    pseudo="gth-pbe-soc",
    spin_orbit=True,
)


def magnet(lattice, sites, kmesh):
    """Each site is (symbol, moment, fractional position)."""
    atoms = [[symbol, *(np.array(site) @ lattice).tolist()] for symbol, _, site in sites]
    structure = {"lattice": lattice.tolist(), "atoms": atoms, "kmesh": kmesh}
    basis, moments = {"H": "gth-dzv", "He": "gth-szv"}, [moment for _, moment, _ in sites]
    return crystal(structure, basis, None, beta=60, aux_ratio=3.0, unrestricted=True, moments=moments)


# By the operation that exchanges the spins. In the last, the two have different bands.
ANTIFERROMAGNETS = {
    "translation": magnet(np.diag([4.6, 3.2, 3.2]), [("H", 1, (0, 0, 0)), ("H", -1, (0.5, 0, 0))], [2, 3, 1]),
    "inversion": HYDROGEN_CHAIN,
    "rotation": magnet(
        np.diag([3.6, 3.6, 3.0]),
        [("H", 1, (0, 0.5, 0)), ("H", -1, (0.5, 0, 0)), ("He", 0, (0, 0, 0.2))],
        [3, 3, 1],
    ),
}
