"""What each command does. The heavy libraries are imported only by the stage that needs them."""

import contextlib
import logging
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from scgw_kernel.errors import InputError, NotConvergedError
from scgw_kernel.results import FORECAST_FILE, INTEGRALS_FILE, INTEGRALS_REPORT, SOLUTION_FILE, Result, gap_text
from scgw_kernel.runtime.resources import make_backend, single_threaded_blas, spill_beyond_budget
from scgw_kernel.selfenergy.crew import Crew
from scgw_kernel.settings import Settings
from scgw_kernel.settings.text import read_text
from scgw_kernel.stages.compatibility import check_integrals
from scgw_kernel.stages.resume import with_first_correction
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
            spill_beyond_budget(self.settings.runtime, self.folder, temporaries=chosen.cost.integrals.temporaries)
            compute_integrals(replace(system, method=chosen.method), self.folder, mean_field, list(self.notes))

    def solve(self, integrals: Path | None = None, start_from: Path | None = None) -> Result:
        with single_threaded_blas():
            spill_beyond_budget(self.settings.runtime, self.folder, self.crew.world.node.size)
            path = integrals or self.folder / INTEGRALS_FILE
            settings = with_first_correction(self.settings, path, self.folder)
            result = solve(settings, path, self.folder, self.crew, start_from, self._deadline())
        self.crew.close()
        return result

    def spectra(self, solution: Path | None = None) -> Result:
        from scgw_kernel.stages.spectra import compute_spectra

        with single_threaded_blas():
            spill_beyond_budget(self.settings.runtime, self.folder)
            return compute_spectra(self.settings, solution or self.folder / SOLUTION_FILE, self.folder)

    def forecast(self, variants_file: Path) -> None:
        from scgw_kernel.stages.check import forecast

        try:
            variants = TypeAdapter(dict[str, dict[str, dict[str, Any]]]).validate_json(read_text(variants_file).content)
        except ValidationError:
            raise InputError(f'{variants_file} must be JSON like {{"fine": {{"structure": {{"kmesh": 6}}}}}}') from None
        write_record(self.folder / FORECAST_FILE, forecast(self.settings, variants, self.folder))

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
    if result.gap_ev is not None:
        log.info("Gap: %s", gap_text(result.gap_ev, result.gap_total_error_ev, 4))
    if result.gap_errors is not None:
        terms = (f"{name} {'unknown' if error is None else f'{error:.1e}'}" for name, error in result.gap_errors)
        log.info("Errors of the gap, in eV: %s", ", ".join(terms))


def require_converged(result: Result) -> None:
    if not result.converged:
        raise NotConvergedError(
            f"not converged after {result.iterations} iteration(s), with a residual of "
            f"{result.history[-1].sigma_residual:.1e} Ha. "
            "The results are written, marked unconverged; to go on, raise solver.max_iterations and run again"
        )
