"""The magnetic part of a CIF: the operations of its magnetic group, and the moments that they give to all atoms."""

import itertools

import gemmi
import numpy as np

from scgw_kernel.settings.structure import CLOSEST_ATOMS
from scgw_kernel.settings.structure_files.cif_block import Block, number
from scgw_kernel.settings.structure_files.cif_groups import Setting

OPERATION_TAG = "_space_group_symop_magn_operation_xyz"
CENTRING_TAG = "_space_group_symop_magn_centering_xyz"
MOMENT = "_atom_site_moment_"
# Bohr magnetons: how far the rounded components of a moment may lie from what its site's symmetry allows.
ROUNDING = 0.05


def has_moments(block: Block) -> bool:
    return any(tag.startswith(MOMENT) for tag in block.columns)


def magnetic_group(block: Block) -> Setting | None:
    """The products of the file's magnetic operations and centrings; None if it lists none."""
    if not block.has(OPERATION_TAG):
        if any(tag.startswith("_space_group_symop_magn") for tag in block.columns):
            raise ValueError(f"it lacks {OPERATION_TAG}, the magnetic operations in the BNS setting")
        return None
    centrings, listed = (map(_operation, block.column(tag) or ["x,y,z,+1"]) for tag in (CENTRING_TAG, OPERATION_TAG))
    pairs = list(itertools.product(centrings, listed))
    spatial = Setting.of("its magnetic group", [centring * operation for (centring, _), (operation, _) in pairs])
    if not spatial.is_closed():
        raise ValueError(f"its {len(pairs)} magnetic operations are not a group, so some are missing or wrong")
    time_signs = np.array([first * second for (_, first), (_, second) in pairs])
    return Setting(spatial.name, spatial.rotations, spatial.translations, time_signs=time_signs)


def _operation(text: str | None) -> tuple[gemmi.Op, int]:
    """From a text such as '-x,y,z+1/2,-1'."""
    triplet, _, sign = (text or "?").rpartition(",")
    if sign.strip() not in ("1", "+1", "-1"):
        raise ValueError(f"the magnetic operation '{text}' must end in +1 or -1")
    return gemmi.Op(triplet), int(sign)


def moments_of(
    block: Block,
    setting: Setting,
    lattice: np.ndarray,
    sites: dict[str, np.ndarray],
    names: list[str],
    positions: np.ndarray,
) -> np.ndarray:
    """The Cartesian moments (A, 3) of the atoms at the fractional `positions`, which stem from the sites `names`.

    `sites` has each listed site's position. A moment is an axial vector: in units of the lattice vectors, an operation
    takes m to θ det(R) R m, where θ is its time sign. Under an ordinary group, all of a site's atoms share its moment.
    """
    moments = np.zeros((len(names), 3))
    for name, moment in _listed_moments(block, lattice).items():
        if name not in sites:
            raise ValueError(f"it gives a moment to '{name}', which is the label of no site")
        images = np.tile(moment, (len(setting.rotations), 1))
        if setting.time_signs is not None:
            signs = setting.time_signs * np.linalg.det(setting.rotations)
            images = signs[:, None] * (setting.rotations @ (moment @ np.linalg.inv(lattice))) @ lattice
        places = setting.rotations @ sites[name] + setting.translations
        for atom in (index for index, own in enumerate(names) if own == name):
            differences = places - positions[atom]
            here = images[np.linalg.norm((differences - np.rint(differences)) @ lattice, axis=1) < CLOSEST_ATOMS]
            if not len(here):
                raise ValueError(f"two sites have the label {name}, so its moment is ambiguous")
            moments[atom] = here.mean(axis=0)
            if np.abs(here - moments[atom]).max() > ROUNDING:
                raise ValueError(f"the moment of {name} does not have the symmetry of its site")
    return moments


def _listed_moments(block: Block, lattice: np.ndarray) -> dict[str, np.ndarray]:
    """Cartesian, by the site's label. The crystal axes are unit vectors along a, b and c."""
    names = [name or "?" for name in block.column(MOMENT + "label")]
    for kind, axes in ("crystalaxis", lattice / np.linalg.norm(lattice, axis=1)[:, None]), ("cartn", np.eye(3)):
        columns = [block.column(f"{MOMENT}{kind}_{axis}") for axis in "xyz"]
        if names and any(columns):
            components = [[number(text or "0") for text in column or [None] * len(names)] for column in columns]
            return dict(zip(names, np.transpose(components) @ axes, strict=True))
    raise ValueError(f"its moments need {MOMENT}label, and {MOMENT}crystalaxis_x, _y and _z")
