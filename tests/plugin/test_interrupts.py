"""Ctrl-C and SIGTERM, sent to a command that runs its workflows itself."""

import os
import shutil
import signal
import subprocess

import ase.io
import psutil
import pytest
from ase.build import bulk

from tests.plugin.conftest import wait_until
from tests.support import warm

pytestmark = pytest.mark.long


@pytest.fixture(scope="module", params=["broker", "no broker"])
def call(request, tmp_path_factory, profile):
    """Starts a command in a profile with or without a broker."""
    if request.param == "broker":
        request.getfixturevalue("daemon")
        name, environment, computer = profile.name, os.environ, request.getfixturevalue("computer").label
    else:
        name, environment, computer = (
            "plain",
            os.environ | {"AIIDA_PATH": str(tmp_path_factory.mktemp("plain"))},
            "localhost",
        )
        subprocess.run(
            [warm.program("verdi"), "presto", "--profile-name", name, "--no-broker"], env=environment, check=True
        )

    def start(program, *arguments):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": environment}
        return subprocess.Popen([warm.program(program), "-p", name, *arguments], **options)

    start.computer = computer
    return start


@pytest.mark.parametrize(("command", "number"), [("launch", signal.SIGINT), ("batch", signal.SIGTERM)])
def test_an_interrupt_ends_the_workflow_and_its_job(call, command, number, tmp_path):
    ase.io.write(tmp_path / "He.cif", bulk("He", "fcc", 3.5))
    marker, label = tmp_path / "pid", f"slow-{command}"
    options = "-n", "-L", label, "-Y", call.computer, "-X", shutil.which("scgw")
    wait = f"sleep 300 & echo $! > {marker}; wait"
    with call("verdi", "code", "create", "core.code.installed", *options, "--prepend-text", wait) as process:
        assert process.wait() == 0, process.stdout.read()

    source = tmp_path if command == "batch" else tmp_path / "He.cif"
    with call("aiida-scgw", command, "bands", source, "-X", label, "-P", "fast") as process:
        began = next(line for line in process.stdout if "run_integrals" in line)
        wait_until(lambda: marker.exists() and marker.read_text())
        job = psutil.Process(int(marker.read_text()))
        process.send_signal(number)
        output = process.stdout.read()
    assert process.returncode == 1 and "Aborted" in output and "Traceback" not in output, output
    assert not job.is_running() or job.status() == psutil.STATUS_ZOMBIE

    with call("verdi", "process", "status", began.partition("[")[2].partition("|")[0]) as process:
        states = process.stdout.read()
    assert states.count("Killed") == 3 and "Waiting" not in states, states
