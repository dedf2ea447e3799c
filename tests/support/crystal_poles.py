"""The G₀W₀ self-energy of a small crystal as a sum over the poles of the RPA, and the bands that it gives."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array

from scgw_kernel.analysis.zone.bands import ZoneBands
from scgw_kernel.analysis.zone.dynamic_dressing import DynamicDressing
from scgw_kernel.analysis.zone.model import ZoneModel
from scgw_kernel.arrays import adjoint, hermitian_part
from scgw_kernel.problem import SelfEnergy
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.system.system import System
from scgw_kernel.units import HARTREE_EV

# In Ha. The poles are gathered on a grid of this step, and grow coarser beyond 2 Ha from μ.
STEP = 1e-3
# A band is the peak of its spectral function at a distance from the real axis which merges a small mesh's poles, as a
# finer mesh would: this share of its own distance from the band edge, and two steps.
BROADENING = 0.07
# In Ha: how far from its linearised energy the peak of a band is sought. Satellites lie further out.
REACH = 0.2


class CrystalPoles:
    """From a closed-shell run of G₀W₀ with `finite_size = "exchange"`. Matrices are in the start's orbitals."""

    def __init__(self, run):
        self.stored = run.solution
        problem, mesh, mu = self.stored.problem, self.stored.problem.mesh, self.stored.green.mu
        levels, self.orbitals = (own[0] for own in problem.diagonalise(problem.hcore + self.stored.start.potential))
        self.levels, self.filled = levels - mu, round(problem.electrons / 2)
        positive = np.concatenate([np.arange(0, 2, STEP), 2 * 1.003 ** np.arange(2000)])
        self.poles = np.concatenate([-positive[:0:-1], positive])
        size = levels.shape[1]
        self.residues = np.zeros((len(levels), len(self.poles), size, size), complex)
        with run.functional() as (functional, integrals):
            for q in range(len(mesh)):
                self._add_transfer(functional.contraction, q, integrals.transfers[mesh.parent[q]].size)
        is_used = np.abs(self.residues).max(axis=(0, 2, 3)) > 0
        self.poles, self.residues = self.poles[is_used], self.residues[:, is_used]
        static = adjoint(self.orbitals) @ (problem.hcore + self.stored.progress.sigma.static[0]) @ self.orbitals
        self.static = static - mu * np.eye(size)
        # Hedin's shift keeps μ in the middle of the gap, as it is in a self-consistent solution.
        at_mu = np.linalg.eigvalsh(self.static + hermitian_part(self.sigma(np.array([1e-3j]))[:, 0]))
        self.shift = -(at_mu[:, self.filled - 1].max() + at_mu[:, self.filled].min()) / 2
        self.static += self.shift * np.eye(size)

    def _add_transfer(self, contraction, q, functions):
        mesh, filled = self.stored.problem.mesh, self.filled
        levels, points = self.levels[mesh.parent], range(len(mesh))
        orbitals, shifted = [mesh.unfold(self.orbitals[None], k)[0] for k in points], mesh.shifted
        vertices = [contraction.vertices(k, q, orbitals[shifted(k, q)], orbitals[k])[..., :functions] for k in points]
        gaps = np.concatenate([(levels[shifted(k, q), filled:, None] - levels[k, :filled]).ravel() for k in points])
        coupling = np.concatenate([own[filled:, :filled].reshape(-1, functions) for own in vertices])
        coupling *= np.sqrt(4 * gaps / len(mesh))[:, None]
        squares, modes = np.linalg.eigh(np.diag(gaps**2) + coupling @ adjoint(coupling))
        strengths = adjoint(coupling) @ modes / np.sqrt(2 * np.sqrt(squares) * len(mesh))
        for k in (k for k in points if shifted(k, q) in mesh.irreducible):
            for band, level in enumerate(levels[k]):
                amplitudes = (vertices[k][:, band] @ strengths).T
                residues = (amplitudes[:, :, None] * amplitudes[:, None].conj()).reshape(len(squares), -1)
                gathered = self._gathering(level + np.sign(level) * np.sqrt(squares)) @ residues
                self.residues[mesh.parent[shifted(k, q)]] += gathered.reshape(self.residues.shape[1:])

    def _gathering(self, poles):
        """Each pole goes to its two neighbours on the grid, which keeps its weight and its centre."""
        below, share = np.divmod(np.interp(poles, self.poles, np.arange(len(self.poles))), 1)
        places = np.r_[below, below + 1].astype(int), np.tile(np.arange(len(poles)), 2)
        return csr_array((np.r_[1 - share, share], places), shape=(len(self.poles), len(poles)))

    def sigma(self, energies):
        """Σ̃ as (K, E, n, n), at complex energies from μ."""
        return np.einsum("ep,kpij->keij", 1 / (energies[:, None] - self.poles), self.residues, optimize=True)

    def in_time(self):
        """Σ̃(τ) as (K, T, n, n), in the solver's orbitals."""
        kernel = self.stored.grid.free_propagator(self.poles)
        in_orbitals = np.einsum("tp,kpij->ktij", kernel, self.residues, optimize=True)
        return self.orbitals[:, None] @ in_orbitals @ adjoint(self.orbitals)[:, None]

    def as_solution(self):
        """The run's solution, as if scGW had found its Σ."""
        sigma = self.stored.progress.sigma
        shifted = SelfEnergy(sigma.static + self.shift * np.eye(sigma.static.shape[-1]), sigma.dynamic)
        result = self.stored.result.model_copy(update={"mu": self.stored.green.mu, "scheme": "scgw"})
        return replace(
            self.stored, progress=self.stored.progress._replace(sigma=shifted, quasiparticles=None), result=result
        )

    def bands(self, count):
        """(K, count) in Ha from μ, sorted: the highest peak of the whole G, in the orbital of each static level."""
        levels, orbitals = np.linalg.eigh(self.static + hermitian_part(self.sigma(np.array([1e-3j]))[:, 0]))
        guesses, peaks = 0.8 * levels[:, :count], np.zeros((len(levels), count))
        for k, band in np.ndindex(peaks.shape):
            broadening = 2 * STEP + BROADENING * (abs(guesses[k, band]) - np.abs(guesses).min())
            peaks[k, band] = self._peak(k, orbitals[k, :, band], guesses[k, band], broadening)
        return np.sort(peaks, axis=1)

    def _peak(self, k, orbital, guess, broadening):
        def spectrum(energies):
            points = np.atleast_1d(energies) + 1j * broadening
            sigma = np.tensordot(1 / (points[:, None] - self.poles), self.residues[k], 1)
            inverses = points[:, None, None] * np.eye(len(orbital)) - self.static[k] - sigma
            return -(np.linalg.inv(inverses) @ orbital @ orbital.conj()).imag

        energies = guess + np.arange(-REACH, REACH, broadening)
        near = energies[spectrum(energies).argmax()]
        bounds = near - broadening, near + broadening
        return minimize_scalar(lambda e: -spectrum(e)[0], bounds=bounds, options={"xatol": 1e-6}).x


