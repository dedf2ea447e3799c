"""Whether a file made earlier belongs to the present input."""

from pathlib import Path
from typing import Any

import numpy as np

from scgw_kernel.errors import MismatchError
from scgw_kernel.settings import Settings

# Keys that leave the atomic orbitals and the mesh as they are, so that Σ can be carried over.
CONVERTIBLE = frozenset(
    {"structure.symmetry", "hamiltonian.spin_orbit"}
    | {
        f"hamiltonian.{key}"
        for key in ("auxbasis", "aux_ratio", "aux_threshold", "metric", "moments", "overlap_threshold", "relativistic")
    }
)

# Keys across which Σ can be interpolated or projected, for a start.
ROUGHLY_CONVERTIBLE = frozenset(
    {"structure.kmesh"}
    | {f"hamiltonian.{key}" for key in ("basis", "basis_files", "drop_diffuse", "polarise_3d", "ecp")}
)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-12, atol=0)) or (
            min(abs(first), abs(second)) == 0 and abs(first - second) < 1e-13
        )
    return bool(first == second)


def differing_keys(stored: Settings, present: Settings) -> list[str]:
    """The keys of [structure] and [hamiltonian] that differ."""
    old, new = stored.understood(), present.understood()
    old["structure"]["primitive"] = new["structure"]["primitive"]  # the cell itself is what counts
    return [
        f"{section}.{key}"
        for section in ("structure", "hamiltonian")
        for key in {**old[section], **new[section]}
        if not _same(old[section].get(key), new[section].get(key))
    ]


def convertible_keys(stored: Settings, present: Settings) -> frozenset[str]:
    """The coupling may come with a pseudopotential of its own, for the same electrons."""
    is_coupling_new = stored.hamiltonian.spin_orbit != present.hamiltonian.spin_orbit
    return CONVERTIBLE | {"hamiltonian.pseudo", "hamiltonian.ecp"} if is_coupling_new else CONVERTIBLE


def require_same(path: Path, keys: list[str], remedy: str) -> None:
    if keys:
        raise MismatchError(f"{path} was made with another {', '.join(keys)}; {remedy}")


def check_integrals(path: Path, stored: Settings, method: str, present: Settings) -> None:
    keys = differing_keys(stored, present)
    if present.solver.method not in ("auto", method):
        keys.append("solver.method")
    elif method == "thc" and stored.thc_accuracy != present.thc_accuracy:
        keys.append("solver.thc_accuracy")
    require_same(path, keys, "restore that setting, or use a new output folder")
