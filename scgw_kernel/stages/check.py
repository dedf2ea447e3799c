"""`scgw check`: everything that can be known about a job without computing it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from scgw_kernel.analysis.band_path import band_path
from scgw_kernel.errors import DiskError, OutOfMemoryError, ScgwError
from scgw_kernel.results import Forecast, Prediction
from scgw_kernel.runtime.mpi import World
from scgw_kernel.runtime.rate import zgemm_rate
from scgw_kernel.runtime.resources import scratch_advice, single_threaded_blas, thread_advice, thread_count
from scgw_kernel.settings import Settings, parse
from scgw_kernel.settings.overrides import Overrides, merged
from scgw_kernel.solver.ladder_limits import ladder_notes
from scgw_kernel.stages import estimate
from scgw_kernel.system.system import System

RATE_SIZE = 500


def describe_job(
    settings: Settings, folder: Path, if_too_large: Callable[[ScgwError], None] | None = None
) -> list[str]:
    """Return lines about the job, or raise if it cannot run.

    With `if_too_large`, a job beyond this machine is described as on one with room, and that function gets the refusal.
    """
    with single_threaded_blas():
        system = System.build(settings)
        chosen = estimate.choose(system)
        try:
            estimate.require_room(system, chosen, folder)
        except (DiskError, OutOfMemoryError) as refusal:
            if if_too_large is None:
                raise
            if_too_large(refusal)
            chosen = replace(chosen, budget=math.inf)
            notes = [
                "These figures are for a machine with room for all of it. With its large arrays streaming from disk, "
                f"the job needs {chosen.cost.least_memory / 1e9:.2f} GB of memory."
            ]
        else:
            if settings.spectra.path is not None:
                band_path(settings)
            notes = _streaming_advice(chosen) + scratch_advice(settings.runtime, folder, bool(chosen.spilled))
        threads, core_rate = thread_count(settings.runtime), zgemm_rate(size=RATE_SIZE)
    mesh, has_ladders = system.point_group_mesh, settings.solver.screening == "ladder"
    integrals, iteration, spectra = chosen.seconds(core_rate, threads)
    symmetry = (
        f"space group {system.symmetry.symbol}, {len(mesh.irreducible)} of {len(mesh)} k-points"
        if system.symmetry
        else "a molecule"
    )
    return [
        f"System: {system.electrons:g} electrons, {system.orbital_count} orbitals, {system.auxiliary_count} auxiliary "
        f"functions; {symmetry}",
        f"Method: {chosen.method}",
        *[f"Ladders: between the bands within {settings.ladder_window_ev:g} eV of the edges"] * has_ladders,
        f"Predicted time on {threads} core(s) of this machine: "
        f"{integrals:.1f} s for the integrals, "
        f"{iteration:.2f} s for each of about {chosen.iterations} iterations, {spectra:.0f} s for the spectra",
        f"Predicted memory: {chosen.memory / 1e9:.2f} GB",
        f"Predicted disk: {chosen.disk() / 1e9:.3f} GB",
        *(
            f"Note: {note}"
            for note in system.advice() + ladder_notes(settings) + notes + thread_advice(settings.runtime)
        ),
    ]


def _streaming_advice(chosen: estimate.Estimate) -> list[str]:
    note = (
        f"About {chosen.spilled / 1e9:.2f} GB will stream from disk, which is slower. "
        f"Without a limit, the job would take {chosen.cost.memory / 1e9:.2f} GB of memory."
    )
    return [note] if chosen.spilled else []


def forecast(settings: Settings, variants: Mapping[str, Overrides], folder: Path, world: World) -> Forecast:
    """The cost of the input with each set of changes, on the cores of all ranks."""
    with single_threaded_blas():
        threads, core_rate = world.size * thread_count(settings.runtime, world.node.size), zgemm_rate(size=RATE_SIZE)

        def predict(changes: Overrides) -> Prediction:
            try:
                system = System.build(parse(Settings, merged(settings.model_dump(exclude_unset=True), changes)))
                chosen = replace(estimate.choose(system), nodes=world.nodes)
                estimate.require_room(system, chosen, folder)
            except ScgwError as error:
                return Prediction(refusal=str(error))
            integrals, _, spectra = chosen.seconds(core_rate, threads)
            return Prediction(
                seconds=chosen.total_seconds(core_rate, threads),
                integrals_seconds=integrals,
                spectra_seconds=spectra,
                memory_gb=chosen.memory / 1e9,
                orbitals=system.orbital_count,
            )

        return Forecast(predictions={name: predict(changes) for name, changes in variants.items()}, threads=threads)
