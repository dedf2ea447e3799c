"""The checkpoint: one file for each of the last few iterations, so that each piece of DIIS history is written once."""

import functools
import json
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from scgw_kernel.arrays import upper_triangle
from scgw_kernel.errors import FileFormatError, NewerFormatError
from scgw_kernel.problem import SelfEnergy
from scgw_kernel.results import Dielectric, Iteration, MeanField
from scgw_kernel.runtime.team import ALONE, Team
from scgw_kernel.solver.mixing import Trial
from scgw_kernel.solver.quasiparticles import Quasiparticles
from scgw_kernel.solver.scgw import MIXING_FREQUENCIES
from scgw_kernel.solver.solution import Conditions, Progress
from scgw_kernel.solver.state import Potentials
from scgw_kernel.storage.divided import Share, read_divided, read_share, write_together
from scgw_kernel.storage.files import put, read_large, reading, text

log = logging.getLogger(__name__)


def write_progress(file: h5py.File, progress: Progress) -> None:
    """All but `sigma/tau`, which the ranks share."""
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
    file["sigma/static"] = progress.sigma.static
    if progress.head is not None:
        file["head"] = progress.head
    if progress.constant is not None:
        file["constant"] = progress.constant
    if progress.quasiparticles:
        put(file.create_group("quasiparticles"), **progress.quasiparticles._asdict())


def read_progress(file: h5py.File, team: Team) -> Progress:
    values = json.loads(text(file["progress"]))
    start = MeanField(**values["start"])
    return Progress(
        Conditions.from_stored(values["conditions"], start),
        values["product"],
        start,
        SelfEnergy(file["sigma/static"][()], read_divided(file["sigma/tau"], team)),
        tuple(Iteration(**record) for record in values["history"]),
        values["potentials"] and Potentials(**values["potentials"]),
        file["head"][()] if "head" in file else None,
        values["dielectric"] and Dielectric(**values["dielectric"]),
        Quasiparticles(**{name: own[()] for name, own in file["quasiparticles"].items()})
        if "quasiparticles" in file
        else None,
        file["constant"][()] if "constant" in file else None,
    )


def _read_trial(group: h5py.Group, team: Team) -> Trial:
    if "tau" not in group:
        return Trial((group["static"][()],), read_share(group["residual"], team))
    static, dynamic = group["static"][()], read_share(group["tau"], team)
    if group["residual"].ndim > 1:
        return Trial((static, dynamic), read_share(group["residual"], team))
    residual = read_large(group["residual"]).reshape(*static.shape[:2], -1)[:, team.part(static.shape[1])]
    if static.ndim == 4:  # before format 3: whole matrices, and the residual at every frequency
        frequencies = dynamic.shape[2] // 2
        residual = residual.reshape(*residual.shape[:2], frequencies, residual.shape[2] // frequencies)
        static, dynamic, residual = upper_triangle(static), upper_triangle(dynamic), residual[:, :, MIXING_FREQUENCIES]
    return Trial((static, dynamic), np.ascontiguousarray(residual))


class Checkpoint:
    """All ranks of the team call its methods together."""

    def __init__(self, folder: Path, team: Team = ALONE) -> None:
        self.folder, self._team = folder, team

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("iteration-*.h5"))

    def save(self, progress: Progress, trial: Trial | None, damping: float, keep: int) -> None:
        """The last `keep` files stay, and two at least. Without a `trial`, a restart has no DIIS history."""
        path = self.folder / f"iteration-{len(progress.history):05d}.h5"

        def fill(file: h5py.File) -> None:
            write_progress(file, progress)
            file.attrs["damping"] = damping
            if trial:
                file["trial/static"] = trial.proposal[0]

        shares = {"sigma/tau": progress.sigma.dynamic.local}
        if trial:
            shares["trial/residual"] = trial.residual
        if trial and len(trial.proposal) > 1:
            shares["trial/tau"] = trial.proposal[1]
        write_together(path, "checkpoint", self._team, fill, {name: Share(own) for name, own in shares.items()})
        if self._team.is_root:
            # Later ones are left from a run with other conditions.
            files = self._files()
            position = files.index(path) + 1
            for stale in files[position:] + files[: max(0, position - max(2, keep))]:
                stale.unlink()

    def _read(self, path: Path) -> tuple[Progress, float | None]:
        """With the damping of its trial, if it has one."""
        with reading(path, "checkpoint") as file:
            if "trial" not in file:
                return read_progress(file, self._team), None
            _read_trial(file["trial"], self._team)
            return read_progress(file, self._team), file.attrs["damping"]

    def _trial_in(self, path: Path) -> Trial:
        with reading(path, "checkpoint") as file:
            return _read_trial(file["trial"], self._team)

    def load(self, damping: float) -> tuple[Progress, Iterator[Trial]] | None:
        """The last whole iteration, and the DIIS history that led to it, oldest first, which is read as it is drawn.

        Steps that were damped otherwise are left out: DIIS would magnify the difference.
        """
        latest = None
        alike: list[Path] = []
        for path in reversed(self._team.on_root(self._files)):
            try:
                progress, its_damping = self._team.together(functools.partial(self._read, path))
            except NewerFormatError:
                raise
            except FileFormatError as error:
                log.warning("Passing over a checkpoint: %s", error)
                continue
            latest = latest or progress
            is_alike = its_damping == damping and progress[:2] == latest[:2]
            if is_alike and progress.history == latest.history[: len(progress.history)]:
                alike.insert(0, path)
        return (latest, map(self._trial_in, alike)) if latest else None

    def clear(self) -> None:
        self._team.on_root(lambda: shutil.rmtree(self.folder, ignore_errors=True))
