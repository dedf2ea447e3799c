"""The first stage: from the input to the integrals file, with the mean-field start."""

import contextlib
import dataclasses
import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from scgw_kernel import __version__
from scgw_kernel.contraction.thc.screening_space import COMPRESSION_ARRAYS, MODEL_BETA, leading_space, model_bubbles
from scgw_kernel.integrals import one_body
from scgw_kernel.integrals.assembly import build_problem, build_transfer, projection_warnings
from scgw_kernel.integrals.fitting import Fitting
from scgw_kernel.integrals.orbitals import Orbitals
from scgw_kernel.integrals.thc.fit import FIT_STEPS, PointFit
from scgw_kernel.integrals.three_centre import hartree_tensor, pair_blocks
from scgw_kernel.mean_field.atomic_density import atomic_density
from scgw_kernel.mean_field.local_fields import LocalFields
from scgw_kernel.problem import Anchor, Hypercontraction, Problem
from scgw_kernel.results import FORMAT_VERSION, INTEGRALS_FILE, INTEGRALS_REPORT, IntegralsReport
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.journal import Block, Blocks, Journal
from scgw_kernel.runtime.resources import openmp_threads
from scgw_kernel.runtime.versions import versions
from scgw_kernel.settings import Settings
from scgw_kernel.settings.dependencies import Product, recipe_of
from scgw_kernel.solver.dyson import fill_levels
from scgw_kernel.solver.start import orbital_emphasis
from scgw_kernel.stages.start import find_start
from scgw_kernel.storage import files
from scgw_kernel.storage.blocks import BlockFolder, discard_blocks, read_label
from scgw_kernel.storage.integrals import (
    KERNEL_ARRAYS,
    TRANSFER_ARRAYS,
    transfer_arrays,
    write_anchor,
    write_blocks,
    write_points,
    write_symmetrisers,
    write_transfer,
)
from scgw_kernel.storage.problem import write_problem, write_settings, write_start
from scgw_kernel.system.system import System

log = logging.getLogger(__name__)

# The momenta of a rank in one block of H₀. Each block evaluates the nuclei's potential, and the lattice sums, anew.
ONE_BODY_MOMENTA = 16
HARTREE_KERNELS = "fine hartree", "coarse hartree"

# The root's last step: it copies the blocks of the two-body integrals into the file.
Writer = Callable[[h5py.File], None]


def _label(settings: Settings, method: str) -> str:
    """All that the blocks depend on, but for those of the start, which have its settings in their names."""
    return json.dumps(
        {"version": __version__, "format": FORMAT_VERSION} | recipe_of(settings, Product.INTEGRALS, method)
    )


def earlier_method(settings: Settings, folder: Path) -> Literal["df", "thc"] | None:
    """That of any blocks in the folder which these settings can go on from."""
    methods: tuple[Literal["df", "thc"], ...] = "df", "thc"
    allowed = (method for method in methods if settings.solver.method in ("auto", method))
    return next((method for method in allowed if read_label(folder) == _label(settings, method)), None)


def compute_integrals(
    system: System, folder: Path, backend: Backend, mean_field_file: Path | None, notes: list[str], deadline: float
) -> None:
    """All ranks call this together. `deadline` is on the clock of `time.monotonic`."""
    began, mesh, world, path = time.monotonic(), system.mesh, backend.world, folder / INTEGRALS_FILE
    journal = BlockFolder(folder, _label(system.settings, system.method), world, deadline)
    log.info("One-body integrals: %d orbitals at %d of %d k-points", system.cell.nao, len(mesh.irreducible), len(mesh))
    with openmp_threads(backend.lanes):
        orbitals = Orbitals.build(system, backend, journal)
        hcore = orbitals.project(_core_hamiltonian(system, backend, journal)[None])[0]
    log.info("Two-body integrals: %d auxiliary functions, method %s", system.auxiliary.nao, system.method)
    fitting, guess = Fitting(system, backend, journal), atomic_density(system, orbitals)
    problem = build_problem(system, orbitals, hcore, fitting)
    if system.method == "df":
        write_two_body = _exact(system, orbitals, fitting, backend, journal)
    else:
        problem, write_two_body = _hypercontracted(system, orbitals, fitting, problem, guess, backend, journal)
    partial = files.partial_path(path)

    def assemble() -> None:
        with files.disk_errors_named(path), files.writing(partial, "w") as file:
            files.stamp(file, "integrals")
            write_settings(file, system.settings)
            write_symmetrisers(file, orbitals.symmetrisers)
            write_two_body(file)
            write_problem(file, problem)

    def finish() -> None:
        report = IntegralsReport(
            system=problem.summary,
            start=mean_field,
            seconds=time.monotonic() - began,
            warnings=notes + system.advice() + projection_warnings(problem.summary) + doubts,
            failed_checks=system.failed_checks + doubts,
            versions=versions(),
        )
        with files.atomically(path), files.writing(partial, "r+") as file:
            write_start(file, start)
            if anchor:
                write_anchor(file, anchor)
            file["report"] = report.model_dump_json()
        files.write_record(folder / INTEGRALS_REPORT, report)
        discard_blocks(folder)

    try:
        world.on_root(assemble)
        with files.flushing(partial) if world.is_root else contextlib.nullcontext():
            start, mean_field, anchor, doubts = find_start(
                system, orbitals, partial, guess, mean_field_file, backend, journal
            )
        world.barrier()  # until all have closed the file
        world.on_root(finish)
    finally:
        if world.is_root:
            partial.unlink(missing_ok=True)


