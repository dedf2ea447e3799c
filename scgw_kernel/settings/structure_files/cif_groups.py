"""The settings of a space group that a CIF may mean, from gemmi's and spglib's tables."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import gemmi
import numpy as np

from scgw_kernel.settings.geometry import ask_spglib
from scgw_kernel.settings.structure_files.cif_block import Block

OPERATION_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
NAME_TAGS = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m_full",
    "_space_group_name_h-m_ref",
    "_space_group_name_h-m",
)
NUMBER_TAGS = ("_space_group_it_number", "_symmetry_int_tables_number")
# ICSD writes S and Z for the two origins.
CHOICES = {"s": "1", "z": "2"}
# How far, relatively, a cell may lie from the shape that its group demands.
CELL_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Setting:
    """Operations x → R x + t on fractional coordinates."""

    name: str
    rotations: np.ndarray  # (G, 3, 3)
    translations: np.ndarray  # (G, 3)
    number: int | None = None
    time_signs: np.ndarray | None = None  # (G,) in a magnetic group: −1 where the operation also reverses time

    @classmethod
    def of(cls, name: str, operations: list[gemmi.Op], number: int | None = None) -> "Setting":
        rotations, translations = (
            np.array([getattr(own, part) for own in operations]) / gemmi.Op.DEN for part in ("rot", "tran")
        )
        return cls(name, rotations, translations % 1, number)

    @functools.cached_property
    def members(self) -> frozenset[bytes]:
        return _as_set(self.rotations, self.translations)

    def ideal_metric(self, metric: np.ndarray) -> np.ndarray:
        return (self.rotations.swapaxes(1, 2) @ metric @ self.rotations).mean(axis=0)

    def fits(self, metric: np.ndarray) -> bool:
        scale = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
        return bool((np.abs(self.ideal_metric(metric) - metric) < CELL_TOLERANCE * scale).all())

    def is_closed(self) -> bool:
        return all(
            _as_set(rotation @ self.rotations, self.translations @ rotation.T + shift) <= self.members
            for rotation, shift in zip(self.rotations, self.translations, strict=True)
        )

    def in_customary_order(self) -> "Setting":
        """ASE's order of the operations, where it has this setting. That of the atoms, and so of `moments`, follows."""
        from ase.spacegroup.spacegroup import Spacegroup, SpacegroupError  # slow to import

        for choice in (1, 2) if self.number else ():
            try:
                rotations, translations = map(
                    np.array, zip(*Spacegroup(self.number or 1, choice).get_symop(), strict=True)
                )
            except SpacegroupError:
                break
            if _as_set(rotations, translations) == self.members:
                return Setting(self.name, rotations, translations, self.number)
        return self


def _as_set(rotations: np.ndarray, translations: np.ndarray) -> frozenset[bytes]:
    steps = np.rint(translations * gemmi.Op.DEN) % gemmi.Op.DEN
    return frozenset(row.tobytes() for row in np.hstack([np.rint(rotations.reshape(-1, 9)), steps]).astype(int))


def spelled_out(block: Block) -> Setting | None:
    """From the list of operations, or else from the Hall symbol."""
    if listed := block.column(*OPERATION_TAGS):
        operations = [gemmi.Op(text or "?") for text in listed]
        setting = Setting.of("its list of operations", operations)
        if not setting.is_closed():
            raise ValueError(f"its {len(listed)} symmetry operations are not a group, so some are missing or wrong")
        return setting
    if hall := block.text(*HALL_TAGS):
        return Setting.of(f"the Hall symbol '{hall}'", list(gemmi.symops_from_hall(hall.replace("_", " "))))
    return None


def named(block: Block, metric: np.ndarray) -> list[Setting]:
    """The settings that go by the file's symbol and number: those that fit its cell, if any does.

    Raises `LookupError` if the symbol is unknown.
    """
    symbol, number = block.text(*NAME_TAGS), block.figure(*NUMBER_TAGS)
    if symbol is None and number is None:
        return []
    if symbol is None:
        if not 1 <= (number or 0) <= 230:
            raise LookupError(f"there is no space group number {number:g}")
        symbol = gemmi.find_spacegroup_by_number(int(number or 0)).short_name().replace("H", "R")
    name, choice = _split(symbol)
    choice = choice or (block.text("_space_group_it_coordinate_system_code") or "").lower()
    tiers = [table.get(name, []) for table in _tables()]
    if not any(tiers):
        raise LookupError(f"its space group '{symbol}' is unknown; add the list of symmetry operations")
    settings: list[Setting] = []
    for tier in filter(None, tiers):
        chosen = [hall for hall in tier if choice in _choices()[hall]]
        # 'Ccce:2' is one setting, though another with this symbol has the second origin too.
        chosen = [hall for hall in chosen if hall in _types() and _types()[hall].choice.lower() == choice] or chosen
        own = [_setting(hall) for hall in chosen or tier]
        if fitting := [setting for setting in own if setting.fits(metric)]:
            settings = fitting
            break
        settings = settings or own
    if number is not None and settings[0].number != number:
        raise ValueError(f"it names the space group {symbol}, number {settings[0].number}, and also number {number:g}")
    return list({setting.members: setting for setting in settings}.values())


def _key(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol.lower())


def _split(symbol: str) -> tuple[str, str]:
    """The name, and the choice of origin or axes that follows it."""
    name, _, choice = symbol.lower().partition(":")
    name = re.sub(r"^h", "r", _key(name))
    if not choice and (match := re.fullmatch(r"(.{2,}?)(?:originchoice([12])|([szhr])r?)", name)):
        name, choice = match[1], match[2] or match[3]
    return name, CHOICES.get(choice.strip(), choice.strip())


@functools.cache
def _types() -> dict[int, Any]:
    import spglib

    return {hall: ask_spglib(spglib.get_spacegroup_type, hall) for hall in range(1, 531)}


def _setting(hall: int) -> Setting:
    """By spglib's serial number, which is the setting's place in gemmi's table too."""
    group = _groups()[hall]
    return Setting.of(group.xhm(), list(group.operations()), group.number)


@functools.cache
def _groups() -> dict[int, gemmi.SpaceGroup]:
    return dict(enumerate(gemmi.spacegroup_table(), start=1))


@functools.cache
def _choices() -> dict[int, set[str]]:
    """For each setting, the codes by which a file may pick it."""
    codes = {hall: {group.ext.strip("\0").lower(), group.qualifier} for hall, group in _groups().items()}
    for hall, kind in _types().items():
        codes[hall].add(kind.choice.lower())
    return {hall: own - {""} for hall, own in codes.items()}


@functools.cache
def _tables() -> list[dict[str, list[int]]]:
    """From a symbol to its settings: exact symbols first, then short ones with b unique, then all short ones."""
    exact: dict[str, list[int]] = {}
    along_b: dict[str, list[int]] = {}
    short: dict[str, list[int]] = {}
    for hall, group in _groups().items():
        symbols = {group.hm}
        if kind := _types().get(hall):
            symbols |= {kind.international_full, *([kind.international.split("=")[-1]] if group.number > 15 else [])}
        # Older tables write m3m for m-3m.
        symbols |= {symbol.replace("-3", "3") for symbol in symbols if group.number >= 195}
        for key in set(map(_key, symbols)):
            exact.setdefault(key, []).append(hall)
        if 3 <= group.number <= 15:
            key = _key(re.sub(r" 1(?= |$)", "", group.hm))
            short.setdefault(key, []).append(hall)
            if group.monoclinic_unique_axis() == "b":
                along_b.setdefault(key, []).append(hall)
    return [exact, along_b, short]
