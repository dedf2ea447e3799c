"""The [hamiltonian] section."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from scgw_kernel.errors import InputError
from scgw_kernel.settings.base import Number, Section
from scgw_kernel.settings.basis_files import file_and_set
from scgw_kernel.settings.basis_formats.entries import SHELL_LETTERS
from scgw_kernel.settings.companions import companion_ecp
from scgw_kernel.settings.labels import element_of, is_ghost, kind_of, normal_label, tag_of

# The elements that PySCF's gth-dzvp covers.
GTH_DZVP_ELEMENTS = frozenset("H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar".split())  # noqa: SIM905
POST_3D_ELEMENTS = frozenset({"Ga", "Ge", "As", "Se", "Br", "Kr"})
# The elements with a filled d shell just below the valence, and that shell's principal quantum number.
SEMICORE_D_SHELLS = {
    element: number
    for number, row in ((3, "Cu Zn Ga Ge As Se Br Kr"), (4, "Ag Cd In Sn Sb Te I Xe"), (5, "Au Hg Tl Pb Bi Po At Rn"))
    for element in row.split()
}
# Metals whose triple-zeta sets end one l too early for the conduction band of a salt: that l, and a set with it.
METAL_POLARISATION = {"Li": (2, "x2c-TZVPPall"), "K": (3, "x2c-QZVPall"), "Ca": (3, "x2c-QZVPall")}
# Those whose usual GTH pseudopotential has a d or f shell in the valence, and the rest of that shell in the core.
SPLIT_BY_GTH = frozenset("Cu Zn Ga Ag Cd In Au Hg Tl Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu".split())  # noqa: SIM905

TABLE_KEYS = ("basis", "pseudo", "ecp", "auxbasis", "drop_diffuse")

ByElement = str | dict[str, str]


def choice_for(table: ByElement | None, label: str) -> str | None:
    """The entry for a site: by its label, else by its element. A ghost without an entry takes the real atom's."""
    if not isinstance(table, dict):
        return table
    keys = label, kind_of(label), element_of(label) + tag_of(label), element_of(label)
    return next((table[key] for key in keys if key in table), None)


