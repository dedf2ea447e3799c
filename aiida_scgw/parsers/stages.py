"""One parser for each CalcJob."""

from pathlib import Path

import numpy as np
from aiida import orm
from aiida.engine import ExitCode
from pydantic import BaseModel

from aiida_scgw.inputs import kernel_settings
from aiida_scgw.parsers.base import ScgwParser
from scgw_kernel.analysis.tables import dos_columns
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
        self.out("spectral_function", orm.ArrayData({name: np.asarray(values) for name, values in vars(data).items()}))
        columns, dos = dos_columns(data), orm.XyData()
        dos.set_x(data.energies, "energy", "eV")
        dos.set_y(list(columns.values()), list(columns), ["states/eV/cell"] * len(columns))
        self.out("density_of_states", dos)
        if all(self.node.inputs.structure.pbc):
            bands = orm.BandsData()
            settings = kernel_settings(self.node.inputs.structure, self.node.inputs.parameters.get_dict())
            bands.set_cell(settings.structure.lattice, (True,) * 3)
            bands.set_kpoints(data.kpoints)
            bands.labels = list(zip(data.corner_indices.tolist(), data.corner_labels.tolist(), strict=True))
            spins = slice(None) if len(data.bands) == 2 else 0
            bands.set_bands(data.bands[spins], units="eV")
            bands.set_array("weights", data.weights[spins])
            if len(data.projection_labels):  # an older kernel has none
                bands.set_array("projections", data.band_projections[spins])
                bands.set_array("projection_labels", data.projection_labels)
            self.out("band_structure", bands)
        return ExitCode(0)
