"""The labels of atoms, and the formula that they add up to."""

import re
from collections import Counter
from collections.abc import Iterable

from ase.data import atomic_numbers

GHOST = "ghost-"
# PySCF marks a ghost with `ghost` or `X` before the element, with or without a separator. Xe is xenon.
_LABEL = re.compile(
    r"(?P<ghost>(?:ghost|x(?!e(?![a-z])))[-_: ]?)?(?P<element>[a-z]{1,2})(?P<tag>[0-9_][a-z0-9_+-]*)?", re.IGNORECASE
)
# A formula runs through the groups of the periodic table from the left, and up each, with the noble gases first.
_GROUPS = (
    "Og Rn Xe Kr Ar Ne He, Fr Cs Rb K Na Li, Ra Ba Sr Ca Mg Be, Lr No Md Fm Es Cf Bk Cm Am Pu Np U Pa Th Ac, "
    "Lu Yb Tm Er Ho Dy Tb Gd Eu Sm Pm Nd Pr Ce La Y Sc, Rf Hf Zr Ti, Db Ta Nb V, Sg W Mo Cr, Bh Re Tc Mn, Hs Os Ru Fe, "
    "Mt Ir Rh Co, Ds Pt Pd Ni, Rg Au Ag Cu, Cn Hg Cd Zn, Nh Tl In Ga Al B, Fl Pb Sn Ge Si C, Mc Bi Sb As P N, H, "
    "Lv Po Te Se S O, Ts At I Br Cl F"
)
_FORMULA_ORDER = _GROUPS.replace(",", "").split()


def _parts(label: str) -> re.Match[str]:
    match = _LABEL.fullmatch(label.strip())
    if not match or not atomic_numbers.get(match["element"].capitalize()):
        raise ValueError(
            f"'{label}' is not an element; write a symbol such as 'Si', a labelled one such as 'Si1', "
            "or 'ghost-Si' for its functions without a nucleus"
        )
    return match


def element_of(label: str) -> str:
    """'Mn' for 'Mn', 'MN2', 'mn_up' or 'ghost-Mn'."""
    return _parts(label)["element"].capitalize()


def is_ghost(label: str) -> bool:
    """Whether the site has an element's basis functions, but neither its nucleus nor its electrons."""
    return bool(_parts(label)["ghost"])


def tag_of(label: str) -> str:
    """What follows the element: '2' for 'Mn2', and nothing for 'Mn'."""
    return (_parts(label)["tag"] or "").lower()


def charge_in(label: str) -> int:
    """That of a label which is written as an ion: 2 for 'Mg2+', −1 for 'Cl_-', and 0 for 'Mn2'."""
    match = re.search(r"(?:(\d?)([+-])|_([+-])(\d))$", tag_of(label))
    return int((match[2] or match[3]) + (match[1] or match[4] or "1")) if match and not is_ghost(label) else 0


def kind_of(label: str) -> str:
    """The label without its tag: 'Mn' for 'Mn2', and 'ghost-Mn' for 'X-Mn2'."""
    return GHOST * is_ghost(label) + element_of(label)


def normal_label(label: str) -> str:
    return kind_of(label) + tag_of(label)


def formula_of(labels: Iterable[str]) -> str:
    """The formula without ghosts, with the more electropositive elements first: ZnS, SrTiO3, NH3, H2O."""
    counts = Counter(element_of(label) for label in labels if not is_ghost(label))
    elements = sorted(counts, key=_FORMULA_ORDER.index)
    return "".join(f"{element}{counts[element] if counts[element] > 1 else ''}" for element in elements)
