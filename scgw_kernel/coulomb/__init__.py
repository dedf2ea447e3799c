"""The bare Coulomb interaction of a geometry. The integrals and the finite-size terms both ask it."""
