"""With the `pyscf` extra, which brings an older PySCF. `make test-pyscf` runs this in an environment of its own."""

import sys

import pytest
from aiida import orm
from aiida.plugins import CalculationFactory, WorkflowFactory

from aiida_scgw.queries import chain_behind
from tests.plugin.conftest import builder_for, report_of
from tests.support import systems


def test_water_from_a_pyscf_calculation(finish, code, computer, solved):
    chain = builder_for(WorkflowFactory("scgw.bands"), code, systems.WATER)
    parent = CalculationFactory("pyscf.base").get_builder()
    parent.code = orm.InstalledCode(computer=computer, filepath_executable=sys.executable).store()
    parent.structure = chain.structure
    parent.parameters = orm.Dict({"structure": {"basis": "def2-TZVPP"}, "mean_field": {"method": "RKS", "xc": "PBE"}})
    parent.metadata.options.resources = {"num_machines": 1, "num_mpiprocs_per_machine": 1}
    mean_field = finish(parent)
    assert mean_field.is_finished_ok

    chain.mean_field_folder = mean_field.outputs.remote_folder
    node = finish(chain)
    assert node.is_finished_ok, report_of(node)
    assert mean_field.uuid in [own.uuid for own in chain_behind(node.outputs.gap)]
    assert node.outputs.output_parameters["start"]["method"] == "external"
    assert node.outputs.output_parameters["energy"]["total"] == pytest.approx(solved(systems.WATER).energy, abs=1e-6)
