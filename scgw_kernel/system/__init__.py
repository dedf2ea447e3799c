"""The cell, its basis sets and its core potentials, as PySCF has them."""
