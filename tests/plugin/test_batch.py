"""Many structures in one command."""

import csv
import dataclasses
import itertools

import ase.io
import pytest
from aiida import orm
from ase.build import bulk
from click.testing import CliRunner

from aiida_scgw import batch
from aiida_scgw.cli import main
from aiida_scgw.cli.batch import _builder
from aiida_scgw.cli.data import data
from aiida_scgw.cli.recipe import Recipe
from aiida_scgw.queries import find_batch

SMALL = [
    "kmesh=1",
    "beta=25",
    "points=4",
    "energies=21",
    "path=GAMMA-X",
    "basis=gth-dzv",
    "pseudo=gth-pade",
    "start=hf",
]


def run_batch(code, source, *options):
    keys = itertools.chain(*(("--set", own) for own in SMALL))
    return CliRunner().invoke(
        main, ["batch", "bands", str(source), "-X", code.full_label, "-P", "fast", *keys, *options]
    )


def states(group):
    return {row.label: row.state for row in find_batch(group)}


@pytest.mark.long
def test_a_folder_goes_on_past_failures_and_is_not_run_twice(code, daemon, tmp_path):
    (folder := tmp_path / "solids" / "nested").mkdir(parents=True)
    ase.io.write(folder / "POSCAR", bulk("He", "fcc", 3.1, cubic=True))
    ase.io.write(folder.parent / "a.cif", bulk("U", "fcc", 4.5))  # which the basis lacks
    (folder.parent / "broken.cif").write_text("data_x\n_cell_length_a 3\n")
    (folder.parent / "notes.txt").write_text("not a structure")
    first = run_batch(code, folder.parent)
    assert first.exit_code == 1 and "Submitting 2 of 3" in first.output, first.output
    assert states("scgw/solids") == {"a.cif": "failed", "broken.cif": "refused", "nested/POSCAR": "finished"}
    failed, _, done = (row.pk and orm.load_node(row.pk) for row in find_batch("scgw/solids"))
    assert max(job.mtime for job in failed.called_descendants) < done.ctime
    assert "Submitting 0 of 3" in run_batch(code, folder.parent).output

    ase.io.write(folder.parent / "broken.cif", bulk("He", "fcc", 3.2))
    assert "Submitting 2 of 3" in run_batch(code, folder.parent, "--retry-failed", "-n", "2").output
    assert CliRunner().invoke(data, ["table", "scgw/solids", "-o", str(tmp_path / "t.csv")]).exit_code == 0
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["state"] for row in rows] == ["failed", "finished", "finished"]
    assert "gth-dzv has no functions for U" in rows[0]["message"] and int(rows[0]["pk"]) != failed.pk
    assert (rows[2]["formula"], float(rows[2]["gap_ev"])) == ("He", done.outputs.gap.value)

    assert CliRunner().invoke(data, ["spectra", str(done.pk), "-o", str(tmp_path)]).exit_code == 0
    dos = {name: values for name, values, _ in done.outputs.density_of_states.get_y()}
    written = [float(row["He1 s"]) for row in csv.DictReader((tmp_path / "dos.csv").read_text().splitlines())]
    assert written == pytest.approx(dos["total"], rel=1e-6)
    assert done.outputs.band_structure.get_array("projections") == pytest.approx(1)


@pytest.mark.long
def test_a_group_runs_on_the_daemon(code, daemon):
    group = orm.Group("gases").store()
    group.add_nodes([orm.StructureData(ase=bulk("He", "fcc", constant)).store() for constant in (3.3, 3.4)])
    done = run_batch(code, "gases", "--daemon", "--max-concurrent", "2", "--group", "mine")
    assert done.exit_code == 0, done.output
    assert list(states("mine").values()) == ["finished"] * 2


@pytest.mark.long
def test_iron_starts_as_a_magnet_and_an_orphaned_run_is_missing(code, daemon, tmp_path):
    given = main.commands["batch"].make_context("batch", ["bands", ".", "-X", code.full_label, "-P", "fast"]).params
    recipe = Recipe(**{field.name: given[field.name] for field in dataclasses.fields(Recipe)})
    for element in "Fe", "Cu":
        ase.io.write(tmp_path / f"{element}.cif", bulk(element, cubic=True))
    iron, copper = (_builder(recipe, name, str(tmp_path / name)) for name in ("Fe.cif", "Cu.cif"))
    assert iron.parameters["hamiltonian"]["moments"] == [4, 4]
    assert not {"moments", "unrestricted"} & copper.parameters["hamiltonian"].keys()

    group, node = orm.Group("orphans").store(), orm.WorkChainNode()
    node.set_process_state("waiting")
    group.add_nodes(node.store())
    host, pid, began = batch._identity()
    for owner, is_missing in ([host, pid, began], False), ([host, pid, began - 100], True), (None, False):
        node.base.extras.reset({batch.BATCH_KEY: batch.key_of(iron), batch.OWNER: owner})
        runs = batch.Batch(group, 1, False, print)
        assert runs.is_missing(iron, False) == is_missing and runs.is_missing(copper, False)


@pytest.mark.parametrize(
    "source, options, words",
    [("nowhere", [], "neither a folder nor"), (".", [], "holds no structures"), ("..", ["-P", "fats"], "no protocol")],
)
def test_a_fault_of_the_command_is_reported_once(code, tmp_path, monkeypatch, source, options, words):
    (tmp_path / "x.cif").touch()
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    done = run_batch(code, source, *options)
    assert done.exit_code != 0 and words in done.output and "refused" not in done.output
