"""Each key of the input, changed in turn through AiiDA's cache: the outcome is that of a fresh run."""

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from aiida.plugins import CalculationFactory, WorkflowFactory

from aiida_scgw.functions.parameters import split_parameters
from aiida_scgw.inputs import kernel_settings
from scgw_kernel.api import load_spectra
from scgw_kernel.stages.estimate import choose
from scgw_kernel.system.system import System
from tests.plugin.conftest import jobs_of, split
from tests.support import systems
from tests.support.key_changes import EVERY_KEY, before_and_after, figures_of
from tests.support.runs import Run
from tests.support.systems import changed

Bands = WorkflowFactory("scgw.bands")
OPTIONS = {"options": {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 1}}}


def nodes_of(values):
    structure, parameters = split(values)
    return structure.store(), orm.Dict(parameters)


def hash_of_the_integrals_job(code, structure, jobs):
    """What the cache looks a job up by. The later jobs are given this one's folder."""
    inputs = {"code": code, "structure": structure, "parameters": jobs["integrals"]}
    job = instantiate_process(get_manager().get_runner(), CalculationFactory("scgw.integrals"), **inputs)
    job.close()
    return job.node.base.caching.compute_hash()


@pytest.fixture(scope="module")
def original_hash(code):
    """Many keys are changed in the same input."""
    known = {}

    def hash_of(values):
        if repr(values) not in known:
            structure, parameters = nodes_of(values)
            known[repr(values)] = hash_of_the_integrals_job(code, structure, split_parameters(parameters))
        return known[repr(values)]

    return hash_of


def assert_that_the_jobs_are_told_all(structure, parameters, jobs):
    """If no job is found in the cache, this makes the workflow a fresh run."""
    from scgw_kernel.settings.dependencies import Product, recipe_of

    whole = kernel_settings(structure, parameters.get_dict())
    for stage, last in ("integrals", Product.START), ("solve", Product.SOLUTION), ("spectra", Product.SOLUTION):
        told = kernel_settings(structure, jobs[stage].get_dict())
        assert all(recipe_of(told, product) == recipe_of(whole, product) for product in Product if product <= last)


@pytest.fixture(scope="module")
def workflow(daemon, code):
    known = {}

    def run(values):
        if repr(values) not in known:
            structure, parameters = nodes_of(values)
            stages = {stage: {"code": code, "metadata": OPTIONS} for stage in ("integrals", "solve", "spectra")}
            known[repr(values)] = run_get_node(Bands, structure=structure, parameters=parameters, **stages).node
        return known[repr(values)]

    return run


@pytest.mark.long
@pytest.mark.parametrize("key", EVERY_KEY)
def test_a_changed_key_through_the_cache(code, workflow, original_hash, tmp_path, key):
    before, after = before_and_after(key)
    structure, parameters = nodes_of(after)
    jobs = split_parameters(parameters)
    if original_hash(before) != hash_of_the_integrals_job(code, structure, jobs):
        assert_that_the_jobs_are_told_all(structure, parameters, jobs)
        return
    assert workflow(before).is_finished_ok
    node = workflow(after)
    assert jobs_of(node, "integrals")[0].base.caching.is_created_from_cache
    if key == "runtime.device" and not node.is_finished_ok:
        assert jobs_of(node, "solve")[-1].exit_status == jobs_of(node)[0].process_class.exit_codes.ERROR_PLATFORM.status
        return
    fresh = Run(after, tmp_path)
    expected = figures_of(fresh.job.run().model_dump())
    assert figures_of(node.outputs.output_parameters.get_dict()) == pytest.approx(expected, abs=1e-4)
    spectrum = node.outputs.spectral_function.get_array("spectral_function")
    assert spectrum == pytest.approx(load_spectra(tmp_path).spectral_function, rel=0.02, abs=1e-3)


def test_auto_chooses_the_same_method_in_a_workflow():
    def method(structure, parameters):
        return choose(System.build(kernel_settings(structure, parameters))).method

    chosen = {}
    silicon = changed(systems.SILICON, hamiltonian={"basis": "gth-dzvp"}, solver={"method": None, "finite_size": None})
    for mesh in 3, 4, 5:
        crystal = changed(silicon, structure={"kmesh": mesh})
        for name, solver in {"g0w0": {"scheme": "g0w0"}, "scgw": {}, "one step": {"max_iterations": 1}}.items():
            structure, parameters = nodes_of(changed(crystal, solver=solver))
            chosen[mesh, name] = method(structure, parameters.get_dict())
            assert method(structure, split_parameters(parameters)["integrals"].get_dict()) == chosen[mesh, name]
    assert any(chosen[mesh, "g0w0"] != chosen[mesh, "scgw"] for mesh in (3, 4, 5))
