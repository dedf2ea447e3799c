"""The whole W of a finished run, between atomic orbitals. It is computed again, from the run's G and its integrals."""

import functools
from pathlib import Path

import numpy as np

from scgw_kernel.arrays import adjoint, conjugate_if, transform
from scgw_kernel.errors import MismatchError
from scgw_kernel.problem import Orbitals
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.solver.ladders import with_ladders
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.storage.integrals import IntegralsFile


class Interaction:
    """W = V (`instantaneous` + `dynamic`) V†, with every term of the run's finite-size correction. See docs/python.md.

    k and q number the points of the whole mesh. The F functions of a q are those that screen, the probes, any that
    count in exchange alone, and at q = 0 a constant. The integrals file stays open until `close`, or the end of `with`.
    """

    def __init__(self, solution: StoredSolution, integrals_path: Path) -> None:
        self._integrals = IntegralsFile(integrals_path)
        self._is_closed = False
        if self._integrals.problem.identifier != solution.problem.identifier:
            self.close()
            raise MismatchError(f"{integrals_path} is not what this solution was made from; give those integrals")
        self._problem = solution.problem
        self._mesh = solution.problem.mesh
        self._grid = solution.grid
        rpa = functional_of(self._integrals, solution.result.finite_size, Backend())
        self._functional = with_ladders(rpa, solution.settings, Backend())
        green = solution.green
        if (found := solution.progress.quasiparticles) is not None:
            levels, vectors = self._problem.diagonalise(self._problem.hcore + found.source)
            green = green._replace(is_quasiparticle=True, orbitals=Orbitals(levels - green.mu, vectors))
        self._interaction = self._functional.screened_interaction(green, solution.grid)
        self._at_parent = functools.lru_cache(maxsize=1)(self._interaction.at)

    def close(self) -> None:
        self._is_closed = True
        self._integrals.close()

    def __enter__(self) -> "Interaction":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def frequencies(self) -> np.ndarray:
        """(B,): the bosonic Matsubara frequencies that are sampled, from zero up."""
        return self._grid.boson_frequencies

    def shifted(self, k: int, q: int) -> int:
        """The number of the point k + q."""
        return self._mesh.shifted(k, q)

    def vertices(self, k: int, q: int) -> np.ndarray:
        """V[i, j, F] = ⟨φ_i^{k+q}| u_F^q |φ_j^k⟩ between atomic orbitals: (N, N, F)."""
        self._require_open()
        left, right = self._atomic_orbitals(self.shifted(k, q)), self._atomic_orbitals(k)
        vertices = self._functional.contraction.vertices(k, q, left, right)
        return np.dstack([vertices, adjoint(left) @ right]) if q == 0 else vertices

    def instantaneous(self, q: int) -> np.ndarray:
        """(F, F), in Ha: the bare interaction, with the corrections of exchange."""
        parent = self._mesh.parent[q]
        correction = self._functional.correction
        transfer = self._integrals.transfers[parent]
        weights = np.ones(self._functions(q))
        probe_weight = correction.probe_weights.get(parent, 0.0)
        weights[transfer.size :][: transfer.probes] = probe_weight / max(1, transfer.probes)
        if q == 0:
            weights[-1] = len(self._mesh) * correction.madelung
        return np.diag(weights)

    def dynamic(self, q: int) -> np.ndarray:
        """(T, F, F), in Ha²: the rest of W, at the solution's `times`."""
        parent = int(self._mesh.parent[q])
        functions = self._functions(q)
        transfer = self._integrals.transfers[parent]
        width = transfer.size + transfer.probes
        early = conjugate_if(self._mesh.conjugated[q], self._at_parent(parent)[:, :width, :width])
        matrices = np.zeros((len(self._grid.times), functions, functions), early.dtype)
        matrices[:, :width, :width] = np.concatenate([early, early[::-1]])
        if q == 0 and (constant := self._interaction.long_range.constant) is not None:
            matrices[:, -1, -1] = len(self._mesh) * self._grid.boson_at_all_times(constant)
        return matrices

    def in_frequency(self, q: int) -> np.ndarray:
        """(B, F, F), in Ha: both parts together, at `frequencies`."""
        early = self.dynamic(q)[: self._grid.half]
        return self.instantaneous(q) + transform(self._grid.boson_to_frequency, early)

    def _require_open(self) -> None:
        """A closed file would pass for a damaged one."""
        if self._is_closed:
            raise ValueError("this interaction is closed; use it inside its `with` block, or call interaction() again")

    def _functions(self, q: int) -> int:
        """F, the number of functions at this q."""
        self._require_open()
        no_band = np.zeros((self._problem.hcore.shape[-1], 1))
        return self._functional.contraction.vertices(0, q, no_band, no_band).shape[-1] + (q == 0)

    def _atomic_orbitals(self, k: int) -> np.ndarray:
        """(n, N): each atomic orbital, in the orthonormal orbitals or spinors at a mesh point."""
        spin = self._problem.spin
        return adjoint(spin.spinors(self._problem.coefficients[k], k)) @ spin.spread(self._problem.overlap[k])
