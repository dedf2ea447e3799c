"""What each command does. The heavy libraries are imported only by the stage that needs them."""

import contextlib
import logging
import math
import time
from dataclasses import dataclass, field
from pathlib import Path

from scgw_kernel.errors import NotConvergedError
from scgw_kernel.results import INTEGRALS_FILE, INTEGRALS_REPORT, SOLUTION_FILE, Result
from scgw_kernel.runtime.resources import make_backend, single_threaded_blas
from scgw_kernel.selfenergy.crew import Crew
from scgw_kernel.settings import Settings
from scgw_kernel.stages.compatibility import check_integrals
from scgw_kernel.stages.solve import solve
from scgw_kernel.storage.files import write_record
from scgw_kernel.storage.integrals import IntegralsFile

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    settings: Settings
    folder: Path
    crew: Crew
    notes: tuple[str, ...] = ()  # about the input, for the result's warnings
    began: float = field(default_factory=time.time)  # `runtime.max_seconds` counts from here

    def integrals(self, mean_field: Path | None = None) -> None:
        path = self.folder / INTEGRALS_FILE
        if path.exists():
            with contextlib.closing(IntegralsFile(path)) as stored:
                check_integrals(path, stored.settings, stored.problem.summary.method, self.settings)
                write_record(self.folder / INTEGRALS_REPORT, stored.report())
            log.info("Using the integrals in %s", path)
            return
        from scgw_kernel.stages import estimate
        from scgw_kernel.stages.integrals import compute_integrals
        from scgw_kernel.system.system import System

        with single_threaded_blas():
            system = System.build(self.settings)
            chosen = estimate.choose(system)
            estimate.require_room(system, chosen, self.folder)
            compute_integrals(system, chosen.method, self.folder, mean_field, list(self.notes))

    def solve(self, integrals: Path | None = None, start_from: Path | None = None) -> Result:
        with single_threaded_blas():
            result = solve(
                self.settings,
                integrals or self.folder / INTEGRALS_FILE,
                self.folder,
                self.crew,
                start_from,
                self._deadline(),
            )
        self.crew.close()
        return result

    def spectra(self, solution: Path | None = None) -> Result:
        from scgw_kernel.stages.spectra import compute_spectra

        with single_threaded_blas():
            return compute_spectra(self.settings, solution or self.folder / SOLUTION_FILE, self.folder)

    def run(self, start_from: Path | None = None) -> Result:
        make_backend(self.settings.runtime, self.crew.world)  # a missing GPU is reported before hours of integrals
        self.integrals()
        result = self.solve(start_from=start_from)
        # One iteration is G₀W₀, whose spectra are wanted.
        return self.spectra() if result.converged or self.settings.solver.max_iterations == 1 else result

    def _deadline(self) -> float:
        limit = self.settings.runtime.max_seconds or math.inf
        return time.monotonic() + limit - (time.time() - self.began)


def announce(result: Result) -> None:
    for warning in result.warnings:
        log.warning("Warning: %s", warning)
    log.info("Energy: %.8f Ha per cell, after %d iterations", result.energy.total, result.iterations)
    if result.is_metal:
        log.info("This is a metal")
        return
    log.info("Gap on the mesh: %.4f eV", result.mesh_gap_ev)
    if result.gap_error_ev is not None and result.bands is not None:
        errors = {
            "continuation": result.gap_error_ev,
            "interpolation": result.bands.interpolation_error_ev,
            "the head's fit": result.head_error_ev,
            "THC": result.thc_error and result.thc_error.gap_ev,
        }
        listed = ", ".join(f"{name} {error:.1e}" for name, error in errors.items() if error is not None)
        log.info("Gap: %.4f eV, with errors from %s, and those of the mesh and the basis", result.gap_ev, listed)


def require_converged(result: Result) -> None:
    if not result.converged:
        raise NotConvergedError(
            f"not converged after {result.iterations} iteration(s), with a residual of "
            f"{result.history[-1].sigma_residual:.1e} Ha. "
            "The results are written, marked unconverged; to go on, raise solver.max_iterations and run again"
        )
