"""The one-body and Coulomb integrals, and their fits."""
