"""The summary of a crystal's bands, in the words of the command line and the report."""

import itertools
from collections.abc import Sequence

from scgw_kernel.results import BandEdge, Bands, EffectiveMass, NamedLevels, with_error

# In eV. Levels that are closer are shown as one, with their number.
DEGENERATE = 2e-3
# In eV above the conduction edge, or above μ: the levels that are shown. The result has more.
HIGHEST_SHOWN = 10.0


def point_name(label: str) -> str:
    return label.replace("GAMMA", "Γ")


def _vector(components: Sequence[float], digits: int) -> str:
    return "(" + ", ".join(f"{round(own, digits) + 0.0:g}" for own in components) + ")"


def _place(label: str | None, kpoint: Sequence[float]) -> str:
    """A corner by its name, and any other point with its coordinates."""
    if label is not None and "-" not in label:
        return point_name(label)
    return f"{_vector(kpoint, 3)} {'off the path' if label is None else f'on {point_name(label)}'}"


def _mass_text(mass: EffectiveMass) -> str:
    def number(value: float | None) -> str:
        return "flat" if value is None else f"{value:.3f}"

    if mass.principal is None:
        return "warped; " + ", ".join(f"{number(own)} towards {point_name(name)}" for name, own in mass.along.items())
    numbers = list(map(number, mass.principal))
    if len(set(numbers)) == 1:
        return f"{numbers[0]}, isotropic"
    return ", ".join(f"{own} along {_vector(axis, 2)}" for own, axis in zip(numbers, mass.axes or (), strict=True))


def _mass_lines(carrier: str, edge: BandEdge) -> list[tuple[str, str]]:
    return [(f"Mass of {carrier} in band {mass.band} (mₑ)", _mass_text(mass)) for mass in edge.masses]


def band_lines(bands: Bands) -> list[tuple[str, str]]:
    """Results of earlier releases have the edges alone, and a metal has none."""
    lines = []
    if bands.vbm and bands.cbm:
        lines.append(("Band edges", " to ".join(_place(edge.label, edge.kpoint) for edge in (bands.vbm, bands.cbm))))
        place = f" at {_place(bands.direct_label, bands.direct_kpoint)}" if bands.direct_kpoint else ""
        lines.append(("Direct gap (eV)", with_error(bands.direct_gap_ev, None) + place))
        lines += _mass_lines("holes", bands.vbm) + _mass_lines("electrons", bands.cbm)
    if bands.valence_width_ev is not None:
        lines.append(("Valence width (eV)", with_error(bands.valence_width_ev, bands.valence_width_error_ev, 2)))
    for own in bands.d_bands:
        lines.append(
            (f"Centre of the {own.kind} d band (eV)", f"{own.centre_ev:.2f}, with {own.electrons:.1f} electrons")
        )
    return lines


def level_lines(bands: Bands, gap_ev: float | None) -> list[tuple[str, str]]:
    """For each named point, its levels in eV from the valence edge, or from μ in a metal."""
    has_spins = any(point.spin for point in bands.points)
    return [
        (point_name(own.label) + (" ↑", " ↓")[own.spin] * has_spins, _levels(own, (gap_ev or 0) + HIGHEST_SHOWN))
        for own in bands.points
    ]


def _levels(point: NamedLevels, ceiling: float) -> str:
    energies, errors = [own for own in point.energies_ev if own < ceiling], point.errors_ev
    starts = [i for i, own in enumerate(energies) if not i or own - energies[i - 1] > DEGENERATE]
    return ", ".join(
        with_error(round(energies[first], 2) + 0.0, max(errors[first:last]), 2)
        + f" (×{last - first})" * (last > first + 1)
        for first, last in itertools.pairwise([*starts, len(energies)])
    )
