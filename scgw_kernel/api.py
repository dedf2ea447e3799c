"""The public Python interface: run a job, and load what a run wrote. See docs/python.md."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from scgw_kernel.arrays import adjoint, transform
from scgw_kernel.errors import FileFormatError, InputError, NewerFormatError
from scgw_kernel.results import FORMAT_VERSION, INTEGRALS_FILE, RESULT_FILE, SOLUTION_FILE, SPECTRA_FILE, Result
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.spectra import SpectralData
from scgw_kernel.stages.interaction import Interaction
from scgw_kernel.storage.files import reading
from scgw_kernel.storage.solution import read_solution
from scgw_kernel.storage.spectra import read_spectra

if TYPE_CHECKING:
    from ase import Atoms

__all__ = ["Interaction", "Solution", "load_result", "load_solution", "load_spectra", "run"]

Location = str | PathLike[str]


def run(
    structure_or_input: "Location | Atoms",
    out: Location = "scgw-out",
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    start_from: Location | None = None,
) -> Result:
    """Compute integrals, solution and spectra in the folder `out`, or resume there, as `scgw run` does.

    The first argument is an ASE `Atoms`, a structure file or an input file. `settings` has sections and keys of the
    input, such as `{"structure": {"kmesh": 4}}`. Failures are raised as the classes of `scgw_kernel.errors`.
    """
    from ase import Atoms

    from scgw_kernel.stages.launch import run_here

    if not isinstance(structure_or_input, Atoms | str | PathLike):
        raise InputError(f"a {type(structure_or_input).__name__} cannot be run; give an ASE Atoms, or a file's path")
    source = structure_or_input if isinstance(structure_or_input, Atoms) else Path(structure_or_input)
    return run_here(source, settings or {}, Path(out), None if start_from is None else Path(start_from))


def _file(location: Location, name: str) -> Path:
    return Path(location) / name if Path(location).is_dir() else Path(location)


def load_result(location: Location) -> Result:
    """result.json, from its path or its folder."""
    path = _file(location, RESULT_FILE)
    try:
        values = json.loads(path.read_bytes())
        if values["format_version"] > FORMAT_VERSION:
            raise NewerFormatError(f"{path} has a newer format version than this release reads; upgrade aiida-scgw")
        return Result.model_validate(values)
    except (OSError, ValueError, KeyError, TypeError, ValidationError) as error:
        raise FileFormatError(f"{path} is missing, truncated or not an scgw result ({type(error).__name__})") from None


def load_spectra(location: Location) -> SpectralData:
    """spectra.h5, from its path or its folder."""
    return read_spectra(_file(location, SPECTRA_FILE))


def load_solution(location: Location) -> "Solution":
    """solution.h5, from its path or its folder."""
    path = _file(location, SOLUTION_FILE)
    return Solution(path, read_solution(path))


@dataclass(frozen=True)
class Solution:
    """G and Σ between PySCF's atomic Bloch orbitals, at any point k of the whole mesh, in Hartree atomic units."""

    path: Path
    _stored: StoredSolution

    @property
    def result(self) -> Result:
        return self._stored.result

    @property
    def kpoints(self) -> np.ndarray:
        """(Nk, 3), in units of the reciprocal vectors."""
        return self._stored.problem.mesh.points

    @property
    def times(self) -> np.ndarray:
        """(T,)"""
        return self._stored.grid.times

    @property
    def frequencies(self) -> np.ndarray:
        """(W,): the positive Matsubara frequencies that are sampled."""
        return self._stored.grid.frequencies

    def overlap(self, k: int) -> np.ndarray:
        """(N, N)"""
        return self._stored.problem.spin.spread(self._stored.problem.overlap[k])

    def hcore(self, k: int) -> np.ndarray:
        """(N, N)"""
        return self._operator(self._stored.problem.hcore[None], k)[0]

    def density(self, k: int) -> np.ndarray:
        """γ of each spin channel: (S, N, N)."""
        return self._propagator(self._stored.green.density, k)

    def green(self, k: int) -> np.ndarray:
        """G(τ): (S, T, N, N)."""
        return self._propagator(self._stored.green.time.local, k)

    def static_self_energy(self, k: int) -> np.ndarray:
        """Hartree and exchange: (S, N, N)."""
        return self._operator(self._stored.progress.sigma.static, k)

    def self_energy(self, k: int) -> np.ndarray:
        """Σ̃(τ): (S, T, N, N)."""
        return self._operator(self._stored.progress.sigma.dynamic.local, k)

    def to_frequency(self, values: np.ndarray) -> np.ndarray:
        """From (..., T, N, N) at `times` to (..., W, N, N) at `frequencies`."""
        return self._stored.grid.to_frequency(values)

    def interaction(self, integrals: Location | None = None) -> Interaction:
        """The whole W of this G. `integrals` is integrals.h5 or its folder, if it is not beside the solution."""
        path = _file(self.path.parent if integrals is None else integrals, INTEGRALS_FILE)
        if not path.exists():
            raise FileFormatError(f"{path} is missing; W needs the run's integrals, so give their file or folder")
        return Interaction(self._stored, path)

    def screening(self, q: int) -> tuple[np.ndarray, np.ndarray]:
        """The bosonic frequencies (B,), and the stored P(iΩ) (B, Q, Q) at the q-th irreducible point.

        V (1 + P) V† is W without its finite-size terms. `interaction` has them too.
        """
        with reading(self.path, "solution") as file:
            if "screened" not in file:
                raise FileFormatError(f"{self.path} holds no screening; solve again with solver.store_screening = true")
            return self._stored.grid.boson_frequencies, transform(
                self._stored.grid.boson_to_frequency, file["screened"][q]
            )

    def _propagator(self, matrices: np.ndarray, k: int) -> np.ndarray:
        problem = self._stored.problem
        coefficients = problem.spin.spinors(problem.coefficients[k], k)
        return coefficients @ problem.mesh.unfold(matrices, k) @ adjoint(coefficients)

    def _operator(self, matrices: np.ndarray, k: int) -> np.ndarray:
        return self.overlap(k) @ self._propagator(matrices, k) @ self.overlap(k)
