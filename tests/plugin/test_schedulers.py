"""`launch` on each of AiiDA's schedulers, as far as the job script."""

import sys
import tomllib
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory
from click.testing import CliRunner

from aiida_scgw.cli import launch, main
from tests.plugin.conftest import make_computer
from tests.support import systems
from tests.support.runs import write_input

SCHEDULERS = ("direct", "slurm", "pbspro", "torque", "sge", "lsf")


@pytest.fixture(scope="module", autouse=True)
def clusters(profile):
    for name in SCHEDULERS:
        make_computer(name, f"core.{name}", "/scratch")
        arguments = [
            "setup",
            "--computer",
            name,
            "--executable",
            "/scgw",
            "--label",
            "k",
            "--mpi",
            "--gpu",
            "--no-caching",
        ]
        assert CliRunner().invoke(main, arguments).exit_code == 0


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """Returns the command's outcome, and the script and [runtime] of the integrals and of the solver."""
    builders = []
    monkeypatch.setattr(sys.modules[launch.callback.__module__], "_start", lambda builder, _: builders.append(builder))
    monkeypatch.chdir(tmp_path)

    def run(scheduler, options):
        source = str(write_input(systems.HELIUM, tmp_path))
        done = CliRunner().invoke(main, ["launch", "bands", source, "-X", f"k@{scheduler}", *options.split()])
        jobs = []
        for stage in ("integrals", "solve") if builders else ():
            chain, job = builders[0], CalculationFactory(f"scgw.{stage}").get_builder()
            job.update(code=chain[stage].code, structure=chain.structure, parameters=chain.parameters)
            job.metadata = {"options": dict(chain[stage].metadata.options), "dry_run": True}
            if stage == "solve":
                job.integrals_folder = orm.RemoteData(computer=job.code.computer, remote_path="/scratch/earlier")
            folder = Path(run_get_node(job).node.dry_run_info["folder"])
            runtime = tomllib.loads((folder / "aiida.toml").read_text())["runtime"]
            jobs.append(((folder / "_aiidasubmit.sh").read_text(), runtime))
        return done, jobs

    return run


@pytest.mark.parametrize(
    "scheduler, options, line, threads",
    [
        ("direct", "--ranks 2 --threads 3", "OMPI_MCA_hwloc_base_binding_policy", 3),
        ("slurm", "--ranks 2 --threads 3", 'SRUN_CPUS_PER_TASK="${SRUN_CPUS_PER_TASK:-3}"', 3),
        ("pbspro", "--machines 2 --ranks 2 --threads 3", "select=2:mpiprocs=2:ncpus=6", 3),
        ("torque", "--machines 2 --ranks 2 --threads 3", "nodes=2:ppn=6", 3),
        ("pbspro", "--ranks 4", "select=1:mpiprocs=4:ncpus=4", 1),
        ("pbspro", "", "select=1:mpiprocs=1:ncpus=1", 1),
        ("torque", "--ranks 4", "nodes=1:ppn=4", 1),
        ("torque", "", "nodes=1:ppn=1", 1),
        ("sge", "", "#$ -pe smp 1", 1),
        ("sge", "--threads 4", "#$ -pe smp 4", 4),
        ("sge", "--ranks 8 --parallel-env orte", "#$ -pe orte 8", 1),
        ("lsf", "--threads 4", "span[hosts=1]", 4),
        ("lsf", "--ranks 8", "#BSUB -n 8", 1),
        ("lsf", "--gpus 2", '#BSUB -gpu "num=2', 1),
    ],
)
def test_each_scheduler_gets_resources_that_it_accepts(submit, scheduler, options, line, threads):
    done, jobs = submit(scheduler, options)
    assert done.exit_code == 0, done.output
    (integrals, _), (script, runtime) = jobs
    assert line in script and runtime["threads"] == threads
    assert ("mpiexec" in integrals) == ("mpiexec" in script) == ("--ranks" in options or "--gpus" in options)
    assert (line in integrals) == ("--gpus" not in options)


@pytest.mark.parametrize(
    "scheduler, options, words",
    [
        ("pbspro", "--gpus 1", "--gpu-directive '#PBS"),
        ("sge", "--gpus 1", "--gpu-directive '#$"),
        ("sge", "--machines 2", "cannot be asked for nodes"),
        ("direct", "--machines 2", "cannot be asked for nodes"),
        ("direct", "--queue short", "has no queue"),
        ("lsf", "--ranks 2 --threads 2", "not both"),
        ("slurm", "--parallel-env orte", "is for SGE"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(submit, scheduler, options, words):
    done, jobs = submit(scheduler, options)
    assert done.exit_code and words in done.output and not jobs


def test_a_sites_own_gpu_directive(submit):
    line = "#PBS -l select={machines}:mpiprocs={ranks}:ngpus={gpus}"
    arguments = ["--computer", "torque", "--executable", "/scgw", "--label", "k", "--mpi", "--gpu", "--no-caching"]
    assert CliRunner().invoke(main, ["setup", *arguments, "--gpu-directive", line]).exit_code == 0
    assert "#PBS -l select=3:mpiprocs=2:ngpus=2\n" in submit("torque", "--machines 3 --gpus 2")[1][1][0]
