"""Carrying Σ over to a run with other settings."""

import numpy as np

from scgw_kernel.arrays import adjoint, hermitian_part, real_if
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.problem import Problem, SelfEnergy


def on_grid(new: TimeGrid, old: TimeGrid, sigma: SelfEnergy) -> SelfEnergy:
    return SelfEnergy(sigma.static, old.resample(sigma.dynamic, new))


def in_basis_of(new: Problem, symmetrisers: list[Symmetriser], old: Problem, sigma: SelfEnergy) -> SelfEnergy:
    """Σ in the orthonormal basis of other integrals over the same atomic orbitals."""

    def convert(matrices: np.ndarray) -> np.ndarray:
        converted = []
        for k, average in zip(new.mesh.irreducible, symmetrisers, strict=True):
            change = adjoint(old.coefficients[k]) @ new.overlap[k] @ new.coefficients[k]
            moved = hermitian_part(adjoint(change) @ old.mesh.unfold(matrices, k) @ change)
            converted.append(average(real_if(new.mesh.is_real, moved)))
        return np.stack(converted, axis=1)

    return SelfEnergy(*map(convert, sigma))
