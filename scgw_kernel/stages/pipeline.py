"""What each command does. The heavy libraries are imported only by the stage that needs them."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from scgw_kernel.errors import InputError, NotConvergedError
from scgw_kernel.results import FORECAST_FILE, INTEGRALS_FILE, INTEGRALS_REPORT, SOLUTION_FILE, Result
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.resources import host_backend, make_backend, single_threaded_blas, spill_beyond_budget
from scgw_kernel.settings import Settings
from scgw_kernel.settings.text import read_text
from scgw_kernel.stages.compatibility import check_integrals
from scgw_kernel.stages.resume import with_first_correction
from scgw_kernel.stages.solve import solve
from scgw_kernel.stages.start_reuse import present_start
from scgw_kernel.stages.waiting import announce_stage
from scgw_kernel.storage.blocks import discard_blocks, take_over
from scgw_kernel.storage.files import write_record
from scgw_kernel.storage.integrals import IntegralsFile

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """All ranks run the same stages, together."""

    settings: Settings
    folder: Path
    world: World
    notes: tuple[str, ...] = ()  # about the input, for the result's warnings
    began: float = field(default_factory=time.time)  # `runtime.max_seconds` counts from here

    def integrals(self, mean_field: Path | None = None, start_from: Path | None = None) -> None:
        """`start_from` is the folder of an earlier try, whose finished work is taken over."""
        if start_from is not None:
            self.world.on_root(lambda: take_over(start_from, self.folder))
        if self.world.on_root((self.folder / INTEGRALS_FILE).exists):
            self._reuse_integrals(mean_field)
            return
        from scgw_kernel.stages import estimate
        from scgw_kernel.stages.integrals import compute_integrals, earlier_method
        from scgw_kernel.system.system import System

        def plan() -> estimate.Estimate:
            chosen = replace(
                estimate.choose(system, earlier_method(self.settings, self.folder)), nodes=self.world.nodes
            )
            estimate.require_room(system, chosen, self.folder)
            return chosen

        with single_threaded_blas():
            system = self.world.together(lambda: System.build(self.settings))
            chosen = self.world.on_root(plan)
        with self._stage(chosen.cost.integrals.temporaries) as backend:
            system = replace(system, method=chosen.method)
            announce_stage(chosen.cost.integrals, backend)
            compute_integrals(system, self.folder, backend, mean_field, list(self.notes), self._deadline())

    def _reuse_integrals(self, mean_field: Path | None) -> None:
        path, world = self.folder / INTEGRALS_FILE, self.world
        with self._stage() as backend, contextlib.closing(world.together(lambda: IntegralsFile(path))) as stored:
            check_integrals(stored, self.settings, backend)
            if mean_field is not None:
                from scgw_kernel.stages.start import require_same_external

                world.together(lambda: require_same_external(mean_field, self.settings, stored))
            log.info("Using the integrals in %s", path)
            figures = present_start(self.settings, stored, self.folder, backend)[1]
            report = stored.report().model_copy(update={"start": figures})
        world.on_root(lambda: write_record(self.folder / INTEGRALS_REPORT, report))
        world.on_root(lambda: discard_blocks(self.folder))

    def solve(self, integrals: Path | None = None, start_from: Path | None = None) -> Result:
        with self._stage():
            path = integrals or self.folder / INTEGRALS_FILE
            settings = self.world.on_root(lambda: with_first_correction(self.settings, path, self.folder))
            return solve(settings, path, self.folder, self._backend, start_from, self._deadline())

    def spectra(self, solution: Path | None = None) -> Result:
        from scgw_kernel.stages.spectra import compute_spectra

        with self._stage() as backend:
            return compute_spectra(self.settings, solution or self.folder / SOLUTION_FILE, self.folder, backend)

    @cached_property
    def _backend(self) -> Backend:
        return make_backend(self.settings.runtime, self.world)

    @contextlib.contextmanager
    def _stage(self, temporaries: float = 0.0) -> Iterator[Backend]:
        spill_beyond_budget(self.settings.runtime, self.folder, self.world, temporaries)
        with single_threaded_blas():
            yield host_backend(self.settings.runtime, self.world)
        self.world.free_shared()

    def forecast(self, variants_file: Path) -> None:
        from scgw_kernel.stages.check import forecast

        try:
            variants = TypeAdapter(dict[str, dict[str, dict[str, Any]]]).validate_json(read_text(variants_file).content)
        except ValidationError:
            raise InputError(f'{variants_file} must be JSON like {{"fine": {{"structure": {{"kmesh": 6}}}}}}') from None
        path = self.folder / FORECAST_FILE
        self.world.on_root(lambda: write_record(path, forecast(self.settings, variants, self.folder, self.world)))

    def run(self, start_from: Path | None = None) -> Result:
        _ = self._backend  # a missing GPU is reported before hours of integrals
        if self.settings.spectra.path is not None:  # and so is a path that cannot be drawn
            from scgw_kernel.analysis.band_path import band_path

            self.world.on_root(lambda: band_path(self.settings))
        self.integrals()
        result = self.solve(start_from=start_from)
        # Whoever asks for one iteration wants its spectra.
        return self.spectra() if result.converged or self.settings.solver.max_iterations == 1 else result

    def _deadline(self) -> float:
        limit = self.settings.runtime.max_seconds or math.inf
        return time.monotonic() + limit - (time.time() - self.began)


def announce(result: Result) -> None:
    for warning in result.warnings:
        log.warning("Warning: %s", warning)
    if result.energy:
        log.info("Energy: %.8f Ha per cell, after %d iterations", result.energy.total, result.iterations)
    else:
        log.info("Scheme: %s, after %d iteration(s)", result.scheme_name, result.iterations)
    if result.moments:
        log.info("Moments of the atoms: %s", result.moments_text)
    doubt = f"; {len(result.failed_checks)} FAILED CHECK(S), see the warnings" if result.failed_checks else ""
    if result.is_metal:
        is_inherited = result.scheme == "g0w0" and result.start.mesh_gap_ev == 0
        log.info("%s%s", "The start is a metal, and G₀W₀ leaves it one" if is_inherited else "This is a metal", doubt)
        return
    if result.vbm_ev is None:
        log.info("No gap can be given%s", doubt)
        return
    if result.gap_ev is not None:
        log.info("Gap: %s%s", result.gap_headline(4), doubt)
    log.info("Gap on the mesh: %.4f eV%s", result.mesh_gap_ev, doubt)
    if result.gap_errors is not None:
        errors = result.gap_errors.terms(result.screening)
        errors += [("basis", result.best_estimate.basis.errors.total)] if result.best_estimate else []
        terms = (f"{name} {'unknown' if error is None else f'{error:.1e}'}" for name, error in errors)
        log.info("Errors of the gap, in eV: %s", ", ".join(terms))


def require_converged(result: Result) -> None:
    if not result.converged:
        raise NotConvergedError(
            f"not converged after {result.iterations} iteration(s), with a residual of "
            f"{result.history[-1].sigma_residual:.1e} Ha. "
            "The results are written, marked unconverged; to go on, raise solver.max_iterations and run again"
        )