class Comparison(NamedTuple):
    """Of the bands on the mesh within 15 eV of the gap. A miss is our value less the exact one."""

    coverage: float  # the share that lie within their errors
    rms_miss_ev: float
    median_error_ev: float
    edge_miss_ev: float  # the larger of the two, before they are moved to the solver's
    width_miss_ev: float
    width_error_ev: float


def compared_with_poles(poles, count=8):
    """Our bands, from Σ̃(τ) alone, against the lowest `count` of the exact ones."""
    exact, solution, filled = HARTREE_EV * poles.bands(count), poles.as_solution(), poles.filled
    mesh, mu = solution.problem.mesh, solution.green.mu
    top, bottom = exact[:, filled - 1].max(), exact[:, filled].min()
    edges = {"vbm_ev": top + HARTREE_EV * mu, "cbm_ev": bottom + HARTREE_EV * mu}
    solution = replace(solution, result=solution.result.model_copy(update=edges))
    model = ZoneModel(solution, System.build(solution.settings), Backend())
    bands = ZoneBands(model, DynamicDressing(solution, 15 / HARTREE_EV, Backend()), mu)
    found = bands.described(mesh.points[mesh.irreducible])
    ours, errors = (HARTREE_EV * values[:, 0, :count] for values in (found.energies, found.errors))
    misses, is_near = ours - exact, (exact > top - 15) & (exact < bottom + 15)
    at_top, at_bottom = ours[:, filled - 1].max() - top, ours[:, filled].min() - bottom
    return Comparison(
        np.mean((np.abs(misses) <= errors)[is_near]),
        np.sqrt(np.mean(misses[is_near] ** 2)),
        np.median(errors[is_near]),
        max(abs(at_top), abs(at_bottom)),
        at_top - (ours.min() - exact.min()),
        errors.flat[ours.argmin()],
    )
