"""Results that the cache shares between runs: in queries, in archives, and when one run cleans up."""

import os
import subprocess
import sys

import ase.build
import pytest
from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ProcessState, run_get_node
from aiida.plugins import WorkflowFactory
from aiida.tools.archive import create_archive
from click.testing import CliRunner

from aiida_scgw import queries
from aiida_scgw.cli import main
from aiida_scgw.workflows.cleaning import CleaningWorkChain
from tests.plugin.conftest import builder_for, jobs_of, report_of
from tests.support import systems
from tests.support.runs import write_input
from tests.support.systems import changed

Bands = WorkflowFactory("scgw.bands")
HYDROGEN = changed(systems.HYDROGEN, solver={"beta": 100 / 3, "energy_tolerance": 1e-6})
COUNT = """
import sys
from aiida.manage.configuration import create_profile, get_config, load_profile
from aiida.tools.archive import import_archive
from aiida_scgw.queries import find_results
config = get_config(create=True)
create_profile(config, name="p", email="a@localhost", storage_backend="core.sqlite_dos", storage_config={})
load_profile("p")
import_archive(sys.argv[1])
print(len(find_results()))
"""


@pytest.fixture(scope="module")
def twins(daemon, code):
    nodes = [run_get_node(builder_for(Bands, code, HYDROGEN)).node for _ in range(2)]
    assert all(job.base.caching.is_created_from_cache for job in jobs_of(nodes[1]))
    return nodes


def test_a_result_is_found_once_by_its_printed_beta(twins):
    assert [row.pk for row in queries.find_results(beta=33.3333)] == [twins[0].outputs.output_parameters.pk]
    assert not queries.find_results(beta=33.33)


@pytest.mark.long
@pytest.mark.parametrize("first", [0, 1], ids=["with the original", "the copy alone"])
def test_an_imported_result_is_listed_once(twins, tmp_path, first):
    create_archive(twins[first:], tmp_path / "twins.aiida")
    arguments = sys.executable, "-c", COUNT, tmp_path / "twins.aiida"
    done = subprocess.run(arguments, env=os.environ | {"AIIDA_PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.stdout.split()[-1:] == ["1"], done.stderr


def test_cleaning_spares_a_folder_that_another_run_has_from_the_cache(daemon, code, monkeypatch):
    builder = builder_for(Bands, code, changed(HYDROGEN, solver={"beta": 41}))
    builder.clean_workdir, finish = orm.Bool(True), CleaningWorkChain.on_finish

    def after_another_run_has_begun(self, *arguments):
        if isinstance(self, Bands):
            other, job = orm.WorkChainNode(), orm.CalcJobNode()
            other.set_process_state(ProcessState.WAITING)
            job.set_process_state(ProcessState.FINISHED)
            job.base.links.add_incoming(other.store(), LinkType.CALL_CALC, "integrals")
            copy = self.ctx.integrals_folder.clone()
            copy.base.links.add_incoming(job.store(), LinkType.CREATE, "remote_folder")
            copy.store()
        finish(self, *arguments)

    monkeypatch.setattr(CleaningWorkChain, "on_finish", after_another_run_has_begun)
    node = run_get_node(builder).node
    assert "integrals.h5" in node.outputs.integrals_folder.listdir() and node.outputs.solution_folder.is_empty
    assert "another run is using" in report_of(node)


@pytest.mark.long
def test_the_reduction_to_the_primitive_cell_is_in_the_graph(daemon, code, solved, tmp_path):
    ase.build.bulk("He", "fcc", a=3.0, cubic=True).write(tmp_path / "He.cif")
    values = changed(
        systems.HELIUM, structure={"lattice": None, "atoms": None, "file": "He.cif"}, spectra={"points": 10}
    )
    arguments = ["launch", "bands", str(write_input(values, tmp_path)), "-X", code.full_label, "--label", "reduced"]
    done = CliRunner().invoke(main, [*arguments, "--primitive"])
    assert done.exit_code == 0, done.output
    node = orm.load_node(label="reduced")
    assert node.outputs.output_parameters["energy"]["total"] == pytest.approx(solved(systems.HELIUM).energy, abs=1e-6)
    step = queries.structure_behind(node.outputs.gap).creator
    assert step.process_label == "primitive_structure" and len(step.inputs.structure.sites) == 4
