"""Conversions from atomic units, with the values that PySCF uses."""

HARTREE_EV = 27.21138602
BOHR_ANGSTROM = 0.52917721092
HARTREE_KELVIN = 315775.13
