"""The CalcJob `scgw.solve`."""

from typing import ClassVar

from aiida import orm
from aiida.engine import CalcJobProcessSpec

from aiida_scgw.calculations.base import ScgwCalculation
from scgw_kernel.results import INTEGRALS_FILE, RESULT_FILE, SOLUTION_FILE


class SolveCalculation(ScgwCalculation):
    """The self-consistency loop."""

    stage = "solve"
    result_file = RESULT_FILE
    product = SOLUTION_FILE
    links: ClassVar = {"integrals_folder": ("--integrals", INTEGRALS_FILE), "parent_folder": ("--start-from", "")}

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        spec.input(
            "integrals_folder", valid_type=orm.RemoteData, help="The `remote_folder` of an `scgw.integrals` job."
        )
        spec.input(
            "parent_folder",
            valid_type=orm.RemoteData,
            required=False,
            help=(
                "The `remote_folder` of an earlier solve: it is resumed, or converted if it has another β "
                "or correction."
            ),
        )
