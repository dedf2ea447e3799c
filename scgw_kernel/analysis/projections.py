"""Sums over the orbitals of each atom and angular momentum."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.axes.symmetry import SiteMap, exchange_if
from scgw_kernel.settings.labels import kind_of
from scgw_kernel.system.system import System


@dataclass(frozen=True)
class Projections:
    orbital_labels: list[str]  # (N,), such as "Si1 3px"
    labels: list[str]  # (J,), such as "Si1 p"
    kinds: list[str]  # (J,), such as "Si p"
    members: np.ndarray  # (J, N) of zeros and ones
    images: np.ndarray  # (G, J): where each operation takes each
    exchanges: np.ndarray  # (G,)

    @classmethod
    def of(cls, system: System) -> "Projections":
        group, functions = system.mesh.group, system.cell.ao_labels(fmt=False)
        keys = [(atom, shell[-1]) for atom, _, shell, _ in functions]
        places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
        elements = [kind_of(label) for label in system.settings.structure.labels]
        targets = (
            SiteMap.of(group, system.crystal.sites).targets if system.crystal else [range(len(elements))] * len(group)
        )
        return cls(
            [f"{elements[atom]}{atom + 1} {shell}{m}" for atom, _, shell, m in functions],
            [f"{elements[atom]}{atom + 1} {letter}" for atom, letter in places],
            [f"{elements[atom]} {letter}" for atom, letter in places],
            np.eye(len(places))[:, [places[key] for key in keys]],
            np.array([[places[own[atom], letter] for atom, letter in places] for own in targets]),
            group.exchanges,
        )

    def symmetrised(self, summed: np.ndarray) -> np.ndarray:
        """(S, J, E) over the zone, from the weighted sum over irreducible points, where equivalent atoms differ."""
        pairs = zip(self.images, self.exchanges, strict=True)
        moved = (exchange_if(exchanges, summed[:, images]) for images, exchanges in pairs)
        return sum(moved, np.zeros_like(summed)) / len(self.images)
