"""The spectra file, and the tables and plots beside it."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np

from scgw_kernel.results import SPECTRA_FILE, Result
from scgw_kernel.runtime.team import Team
from scgw_kernel.spectra import SpectralData
from scgw_kernel.storage.divided import Share, write_together
from scgw_kernel.storage.files import disk_errors_named, reading, text

TABLE_FILES = ("bands.csv", "dos.csv")
PLOT_FILES = tuple(f"{name}.{suffix}" for name in ("bands", "dos", "convergence") for suffix in ("png", "svg", "pdf"))


def remove_spectra(folder: Path) -> None:
    """Remove all that the spectra stage writes, so that none of it outlives the result that it shows."""
    for name in (SPECTRA_FILE, *TABLE_FILES, *PLOT_FILES):
        with disk_errors_named(folder / name):
            (folder / name).unlink(missing_ok=True)


def write_spectra(
    path: Path, data: SpectralData, by_orbital: np.ndarray, orbitals: list[str], result: Result, team: Team
) -> None:
    def fill(file: h5py.File) -> None:
        for name, values in (vars(data) | {"orbital_labels": np.array(orbitals)}).items():
            file[name] = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
        file["result"] = result.model_dump_json()

    write_together(path, "spectra", team, fill, {"orbital_spectral_function": Share(by_orbital)})


def read_spectra_result(path: Path) -> Result:
    """The result that the spectra were written with."""
    with reading(path, "spectra") as file:
        return Result.model_validate_json(text(file["result"]))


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
