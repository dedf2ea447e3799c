"""Self-consistent finite-temperature GW in Gaussian Bloch orbitals.

Importing this package, `settings`, `results` or `errors` loads no numerical back end.
"""

__version__ = "0.1.0"
