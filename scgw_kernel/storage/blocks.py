"""The `Journal` of the integrals, as a folder with one file for each block.

A file is NumPy's zip, whose checksums tell a damaged one. So there is no need to wait for the disk.
"""

import contextlib
import functools
import logging
import os
import shutil
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from scgw_kernel.arrays import batches
from scgw_kernel.errors import FileFormatError, StoppedError
from scgw_kernel.results import BLOCKS_FOLDER, INTEGRALS_FILE
from scgw_kernel.runtime import schedule
from scgw_kernel.runtime.journal import Block, Blocks
from scgw_kernel.runtime.team import Team
from scgw_kernel.storage.files import atomically, disk_errors_named, partial_path

# It says what the blocks are of.
LABEL_FILE = "label.json"
# A block of a sum lasts at least this long, and this many times as long as saving it does.
BLOCK_SECONDS, SAVING_RATIO = 4.0, 25
FIRST_SHARE = 0.1
# A zip states the number of its entries here, counted from its end.
COUNT_PLACE = -12
# zipfile raises the last two if damage makes an entry look compressed or encrypted.
DAMAGE = (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error, RuntimeError)

log = logging.getLogger(__name__)


def read_label(out: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        return (out / BLOCKS_FOLDER / LABEL_FILE).read_text(encoding="utf-8")
    return None


def discard_blocks(out: Path) -> None:
    with contextlib.suppress(OSError):
        (out / BLOCKS_FOLDER / LABEL_FILE).unlink()  # first, so that the rest is never taken for whole
        shutil.rmtree(out / BLOCKS_FOLDER)


def take_over(earlier: Path, out: Path) -> None:
    """Link an earlier try's integrals or blocks, unless `out` has its own. No file is ever changed in place."""
    if not earlier.is_dir():
        raise FileFormatError(f"{earlier} is no folder; give the output folder of an earlier try at the integrals")
    if (out / INTEGRALS_FILE).exists() or read_label(out):
        return
    if (earlier / INTEGRALS_FILE).exists():
        with atomically(out / INTEGRALS_FILE) as partial:
            partial.unlink(missing_ok=True)
            _link(earlier / INTEGRALS_FILE, partial)
    elif read_label(earlier):
        with disk_errors_named(folder := out / BLOCKS_FOLDER):
            shutil.rmtree(partial := partial_path(folder), ignore_errors=True)
            ignored = shutil.ignore_patterns("*.part")
            shutil.copytree(earlier / BLOCKS_FOLDER, partial, ignore=ignored, copy_function=_link)
            partial.replace(folder)


def _link(source: Path | str, target: Path | str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


class BlockFolder:
    def __init__(self, out: Path, label: str, team: Team, deadline: float) -> None:
        """Blocks with another `label` are dropped. After `deadline`, on `time.monotonic`, no further one is begun."""
        self._folder, self._team, self._deadline = out / BLOCKS_FOLDER, team, deadline
        self._steps, self._has_advanced = 0, False
        paths = team.on_root(lambda: self._open(label))
        whole = team.collect(lambda: [path.name for path in paths[team.rank :: team.size] if _is_whole(path)])
        self._found = {name for share in whole for name in share}
        if self._found:
            log.info("Resuming the integrals from %d finished block(s)", len(self._found))

    def _open(self, label: str) -> list[Path]:
        if (earlier := read_label(self._folder.parent)) != label:
            if earlier:
                log.info("The blocks in %s are of other settings or another version; starting afresh", self._folder)
            with disk_errors_named(self._folder):
                for stale in self._folder.glob("[0-9][0-9]-*.npz"):
                    stale.unlink()
            with atomically(self._folder / LABEL_FILE) as partial:
                partial.write_text(label, encoding="utf-8")
        return sorted(self._folder.glob("[0-9][0-9]-*.npz"))

    def once(self, step: str, compute: Callable[[], Block]) -> Blocks:
        stem = self._next(step)
        if self._missing(stem, 1):
            self._begin_block(stem)
            block = compute()
            self._team.on_root(lambda: self._save(stem, 0, block))
        return self._reader(stem)

    def each(
        self,
        step: str,
        costs: Sequence[float] | int,
        compute: Callable[[list[int]], Iterable[Block]],
        at_once: int | None = None,
    ) -> Blocks:
        stem, team = self._next(step), self._team
        missing = self._missing(stem, costs if isinstance(costs, int) else len(costs))
        for part in batches(len(missing), team.size * (at_once or len(missing))):
            wanted = missing[part]
            if isinstance(costs, int):
                own = wanted[team.part(len(wanted))]
            else:
                own = sorted(wanted[i] for i in schedule.assign([costs[i] for i in wanted], team.size)[team.rank])
            self._begin_block(stem)
            team.collect(functools.partial(self._save_all, stem, own, compute(own), at_once is None))
        return self._reader(stem)

    def _save_all(self, stem: str, indices: list[int], blocks: Iterable[Block], may_stop: bool) -> None:
        for index, block in zip(indices, blocks, strict=True):
            self._save(stem, index, block)
            if may_stop and index != indices[-1]:
                self._check_deadline()

    def summed(
        self, step: str, count: int, begin: Callable[[], tuple[dict[str, np.ndarray], Callable[[range], None]]]
    ) -> Blocks:
        stem, team = self._next(step), self._team
        stored = self._reader(stem)
        done = 0 if self._missing(stem, 1) or stored("count") != count else int(stored("done"))
        if done == count:
            return stored
        (totals, add), length = begin(), max(1, int(FIRST_SHARE * count))
        for name, total in totals.items() if done and team.is_root else ():
            total += stored(name)
        while done < count:
            self._begin_block(stem)
            terms, began = range(done, count if done + 1.5 * length > count else done + length), time.monotonic()
            add(terms)
            team.barrier()
            done, added = terms.stop, time.monotonic()
            for total in totals.values():
                team.sum(total)
                if not team.is_root:
                    total[...] = 0
            team.on_root(functools.partial(self._save, stem, 0, {**totals, "done": done, "count": count}))
            seconds = max(BLOCK_SECONDS, SAVING_RATIO * (time.monotonic() - added))
            length = team.broadcast(max(1, int(len(terms) * seconds / (added - began))))
        return stored

    def last_of(self, steps: Sequence[str], count: int, work: Callable[[], Blocks]) -> Blocks:
        before = self._steps
        *earlier, last = (self._next(step) for step in steps)
        if self._missing(last, count):
            self._steps = before
            work()

        def delete() -> None:
            with disk_errors_named(self._folder):
                for path in (path for stem in earlier for path in self._folder.glob(f"{stem}-*.npz")):
                    path.unlink()

        self._team.on_root(delete)
        return self._reader(last)

    def _next(self, step: str) -> str:
        self._steps += 1
        return f"{self._steps:02d}-{step}"

    def _missing(self, stem: str, count: int) -> list[int]:
        return [index for index in range(count) if f"{stem}-{index}.npz" not in self._found]

    def _begin_block(self, stem: str) -> None:
        """Blocks of later steps were made from what is now made anew, so they go first."""
        stale = {name for name in self._found if name[:2] >= stem[:2] and not name.startswith(f"{stem}-")}
        self._found -= stale

        def prepare() -> None:
            if self._has_advanced:
                self._check_deadline()
                return
            with disk_errors_named(self._folder):
                for path in self._folder.glob("[0-9][0-9]-*.npz"):
                    if path.name not in self._found:
                        path.unlink()

        self._team.on_root(prepare)
        self._has_advanced = True

    def _check_deadline(self) -> None:
        if time.monotonic() > self._deadline:
            raise StoppedError("stopped during the integrals, at runtime.max_seconds; run again to resume")

    def _save(self, stem: str, index: int, block: Block) -> None:
        with atomically(self._folder / f"{stem}-{index}.npz", synced=False) as partial, partial.open("wb") as file:
            np.savez(file, **block)

    def _reader(self, stem: str) -> Blocks:
        def read(name: str, index: int = 0) -> np.ndarray:
            path = self._folder / f"{stem}-{index}.npz"
            try:
                with np.load(path) as file:
                    return file[name]
            except DAMAGE as error:
                raise FileFormatError(f"{path} is damaged ({error}); run again, to have it recomputed") from None

        return read


def _is_whole(path: Path) -> bool:
    """The checksums cover the entries, but not their list. So the count in the zip's last record must match too."""
    with contextlib.suppress(*DAMAGE), path.open("rb") as raw, zipfile.ZipFile(raw) as file:
        raw.seek(COUNT_PLACE, os.SEEK_END)
        count = int.from_bytes(raw.read(2), "little")
        return len(file.namelist()) == count > 0 and file.testzip() is None
    return False
