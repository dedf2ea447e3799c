"""Damage anywhere in a stored file gives the right number, a `FileFormatError`, or a recomputation."""

import io
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from scgw_kernel.api import load_solution, load_spectra
from scgw_kernel.errors import FileFormatError
from scgw_kernel.runtime.team import ALONE
from scgw_kernel.storage import blocks, files
from scgw_kernel.storage.checkpoint import Checkpoint
from tests.support import systems
from tests.support.runs import Run, scgw, write_input
from tests.support.systems import changed

PAGE = 4096
CRYSTAL = changed(systems.HELIUM_NEON, spectra={"points": 6, "energies": 51, "plot_format": "none"})


def overwrite(path, start, data):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(data[: path.stat().st_size - start])


def zero_inside(path, name):
    """Zero a page in the middle of a dataset, or all of a smaller one."""
    with h5py.File(path) as file:
        start, size = file[name].id.get_offset(), file[name].nbytes
    overwrite(path, start + max(0, size - PAGE) // 32 * 16, bytes(min(size, PAGE)))


@pytest.fixture(scope="module")
def finished(solved):
    return solved(CRYSTAL).spectra()


@pytest.mark.parametrize("method, name", [("df", "q/1/V"), ("df", "start/potential"), ("thc", "thc/anchor/potential")])
def test_a_solve_refuses_integrals_with_a_page_of_zeros(solved, tmp_path, method, name):
    run = solved(changed(CRYSTAL, solver={"method": method}) if method == "thc" else CRYSTAL)
    zero_inside(path := Path(shutil.copy(run.integrals_path, tmp_path)), name)
    with pytest.raises(FileFormatError, match=r"integrals\.h5 is damaged \(the checksum fails"):
        Run(run.values, tmp_path / "out", path).solve()


def test_two_ranks_name_damage_that_one_of_them_reads(finished, tmp_path):
    zero_inside(Path(shutil.copy(finished.integrals_path, tmp_path)), "q/1/V")
    done = scgw("solve", write_input(CRYSTAL, tmp_path), "--out", tmp_path, ranks=2)
    assert done.returncode != 0 and "Traceback" not in done.stderr
    assert f'"exit_code": {FileFormatError.exit_code}' in (tmp_path / "failure.json").read_text()


@pytest.mark.parametrize(
    "name, dataset, load", [("solution.h5", "sigma/tau", load_solution), ("spectra.h5", "dos", load_spectra)]
)
def test_results_with_a_page_of_zeros_are_refused(finished, tmp_path, name, dataset, load):
    zero_inside(path := Path(shutil.copy(finished.folder / name, tmp_path)), dataset)
    with pytest.raises(FileFormatError, match="checksum"):
        load(path)


@pytest.mark.parametrize("kind", ["integrals", "solution", "spectra"])
def test_no_page_and_no_bit_can_change_unnoticed(finished, tmp_path, kind):
    original, path, generator = finished.folder / f"{kind}.h5", tmp_path / "copy.h5", np.random.default_rng(1)
    data, refused = original.read_bytes(), 0
    with h5py.File(original) as file:
        names = []
        file.visititems(lambda name, own: names.append(name) if isinstance(own, h5py.Dataset) else None)
        expected = [np.asarray(file[name][()]) for name in names]
    pages = [0, PAGE, len(data) // PAGE * PAGE, *(PAGE * generator.integers(len(data) // PAGE, size=25))]
    damages = [(start, bytes(PAGE)) for start in pages] + [(len(data) - 5 * PAGE, bytes(5 * PAGE))]
    damages += [(at, bytes([data[at] ^ 16])) for at in [len(data) - 1, *generator.integers(len(data), size=15)]]
    for start, replacement in damages:
        path.write_bytes(data)
        overwrite(path, start, replacement)
        try:
            with files.reading(path, kind) as file:
                found = [np.asarray(file[name][()]) for name in names]
        except FileFormatError:
            refused += 1
        else:
            np.testing.assert_equal(found, expected)
    assert refused > len(damages) / 2


def test_a_damaged_checkpoint_is_computed_again_in_a_folder_of_any_name(solved, tmp_path, caplog):
    whole, folder = solved(systems.HYDROGEN), tmp_path / "newer truncated run, already open"
    whole.again(folder, solver={"max_iterations": 4}).solve()
    os.truncate(folder / "checkpoint" / "iteration-00004.h5", 3000)
    zero_inside(folder / "checkpoint" / "iteration-00003.h5", "sigma/tau")
    with caplog.at_level(logging.INFO):
        assert whole.again(folder).solve().energy == pytest.approx(whole.energy, abs=1e-11)
    assert "Resuming after iteration 2" in caplog.text and "in use" not in caplog.text


def test_a_checkpoint_of_a_later_release_is_not_passed_over(solved, tmp_path):
    solved(systems.HYDROGEN).again(tmp_path, solver={"max_iterations": 2}).solve()
    with h5py.File(tmp_path / "checkpoint" / "iteration-00002.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(FileFormatError, match="upgrade"):
        Checkpoint(tmp_path / "checkpoint").load(0.0)


def test_a_block_is_kept_only_if_all_of_it_can_be_read(tmp_path):
    block, computed = {"first": np.arange(5.0), "second": np.eye(2)}, []

    def fetch():
        stored = blocks.BlockFolder(tmp_path, "label", ALONE, np.inf).once("step", lambda: computed.append(1) or block)
        np.testing.assert_equal({name: stored(name) for name in block}, block)

    fetch()
    (path,) = tmp_path.rglob("*.npz")
    data = path.read_bytes()
    for start in range(len(data) - 200, len(data)):  # the list of entries, which has no checksum
        for replacement in bytes(PAGE), bytes([data[start] ^ 1]), bytes([data[start] ^ 72]):
            path.write_bytes(data)
            overwrite(path, start, replacement)
            fetch()
    assert len(computed) > 200


def test_a_change_in_place_renews_the_checksums_and_hides_no_damage(tmp_path):
    path, values = tmp_path / "file.h5", np.arange(1.0, 1e5)
    with files.writing(path, "w") as file:
        files.stamp(file, "test")
        files.put(file, kept=values, changed=values)
    with files.writing(path, "r+") as file:
        file["changed"][50_000], file["added"] = -1, values
    with files.reading(path, "test") as file:
        assert file["changed"][()].min() == -1 and (file["added"][()] == file["kept"][()]).all()

    zero_inside(path, "kept")
    with files.writing(path, "r+") as file:
        file["changed"][0] = -2
    with pytest.raises(FileFormatError, match="checksum"), files.reading(path, "test") as file:
        file["kept"][()]
    with pytest.raises(FileFormatError, match="checksum"), files.writing(path, "r+") as file:
        file["kept"][50_000] = 0


@pytest.mark.parametrize("seed", range(5))
def test_the_checked_file_behaves_as_a_plain_one(tmp_path, monkeypatch, seed):
    from scgw_kernel.storage import checksums

    monkeypatch.setattr(checksums, "PAGE_BYTES", 8)
    monkeypatch.setattr(checksums, "PIECE_BYTES", 32)
    generator, plain, path = np.random.default_rng(seed), bytearray(), tmp_path / "file"
    path.touch()
    for _ in range(40):
        with io.FileIO(path, "r+") as raw:
            checked = checksums.CheckedFile(raw)
            checked.truncate(len(plain))
            for start, size in generator.integers(1, 100, (3, 2)).tolist():
                checked.seek(start)
                if size % 4 == 0:
                    checked.truncate(start)
                    plain = plain[:start].ljust(start, b"\0")
                elif size % 4 == 1:
                    assert checked.read(size) == plain[start : start + size]
                else:
                    checked.write(data := generator.bytes(size))
                    plain = plain[:start].ljust(start, b"\0") + data + plain[start + size :]
            checked.seal()
        with io.FileIO(path) as raw:
            checked = checksums.CheckedFile(raw)
            assert checked.has_sums and checked.read(1000) == plain


def test_a_disk_that_fills_at_any_moment_is_named(tmp_path):
    script = """
import pathlib, resource, numpy
from scgw_kernel.errors import DiskError
from scgw_kernel.storage import files
path, refused = pathlib.Path("file.h5"), 0
for limit in range(0, 10**6, 199):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    try:
        with files.atomically(path, synced=False) as partial, files.writing(partial, "w") as file:
            files.stamp(file, "test")
            files.put(file.create_group("group"), numbers=numpy.ones(1000), text="words" * 1000)
        break
    except DiskError:
        refused += 1
with files.reading(path, "test") as file:
    assert refused > 50 and file["group/numbers"][()].sum() == 1000
"""
    done = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_file_that_h5py_has_changed_still_opens(finished, tmp_path):
    with h5py.File(path := shutil.copy(finished.folder / "solution.h5", tmp_path), "r+") as file:
        file["my notes"] = np.arange(1000)
    assert load_solution(path).green(1) == pytest.approx(load_solution(finished.folder).green(1), abs=0)


def test_python_ends_in_order_with_a_file_left_open(finished):
    script = (
        "import pathlib, sys, threading; from scgw_kernel.storage.files import open_checked\n"
        "file = open_checked(pathlib.Path(sys.argv[1]), 'integrals')\n"
        "threading.Thread(target=lambda kept=file: threading.Event().wait(), daemon=True).start()"
    )
    assert subprocess.run([sys.executable, "-c", script, finished.integrals_path], timeout=120).returncode == 0
