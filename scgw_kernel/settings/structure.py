"""The [structure] section, and the checks that need geometry alone."""

import re
from typing import Annotated, Any, Self

import numpy as np
from ase.geometry import minkowski_reduce
from pydantic import AfterValidator, Field, field_validator, model_validator

from scgw_kernel.settings.base import Count, Number, Section
from scgw_kernel.settings.geometry import nearest_atoms
from scgw_kernel.settings.labels import normal_label

CLOSEST_ATOMS = 0.4  # Å
DEFAULT_KPOINT_SPACING = 0.55  # 1/Å, with the factor 2π
LARGEST_MESH = 32768
LARGEST_TOLERANCE = 0.5  # Å
MOST_ATOMS = 2000
# A search for a higher symmetry can take minutes in a larger cell.
MOST_ATOMS_TO_SYMMETRISE = 300

Vector = tuple[Number, Number, Number]


def mesh_for_spacing(lattice: Any, spacing: float) -> tuple[int, int, int]:
    """The coarsest mesh whose points lie at most `spacing` (1/Å, with 2π) apart along each reciprocal vector."""
    lengths = 2 * np.pi * np.linalg.norm(np.linalg.inv(lattice), axis=0)
    first, second, third = (max(1, int(count)) for count in np.ceil(np.round(lengths / spacing, 3)))
    return first, second, third


class Structure(Section):
    lattice: tuple[Vector, Vector, Vector] | None = Field(
        default=None, description="Lattice vectors as rows, in Å. Leave it out for a molecule."
    )
    atoms: tuple[tuple[Annotated[str, AfterValidator(normal_label)], Number, Number, Number], ...] = Field(
        min_length=1, description="`[symbol, x, y, z]` for each atom, Cartesian, in Å. A symbol may be labelled: `Mn1`."
    )
    kmesh: tuple[Count, Count, Count] | None = Field(
        default=None,
        description="The Γ-centred mesh; one number serves all three axes. Default: points at most 0.55/Å apart.",
    )
    charge: Number = Field(
        default=0.0,
        description="In e for each cell as given: −1 is one more electron. A crystal's may be fractional, for doping, "
        "and has a uniform background.",
    )
    tolerance: Annotated[Number, Field(ge=0, le=LARGEST_TOLERANCE)] | None = Field(
        default=None,
        description="How far, in Å, atoms and lattice vectors may move to reach a "
        "[higher symmetry](structures.md#relaxed-structures). Default: they stay, within 1e-4.",
    )
    symmetry: bool = Field(default=True, description="Use the space group. Time reversal is always used.")
    primitive: bool = Field(
        default=False,
        description="Compute the primitive cell, as far as labels and starting moments allow; `kmesh` and the points "
        "of `spectra.path` then refer to it. It is on for a bare structure file or `Atoms`.",
    )

    @classmethod
    def _complete(cls, values: dict[str, Any]) -> dict[str, Any]:
        if "atoms" not in values:
            raise ValueError("there are no atoms; give 'atoms' (with 'lattice' for a crystal), or a structure 'file'")
        return values

    @model_validator(mode="before")
    @classmethod
    def _refuse_shifted_mesh(cls, values: Any) -> Any:
        if isinstance(values, dict):
            for key in values:
                if re.search("shift|offset", str(key), re.IGNORECASE):
                    raise ValueError(f"'{key}': the mesh is always Γ-centred; remove the shift")
        return values

    @field_validator("kmesh", mode="before")
    @classmethod
    def _one_number_for_all_axes(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) != 3:
            raise ValueError("needs one number or three; the mesh is always Γ-centred, and takes no shift")
        return (value,) * 3 if isinstance(value, int | float | str) else value

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        if len(self.atoms) > MOST_ATOMS:
            raise ValueError(f"{len(self.atoms)} 'atoms' are beyond the limit of {MOST_ATOMS}; use a smaller cell")
        if self.tolerance and len(self.atoms) > MOST_ATOMS_TO_SYMMETRISE:
            raise ValueError(
                f"'tolerance' is for up to {MOST_ATOMS_TO_SYMMETRISE} atoms, not {len(self.atoms)}; "
                "remove it, or use a smaller cell"
            )
        if np.abs(self.positions).max() > 1e4 or np.abs(self.lattice or 0).max() > 1e4:
            raise ValueError("a length exceeds 10,000 Å; 'lattice' and 'atoms' are in Å")
        if self.lattice is None:
            if self.charge != round(self.charge):
                raise ValueError(f"a molecule has a whole number of electrons; round the 'charge' of {self.charge:g}")
            if self.mesh != (1, 1, 1):
                raise ValueError("'kmesh' needs a 'lattice'; add one for a crystal, or drop 'kmesh' for a molecule")
        elif abs(np.linalg.det(self.lattice)) <= 1e-4 * max(1.0, np.linalg.norm(self.lattice, axis=1).prod()):
            raise ValueError("'lattice' is singular; give three independent vectors, in Å")
        distance, first, second = nearest_atoms(self.lattice, self.positions)
        if distance < CLOSEST_ATOMS:
            raise ValueError(
                f"'atoms' {first + 1} ({self.atoms[first][0]}) and {second + 1} ({self.atoms[second][0]}) overlap, "
                f"{distance:.3f} Å apart with periodic images counted; "
                "remove a duplicate, and give Cartesian positions in Å, not fractional ones"
            )
        if np.prod(self.mesh, dtype=float) > LARGEST_MESH:
            raise ValueError(f"'kmesh' has more than the limit of {LARGEST_MESH} points; use a coarser one")
        return self

    @property
    def labels(self) -> list[str]:
        return [atom[0] for atom in self.atoms]

    @property
    def positions(self) -> np.ndarray:
        return np.array([atom[1:] for atom in self.atoms])

    @property
    def mesh(self) -> tuple[int, int, int]:
        """`kmesh`, or its default."""
        if self.kmesh is not None:
            return self.kmesh
        return (1, 1, 1) if self.lattice is None else mesh_for_spacing(self.lattice, DEFAULT_KPOINT_SPACING)

    def vacuum(self) -> np.ndarray:
        """The thickest empty layer across each axis of the reduced cell, in Å."""
        inverse = np.linalg.inv(minkowski_reduce(np.array(self.lattice))[0])
        heights = np.sort(self.positions @ inverse % 1, axis=0)
        return np.diff(heights, axis=0, append=heights[:1] + 1).max(axis=0) / np.linalg.norm(inverse, axis=0)
