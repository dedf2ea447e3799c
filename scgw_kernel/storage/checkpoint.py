"""The checkpoint: one file for each of the last few iterations, so that each piece of DIIS history is written once."""

import json
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path

import h5py

from scgw_kernel.arrays import upper_triangle
from scgw_kernel.errors import FileFormatError
from scgw_kernel.problem import SelfEnergy
from scgw_kernel.results import Dielectric, Iteration, MeanField
from scgw_kernel.solver.loop import MIXING_FREQUENCIES, Potentials
from scgw_kernel.solver.mixing import Trial
from scgw_kernel.solver.solution import Conditions, Progress
from scgw_kernel.storage.files import creating, put, read_large, reading, text

log = logging.getLogger(__name__)


def write_progress(file: h5py.File, progress: Progress) -> None:
    file["progress"] = json.dumps(
        {
            "conditions": progress.conditions._asdict(),
            "product": progress.product,
            "start": progress.start.model_dump(),
            "history": [record.model_dump() for record in progress.history],
            "potentials": progress.potentials and vars(progress.potentials),
            "dielectric": progress.dielectric and progress.dielectric.model_dump(),
        }
    )
    put(file.create_group("sigma"), static=progress.sigma.static, tau=progress.sigma.dynamic)
    if progress.head is not None:
        file["head"] = progress.head


def read_progress(file: h5py.File) -> Progress:
    values = json.loads(text(file["progress"]))
    return Progress(
        Conditions(**values["conditions"]),
        values["product"],
        MeanField(**values["start"]),
        SelfEnergy(file["sigma/static"][()], read_large(file["sigma/tau"])),
        tuple(Iteration(**record) for record in values["history"]),
        values["potentials"] and Potentials(**values["potentials"]),
        file["head"][()] if "head" in file else None,
        values["dielectric"] and Dielectric(**values["dielectric"]),
    )


def _read_trial(group: h5py.Group) -> Trial:
    static, dynamic, residual = (read_large(group[name]) for name in ("static", "tau", "residual"))
    if static.ndim == 4:  # before format 3: whole matrices, and the residual at every frequency
        residual = residual.reshape(*static.shape[:2], dynamic.shape[2] // 2, -1)[:, :, MIXING_FREQUENCIES].ravel()
        static, dynamic = upper_triangle(static), upper_triangle(dynamic)
    return Trial((static, dynamic), residual)


def _trial_in(path: Path) -> Trial:
    with reading(path, "checkpoint") as file:
        return _read_trial(file["trial"])


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def files(self) -> list[Path]:
        return sorted(self.folder.glob("iteration-*.h5"))

    def save(self, progress: Progress, trial: Trial, damping: float, keep: int) -> None:
        path = self.folder / f"iteration-{len(progress.history):05d}.h5"
        with creating(path, "checkpoint") as file:
            write_progress(file, progress)
            file.attrs["damping"] = damping
            put(file.create_group("trial"), static=trial.proposal[0], tau=trial.proposal[1], residual=trial.residual)
        # Later ones are left from a run with other conditions.
        files = self.files()
        position = files.index(path) + 1
        for stale in files[position:] + files[: max(0, position - max(2, keep))]:
            stale.unlink()

    def load(self, damping: float) -> tuple[Progress, Iterator[Trial]] | None:
        """The last whole iteration, and the DIIS history that led to it, oldest first, which is read as it is drawn.

        Steps that were damped otherwise are left out: DIIS would magnify the difference.
        """
        latest = None
        alike: list[Path] = []
        for path in reversed(self.files()):
            try:
                with reading(path, "checkpoint") as file:
                    progress, is_alike = read_progress(file), file.attrs["damping"] == damping
                    _read_trial(file["trial"])
            except FileFormatError as error:
                if "newer" in str(error):
                    raise
                log.warning("Passing over a checkpoint: %s", error)
                continue
            latest = latest or progress
            if is_alike and progress[:2] == latest[:2] and progress.history == latest.history[: len(progress.history)]:
                alike.insert(0, path)
        return (latest, map(_trial_in, alike)) if latest else None

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
