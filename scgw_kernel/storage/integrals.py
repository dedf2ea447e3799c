"""The integrals file."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import h5py
import numpy as np

from scgw_kernel.axes.kmesh import Pair
from scgw_kernel.axes.symmetry import SiteMap, Symmetriser
from scgw_kernel.contraction.hartree import Hartree, PointHartree, TensorHartree
from scgw_kernel.problem import Anchor, Hypercontraction, Start, Transfer
from scgw_kernel.results import IntegralsReport
from scgw_kernel.runtime.team import Team
from scgw_kernel.settings.dependencies import Product, recipe_of
from scgw_kernel.storage import constant_probe
from scgw_kernel.storage.files import damage_named, open_checked, put, read_large, text
from scgw_kernel.storage.problem import read_problem, read_settings, read_start

if TYPE_CHECKING:
    from scgw_kernel.system.system import System

# The datasets of each q, and those that THC adds.
TRANSFER_ARRAYS = "symmetry/matrices", "symmetry/antiunitary", "symmetry/levels", "size", "probes", "momentum", "pairs"
KERNEL_ARRAYS = "Z", "Z_coarse", "size_coarse"


def _write_symmetriser(group: h5py.Group, symmetriser: Symmetriser) -> None:
    put(group, matrices=symmetriser.matrices, antiunitary=symmetriser.antiunitary, levels=symmetriser.levels)
    group["exchanges"] = symmetriser.exchanges


def _read_symmetriser(group: h5py.Group) -> Symmetriser:
    exchanges = group["exchanges"][()] if "exchanges" in group else None
    return Symmetriser.of(read_large(group["matrices"]), group["antiunitary"][()], group["levels"][()], exchanges)


def write_symmetrisers(file: h5py.File, symmetrisers: list[Symmetriser]) -> None:
    for k, symmetriser in enumerate(symmetrisers):
        _write_symmetriser(file.create_group(f"k/{k}/symmetry"), symmetriser)


def transfer_arrays(transfer: Transfer) -> dict[str, Any]:
    average, pairs = transfer.symmetriser(), np.array(transfer.pairs, int).reshape(-1, 4)
    values = average.matrices, average.antiunitary, average.levels, transfer.size, transfer.probes, transfer.momentum
    return dict(zip(TRANSFER_ARRAYS, (*values, pairs), strict=True))


def write_transfer(file: h5py.File, q: int, arrays: Mapping[str, np.ndarray]) -> None:
    put(file.create_group(f"q/{q}"), **arrays)


def write_blocks(file: h5py.File, blocks: Iterable[tuple[int, int, np.ndarray]]) -> None:
    for q, index, block in blocks:
        group = file[f"q/{q}"]
        group.require_dataset("V", (len(group["pairs"]), *block.shape), block.dtype)[index] = block


def write_points(
    file: h5py.File, sites: SiteMap, values: np.ndarray, hartree: list[np.ndarray], error_share: float
) -> None:
    group = file.create_group("thc")
    group["error_share"] = error_share
    put(group, targets=sites.targets, shifts=sites.shifts, X=values, Z_hartree=hartree[0], Z_hartree_coarse=hartree[1])


def write_anchor(file: h5py.File, anchor: Anchor) -> None:
    """This replaces an earlier one."""
    for name, value in anchor._asdict().items():
        file.require_dataset(f"thc/anchor/{name}", value.shape, value.dtype)[...] = value


class IntegralsFile:
    """An open integrals file. The large datasets are read when asked for."""

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, open_checked(path, "integrals")
        with damage_named(path):
            self.settings, self.problem = read_settings(self._file), read_problem(self._file)
            self.format_version = int(self._file.attrs["format_version"])
            indices = range(len(self.problem.mesh.irreducible))
            self.symmetrisers = [_read_symmetriser(self._file[f"k/{k}/symmetry"]) for k in indices]
            self.transfers = [self._transfer(self._file[f"q/{q}"]) for q in indices]
        self._later_checks: list[str] = []
        self._lacks_constant = len(self.problem.mesh) > 1 and self.transfers[0].probes == 0
        if self._lacks_constant:
            self.transfers[0] = constant_probe.in_transfer(self.transfers[0])

    def _transfer(self, group: h5py.Group) -> Transfer:
        def symmetriser() -> Symmetriser:
            with damage_named(self.path):
                return _read_symmetriser(group["symmetry"])

        pairs = [
            Pair(left, right, weight, bool(two_way)) for left, right, weight, two_way in group["pairs"][()].tolist()
        ]
        size, probes = int(group["size"][()]), int(group["probes"][()])
        return Transfer(size, probes, group["momentum"][()], symmetriser, pairs)

    def close(self) -> None:
        self._file.close()

    @property
    def method(self) -> Literal["df", "thc"]:
        return self.problem.summary.method

    @property
    def error_share(self) -> float | None:
        """THC's error, as a share of its distance from the lower rank. None before format 5, whose ranks are close."""
        return float(self._read("thc/error_share")) if "thc/error_share" in self._file else None

    def system(self) -> "System":
        from scgw_kernel.system.system import System  # this loads PySCF, which a solve otherwise does not

        # Integrals before format 4, which lack `atom_of`, have no operation that exchanges the spins.
        return replace(System.build(self.settings, self.method), may_exchange_spins=self.problem.atom_of is not None)

    def _read(self, name: str, index: tuple[()] | int = ()) -> np.ndarray:
        with damage_named(self.path):
            return self._file[name][index]

    def hartree(self, team: Team, lower_rank: bool = False, anchor: Anchor | None = None) -> Hartree:
        """An `anchor` takes the place of the stored one."""
        with damage_named(self.path):
            if "hartree" in self._file:
                return TensorHartree(self.problem, read_large(self._file["hartree"]))
            kernel = self._read("thc/Z_hartree_coarse" if lower_rank else "thc/Z_hartree")
            anchor = anchor or Anchor(*(self._read(f"thc/anchor/{name}") for name in Anchor._fields))
            return PointHartree(self.problem, read_large(self._file["thc/X"])[:, : len(kernel)], kernel, anchor, team)

    def block(self, q: int, index: int) -> np.ndarray:
        block = self._read(f"q/{q}/V", index)
        if q == 0 and self._lacks_constant:
            return constant_probe.in_block(self.problem, block, self.transfers[0].pairs[index].right)
        return block

    def hypercontraction(self, lower_rank: bool = False) -> Hypercontraction:
        name, transfers = "Z_coarse" if lower_rank else "Z", self.transfers
        with damage_named(self.path):
            count = len(self._file[f"q/0/{name}"])
            sites = SiteMap(self._file["thc/targets"][:, :count], self._file["thc/shifts"][:, :count])
            values = read_large(self._file["thc/X"])[:, :count]
            if lower_rank and "size_coarse" in self._file["q/0"]:
                transfers = [own.leading(int(self._read(f"q/{q}/size_coarse"))) for q, own in enumerate(transfers)]

        def kernel(q: int) -> np.ndarray:
            stored, size, probes = self._read(f"q/{q}/{name}"), self.transfers[q].size, self.transfers[q].probes
            if q == 0 and self._lacks_constant:
                return constant_probe.in_kernel(self.problem, sites, values, stored)
            kept, whole = transfers[q].size, size + probes
            return stored if kept == size else stored[:, np.r_[:kept, size:whole, kept:size, whole : stored.shape[1]]]

        return Hypercontraction(sites, values, transfers, kernel)

    def start(self) -> Start:
        with damage_named(self.path):
            start = read_start(self._file)
        # Before format 5, a start had the settings of its file, and a free μ.
        return start._replace(recipe=start.recipe or recipe_of(self.settings, Product.START) | {"solver.mu": None})

    def add_failed_checks(self, failures: list[str]) -> None:
        """Those that the release which wrote the file did not make. They join `report`, and the file stays as it is."""
        self._later_checks = failures

    def report(self) -> IntegralsReport:
        with damage_named(self.path):
            report = IntegralsReport.model_validate_json(text(self._file["report"]))
        added = [failure for failure in self._later_checks if failure not in report.failed_checks]
        return report.model_copy(
            update={"warnings": report.warnings + added, "failed_checks": report.failed_checks + added}
        )
