"""The CalcJob `scgw.integrals`."""

from collections.abc import Mapping
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import CalcJobProcessSpec

from aiida_scgw.calculations.base import ScgwCalculation
from scgw_kernel.results import INTEGRALS_FILE, INTEGRALS_REPORT


def validate_mean_field(folder: orm.RemoteData | None, _: Any) -> str | None:
    if folder is None:
        return None
    parent = folder.creator
    if parent is None or "pyscf" not in (parent.process_type or "").lower() or not parent.is_finished_ok:
        return "mean_field_folder must be the remote_folder of a PyscfCalculation that finished successfully"
    if any(parent.inputs.structure.pbc):
        return (
            "the PyscfCalculation was given a periodic structure, but aiida-pyscf treats molecules only: it "
            "computed the "
            "isolated cluster of atoms. For a crystal use solver.start; for a molecule set pbc to False"
        )
    return None


class IntegralsCalculation(ScgwCalculation):
    """The integrals and the mean-field start."""

    stage = "integrals"
    result_file = INTEGRALS_REPORT
    product = INTEGRALS_FILE
    links: ClassVar = {"mean_field_folder": ("--mean-field", "checkpoint.chk"), "parent_folder": ("--start-from", "")}

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        spec.input(
            "mean_field_folder",
            valid_type=orm.RemoteData,
            required=False,
            validator=validate_mean_field,
            help="The `remote_folder` of a molecular `PyscfCalculation`, to serve as the start.",
        )
        spec.input(
            "parent_folder",
            valid_type=orm.RemoteData,
            required=False,
            help="The `remote_folder` of an earlier try at these integrals, whose finished blocks are taken over.",
        )

    @classmethod
    def validate_inputs(cls, inputs: Mapping[str, Any]) -> str | None:
        if "mean_field_folder" in inputs and "structure" in inputs and any(inputs["structure"].pbc):
            return "mean_field_folder can start a molecule only; for a crystal, use solver.start"
        return super().validate_inputs(inputs)
