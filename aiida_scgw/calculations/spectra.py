"""The CalcJob `scgw.spectra`."""

from typing import ClassVar

from aiida import orm
from aiida.engine import CalcJobProcessSpec

from aiida_scgw.calculations.base import ScgwCalculation
from scgw_kernel.results import RESULT_FILE, SOLUTION_FILE, SPECTRA_FILE


class SpectraCalculation(ScgwCalculation):
    """The gap over the whole zone, the band structure and the spectral function of a solution."""

    stage = "spectra"
    result_file = RESULT_FILE
    links: ClassVar = {"solution_folder": ("--solution", SOLUTION_FILE)}
    temporary_files = (SPECTRA_FILE,)

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        spec.input("solution_folder", valid_type=orm.RemoteData, help="The `remote_folder` of an `scgw.solve` job.")
        spec.output("gap", valid_type=orm.Float, help="The fundamental gap in eV; zero for a metal.")
        spec.output(
            "spectral_function", valid_type=orm.ArrayData, help="A(k, ω) along the path, and the density of states."
        )
        spec.output("density_of_states", valid_type=orm.XyData, help="In all, and by atom and angular momentum.")
        spec.output(
            "band_structure",
            valid_type=orm.BandsData,
            required=False,
            help="Quasiparticle bands in eV with their occupations, the arrays `quasiparticle_weights`, `errors`, "
            "`half_widths` and `projections`, and the attribute `projection_labels`; none for a molecule.",
        )
