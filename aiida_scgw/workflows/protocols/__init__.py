"""The protocols, and how a builder is filled from one."""

import copy
from collections.abc import Mapping
from importlib import resources
from typing import Any

import yaml
from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_scgw.inputs import kernel_settings
from aiida_scgw.scheduling import job_options
from scgw_kernel.errors import InputError
from scgw_kernel.settings.overrides import Overrides, merged
from scgw_kernel.settings.structure import mesh_for_spacing


def _definitions() -> dict[str, Any]:
    return yaml.safe_load(resources.files(__name__).joinpath("protocols.yaml").read_text(encoding="utf-8"))


def protocol_names() -> list[str]:
    return list(_definitions()["protocols"])


def load_protocol(name: str | None) -> dict[str, Any]:
    definitions = _definitions()
    name = (name or definitions["default"]).lower()
    if name not in definitions["protocols"]:
        raise InputError(f"there is no protocol '{name}'; choose one of {', '.join(definitions['protocols'])}")
    protocol = definitions["protocols"][name]
    return (
        definitions["common"]
        | protocol
        | {"parameters": merged(definitions["common"]["parameters"], protocol["parameters"])}
    )


def protocol_parameters(
    structure: orm.StructureData,
    name: str | None,
    overrides: Overrides | None,
    defaults: Overrides | None = None,
    spacing_key: str = "kpoint_spacing",
) -> dict[str, Any]:
    """The protocol's parameters with a work chain's defaults and the overrides, validated. Raises `InputError`."""
    protocol, changes = load_protocol(name), merged({}, overrides or {})
    parameters = merged(protocol["parameters"], defaults or {})
    # The protocol's relativity goes with its basis.
    if changes.get("hamiltonian", {}).keys() & {"basis", "pseudo"}:
        parameters.pop("hamiltonian", None)
    parameters = merged(parameters, overrides or {})
    # The cell that is computed may be the primitive one.
    lattice = kernel_settings(structure, merged({"structure": {"kmesh": 1}}, parameters)).structure.lattice
    if lattice is not None and "kmesh" not in changes.get("structure", {}):
        mesh = list(mesh_for_spacing(lattice, protocol[spacing_key]))
        parameters = merged(parameters, {"structure": {"kmesh": mesh}})
    kernel_settings(structure, parameters)
    return parameters


def fill_job(namespace: ProcessBuilder, code: orm.AbstractCode | str, options: Mapping[str, Any] | None) -> None:
    """Set a job's code and scheduler options. It runs under MPI if it has several ranks, unless the code or options
    say.
    """
    namespace.code = orm.load_code(code) if isinstance(code, str) else code
    values = copy.deepcopy(dict(options or {}))
    if "resources" not in values:
        values = {"resources": job_options(namespace.code.computer)["resources"]} | values
    if namespace.code.with_mpi is None:
        counts = [
            values["resources"].get(key, 1) for key in ("num_machines", "num_mpiprocs_per_machine", "tot_num_mpiprocs")
        ]
        values.setdefault("withmpi", max(counts) > 1)
    namespace.metadata.options = values
