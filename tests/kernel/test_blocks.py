"""The integrals resume from their finished blocks."""

import contextlib
import os
import shutil
import subprocess
import time

import numpy as np
import psutil
import pytest

from scgw_kernel.errors import FileFormatError, StoppedError
from scgw_kernel.results import BLOCKS_FOLDER
from scgw_kernel.storage import blocks
from tests.support import systems, warm
from tests.support.mpiexec import shared_memory_of
from tests.support.runs import Run, command, python, write_input
from tests.support.systems import changed

THC = changed(systems.HELIUM_NEON, solver={"method": "thc", "finite_size": "screened"})
SMALL_BLOCKS = """
import itertools, threading
from scgw_kernel.storage import blocks
blocks.BLOCK_SECONDS, blocks.SAVING_RATIO = 0.1, 1
# However late the kill comes, a rank saves one block at most, so the integrals are never finished.
save, saves = blocks.BlockFolder._save, itertools.count()
blocks.BlockFolder._save = lambda *arguments: threading.Event().wait() if next(saves) else save(*arguments)
from scgw_kernel.cli import main
main()
"""


def finished(folder):
    """Each block's time of writing; for the one that holds a running sum, the terms that are done."""
    found = {}
    for path in (folder / BLOCKS_FOLDER).glob("*.npz"):
        with contextlib.suppress(FileNotFoundError):
            found[path.name] = int(np.load(path)["done"]) if "sums" in path.name else path.stat().st_mtime_ns
    return found


def is_kept(before, after):
    return all(after[name] >= mark if "sums" in name else after[name] == mark for name, mark in before.items())


def advance(values, folder, times, start_from=None):
    """With no time left, each run finishes one block, and stops."""
    for _ in range(times):
        with pytest.raises(StoppedError, match="during the integrals"):
            Run(changed(values, runtime={"max_seconds": 1e-3}), folder).job.integrals(start_from=start_from)


@pytest.mark.parametrize("method, stops", [("thc", 10), ("df", 7)])
def test_stops_at_the_time_limit_lose_nothing(solved, tmp_path, method, stops):
    values = changed(THC, solver={"method": method})
    for _ in range(stops):
        before = finished(tmp_path)
        advance(values, tmp_path, 1)
        assert finished(tmp_path) != before and is_kept(before, finished(tmp_path))
    assert Run(values, tmp_path).solve().energy == pytest.approx(solved(values).energy, abs=1e-8)
    assert not (tmp_path / BLOCKS_FOLDER).exists()


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    advance(THC, folder := tmp_path_factory.mktemp("begun"), 6)
    return folder


def test_a_damaged_block_is_made_again_with_all_that_followed_from_it(solved, begun, tmp_path):
    folder = shutil.copytree(begun, tmp_path / "out")
    (victim,) = (folder / BLOCKS_FOLDER).glob("*-orbitals-1.npz")
    with victim.open("r+b") as file:
        file.seek(victim.stat().st_size // 4)
        file.write(bytes(range(8)))
    advance(THC, folder, 1)
    assert len(finished(begun)) > 4 and set(finished(folder)) == {"01-orbitals-0.npz", "01-orbitals-1.npz"}
    assert Run(THC, folder).solve().energy == pytest.approx(solved(THC).energy, abs=1e-8)


def test_blocks_of_other_settings_are_not_used(begun, tmp_path):
    advance(changed(THC, hamiltonian={"aux_ratio": 2.5}), tmp_path, 1, start_from=begun)
    assert set(finished(tmp_path)) == {"01-orbitals-0.npz"} < set(finished(begun))


def test_another_folder_takes_the_blocks_over(begun, tmp_path, monkeypatch):
    before = finished(begun)
    advance(THC, tmp_path / "linked", 1, start_from=begun)
    assert is_kept(before, finished(tmp_path / "linked")) and finished(begun) == before

    def refuse(*_):
        raise OSError(18, "Invalid cross-device link")

    monkeypatch.setattr(os, "link", refuse)
    blocks.take_over(begun, tmp_path)
    assert finished(tmp_path).keys() == before.keys()
    with pytest.raises(FileFormatError, match="no folder"):
        blocks.take_over(tmp_path / "missing", tmp_path)


@pytest.mark.long
def test_ten_kills_on_changing_ranks_lose_no_finished_block(solved, tmp_path):
    values = changed(THC, structure={"kmesh": 3})
    arguments, generator = ("integrals", write_input(values, tmp_path), "--out", tmp_path), np.random.default_rng(0)
    for ranks in 1, 2, 3, 1, 2, 1, 1, 2, 1, 2:
        before, program = finished(tmp_path), python(SMALL_BLOCKS)
        with subprocess.Popen(command(*arguments, ranks=ranks, program=program), stdout=subprocess.DEVNULL) as process:
            while finished(tmp_path) == before:
                assert process.poll() is None
                time.sleep(0.005)
            time.sleep(generator.uniform(0, 0.03))
            for member in reversed(warm.family(process.pid)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        shared_memory_of(process.pid).unlink(missing_ok=True)
        assert is_kept(before, finished(tmp_path)) and not (tmp_path / "integrals.h5").exists()
    assert Run(values, tmp_path).solve().energy == pytest.approx(solved(values).energy, abs=1e-8)
