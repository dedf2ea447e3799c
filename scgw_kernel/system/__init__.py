"""The cell, its basis sets and its pseudopotentials, as PySCF has them."""
