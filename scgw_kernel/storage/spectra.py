"""The spectra file."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np

from scgw_kernel.results import Result
from scgw_kernel.runtime.team import Team
from scgw_kernel.spectra import SpectralData
from scgw_kernel.storage.divided import Share, write_together
from scgw_kernel.storage.files import reading


def write_spectra(
    path: Path, data: SpectralData, by_orbital: np.ndarray, orbitals: list[str], result: Result, team: Team
) -> None:
    def fill(file: h5py.File) -> None:
        for name, values in (vars(data) | {"orbital_labels": np.array(orbitals)}).items():
            file[name] = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
        file["result"] = result.model_dump_json()

    write_together(path, "spectra", team, fill, {"orbital_spectral_function": Share(by_orbital)})


def read_spectra(path: Path) -> SpectralData:
    with reading(path, "spectra") as file:
        fields = dataclasses.fields(SpectralData)
        names = [own.name for own in fields if own.name in file or own.default_factory is dataclasses.MISSING]
        datasets = {name: file[name] for name in names}
        return SpectralData(
            **{
                name: np.array(d.asstr()[()], str) if d.dtype.kind == "O" else np.array(d[()])
                for name, d in datasets.items()
            }
        )
