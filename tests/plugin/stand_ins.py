"""Finished jobs and work chains as stored nodes, so that a workflow or a command is tested without the kernel."""

import json
import math
from pathlib import Path

import numpy as np
from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ProcessState, WorkChain
from aiida.manage import get_manager
from click.testing import CliRunner

from aiida_scgw.inputs import kernel_settings
from scgw_kernel.storage.spectra import read_spectra

STORED = Path(__file__).parents[1] / "formats" / "v4"


def result_with(system=None, **changes):
    """The stored result of solid helium, with other figures."""
    result = json.loads((STORED / "result.json").read_text()) | changes
    result["system"] |= system or {}
    result["warnings"] = [*result["warnings"], *result.get("failed_checks", [])]
    return result


def finished(node, inputs, status=0):
    kind = LinkType.INPUT_CALC if isinstance(node, orm.CalculationNode) else LinkType.INPUT_WORK
    for label, source in inputs.items():
        node.base.links.add_incoming(source.store(), kind, label)
    node.set_process_state(ProcessState.FINISHED)
    node.set_exit_status(status)
    return node.store()


def stored_job(code, stage, inputs, result, status=0, caller=None, folder=None, cache_version=None):
    """A job with the outputs of format 4. Its bands are shifted by its gap, which tells them from another's."""
    node = orm.CalcJobNode(computer=code.computer, process_type=f"aiida.calculations:scgw.{stage}")
    node.base.attributes.set("cache_version", {"calc_job": cache_version})
    node.set_option("output_filename", "aiida.out")
    if caller is not None:
        node.base.links.add_incoming(caller, LinkType.CALL_CALC, "job")
    job = finished(node, {"code": code, **inputs}, status)
    outputs = {
        "remote_folder": orm.RemoteData(computer=code.computer, remote_path=str(folder or f"/nowhere/{job.uuid}"))
    }
    outputs["output_parameters"] = orm.Dict(result)
    if caller is not None:  # a restarting work chain must return it
        outputs["retrieved"] = orm.FolderData()
    if stage == "spectra":
        arrays = {name: np.asarray(values) for name, values in vars(read_spectra(STORED / "spectra.h5")).items()}
        arrays["bands"] = np.full_like(arrays["bands"], arrays["reference"] + result["gap_ev"])
        outputs |= {"gap": orm.Float(result["gap_ev"]), "spectral_function": orm.ArrayData(arrays)}
        outputs["density_of_states"] = orm.XyData()
    for label, output in outputs.items():
        output.base.links.add_incoming(job, LinkType.CREATE, label)
        output.store()
    return job


def stored_chain(name, inputs, outputs, label="", status=0):
    chain = finished(orm.WorkChainNode(process_type=f"aiida.workflows:scgw.{name}", label=label), inputs, status)
    for port, output in outputs.items():
        output.base.links.add_incoming(chain, LinkType.RETURN, port)
    return chain


def outputs_of(node):
    return {name: node.outputs[name] for name in node.outputs}


def stored_bands(code, structure, parameters, result, label=""):
    inputs = {"structure": structure, "parameters": parameters}
    solve = stored_job(code, "solve", inputs, result)
    spectra = stored_job(code, "spectra", inputs | {"solution_folder": solve.outputs.remote_folder}, result)
    outputs = outputs_of(spectra) | {"solution_folder": solve.outputs.remote_folder}
    return stored_chain("bands", inputs, outputs, label)


def replace_children(monkeypatch, code, changes_for):
    """Let whatever a work chain submits be finished at once. `changes_for(settings)` gives changes to its result."""

    def result_for(inputs):
        settings = kernel_settings(inputs["structure"], inputs["parameters"].get_dict())
        solver, basis = settings.solver, settings.hamiltonian.basis
        system = {"kmesh": settings.structure.mesh, "basis": basis, "orbitals": len(basis)}
        gap = {"scgw": 20.0, "qsgw": 19.0, "g0w0": 18.0}[solver.scheme] + 1 / math.prod(settings.structure.mesh)
        own = {"scheme": solver.scheme, "beta": solver.beta, "finite_size": solver.finite_size}
        own |= {"screening": solver.screening, "gap_ev": gap - 0.5 * (solver.screening == "ladder")}
        result = result_with(system, **own | changes_for(settings))
        result["thermodynamics"]["temperature_k"] = 315775 / solver.beta
        return result

    def submit(_, process, **inputs):
        name, inputs = process.__name__, inputs.get("scgw", inputs)
        if name == "BandsWorkChain":
            return stored_bands(code, inputs["structure"], inputs["parameters"], result_for(inputs))
        nodes = {port: node for port, node in inputs.items() if isinstance(node, orm.Data)}
        if name == "ForecastCalculation":
            cost = {"seconds": 1.0, "memory_gb": 1.0, "orbitals": 2, "refusal": None}
            forecast = {"predictions": dict.fromkeys(inputs["variants"].keys(), cost), "threads": 1}
            return stored_job(code, "forecast", nodes, forecast)
        stage = {"IntegralsBaseWorkChain": "integrals", "BaseWorkChain": "solve", "SpectraCalculation": "spectra"}[name]
        return stored_job(code, stage, nodes, result_for(inputs))

    monkeypatch.setattr(WorkChain, "submit", submit)


def run_here(builder):
    """Run a work chain without the broker."""
    runner = get_manager().create_runner(with_persistence=False, communicator=None, poll_interval=0.01)
    return runner.run_get_node(builder).node


def output_of(command, *arguments):
    done = CliRunner().invoke(command, list(map(str, arguments)))
    assert done.exit_code == 0, (done.output, done.exception)
    return done.output
