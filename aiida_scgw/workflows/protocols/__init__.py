"""The protocols, and how a builder is filled from one."""

import copy
from collections.abc import Mapping
from enum import Enum
from importlib import resources
from typing import Any

import yaml
from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_scgw.inputs import check_new_settings, kernel_settings, site_label, with_file_texts
from aiida_scgw.scheduling import job_options
from aiida_scgw.workflows.protocols.material import is_metal, spin_keys
from scgw_kernel.errors import InputError
from scgw_kernel.settings.hamiltonian import GTH_DZVP_ELEMENTS, METAL_POLARISATION, SEMICORE_D_SHELLS, SPLIT_BY_GTH
from scgw_kernel.settings.labels import element_of
from scgw_kernel.settings.overrides import Overrides, merged
from scgw_kernel.settings.structure import mesh_for_spacing

# A user who sets one of these has chosen the functions and the cores.
FUNCTION_KEYS = {"basis", "pseudo", "ecp"}


def _definitions() -> dict[str, Any]:
    return yaml.safe_load(resources.files(__name__).joinpath("protocols.yaml").read_text(encoding="utf-8"))


def _elements(structure: orm.StructureData) -> set[str]:
    """Those that need a basis, which a ghost does too."""
    return {element_of(site_label(kind)) for kind in structure.kinds}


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


def protocol_for(
    structure: orm.StructureData,
    name: str | None,
    overrides: Overrides | None,
    electronic_type: Enum | str,
    spin_type: Enum | str,
    moments: Mapping[str, float] | None,
) -> dict[str, Any]:
    """The protocol, adapted to a material. The overrides are not applied yet."""
    protocol, keys = load_protocol(name), spin_keys(structure, spin_type, moments)
    if not _elements(structure) <= GTH_DZVP_ELEMENTS:
        protocol |= protocol.get("beyond_argon", {})
    names_functions = FUNCTION_KEYS & merged({}, overrides or {}).get("hamiltonian", {}).keys()
    if _elements(structure) & SPLIT_BY_GTH and "with_split_shells" in protocol and not names_functions:
        protocol |= protocol["with_split_shells"]
        protocol["parameters"] = merged(protocol["parameters"], {"hamiltonian": protocol["hamiltonian"]})
    if is_metal(electronic_type):
        metal = protocol["metal"]
        protocol |= {key: metal["spacing_factor"] * protocol[key] for key in ("kpoint_spacing", "coarsest_spacing")}
        protocol["parameters"] = merged(protocol["parameters"], metal["parameters"])
    asked = merged({"hamiltonian": keys}, overrides or {})["hamiltonian"]
    if asked.get("spin_orbit") and (usual := protocol["parameters"]["hamiltonian"].get("basis")):
        # These sets have the p½ core's own contractions.
        keys |= {"basis": f"{usual}-2c", "relativistic": "x2c"}
        protocol |= {key: [f"{basis}-2c" for basis in protocol[key]] for key in ("bases", "series")}
    return protocol | {"parameters": merged(protocol["parameters"], {"hamiltonian": keys} if keys else {})}


def protocol_parameters(
    structure: orm.StructureData,
    protocol: Mapping[str, Any],
    overrides: Overrides | None,
    defaults: Overrides | None = None,
    spacing_key: str = "kpoint_spacing",
) -> dict[str, Any]:
    """The protocol's parameters with a work chain's defaults and the overrides, validated. Raises `InputError`."""
    changes = merged({}, overrides or {})
    parameters = merged(protocol["parameters"], defaults or {})
    # Where a key does nothing, it would only keep workflows from sharing their jobs through the cache.
    # An explicit `polarise_3d` decides for itself.
    if not SEMICORE_D_SHELLS.keys() & _elements(structure) or "polarise_3d" in changes.get("hamiltonian", {}):
        parameters = merged(parameters, {"hamiltonian": {"polarise_semicore": None}})
    if not METAL_POLARISATION.keys() & _elements(structure):
        parameters = merged(parameters, {"hamiltonian": {"polarise_metals": None}})
    parameters = {name: section for name, section in parameters.items() if section}
    # The protocol's relativity goes with its basis.
    if changes.get("hamiltonian", {}).keys() & FUNCTION_KEYS:
        parameters = merged(parameters, {"hamiltonian": {"basis": None, "relativistic": None}})
    parameters = with_file_texts(merged(parameters, overrides or {}))
    # The cell that is computed may be the primitive one.
    lattice = kernel_settings(structure, merged({"structure": {"kmesh": 1}}, parameters)).structure.lattice
    if lattice is not None and "kmesh" not in changes.get("structure", {}):
        mesh = list(mesh_for_spacing(lattice, protocol[spacing_key]))
        parameters = merged(parameters, {"structure": {"kmesh": mesh}})
    check_new_settings(kernel_settings(structure, parameters))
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
