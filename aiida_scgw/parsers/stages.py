"""One parser for each CalcJob."""

from pathlib import Path

from aiida import orm
from aiida.engine import ExitCode
from pydantic import BaseModel

from aiida_scgw.inputs import kernel_settings
from aiida_scgw.parsers.arrays import bands_node, dos_node, spectra_node
from aiida_scgw.parsers.base import ScgwParser
from scgw_kernel.errors import FileFormatError
from scgw_kernel.results import SPECTRA_FILE, Forecast, IntegralsReport, Result
from scgw_kernel.storage.spectra import read_spectra


class ForecastParser(ScgwParser):
    """The predicted costs."""

    model = Forecast


class IntegralsParser(ScgwParser):
    """The report on the integrals and the start."""

    model = IntegralsReport


class SolveParser(ScgwParser):
    """The result, converged or not."""

    model = Result

    def conclude(self, record: BaseModel, temporary_folder: str | None) -> ExitCode | None:
        assert isinstance(record, Result)
        return ExitCode(0) if record.converged else None


class SpectraParser(ScgwParser):
    """The result, with the gap, the bands and the spectra."""

    model = Result

    def conclude(self, record: BaseModel, temporary_folder: str | None) -> ExitCode | None:
        assert isinstance(record, Result)
        try:
            data = read_spectra(Path(temporary_folder or "") / SPECTRA_FILE)
        except FileFormatError as error:
            return self.exit_codes.ERROR_OUTPUT_INVALID.format(reason=error)
        self.out("gap", orm.Float(record.gap_ev))
        self.out("spectral_function", spectra_node(data))
        self.out("density_of_states", dos_node(data))
        if all(self.node.inputs.structure.pbc):
            settings = kernel_settings(self.node.inputs.structure, self.node.inputs.parameters.get_dict())
            self.out("band_structure", bands_node(data, settings.structure.lattice))
        return ExitCode(0)
