"""Basis files and ghost atoms on their way into AiiDA's nodes."""

import sys

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory, WorkflowFactory
from click.testing import CliRunner

from aiida_scgw.cli import main
from aiida_scgw.inputs import kernel_settings, structure_node
from scgw_kernel.errors import InputError
from tests.support.runs import write_input

HELIUM = {"atoms": [["He", 0, 0, 0]]}
SMALL = "He S\n 2.0 1.0\nHe S\n 0.4 1.0\n"
LARGER = SMALL + "He P\n 1.0 1.0\n"


def integrals_of(code, parameters):
    builder = CalculationFactory("scgw.integrals").get_builder()
    builder.code, builder.structure, builder.parameters = code, structure_node(HELIUM), parameters
    return run_get_node(builder).node


def test_the_cache_sees_that_a_file_was_edited(daemon, code, tmp_path):
    path, jobs = tmp_path / "set.nw", []
    for text in SMALL, SMALL, LARGER:
        path.write_text(text)
        jobs.append(integrals_of(code, orm.Dict({"hamiltonian": {"basis": str(path)}})))
    assert [job.base.caching.is_created_from_cache for job in jobs] == [False, True, False]
    assert [job.outputs.output_parameters["system"]["orbitals"] for job in jobs] == [2, 2, 5]
    assert jobs[-1].inputs.parameters["hamiltonian"]["basis_files"] == {str(path): LARGER}


def test_a_stored_node_that_names_a_file_without_its_text_is_refused(code, tmp_path):
    (tmp_path / "set.nw").write_text(SMALL)
    with pytest.raises(ValueError, match="do not hold the text of"):
        integrals_of(code, orm.Dict({"hamiltonian": {"basis": str(tmp_path / "set.nw")}}).store())


@pytest.mark.parametrize("key", ["basis", "auxbasis", "ecp", "pseudo"])
def test_a_builder_from_a_protocol_holds_the_text_of_each_file(code, tmp_path, monkeypatch, key):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Mine").write_text(SMALL)
    overrides = {"hamiltonian": {"basis": "cc-pvdz", key: {"He": "Mine:1"}}}
    builder = WorkflowFactory("scgw.bands").get_builder_from_protocol(code, structure_node(HELIUM), "fast", overrides)
    assert builder.parameters["hamiltonian"]["basis_files"] == {"Mine": SMALL}


@pytest.mark.parametrize("workflow", ["gap", "basis_sweep"])
def test_launch_reads_the_files_of_a_ladder(code, tmp_path, monkeypatch, workflow):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Small.nw").write_text(SMALL)
    (tmp_path / "Larger.nw").write_text(LARGER)
    builders = []
    monkeypatch.setattr(sys.modules["aiida_scgw.cli.launch"], "_start", lambda builder, *_: builders.append(builder))
    source = str(write_input({"structure": HELIUM}, tmp_path))
    options = "-X", code.full_label, "--basis", "Small.nw", "--basis", "Larger.nw"
    done = CliRunner().invoke(main, ["launch", workflow, source, *options])
    assert done.exit_code == 0, done.output
    assert builders[0].parameters["hamiltonian"]["basis_files"] == {"Small.nw": SMALL, "Larger.nw": LARGER}


def test_a_sweep_takes_in_the_files_of_its_bases_when_it_is_submitted(daemon, code, tmp_path):
    (tmp_path / "set.nw").write_text(LARGER)
    chain = WorkflowFactory("scgw.basis_sweep")
    builder = chain.get_builder_from_protocol(code, structure_node(HELIUM), "fast")
    builder.bases = ["gth-dzv", {"He": str(tmp_path / "set.nw")}]
    stored = chain(inputs=builder._inputs(prune=True)).node.inputs.parameters
    assert list(stored["hamiltonian"]["basis_files"].values()) == [LARGER]


def test_a_label_that_no_site_has_is_refused_before_submission(code):
    overrides = {"hamiltonian": {"basis": {"He": "6-31g", "He2": "cc-pvdz"}}}
    with pytest.raises(InputError, match="no atom has the label He2"):
        WorkflowFactory("scgw.bands").get_builder_from_protocol(code, structure_node(HELIUM), "fast", overrides)


@pytest.mark.parametrize(
    "name, symbol, label",
    [("ghost-O", "X", "ghost-O"), ("X-O1", "O", "ghost-O1"), ("XO", "X", "ghost-O"), ("XO", "O", "O_xo")],
)
def test_a_kinds_name_makes_it_a_ghost(code, name, symbol, label):
    structure = structure_node(HELIUM)
    structure.append_atom(name=name, symbols=symbol, position=(0, 0, 2))
    builder = WorkflowFactory("scgw.basis_sweep").get_builder_from_protocol(code, structure, "fast")
    section = kernel_settings(structure, builder.parameters.get_dict()).structure
    assert section.labels == ["He", label] and builder.bases.get_list() == ["gth-szv", "gth-dzvp"]
    assert kernel_settings(structure_node(section.model_dump(exclude_none=True)), {}).structure.labels == ["He", label]
