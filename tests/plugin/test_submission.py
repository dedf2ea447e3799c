"""What is checked and written before a job runs."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ProcessState, run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from click.testing import CliRunner

from aiida_scgw.cli import launch, main
from aiida_scgw.functions.limit import fit_limit
from aiida_scgw.inputs import kernel_settings
from aiida_scgw.workflows.protocols import protocol_names
from aiida_scgw.workflows.sweep import finer_mesh
from scgw_kernel.errors import InputError
from tests.plugin.conftest import builder_for, make_computer, split
from tests.support import systems
from tests.support.runs import write_input
from tests.support.systems import changed

NAMES = ("bands", "gap", "kmesh_convergence", "tdl", "basis_sweep", "thermodynamics")
Bands = WorkflowFactory("scgw.bands")


def complaint(builder):
    """What submission would say, with the ports' defaults filled in."""
    ports = builder.process_class.spec().inputs
    return ports.validate(ports.pre_process(builder._inputs(prune=True)))


@pytest.mark.parametrize("protocol", protocol_names())
@pytest.mark.parametrize("name", NAMES)
def test_every_protocol_gives_a_valid_builder(code, name, protocol):
    assert (
        complaint(WorkflowFactory(f"scgw.{name}").get_builder_from_protocol(code, split(systems.SILICON)[0], protocol))
        is None
    )


@pytest.mark.parametrize("name", (*NAMES, "base"))
@pytest.mark.parametrize(
    "overrides, words",
    [
        ({"structure": {"kmseh": 4}}, "did you mean 'kmesh'"),
        ({"kmseh": 4}, "needs a section"),
        ({"solve": {"beta": 4}}, "did you mean 'solver'"),
    ],
)
def test_a_typo_in_an_override_offers_the_near_match(code, name, overrides, words):
    with pytest.raises(InputError, match=words):
        WorkflowFactory(f"scgw.{name}").get_builder_from_protocol(code, split(systems.SILICON)[0], overrides=overrides)


@pytest.mark.parametrize(
    "name, port, value, words",
    [
        ("bands", "parameters", {"solver": {"betta": 1}}, "did you mean 'beta'"),
        ("tdl", "meshes", [3], "two or more"),
        ("tdl", "meshes", [3, -1], "structure.kmesh"),
        ("basis_sweep", "bases", ["gth-szv", 3], "hamiltonian.basis"),
        ("basis_sweep", "mesh_study", {"gap": 1}, "the `study` output"),
        ("thermodynamics", "betas", [10, 0], "solver.beta"),
    ],
)
def test_inputs_are_validated_at_submission(code, name, port, value, words):
    builder = builder_for(WorkflowFactory(f"scgw.{name}"), code, systems.HELIUM)
    builder[port] = orm.to_aiida_type(value)
    with pytest.raises(ValueError, match=words):
        run_get_node(builder)


def test_kinds_keep_their_identity_and_bad_structures_are_refused():
    structure = orm.StructureData(cell=[[4, 0, 0], [0, 4, 0], [0, 0, 4]])
    for name, x in ("Mn1", 0), ("Mn2", 1), ("down", 2):
        structure.append_atom(name=name, symbols="Mn", position=(x, x, x))
    assert kernel_settings(structure, {}).structure.labels == ["Mn1", "Mn2", "Mn_down"]
    structure.pbc = (True, True, False)
    with pytest.raises(InputError, match="slab or wire"):
        kernel_settings(structure, {})
    structure.pbc = (True,) * 3
    structure.append_atom(symbols=("Fe", "Co"), weights=(0.5, 0.5), position=(3, 3, 3))
    with pytest.raises(InputError, match="partial occupancy"):
        kernel_settings(structure, {})


def test_a_periodic_pyscf_parent_is_refused_with_the_reason(code, computer):
    parent = orm.CalcJobNode(computer=computer, process_type="aiida.calculations:pyscf.base")
    parent.base.links.add_incoming(split(systems.HELIUM)[0].store(), LinkType.INPUT_CALC, "structure")
    parent.set_process_state(ProcessState.FINISHED)
    parent.set_exit_status(0)
    folder = orm.RemoteData(computer=computer, remote_path="/nowhere")
    folder.base.links.add_incoming(parent.store(), LinkType.CREATE, "remote_folder")
    with pytest.raises(ValueError, match="isolated cluster"):
        builder_for(Bands, code, systems.HYDROGEN).mean_field_folder = folder.store()