def _core_hamiltonian(system: System, backend: Backend, journal: Journal) -> np.ndarray:
    momenta = system.mesh.points[system.mesh.irreducible]

    def compute(own: list[int]) -> list[Block]:
        return [{"H": matrix} for matrix in one_body.core_hamiltonian(system, momenta[own], backend)]

    # Beside its star, each point has work of its own.
    blocks = journal.each("one-body", (system.mesh.star_sizes + 4).tolist(), compute, ONE_BODY_MOMENTA)
    return np.array([blocks("H", k) for k in range(len(momenta))])


def _exact(system: System, orbitals: Orbitals, fitting: Fitting, backend: Backend, journal: Journal) -> Writer:
    def transfer(q: int) -> Block:
        return transfer_arrays(build_transfer(system, fitting, q))

    count = len(system.mesh.irreducible)
    hartree = hartree_tensor(system, orbitals, fitting, backend, journal)
    transfers = journal.each("transfers", count, lambda own: backend.map(transfer, own))
    pairs = pair_blocks(system, orbitals, fitting, backend, journal)

    def write(file: h5py.File) -> None:
        file["hartree"] = hartree("H")
        for q in range(count):
            write_transfer(file, q, {name: transfers(name, q) for name in TRANSFER_ARRAYS})
        write_blocks(file, pairs)

    return write


def _hypercontracted(
    system: System,
    orbitals: Orbitals,
    fitting: Fitting,
    problem: Problem,
    guess: np.ndarray,
    backend: Backend,
    journal: Journal,
) -> tuple[Problem, Writer]:
    """The points and the screening's space follow from the superposed atoms, whatever the start and the temperature."""

    def of_atoms() -> Block:
        fields = LocalFields(system, orbitals, False, backend, is_coarse=system.takes_short_cuts)
        anchor = fields.anchor(fitting.symmetric, guess)
        whole = system.spin.spread(anchor.potential) + fields.exchange_correlation("lda", guess)[0]
        return anchor._asdict() | {"whole potential": whole}

    atoms = journal.once("atoms", of_atoms)
    anchor = Anchor(*map(atoms, Anchor._fields))
    fit = PointFit(system, orbitals, orbital_emphasis(problem, anchor.potential), backend, journal)
    count, points = fit.values.shape[:2]
    width = max(size + len(fitting.probes(q).waves) for q, size in enumerate(fitting.sizes))

    def model(kernels: Blocks) -> Block:
        levels, vectors = problem.diagonalise(problem.hcore + atoms("whole potential"))
        levels -= fill_levels(problem, levels, MODEL_BETA)[0]
        thc = Hypercontraction(fit.sites, fit.values, [], lambda q: kernels("fine", q))
        bubbles = model_bubbles(problem, thc, levels, vectors, width, backend)
        return {str(q): bubble for q, bubble in enumerate(bubbles)}

    def compress(kernels: Blocks, bubbles: Blocks, q: int) -> Block:
        space = leading_space(bubbles(str(q)), build_transfer(system, fitting, q), system.settings.thc_accuracy)
        fine, coarse = (kernels(name, q) @ space.rotation for name in ("fine", "coarse"))
        block = transfer_arrays(space.transfer) | {"Z": fine, "Z_coarse": coarse, "size_coarse": space.coarse_size}
        return block | {name: kernels(name) for name in HARTREE_KERNELS if q == 0}

    def in_screening_spaces() -> Blocks:
        kernels = fit.kernels(fitting)
        bubbles = journal.once("bubbles", lambda: model(kernels))
        backend.world.free_shared()
        lanes = backend.within(COMPRESSION_ARRAYS * width**2 * 16)
        return journal.each("spaces", count, lambda share: lanes.map(lambda q: compress(kernels, bubbles, q), share))

    spaces = journal.last_of((*FIT_STEPS, "bubbles", "spaces"), count, in_screening_spaces)
    largest, size = max(int(spaces("size", q)) for q in range(count)), fit.values.shape[2]
    log.info("THC: %d points, %.1f for each orbital; screening in up to %d functions", points, points / size, largest)

    def write(file: h5py.File) -> None:
        write_points(file, fit.sites, fit.values, [spaces(name) for name in HARTREE_KERNELS], fit.error_share)
        write_anchor(file, anchor)
        for q in range(count):
            write_transfer(file, q, {name: spaces(name, q) for name in (*TRANSFER_ARRAYS, *KERNEL_ARRAYS)})

    summary = problem.summary.model_copy(update={"thc_points": points, "screening_functions": largest})
    return dataclasses.replace(problem, summary=summary), write
