"""The head of the screened interaction: ε⁻¹₀₀(q, iΩ) extrapolated to q = 0.

For a mean-field G, ε⁻¹₀₀ is a series in q². The bubble of a dressed G does not vanish at q = 0, which bends ε⁻¹₀₀ down
at small q; a line in |q| follows that, and gives gaps that depend much less on the mesh (docs/validation.md).
"""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.problem import Green, Problem, Transfer
from scgw_kernel.results import Dielectric
from scgw_kernel.runtime.team import Team
from scgw_kernel.selfenergy.finite_size.correction import Corrected
from scgw_kernel.selfenergy.finite_size.dielectric import describe_unapplied
from scgw_kernel.selfenergy.finite_size.long_range import LongRange
from scgw_kernel.selfenergy.finite_size.zero_transfer import add_constant_term, on_all_times, unscreened_kappa
from scgw_kernel.selfenergy.interaction import Interaction

# By the power of |q|: (order, number of shells), best first. The first that the mesh allows is used.
FITS = {1: ((1, 4), (1, 3), (0, 1)), 2: ((2, 4), (2, 3), (1, 2), (0, 1))}
# G counts as dressed if Tr(γ − γ²) exceeds this.
FRACTIONAL_OCCUPATION = 1e-4


class FittedHead:
    """The corrections `none`, `exchange` and `head`. All three report the fit."""

    def __init__(self, problem: Problem, transfers: list[Transfer], finite_size: str, team: Team) -> None:
        self._problem, self._is_applied, self._team = problem, finite_size == "head", team
        self._fits = {power: HeadFit.design(problem, transfers, power) for power in FITS}
        self.madelung = 0.0 if finite_size == "none" else problem.madelung
        self.probe_weights: dict[int, float] = {}
        self._model = LongRange.of(problem, transfers, team) if len(problem.mesh) > 1 else None

    def correlation(self, interaction: Interaction, green: Green, grid: TimeGrid, keep_screened: bool) -> Corrected:
        correlation = interaction.correlation(green.time, grid, keep_screened, None)
        if (
            fit := self._fits[2 if green.is_sharp else power_for(self._problem, green.density)]
        ) is None or self._model is None:
            return Corrected(correlation, None)
        dielectric, phi = fit.report(correlation.head), 0.0
        if self._is_applied:
            head = fit.limit(correlation.head)
            # With the slope, F meets the Galitskii-Migdal energy at zero temperature: see docs/method.md.
            factors = -self.madelung * on_all_times(head + logarithmic_slope(head, grid), grid)[:, None, None]
            traces = np.zeros(green.density.shape[:2])
            traces[:, self._team.part(len(self._problem.hcore))] = [
                [grid.trace_of_product(factors * own, own) for own in spin] for spin in green.time
            ]
            phi = 0.5 * self._problem.total(self._team.sum(traces))
            add_constant_term(correlation.sigma, green.time, self.madelung * head, grid)
            correlation = correlation._replace(phi=correlation.phi + phi)
        kappa_squared = (not green.is_sharp) * unscreened_kappa(self._problem, green.time, grid, self._team)
        static = self.madelung * (dielectric.inverse_static if self._is_applied else 1)
        long_range = describe_unapplied(self._model, kappa_squared, correlation, grid, static, phi)
        return Corrected(correlation, dielectric.model_copy(update={"long_range": long_range}))


def power_for(problem: Problem, density: np.ndarray) -> int:
    fractional = problem.expectation(density, np.eye(density.shape[-1]) - density)
    return 1 if fractional > FRACTIONAL_OCCUPATION else 2