def test_job_script_of_a_multi_node_gpu_run(profile, tmp_path, monkeypatch):
    cluster = make_computer("cluster", "core.slurm", "/scratch")
    cluster.set_mpirun_command(["srun", "-n", "{tot_num_mpiprocs}"])
    setup = [
        "setup",
        "--computer",
        "cluster",
        "--executable",
        "/opt/my env/scgw",
        "--mpi",
        "--gpu",
        "--prepend-text",
        "module load cuda",
        "--no-caching",
    ]
    assert [CliRunner().invoke(main, setup).exit_code for _ in range(2)] == [0, 0]
    assert CliRunner().invoke(main, [*setup, "--prepend-text", "other"]).exit_code != 0

    builders = []
    monkeypatch.setattr(sys.modules[launch.callback.__module__], "_start", lambda builder, _: builders.append(builder))
    hostile = changed(systems.HELIUM, hamiltonian={"basis": "$(touch x); `y`'"})
    arguments = (
        "-X",
        "scgw@cluster",
        "--machines",
        "3",
        "--gpus",
        "4",
        "--threads",
        "8",
        "--walltime",
        "3600",
        "--queue",
        "gpu",
    )
    done = CliRunner().invoke(main, ["launch", "bands", str(write_input(hostile, tmp_path)), *arguments])
    assert done.exit_code == 0, done.output
    (chain,) = builders
    for stage in chain.integrals, chain.spectra:
        assert stage.metadata.options["resources"] == chain.solve.metadata.options["resources"]
        assert stage.code.label == "scgw-mpi" and "custom_scheduler_commands" not in stage.metadata.options

    job = CalculationFactory("scgw.solve").get_builder()
    job.update(
        code=chain.solve.code,
        structure=chain.structure,
        parameters=chain.parameters,
        metadata={"options": dict(chain.solve.metadata.options), "dry_run": True},
    )
    job.integrals_folder = orm.RemoteData(computer=cluster, remote_path="/scratch/earlier")
    monkeypatch.chdir(tmp_path)
    folder = Path(run_get_node(job).node.dry_run_info["folder"])
    script = (folder / "_aiidasubmit.sh").read_text()
    for line in (
        "--nodes=3",
        "--ntasks-per-node=4",
        "--cpus-per-task=8",
        "--gres=gpu:4",
        "--partition=gpu",
        "--time=01:00:00",
    ):
        assert f"#SBATCH {line}\n" in script
    assert "module load cuda" in script and "touch" not in script
    assert (
        "'srun' '-n' '12' '/opt/my env/scgw' 'solve' 'aiida.toml' '--out' '.' '--integrals' "
        "'integrals_folder/integrals.h5'" in script
    )
    runtime = tomllib.loads((folder / "aiida.toml").read_text())["runtime"]
    assert (runtime["device"], runtime["threads"], runtime["max_seconds"]) == ("gpu", 8, 3240)


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["bands", "nothing.cif"], "neither a file nor"),
        (["bands", "examples/Si.cif", "-X", "absent"], "aiida-scgw setup"),
        (["bands", "examples/Si.cif", "-X", "kernel", "-s", "solver.betta=3"], "did you mean 'beta'"),
        (["bands", "examples/Si.cif", "-X", "kernel", "-P", "quick"], "fast, balanced, stringent"),
        (["bands", "examples/Si.cif", "-X", "kernel", "--meshes", "2,3"], "unknown key 'meshes'"),
    ],
)
def test_launch_names_what_is_wrong(code, arguments, words, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    done = CliRunner().invoke(main, ["launch", *arguments])
    assert isinstance(done.exception, SystemExit) and done.exit_code and words in done.output


def test_meshes_are_refined_in_proportion():
    lattice, meshes = [[3, 0, 0], [0, 3, 0], [0, 0, 6]], [[2, 2, 1]]
    for _ in range(3):
        meshes.append(finer_mesh(lattice, meshes[-1]))
    assert meshes[1:] == [[3, 3, 2], [4, 4, 2], [5, 5, 3]]


def test_the_extrapolations_error_covers_a_term_that_the_law_lacks():
    import numpy as np

    sides = np.array([3.0, 4, 5, 6])
    assert fit_limit(sides**3, 2 + 5 / sides, 1 / 3) | {"residuals": 0} == pytest.approx(
        {"value": 2, "slope": 5, "error": 0, "power": 1 / 3, "residuals": 0}, abs=1e-10
    )
    curved = fit_limit(sides**3, 2 + 5 / sides + 3 / sides**3, 1 / 3)
    assert 0.01 < abs(curved["value"] - 2) < 4 * curved["error"]


def test_each_package_leaves_the_others_libraries_alone():
    def imports_of(package):
        script = (
            f"import sys, pkgutil, {package} as p\nfor m in pkgutil.walk_packages(p.__path__, '{package}.'):\n if "
            "'__main__' not in m.name: __import__(m.name)\nprint(*sys.modules)"
        )
        return set(
            subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
        )

    assert not imports_of("aiida_scgw") & {"pyscf", "cupy", "mpi4py", "sparse_ir"}
    assert not imports_of("scgw_kernel") & {"aiida", "cupy", "mpi4py"}
