"""Taking one element's basis set or potential out of a user's file, or out of the CP2K libraries that PySCF ships."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePath

from pyscf.pbc.gto import basis as periodic_library

from scgw_kernel.errors import InputError
from scgw_kernel.settings import Hamiltonian
from scgw_kernel.settings.basis_files import file_and_set, names_in
from scgw_kernel.settings.basis_formats import FORMATS, cp2k, read_entries
from scgw_kernel.settings.basis_formats.entries import Entry, FormatError, answers_to, best_entries, titles_of

CP2K_LIBRARIES = ("GTH_BASIS_SETS", "BASIS_MOLOPT", "BASIS_MOLOPT_UCL", "BASIS_MOLOPT_UZH")
# What each key takes from a file: the first of these roles that the file has.
ROLES = {"basis": ("orbitals",), "auxbasis": ("fitting", "orbitals"), "ecp": ("ecp",), "pseudo": ("pseudo",)}


def is_from_file(settings: Hamiltonian, name: str) -> bool:
    return file_and_set(name, settings.basis_files) is not None


def from_file(settings: Hamiltonian, key: str, name: str, element: str, valence: int | None = None) -> Entry | None:
    """None if the file has nothing for the element. Its remarks are whole sentences, and name what is left unused."""
    source = file_and_set(name, settings.basis_files)
    assert source is not None
    (file, wanted), title = source, PurePath(source[0]).name
    try:
        entries = read_entries(settings.basis_files[file], element)
    except FormatError as error:
        fault = "is not a basis set" if "basis" in key else "holds no potential"
        remedy = error.remedy or f"Save it again, whole, in the {'CP2K' if key == 'pseudo' else FORMATS} format"
        raise InputError(f"hamiltonian.{key}: the file {title} {fault} that can be read: {error}. {remedy}") from None
    by_role = [[entry for entry in entries if entry.role == role] for role in ROLES[key]]
    if not (own := [entry for part in by_role for entry in part] if wanted else next(filter(None, by_role), [])):
        return None
    best = best_entries(own, wanted, valence)
    # NWChem computes with the block of this name, whatever others there are.
    best = [entry for entry in best if answers_to(entry, "ao basis")] or best
    if len(best) != 1:
        fault = f"no '{wanted}'" if not best else "several sets" if "basis" in key else "several potentials"
        raise InputError(
            f"hamiltonian.{key}: the file {title} has {fault} for {element}. It has {', '.join(titles_of(own))}; "
            f'choose one after a colon, as in {key} = "FILE:{titles_of(own)[0]}"'
        )
    remarks = [*best[0].remarks, *_unused(settings, file, entries, best[0], element)]
    return replace(best[0], remarks=tuple(f"The file {title} {remark}." for remark in remarks))


def _unused(settings: Hamiltonian, file: str, entries: tuple[Entry, ...], taken: Entry, element: str) -> Iterator[str]:
    """Remarks on what a file offers beside the orbitals, unless the user has chosen among it or names it elsewhere."""
    if taken.role != "orbitals":
        return
    sources = [(key, file_and_set(name, [file])) for key, name in names_in(dict(settings))]
    keys = {key for key, source in sources if source}
    for key, role, kind in ("auxbasis", "fitting", "an auxiliary set"), ("pseudo", "pseudo", "a pseudopotential"):
        if key not in keys and any(entry.role == role for entry in entries):
            yield f"also holds {kind} for {element}, which is not used; name the file as hamiltonian.{key} to use it"
    is_chosen = any(source and source[1] for _, source in sources)
    if not is_chosen and sum(entry.role == "orbitals" for entry in entries) > 1:
        yield f"holds several sets for {element}, of which only '{taken.names[0]}' is used"


def from_cp2k_libraries(name: str, element: str, valence: int | None) -> Entry | None:
    """The basis set of a name such as DZVP-MOLOPT-SR-GTH, for this valence if it comes in several."""
    for library in CP2K_LIBRARIES:
        if name in _library_text(library).lower() and (best := best_entries(_sets(library, element), name, valence)):
            return best[0]
    return None


def is_cp2k_name(name: str) -> bool:
    return any(f" {name}{end}" in _library_text(own).lower() for own in CP2K_LIBRARIES for end in (" ", "\n", "-q"))


@functools.cache
def _sets(library: str, element: str) -> list[Entry]:
    return cp2k.read(_library_text(library), element)


@functools.cache
def _library_text(library: str) -> str:
    """Older releases of PySCF lack some of the libraries."""
    path = Path(periodic_library.__file__).with_name(library)
    return path.read_text(encoding="latin-1") if path.is_file() else ""