@dataclass(frozen=True)
class HeadFit:
    """The limit is a fixed linear combination of the values at the irreducible q, the same at every frequency."""

    weights: np.ndarray  # (K,)
    nearest: np.ndarray  # (K,): the average over the nearest shell
    alternatives: np.ndarray  # (F, K): the best fit in each power, for the spread
    power: int
    order: int
    shells: int
    anisotropic: bool

    @classmethod
    def design(cls, problem: Problem, transfers: list[Transfer], power: int) -> "HeadFit | None":
        """None for a molecule or a single k-point."""
        mesh, lattice = problem.mesh, problem.lattice
        if lattice is None or len(mesh) == 1:
            return None
        reciprocal = 2 * np.pi * np.linalg.inv(lattice).T
        shortest = np.array([transfer.momentum for transfer in transfers[1:]]) @ np.linalg.inv(reciprocal)
        stars = (shortest @ mesh.group.on_momenta.swapaxes(1, 2)).swapaxes(0, 1) @ reciprocal
        lengths = np.linalg.norm(stars[:, 0], axis=1)
        shell = np.unique((lengths / lengths.min()).round(3), return_inverse=True)[1]
        # The part of q̂q̂ that depends on direction, averaged over each star. It is zero in a cubic cell.
        angular = (stars[..., None] * stars[..., None, :]).mean(axis=1) / lengths[:, None, None] ** 2 - np.eye(3) / 3

        def fit(power: int, order: int, shells: int) -> tuple[np.ndarray, bool]:
            radial = (lengths / lengths.min())[:, None] ** (power * np.arange(order + 1))
            # The small q matter most.
            return _constant_term(radial, angular.reshape(-1, 9), mesh.star_sizes[1:] / lengths**4, shell, shells)

        possible = {own: [choice for choice in FITS[own] if choice[1] <= shell.max() + 1] for own in FITS}
        weights, anisotropic = fit(power, *possible[power][0])
        others = [fit(own, *possible[own][0])[0] for own in FITS]
        return cls(weights, fit(power, 0, 1)[0], np.array(others), power, *possible[power][0], anisotropic)

    def limit(self, head: np.ndarray) -> np.ndarray:
        """ε⁻¹₀₀(0, iΩ) − 1 from head[q, Ω].

        A fit that overshoots ε⁻¹ = 0, as in a metal, or ε⁻¹ = 1, is mixed with the nearest shell until it meets the
        bound.
        """
        fitted, nearest = self.weights @ head, self.nearest @ head
        excess = fitted[0] - np.clip(fitted[0], -1, 0)
        return fitted + excess / (fitted[0] - nearest[0]) * (nearest - fitted) if excess else fitted

    def report(self, head: np.ndarray) -> Dielectric:
        inverse = float(1 + self.limit(head)[0])
        error = float(np.abs(np.clip(1 + self.alternatives @ head[:, 0], 0, 1) - inverse).max())
        if self.order == 0:
            error = inverse  # one shell says only that the limit lies below it
        finite = inverse > 1e-6
        return Dielectric(
            epsilon_infinity=1 / inverse if finite else None,
            epsilon_infinity_error=error / inverse**2 if finite else None,
            inverse_static=inverse,
            inverse_static_error=error,
            power=self.power,
            order=self.order,
            shells=self.shells,
            anisotropic=self.anisotropic,
        )


def _constant_term(
    radial: np.ndarray, angular: np.ndarray, importance: np.ndarray, shell: np.ndarray, shells: int
) -> tuple[np.ndarray, bool]:
    """Weights that give the constant of a least-squares fit by the columns of `radial`, with a leading zero for q = 0.

    Terms in the direction of q are added if the window can be widened until it tells them from those in |q|. Their
    average is zero, so the constant is the average over directions.
    """
    _, values, axes = np.linalg.svd(angular)
    directional = angular @ axes[: np.count_nonzero(values > 1e-6)].T
    design, window = radial, shell < shells
    if radial.shape[1] > 1 and directional.size:
        for wider in range(shells, min(shells + 2 * directional.shape[1], shell.max() + 1) + 1):
            full = np.hstack([radial, directional])
            if np.linalg.matrix_rank(full[shell < wider], tol=1e-2) == full.shape[1]:
                design, window = full, shell < wider
                break
    root = np.sqrt(importance[window])
    weights = np.zeros(len(shell) + 1)
    weights[1:][window] = np.linalg.pinv(design[window] * root[:, None])[0] * root
    return weights, design is not radial


def logarithmic_slope(head: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """Ω ∂w/∂Ω at the sampled frequencies, from a fit of w(iΩ) by terms e²/(Ω² + e²)."""
    poles = np.geomspace(1 / grid.beta, 3 * grid.cutoff, 2 * len(head))
    terms = poles**2 / (grid.boson_frequencies[:, None] ** 2 + poles**2)
    return -2 * terms * (1 - terms) @ np.linalg.lstsq(terms, head, rcond=1e-12)[0]
