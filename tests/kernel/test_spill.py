"""What does not fit in memory streams from disk."""

import mmap
import os

import numpy as np
import psutil
import pytest

from scgw_kernel.api import load_spectra
from scgw_kernel.errors import DiskError, InputError
from scgw_kernel.runtime import resources, spill
from scgw_kernel.settings import Settings, parse
from scgw_kernel.stages.check import describe_job
from tests.support import systems
from tests.support.runs import Run
from tests.support.systems import changed


@pytest.fixture(autouse=True)
def unlimited_afterwards():
    yield
    spill.reset()


def test_an_array_beyond_the_budget_leaves_memory_and_keeps_its_values(tmp_path):
    spill.configure(0, tmp_path)
    array, before = spill.zeros((200, 1 << 17), float), psutil.Process().memory_info().rss
    for number, row in enumerate(array):
        row += number
    assert isinstance(array.base.base.obj, mmap.mmap) and not list(tmp_path.iterdir())
    assert -spill.room() - before < 0.2 * array.nbytes
    assert (array[:, -1] == np.arange(200)).all()


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="space cannot be reserved here")
def test_a_full_scratch_disk_is_named(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", refuse)
    spill.configure(0, tmp_path)
    with pytest.raises(DiskError, match=r"No space left.*runtime\.scratch"):
        spill.zeros((1 << 20,), float)


@pytest.mark.parametrize("method", ["df", "thc"])
def test_a_run_with_every_large_array_on_disk(solved, tmp_path, monkeypatch, method):
    values = changed(systems.HELIUM_NEON, solver={"method": method}, spectra={"points": 6, "plot_format": "none"})
    roomy, files, new_file = solved(values).spectra(), [], spill.new_file
    monkeypatch.setattr(spill, "SMALLEST_BYTES", 2000)
    monkeypatch.setattr(resources, "PAGING_BYTES", 1e15)
    monkeypatch.setattr(spill, "new_file", lambda size: files.append(size) or new_file(size))
    streamed = Run(values, tmp_path).solve().spectra()
    assert len(files) > 50
    assert streamed.energy == pytest.approx(roomy.energy, abs=1e-9)
    assert streamed.result.gap_ev == pytest.approx(roomy.result.gap_ev, abs=1e-5)
    dos, expected = load_spectra(tmp_path).dos, load_spectra(roomy.folder).dos
    assert np.abs(dos - expected).sum() < 1e-2 * expected.sum()


def test_a_job_above_the_budget_is_told_that_it_will_stream(tmp_path):
    def described(**runtime):
        values = changed(systems.SILICON, structure={"kmesh": 12}, solver={"method": "thc"}, runtime=runtime)
        return "\n".join(describe_job(parse(Settings, values), tmp_path))

    assert "stream" not in described(memory_gb=16)
    assert "Predicted memory: 0.70 GB" in (text := described(memory_gb=0.7)) and "will stream from disk" in text
    with pytest.raises(InputError, match=r"runtime\.scratch"):
        described(scratch=str(tmp_path / "missing"))
