"""The integrals file."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path

import h5py
import numpy as np

from scgw_kernel.axes.kmesh import Pair
from scgw_kernel.axes.symmetry import SiteMap, Symmetriser
from scgw_kernel.problem import Hypercontraction, Start, Transfer
from scgw_kernel.results import IntegralsReport
from scgw_kernel.storage.files import damage_named, open_checked, put, text
from scgw_kernel.storage.problem import read_problem, read_settings, read_start


def _write_symmetriser(group: h5py.Group, symmetriser: Symmetriser) -> None:
    put(group, matrices=symmetriser.matrices, antiunitary=symmetriser.antiunitary, levels=symmetriser.levels)


def _read_symmetriser(group: h5py.Group) -> Symmetriser:
    return Symmetriser.of(group["matrices"][()], group["antiunitary"][()], group["levels"][()])


def write_interaction(
    file: h5py.File, symmetrisers: list[Symmetriser], transfers: list[Transfer], hartree: np.ndarray
) -> None:
    file["hartree"] = hartree
    for index, (symmetriser, transfer) in enumerate(zip(symmetrisers, transfers, strict=True)):
        _write_symmetriser(file.create_group(f"k/{index}/symmetry"), symmetriser)
        group = file.create_group(f"q/{index}")
        _write_symmetriser(group.create_group("symmetry"), transfer.symmetriser)
        pairs = np.array(transfer.pairs, int).reshape(-1, 4)
        put(group, size=transfer.size, probes=transfer.probes, momentum=transfer.momentum, pairs=pairs)


def write_blocks(file: h5py.File, blocks: Iterable[tuple[int, int, np.ndarray]]) -> None:
    for q, index, block in blocks:
        group = file[f"q/{q}"]
        group.require_dataset("V", (len(group["pairs"]), *block.shape), block.dtype)[index] = block


def write_hypercontraction(file: h5py.File, thc: Hypercontraction) -> None:
    put(file.create_group("thc"), targets=thc.sites.targets, shifts=thc.sites.shifts, X=thc.values)
    for q, (kernel, coarse) in enumerate(zip(thc.kernels, thc.coarse_kernels, strict=True)):
        put(file[f"q/{q}"], Z=kernel, Z_coarse=coarse)


class IntegralsFile:
    """An open integrals file. The large datasets are read when asked for."""

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, open_checked(path, "integrals")
        with damage_named(path):
            self.settings, self.problem = read_settings(self._file), read_problem(self._file)
            indices = range(len(self.problem.mesh.irreducible))
            self.symmetrisers = [_read_symmetriser(self._file[f"k/{k}/symmetry"]) for k in indices]
            self.transfers = [self._transfer(self._file[f"q/{q}"]) for q in indices]

    @staticmethod
    def _transfer(group: h5py.Group) -> Transfer:
        pairs = [
            Pair(left, right, weight, bool(two_way)) for left, right, weight, two_way in group["pairs"][()].tolist()
        ]
        size, probes = int(group["size"][()]), int(group["probes"][()])
        return Transfer(size, probes, group["momentum"][()], _read_symmetriser(group["symmetry"]), pairs)

    @property
    def loader(self) -> Callable[[], "IntegralsFile"]:
        """Opens the same file again. It can be sent to another rank."""
        return functools.partial(IntegralsFile, self.path.resolve())

    def close(self) -> None:
        self._file.close()

    def _read(self, name: str, index: tuple[()] | int = ()) -> np.ndarray:
        with damage_named(self.path):
            return self._file[name][index]

    def hartree(self) -> np.ndarray:
        return self._read("hartree")

    def block(self, q: int, index: int) -> np.ndarray:
        return self._read(f"q/{q}/V", index)

    def hypercontraction(self) -> Hypercontraction:
        kernels, coarse = (
            [self._read(f"q/{q}/{name}") for q in range(len(self.transfers))] for name in ("Z", "Z_coarse")
        )
        sites = SiteMap(self._read("thc/targets"), self._read("thc/shifts"))
        return Hypercontraction(sites, self._read("thc/X"), kernels, coarse)

    def start(self) -> Start:
        with damage_named(self.path):
            return read_start(self._file)

    def report(self) -> IntegralsReport:
        with damage_named(self.path):
            return IntegralsReport.model_validate_json(text(self._file["report"]))
