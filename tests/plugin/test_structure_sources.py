"""What a structure file says reaches the workflows, and each change of the cell is a step in the graph."""

import sys

import ase.build
import numpy as np
import pytest
from aiida import orm
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from aiida.plugins import WorkflowFactory
from click.testing import CliRunner

from aiida_scgw.batch import Batch
from aiida_scgw.cli import main
from aiida_scgw.inputs import kernel_settings
from tests.support.runs import write_input

Bands = WorkflowFactory("scgw.bands")


@pytest.fixture(params=["launch", "batch"])
def builder_of(request, code, monkeypatch):
    """builder_of(path, *options) is what the command would submit for the one file in that folder."""
    builders = []
    monkeypatch.setattr(sys.modules["aiida_scgw.cli.launch"], "_start", lambda own, *_, **__: builders.append(own))
    monkeypatch.setattr(Batch, "run", lambda _, own: builders.extend(own))

    def build(path, *options):
        source = path if request.param == "launch" else path.parent
        arguments = [request.param, "bands", str(source), "-X", code.full_label, "-P", "fast", "--primitive", *options]
        done = CliRunner().invoke(main, arguments)
        assert len(builders) == 1, done.output
        return builders.pop(), done.output

    return build


def settings_of(builder):
    return kernel_settings(builder.structure, builder.parameters.get_dict())


def first_step(builder):
    """The work chain, once it has chosen its cell."""
    chain = instantiate_process(get_manager().create_runner(communicator=None), builder)
    chain.choose_cell()
    return chain


@pytest.mark.parametrize(
    "options, moments",
    [
        ([], (2, -2)),
        (["--spin-type", "collinear"], (2, -2)),
        (["--spin-type", "none"], None),
        (["--spin-type", "spin_orbit"], None),
        (["--moments", "Fe=3"], (3,)),
        (["-s", "moments=[1,-1]"], (1, -1)),
    ],
)
def test_the_moments_of_a_file_count_unless_an_option_beats_them(builder_of, tmp_path, options, moments):
    atoms = ase.build.bulk("Fe", cubic=True)
    atoms.set_initial_magnetic_moments([2, -2])
    atoms.write(tmp_path / "fe.extxyz")
    builder, output = builder_of(tmp_path / "fe.extxyz", *options)
    hamiltonian = settings_of(builder).hamiltonian
    assert (hamiltonian.moments, hamiltonian.unrestricted) == (moments, bool(moments))
    assert ("not used" in output) == (moments != (2, -2))


def test_a_singlet_with_iron_is_not_started_as_a_magnet(builder_of, tmp_path):
    (tmp_path / "fe.xyz").write_text("1\ncharge=2 multiplicity=1\nFe 0 0 0\n")
    settings = settings_of(builder_of(tmp_path / "fe.xyz")[0])
    assert not settings.hamiltonian.unrestricted and settings.structure.charge == 2


def test_the_charge_of_a_file_is_scaled_in_the_graph(builder_of, tmp_path):
    atoms = ase.build.bulk("Si", cubic=True)
    atoms.info["charge"] = -0.4
    atoms.write(tmp_path / "si.xyz")
    builder, _ = builder_of(tmp_path / "si.xyz")
    assert builder.parameters["structure"]["charge"] == -0.4
    chain = first_step(builder)
    assert (len(chain.structure.sites), chain.parameters["structure"]["charge"]) == (2, -0.1)
    assert kernel_settings(chain.structure, chain.parameters.get_dict()).structure.charge == -0.1


def test_symmetrising_is_a_step_in_the_graph(builder_of, tmp_path):
    atoms = ase.build.bulk("Si", cubic=True)
    atoms.rattle(0.001, seed=3)
    section = {"lattice": atoms.cell.tolist(), "atoms": [["Si", *own] for own in atoms.positions.tolist()]}
    path = write_input({"structure": section | {"tolerance": 0.01}, "solver": {"beta": 100}}, tmp_path)
    builder, _ = builder_of(path)
    assert builder.structure.get_ase().positions == pytest.approx(atoms.positions, abs=1e-12)
    chain = first_step(builder)
    reduction = chain.structure.creator
    step = reduction.inputs.structure.creator
    assert (reduction.process_label, step.process_label) == ("primitive_structure", "symmetrised_structure")
    assert step.inputs.structure.uuid == builder.structure.uuid and "tolerance" not in chain.parameters["structure"]
    bond = chain.structure.get_ase().get_distance(0, 1, mic=True, vector=True)
    assert np.abs(bond) == pytest.approx([atoms.cell[0, 0] / 4] * 3, abs=1e-9)


def test_a_path_of_no_length_is_refused_before_any_job(code):
    structure = orm.StructureData(ase=ase.build.bulk("Si"))
    builder = Bands.get_builder_from_protocol(code, structure, "fast", {"spectra": {"path": "X-X"}})
    with pytest.raises(ValueError, match="no length"):
        first_step(builder)