class Hamiltonian(Section):
    basis: ByElement | None = Field(
        default=None,
        description="A [basis set](basis-sets.md)'s name, file or `FILE:SET`, or a table by element or label. "
        "Default: `gth-dzvp` up to Ar and `gth-dzvp-molopt-sr` beyond, with `gth-pbe`, "
        "or with `gth-pbe-soc` for `spin_orbit`.",
    )
    pseudo: ByElement | None = Field(
        default=None,
        description="A GTH pseudopotential, given like `basis`. With `basis` and without this: all electrons.",
    )
    ecp: ByElement | None = Field(
        default=None,
        description="An effective core potential, given like `basis`. Default: the one that the basis was made for.",
    )
    auxbasis: ByElement | None = Field(
        default=None, description="The auxiliary basis, given like `basis`. Default: even-tempered."
    )
    aux_ratio: Annotated[Number, Field(ge=1.2, le=4)] = Field(
        default=2.0, description="The ratio of the even-tempered exponents."
    )
    drop_diffuse: ByElement | None = Field(
        default=None, description='Remove the most diffuse shell of these types: `"sp"`, or by element `{Si = "sp"}`.'
    )
    polarise_semicore: bool = Field(
        default=False,
        description="Add [two f shells](spin.md#semicore-d-shells) to Cu to Kr, Ag to Xe and Au to Rn, where their "
        "basis has none for the filled d shell.",
    )
    polarise_3d: bool = Field(default=False, description="The same for Ga to Kr alone.")
    polarise_metals: bool = Field(
        default=False,
        description="Add [a d shell to Li, and f shells to K and Ca](basis-limit.md#functions-added-by-rule), where "
        "their basis has none.",
    )
    metric: Literal["coulomb", "overlap"] = Field(default="coulomb", description="The metric of the density fit.")
    relativistic: Literal["none", "sfx2c", "x2c"] = Field(
        default="none",
        description="X2C1e, for all electrons. `sfx2c` is its spin-free part, and so is `x2c` without `spin_orbit`.",
    )
    spin_orbit: bool = Field(
        default=False, description="Two-component G and Σ, with the coupling of `x2c` or of the core potentials."
    )
    unrestricted: bool = Field(default=False, description="Collinear spin polarisation.")
    moments: tuple[Number, ...] | None = Field(
        default=None, description="A starting moment for each atom, in Bohr magnetons."
    )
    overlap_threshold: Annotated[Number, Field(ge=1e-9, le=1e-2)] = Field(
        default=1e-7, description="Combinations of orbitals with a smaller overlap eigenvalue are projected out."
    )
    aux_threshold: Annotated[Number, Field(ge=1e-12, le=1e-3)] = Field(
        default=1e-10, description="The same for the Coulomb metric of the auxiliary functions."
    )
    basis_files: dict[str, str] = Field(
        default_factory=dict,
        description="The text of each basis or potential file, by its name. It is filled in when a file is read.",
    )

    @field_validator(*TABLE_KEYS, mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        def name(text: Any) -> str:
            if not isinstance(text, str) or not text.strip() or "\n" in text.strip():
                raise ValueError(f"needs a name, or a table of names by element, not {text!r}")
            return text.strip().lower()

        if not isinstance(value, Mapping):
            return None if value is None else name(value)
        table = {normal_label(str(label)): name(text) for label, text in value.items()}
        if len(table) < len(value):
            raise ValueError("an element is given twice, in different letter case; remove one")
        return table

    @field_validator("drop_diffuse")
    @classmethod
    def _shell_letters(cls, value: ByElement | None) -> ByElement | None:
        letters = "".join(value.values()) if isinstance(value, dict) else value or ""
        if set(letters) - set(SHELL_LETTERS):
            raise ValueError(f"needs letters out of '{SHELL_LETTERS}', such as 'sp', not '{letters}'")
        return value

    @field_validator("basis_files")
    @classmethod
    def _file_names(cls, value: dict[str, str]) -> dict[str, str]:
        return {name.strip().lower(): text for name, text in value.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relativistic != "none" and (self.pseudo or self.basis is None):
            raise ValueError(
                f"relativistic = '{self.relativistic}' needs all electrons, and a pseudopotential already holds "
                "relativity; give an all-electron 'basis' such as x2c-TZVPall and no 'pseudo', or drop 'relativistic'"
            )
        if self.spin_orbit and self.relativistic == "sfx2c":
            raise ValueError("relativistic = 'sfx2c' is spin-free; for 'spin_orbit', set relativistic = 'x2c'")
        if self.spin_orbit and self.unrestricted:
            raise ValueError(
                "'spin_orbit' keeps time reversal, so it cannot describe a magnet; drop it, or drop 'unrestricted'"
            )
        if any(self.moments or ()) and not self.unrestricted:
            raise ValueError("'moments' needs unrestricted = true")
        return self

    def basis_for(self, label: str) -> str | None:
        if self.basis is None:
            return "gth-dzvp" if element_of(label) in GTH_DZVP_ELEMENTS else "gth-dzvp-molopt-sr"
        return choice_for(self.basis, label)

    def pseudo_for(self, label: str) -> str | None:
        default = "gth-pbe-soc" if self.spin_orbit else "gth-pbe"
        return choice_for(self.pseudo, label) or (default if self.basis is None else None)

    def ecp_for(self, label: str) -> str | None:
        """A single name is for those elements that it covers, and that have no pseudopotential."""
        if is_ghost(label) or self.pseudo_for(label) or (basis := self.basis_for(label)) is None:
            return None
        return choice_for(self.ecp, label) or companion_ecp(basis, element_of(label), self.basis_files)


def _check_ecp(hamiltonian: Hamiltonian, label: str) -> None:
    if isinstance(hamiltonian.ecp, dict) and choice_for(hamiltonian.ecp, label) and hamiltonian.pseudo_for(label):
        raise ValueError(
            f"hamiltonian.ecp: {label} has the pseudopotential {hamiltonian.pseudo_for(label)} too; "
            "give it a 'basis' that was made for the ECP, and no 'pseudo'"
        )


def check_against_atoms(hamiltonian: Hamiltonian, labels: Sequence[str]) -> None:
    """Raises `ValueError` if the section does not suit atoms with these labels."""
    if hamiltonian.moments is not None and len(hamiltonian.moments) != len(labels):
        raise ValueError(
            f"hamiltonian.moments: has {len(hamiltonian.moments)} entries; give one for each of the {len(labels)} atoms"
        )
    for label in dict.fromkeys(labels):
        basis = hamiltonian.basis_for(label)
        if basis is None:
            raise ValueError(f"hamiltonian.basis: the table has no entry for {label}; add one")
        if is_ghost(label):
            continue
        is_named = file_and_set(basis, hamiltonian.basis_files) is None
        if "gth" in basis and is_named and not hamiltonian.pseudo_for(label):
            raise ValueError(
                f"hamiltonian.pseudo: {basis} has no core functions, so {label} needs a pseudopotential; "
                "set pseudo = 'gth-pbe', or choose an all-electron basis"
            )
        _check_ecp(hamiltonian, label)
    if hamiltonian.ecp and not any(map(hamiltonian.ecp_for, labels)) and isinstance(hamiltonian.ecp, str):
        raise ValueError(
            "hamiltonian.ecp: every atom has a pseudopotential; "
            "give a 'basis' that was made for the ECP, and no 'pseudo'"
        )


def check_new_job(hamiltonian: Hamiltonian, labels: Sequence[str]) -> None:
    """Raises `InputError` for what no new job may have, although the settings in an older file may."""
    if all(map(is_ghost, labels)):
        raise InputError("structure.atoms: all are ghosts, which have no nucleus; add a real atom")
    for label in dict.fromkeys(labels):
        if hamiltonian.relativistic != "none" and (name := hamiltonian.ecp_for(label)):
            raise InputError(
                f"hamiltonian.relativistic: needs all electrons, and {label} has the effective core potential {name}, "
                "which already holds relativity; choose a 'basis' such as x2c-TZVPall, or drop 'relativistic'"
            )
    for key in TABLE_KEYS:
        table = getattr(hamiltonian, key)
        for entry in table if isinstance(table, dict) else ():
            # A table may serve many structures, so it may have elements that this one lacks.
            own = [label for label in dict.fromkeys(labels) if kind_of(label) == kind_of(entry)]
            if tag_of(entry) and own and not any(choice_for({entry: entry}, label) for label in labels):
                raise InputError(
                    f"hamiltonian.{key}: no atom has the label {entry}, so its entry would be ignored; "
                    f"correct it to one of {', '.join(own)}, or remove it"
                )
