"""The head of the screened interaction: ε⁻¹₀₀(q, iΩ) extrapolated to q = 0.

For a mean-field G, ε⁻¹₀₀ is a series in q². The bubble of a dressed G does not vanish at q = 0, which bends ε⁻¹₀₀ down
at small q; a line in |q| follows that, and gives gaps that depend much less on the mesh (docs/validation.md).
"""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import Array, as_real_vectors
from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.finite_size.dielectric import describe_unapplied
from scgw_kernel.finite_size.long_range import Gather, LongRange
from scgw_kernel.finite_size.zero_transfer import unscreened_kappa
from scgw_kernel.gw.interaction import LongRangePart, Responses
from scgw_kernel.problem import Green, Problem, Transfer
from scgw_kernel.results import Dielectric

# By the power of |q|: (order, number of shells), best first. The first that the mesh allows is used.
FITS = {1: ((1, 4), (1, 3), (0, 1)), 2: ((2, 4), (2, 3), (1, 2), (0, 1))}
# G counts as dressed if Tr(γ − γ²) exceeds this.
FRACTIONAL_OCCUPATION = 1e-4


class FittedHead:
    """The corrections `none`, `exchange` and `head`. All three report the fit."""

    def __init__(self, problem: Problem, transfers: list[Transfer], finite_size: str, gather: Gather) -> None:
        self._problem = problem
        self._is_applied = finite_size == "head"
        self._fits = {power: HeadFit.design(problem, transfers, power) for power in FITS}
        self._model = LongRange.of(problem, transfers, gather) if len(problem.mesh) > 1 else None
        self.madelung = 0.0 if finite_size == "none" else problem.madelung
        self.probe_weights: dict[int, float] = {}

    def static_madelung(self, head: np.ndarray) -> float:
        fit = self._fits[2]
        return self.madelung * (1 + float(fit.limit(head)[0]) if self._is_applied and fit else 1.0)

    def long_range(self, responses: Responses, green: Green, grid: TimeGrid) -> LongRangePart:
        fit = self._fits[2 if green.is_quasiparticle else power_for(self._problem, green.density)]
        if fit is None or self._model is None:
            return LongRangePart()
        dielectric = fit.report(responses.head)
        constant = None
        phi = 0.0
        static = self.madelung
        if self._is_applied:
            constant = self.madelung * fit.limit(responses.head)
            phi = self._phi(constant, green, grid)
            static *= dielectric.inverse_static
        kappa_squared = (not green.is_quasiparticle) * unscreened_kappa(self._problem, green, grid)
        summary = describe_unapplied(self._model, kappa_squared, responses, grid, static, phi)
        return LongRangePart(
            constant=constant, phi=phi, dielectric=dielectric.model_copy(update={"long_range": summary})
        )

    def _phi(self, constant: np.ndarray, green: Green, grid: TimeGrid) -> float:
        """½ Tr ΣG in Ha per cell, for Σ = −(w + Ω ∂w/∂Ω) G and the constant w(iΩ) (B,).

        With the slope, F meets the Galitskii-Migdal energy at zero temperature: see docs/method.md.
        """
        factors = -grid.boson_at_all_times(constant + logarithmic_slope(constant, grid))[:, None]
        kernel = green.time.backend.upload(factors * grid.product_kernel())

        def trace(at_k: Array) -> Array:
            vectors = as_real_vectors(at_k)
            return (vectors @ vectors.swapaxes(1, 2) * kernel).sum(axis=(1, 2))

        return 0.5 * self._problem.total(np.stack(green.time.map(trace), axis=1))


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
        """The fit in this power of |q|. A molecule or a single k-point has none."""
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

        possible = {each: [choice for choice in FITS[each] if choice[1] <= shell.max() + 1] for each in FITS}
        weights, anisotropic = fit(power, *possible[power][0])
        others = [fit(each, *possible[each][0])[0] for each in FITS]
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
