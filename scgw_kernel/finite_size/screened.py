"""`finite_size = "screened"`: the part of Φ that the mesh misses is added, and Σ is its derivative.

That part depends on G through κ² and through the head of ε⁻¹ at the points near q = 0. The derivative by each adds a
`ProbeTerm` to P at that point.
"""

import numpy as np

from scgw_kernel.axes.imaginary import TimeGrid
from scgw_kernel.finite_size.dielectric import describe
from scgw_kernel.finite_size.long_range import Gather, LongRange
from scgw_kernel.finite_size.pole_fits import causal, within_grid
from scgw_kernel.finite_size.zero_transfer import unscreened_kappa
from scgw_kernel.gw.interaction import LongRangePart, ProbeTerm, Responses
from scgw_kernel.problem import Green, Problem, Transfer


class Screened:
    def __init__(self, problem: Problem, transfers: list[Transfer], gather: Gather) -> None:
        self._problem = problem
        self._model = LongRange.of(problem, transfers, gather)
        near = self._model.dispersion.transfers
        bare = self._model.bare
        self.madelung = float(problem.coulomb.strength * bare.by_kappa[0])
        weights = bare.by_epsilon[:, 0] / problem.mesh.weights[near]
        self.probe_weights = dict(zip(near.tolist(), weights.tolist(), strict=True))

    def static_madelung(self, head: np.ndarray) -> float:
        tensor = self._model.dispersion.tensor(self._model.epsilon(head)[:, 0] - 1)[0]
        return self._problem.coulomb.madelung(0.0, tensor)

    def long_range(self, responses: Responses, green: Green, grid: TimeGrid) -> LongRangePart:
        model = self._model
        bare = self._model.bare
        weights = self._problem.mesh.weights
        unscreened = unscreened_kappa(self._problem, green, grid)
        # The constant probe gives the local fields alone, so that THC's error in it stays out of the main term.
        kappa_squared = unscreened - (responses.head[0] - responses.bare_head[0])
        if green.is_quasiparticle:  # such a G conserves charge; in a metal, ε(q) then carries all of the screening
            kappa_squared = np.zeros_like(kappa_squared)
        epsilon = model.epsilon(responses.head)
        terms = model.terms(grid.boson_frequencies, kappa_squared, epsilon)

        # The bare interaction's derivatives are in exchange. Only what is left of each depends on the frequency.
        fit = causal if green.is_quasiparticle else within_grid
        dynamic_by_kappa = fit(terms.by_kappa - bare.by_kappa, grid)
        by_head = bare.by_epsilon + fit(terms.by_epsilon * epsilon**2 - bare.by_epsilon, grid)
        # At q = 0 the bare probe's own term is left out here, and enters as the constant, with its exact vertex.
        at_zero = (bare.by_kappa + dynamic_by_kappa) / weights[0]
        probe_terms = {0: ProbeTerm(at_zero, at_zero)}
        for q, screened, limit in zip(model.dispersion.transfers.tolist(), by_head, bare.by_epsilon, strict=True):
            probe_terms[q] = ProbeTerm(screened / weights[q], limit / weights[q])
        return LongRangePart(
            probe_terms,
            constant=self._problem.coulomb.strength * dynamic_by_kappa,
            phi=model.missed_phi(terms, unscreened, responses.bare_head, grid),
            energy=0.5 * float(grid.boson_sum @ terms.by_beta),
            dielectric=describe(model, kappa_squared[0], responses.head),
        )
