"""Running the kernel from a test, in this process or as a command."""

import contextlib
import subprocess
from pathlib import Path

import pytest
import tomli_w

from scgw_kernel.api import load_result
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.runtime.mpi import World
from scgw_kernel.settings import Settings, parse
from scgw_kernel.solver.functionals import functional_of
from scgw_kernel.stages.pipeline import Job
from scgw_kernel.storage.integrals import IntegralsFile
from scgw_kernel.storage.solution import read_solution
from tests.support import mpiexec, warm
from tests.support.systems import changed

MPIEXEC = mpiexec.__file__


class Run:
    def __init__(self, values, folder, integrals=None):
        self.values, self.folder = values, Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.settings = parse(Settings, values)
        self.integrals_path = integrals or self.folder / "integrals.h5"
        self.job = Job(self.settings, self.folder, World())

    def integrals(self):
        if self.integrals_path.parent == self.folder:
            self.job.integrals()
        return self

    def solve(self, start_from=None):
        self.integrals().job.solve(self.integrals_path, start_from)
        return self

    def spectra(self):
        self.job.spectra()
        return self

    def again(self, folder, **sections):
        """Another run on the same integrals."""
        return Run(changed(self.values, **sections), folder, self.integrals_path)

    @property
    def result(self):
        return load_result(self.folder)

    @property
    def energy(self):
        return self.result.energy.total

    @property
    def solution(self):
        return read_solution(self.folder / "solution.h5")

    @contextlib.contextmanager
    def functional(self):
        with contextlib.closing(IntegralsFile(self.integrals_path)) as integrals:
            yield functional_of(integrals, self.settings.solver.finite_size, Backend()), integrals


def long_except(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.long) for name in names]


def write_input(values, folder, name="input.toml"):
    path = Path(folder) / name
    path.write_text(tomli_w.dumps(values), encoding="utf-8")
    return path


def python(script):
    """A `program` for `command` or `scgw`."""
    return warm.program("python"), "-c", script


def command(*arguments, ranks=1, program=None):
    program = program or [warm.program("scgw")]
    return [*([MPIEXEC, "-n", str(ranks)] if ranks > 1 else []), *program, *map(str, arguments)]


def scgw(*arguments, ranks=1, program=None, **options):
    if program is None and options.keys() & {"env", "preexec_fn"}:
        program = ["scgw"]  # these must act from the process's very start
    return subprocess.run(
        command(*arguments, ranks=ranks, program=program), capture_output=True, text=True, timeout=280, **options
    )
