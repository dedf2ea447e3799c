"""The CalcJob `scgw.forecast`."""

import json

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJobProcessSpec

from aiida_scgw.calculations.base import ScgwCalculation
from scgw_kernel.results import FORECAST_FILE

VARIANTS_FILE = "variants.json"


class ForecastCalculation(ScgwCalculation):
    """The time and memory that variants of a job would take on the computer that is to run them."""

    stage = "forecast"
    result_file = FORECAST_FILE

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        spec.input("variants", valid_type=orm.Dict, help="Changes to the parameters, by name.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        job = super().prepare_for_submission(folder)
        with folder.open(VARIANTS_FILE, "w", encoding="utf-8") as file:
            json.dump(self.inputs.variants.get_dict(), file)
        job.codes_info[0].cmdline_params += ["--variants", VARIANTS_FILE]
        return job
