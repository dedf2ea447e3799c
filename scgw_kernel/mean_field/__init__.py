"""What the mean-field starts need from PySCF: atomic densities, density functionals, and its own solutions."""
