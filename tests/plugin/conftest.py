"""A temporary AiiDA profile with a daemon, and the real kernel as its code."""

import subprocess
import sys
import time

import pytest
from aiida import orm
from aiida.common.log import configure_logging
from aiida.engine import submit
from aiida.engine.daemon.client import get_daemon_client
from aiida.manage import get_manager
from aiida.tools.pytest_fixtures import aiida_config, aiida_config_factory, aiida_profile_factory  # noqa: F401

from aiida_scgw.inputs import structure_node
from tests.support import warm
from tests.support.runs import MPIEXEC

# The daemon's supervisor would open a multicast socket on every interface, and keep a process busy with statistics.
START_DAEMON = """
import circus, circus.util
circus.util.DEFAULT_ENDPOINT_MULTICAST, get_arbiter = "", circus.get_arbiter
circus.get_arbiter = lambda **keys: get_arbiter(**keys | {"statsd": False, "stats_endpoint": None})
from aiida.cmdline.commands.cmd_verdi import verdi
verdi()
"""


@pytest.fixture(scope="session")
def storage():
    """The profile's storage; the tests with services replace it."""
    return {}


@pytest.fixture(scope="session", autouse=True)
def profile(aiida_config, aiida_profile_factory, storage):  # noqa: F811
    with aiida_profile_factory(aiida_config, broker_backend="core.zeromq", name="scgw-tests", **storage) as loaded:
        aiida_config.set_option("runner.poll.interval", 1, scope=loaded.name)
        aiida_config.set_option(
            "caching.enabled_for",
            [f"aiida.calculations:scgw.{stage}" for stage in ("integrals", "solve", "spectra")],
            scope=loaded.name,
        )
        aiida_config.store()
        yield loaded


@pytest.fixture(autouse=True)
def reports_are_stored(profile):
    """A command that an earlier test invoked in this process may have taken the database's log handler away."""
    configure_logging(with_orm=True)


def make_computer(label, scheduler, folder):
    computer = orm.Computer(
        label, "localhost", transport_type="core.local", scheduler_type=scheduler, workdir=str(folder)
    ).store()
    computer.configure(safe_interval=0, use_login_shell=False)
    computer.set_minimum_job_poll_interval(0.3)
    computer.set_mpirun_command([MPIEXEC, "-n", "{tot_num_mpiprocs}"])
    return computer


@pytest.fixture(scope="session")
def computer(profile, tmp_path_factory):
    return make_computer("localhost", "core.direct", tmp_path_factory.mktemp("scratch"))


@pytest.fixture(scope="session")
def code(computer):
    return orm.InstalledCode(computer=computer, filepath_executable=warm.program("scgw"), label="kernel").store()


@pytest.fixture(scope="session")
def daemon(profile):
    arguments = "-p", profile.name, "daemon", "start-circus", "--foreground", "1"
    with subprocess.Popen(
        [sys.executable, "-c", START_DAEMON, *arguments],
        env=warm.environment("verdi"),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            wait_until(
                lambda: get_daemon_client().is_daemon_running and get_manager().get_broker().check_service_reachable()
            )
            yield
        finally:
            process.terminate()


def wait_until(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.15)


@pytest.fixture(scope="session")
def finish(daemon):
    """Submit a builder to the daemon, and return its node once it has ended."""

    def run(builder):
        node = submit(builder)
        wait_until(lambda: node.is_sealed)
        return node

    return run


def split(values):
    """A structure node and overrides from one of the kernel's test inputs."""
    overrides = {name: dict(section) for name, section in values.items()}
    geometry = {key: overrides["structure"].pop(key) for key in ("lattice", "atoms") if key in overrides["structure"]}
    overrides.setdefault("spectra", {"points": 10, "energies": 101})
    overrides["solver"].setdefault("start", "hf")
    return structure_node(geometry), overrides


def builder_for(chain, code, values, **options):
    structure, overrides = split(values)
    return chain.get_builder_from_protocol(code, structure, "fast", overrides, **options)


def jobs_of(node, stage=""):
    jobs = [
        own for own in node.called_descendants if isinstance(own, orm.CalcJobNode) and own.process_type.endswith(stage)
    ]
    return sorted(jobs, key=lambda job: job.pk)


def report_of(node):
    from aiida.cmdline.utils.common import get_workchain_report

    return get_workchain_report(node, "REPORT")
