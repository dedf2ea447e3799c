"""Cell, basis sets, integrals and the mean-field start: the only package that knows PySCF."""
