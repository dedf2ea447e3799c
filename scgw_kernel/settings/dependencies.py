"""What each stored thing is made from.

This is the one table from which reuse, conversion, refusal and the inputs of AiiDA's jobs follow. Every key of the
input has a row.
"""

import math
from collections.abc import Mapping
from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple

from scgw_kernel.settings.sections import Settings


class Product(IntEnum):
    """The stored things. Each is made from the ones before it, and from its own keys."""

    INTEGRALS = auto()
    START = auto()
    SOLUTION = auto()
    SPECTRA = auto()


class Effect(Enum):
    """What another value of a key means for its product, and for an earlier Σ."""

    NONE = auto()  # it steers the work, and leaves the product the same within the tolerances
    CONVERTS = auto()  # Σ is converted
    CONVERTS_ROUGHLY = auto()  # Σ is interpolated or projected under `solver.rough_start`, and otherwise refused
    CHOOSES_STATE = auto()  # the key picks one of several solutions, and Σ would lead back to the earlier one
    REFUSES = auto()  # it is another system


class Role(NamedTuple):
    product: Product
    effect: Effect
    only_here: bool = False  # whether the stages after this product's do without the key


def _rows(product: Product, effect: Effect, only_here: bool = False, **sections: str) -> dict[str, Role]:
    role = Role(product, effect, only_here)
    return {f"{section}.{key}": role for section, keys in sections.items() for key in keys.split()}


ROLES: dict[str, Role] = {
    **_rows(Product.INTEGRALS, Effect.REFUSES, structure="lattice atoms charge", hamiltonian="pseudo unrestricted"),
    **_rows(
        Product.INTEGRALS,
        Effect.CONVERTS_ROUGHLY,
        structure="kmesh",
        hamiltonian="basis basis_files drop_diffuse polarise_semicore polarise_3d polarise_metals ecp",
    ),
    **_rows(
        Product.INTEGRALS,
        Effect.CONVERTS,
        structure="symmetry",
        hamiltonian="auxbasis aux_ratio aux_threshold metric overlap_threshold relativistic spin_orbit",
        solver="method thc_accuracy",
    ),
    # The moments also set the symmetry of the integrals.
    **_rows(Product.INTEGRALS, Effect.CHOOSES_STATE, hamiltonian="moments"),
    # The first two act through the lattice and the atoms.
    **_rows(Product.INTEGRALS, Effect.NONE, structure="primitive tolerance", runtime="memory_gb scratch"),
    **_rows(Product.START, Effect.CHOOSES_STATE, solver="start"),
    **_rows(Product.START, Effect.CONVERTS, solver="beta mu"),
    **_rows(Product.START, Effect.NONE, solver="start_damping start_iterations"),
    **_rows(Product.SOLUTION, Effect.CONVERTS, solver="scheme qsgw_mode screening ladder_window_ev finite_size"),
    **_rows(
        Product.SOLUTION,
        Effect.NONE,
        only_here=True,
        solver="energy_tolerance max_iterations damping diis_size cutoff_scale rough_start store_screening",
        runtime="device threads streams device_share device_memory_gb cuda_aware_mpi max_seconds",
    ),
    **_rows(
        Product.SPECTRA,
        Effect.CONVERTS,
        spectra="path points window_ev energies broadening_ev continuation dos_kmesh plot_format",
    ),
}

# The values of the keys that a product was made from, by "section.key".
Recipe = Mapping[str, Any]


def recipe_of(settings: Settings, product: Product, method: str | None = None) -> dict[str, Any]:
    """The product's own keys, with the defaults written out, and with None for one that has no effect in this run.

    `method` is the one that the integrals have, if that is known; `auto` agrees with either.
    """
    values, solver = settings.understood(), settings.solver
    if solver.method == "auto":
        values["solver"]["method"] = method
    if values["solver"]["method"] != "thc":
        del values["solver"]["thc_accuracy"]
    if solver.scheme != "qsgw":
        del values["solver"]["qsgw_mode"]
    if solver.screening != "ladder":
        values["solver"].pop("ladder_window_ev", None)
    if product == Product.START:
        values["solver"]["mu"] = solver.start_mu
    keys = (key for key, role in ROLES.items() if role.product == product and role.effect != Effect.NONE)
    return {key: values[key.partition(".")[0]].get(key.partition(".")[2]) for key in keys}


def differences(earlier: Recipe, present: Recipe) -> list[str]:
    """The keys that differ. One that the earlier release did not record is taken to agree."""
    return [key for key, value in present.items() if key in earlier and not _is_same(earlier[key], value)]


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-12, abs_tol=1e-13 if 0 in (first, second) else 0.0)
    return bool(first == second)


def with_effect(keys: list[str], *effects: Effect) -> list[str]:
    return [key for key in keys if ROLES[key].effect in effects]


def keys_for(product: Product, sections: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Of the keys that are given, those that the job needs which makes this product, and the ones before it.

    A job that is given no others is found in AiiDA's cache whenever it would make the same.
    """
    kept: dict[str, dict[str, Any]] = {"structure": {}, "hamiltonian": {}, "solver": {}, "runtime": {}}
    for section, keys in sections.items():
        for key, value in keys.items():
            role = ROLES[f"{section.strip()}.{key.strip()}"]
            if role.product == product or (role.product < product and not role.only_here):
                kept.setdefault(section, {})[key] = value
    if product < Product.SOLUTION:
        solver = sections.get("solver", {})
        # The default, 'screened', is refused for a slab.
        kept["solver"]["finite_size"] = "exchange"
        if _scheme(solver) != "g0w0":
            kept["solver"].pop("mu", None)
        elif solver.get("mu") is not None or str(solver.get("method", "auto")).strip().lower() == "auto":
            # G₀W₀'s start has its μ, and its single step makes the exact path the cheaper one for longer.
            kept["solver"]["scheme"] = "g0w0"
    return kept


def _scheme(solver: Mapping[str, Any]) -> str:
    return str(solver.get("scheme", "scgw")).strip().lower()
