"""Carrying Σ over to a run with other settings."""

import numpy as np

from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.axes.symmetry import Symmetriser
from scgw_kernel.problem import Problem, SelfEnergy
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.divided import Divided


def on_grid(new: TimeGrid, old: TimeGrid, sigma: SelfEnergy) -> SelfEnergy:
    shape = sigma.dynamic.shape
    dynamic = Divided.zeros((*shape[:2], len(new.times), *shape[3:]), sigma.dynamic.dtype, sigma.dynamic.team)
    for k in dynamic.points:
        dynamic.at(k)[...] = old.resample(sigma.dynamic.at(k), new)
    return SelfEnergy(sigma.static, dynamic)


def in_basis_of(new: Problem, symmetrisers: list[Symmetriser], old: Problem, sigma: SelfEnergy) -> SelfEnergy:
    """Σ in the orthonormal basis of other integrals over the same atomic orbitals, with or without spinors.

    The rank must hold all of it.
    """

    def convert(matrices: np.ndarray) -> np.ndarray:
        converted = spill.zeros(
            (len(matrices), len(new.hcore), *matrices.shape[2:-2], *new.hcore.shape[1:]), new.hcore.dtype
        )
        for parent, (k, average) in enumerate(zip(new.mesh.irreducible, symmetrisers, strict=True)):
            change = adjoint(old.coefficients[k]) @ new.overlap[k] @ new.coefficients[k]
            channels = adjoint(change) @ old.spin.image(matrices[:, old.mesh.parent[k]], k) @ change
            converted[:, parent] = average(hermitian_part(new.spin.adopted(channels)))
        return converted

    return SelfEnergy(convert(sigma.static), Divided.of(convert(sigma.dynamic.local)))
