"""Integrals before format 3 have no probe at q = 0. Its vertex is the identity, so it is added when they are read."""

from dataclasses import replace

import numpy as np

from scgw_kernel.arrays import adjoint
from scgw_kernel.axes.symmetry import SiteMap, Symmetriser
from scgw_kernel.problem import Problem, Transfer


def in_transfer(transfer: Transfer) -> Transfer:
    old = transfer.symmetriser()
    matrices = np.pad(old.matrices, [(0, 0), (0, 1), (0, 1)])
    matrices[:, -1, -1] = 1
    return replace(transfer, probes=1, symmetriser=lambda: Symmetriser.of(matrices, old.antiunitary, old.levels))


def in_block(problem: Problem, block: np.ndarray, point: int) -> np.ndarray:
    return np.dstack([block, problem.coulomb.constant_probe * np.diag(problem.present[problem.mesh.parent[point]])])


def in_kernel(problem: Problem, sites: SiteMap, values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The least-squares fit of the identity by X† diag(z) X, with one z for each orbit."""
    orbits = np.unique(sites.targets.min(axis=0), return_inverse=True)[1]
    members = np.eye(orbits.max() + 1)[orbits]
    metric = sum(w * np.abs(x @ adjoint(x)) ** 2 for w, x in zip(problem.weights, values, strict=True))
    metric, norms = members.T @ metric @ members, problem.weights @ (np.abs(values) ** 2).sum(axis=2) @ members
    scale = np.diag(metric).clip(1e-100) ** -0.5
    weights = scale * np.linalg.lstsq(scale[:, None] * metric * scale, scale * norms, rcond=1e-12)[0]
    return np.column_stack([kernel, problem.coulomb.constant_probe * weights[orbits]])
