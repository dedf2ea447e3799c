"""scGW's quasiparticles and line shapes, from Σ̃ on shared poles. Energies are in Ha from μ.

There are three kinds of level at each k:

    deep      cores. Σ̃ varies there on a scale that no continuation of it resolves, but the pole of G is distinct. So
              each shell is shifted rigidly, by what a rational fit of G gives at a few mesh points.
    active    these solve the quasiparticle equation together.
    steep     far above the spectra's window. ΔΣ fades out smoothly, so they stay static.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from scgw_kernel.analysis.level_errors import CORE_SHARE, sigma_diagonals, typical_element
from scgw_kernel.analysis.spectral_function import LocalGreen, QuasiparticleGreen
from scgw_kernel.analysis.zone.dressing import Dressed, Traits
from scgw_kernel.analysis.zone.equation import solve_bands
from scgw_kernel.arrays import adjoint, hermitian_part, transform
from scgw_kernel.axes.shared_poles import POLE_SPACING, SharedPoles
from scgw_kernel.runtime import spill
from scgw_kernel.runtime.backend import Backend
from scgw_kernel.solver.dyson import Dyson
from scgw_kernel.solver.solution import StoredSolution
from scgw_kernel.units import HARTREE_EV

# Static levels are deep if they lie this far below the valence edge, and a gap of SHELL_GAP parts them from the rest.
DEEP, SHELL_GAP = 1.3, 0.1
# A static level lies up to this many times as far from μ as its quasiparticle.
STRETCH = 1.5
# Beyond the window, ΔΣ fades out over this range of static levels.
FADE = 0.5
# The leading moments give Re Σ̃ in the window to about a thirtieth of this.
TOLERANCE = 5e-4


class DynamicDressing:
    """All ranks build this together. The bands are sound up to `window` above the conduction edge."""

    def __init__(self, solution: StoredSolution, window: float, backend: Backend) -> None:
        problem, grid, result, world = solution.problem, solution.grid, solution.result, backend.world
        self.hamiltonian = problem.hcore + Dyson(problem, grid, backend=backend).static_potential(
            solution.progress.sigma
        )
        levels, orbitals = world.on_root(lambda: problem.diagonalise(self.hamiltonian))
        levels = np.where(problem.present, levels - result.mu, np.inf)
        edges = (0.0, 0.0)
        if result.vbm_ev is not None and result.cbm_ev is not None:
            edges = result.vbm_ev / HARTREE_EV - result.mu, result.cbm_ev / HARTREE_EV - result.mu
        self._shells = _deep_shells(levels)
        self._deep = self._shells[-1].stop if self._shells else 0
        self._core_shifts, self._core_weights, self._core_errors = np.zeros((3, self._deep))
        self._fading_from = STRETCH * (edges[1] + window)

        shares = self._strengths(levels) ** 2 * problem.mesh.weights[:, None]
        shares[..., : self._deep] = 0
        typical = typical_element(sigma_diagonals(solution, orbitals, backend), levels, shares)
        # The tables reach all active levels, on a grid that is twice as fine as the poles.
        thermal, ends = np.pi / grid.beta, (min(levels[..., self._deep :].min(), 0) - FADE, self._fading_from + FADE)
        first, last = np.arcsinh(np.divide(ends, thermal))
        energies = thermal * np.sinh(np.arange(first, last, POLE_SPACING / 2))

        def continuation() -> tuple[SharedPoles, int, np.ndarray, np.ndarray]:
            poles = SharedPoles.of(grid, typical, edges)
            functions = poles.functions(energies)
            changes = functions.real - poles.functions(1j * grid.frequencies[:1]).real
            importance = np.where(energies < edges[1] + window, 1, 0.03) / np.sqrt(len(energies))
            return *poles.ordered_for(importance[:, None] * changes, TOLERANCE), functions, changes

        self._poles, self.leading, functions, changes = world.on_root(continuation)
        self._change = CubicSpline(energies, changes @ self._poles.to_residues[:, : self.leading])
        self._functions = CubicSpline(energies, functions)
        self._tables: dict[tuple[bytes, float], np.ndarray] = {}
        self.operators = _moments(solution, self._poles, backend)

    @property
    def has_cores(self) -> bool:
        return self._deep > 0

    def place_cores(self, greens: Sequence[LocalGreen | QuasiparticleGreen]) -> None:
        """Find the shift, Z and error of each deep shell, from G at a few points and spins."""
        poles = np.array([green.bands(range(self._deep))[:2] for green in greens])
        shifts = poles[:, 0] - np.array([green.levels[: self._deep] for green in greens])
        for shell in self._shells:
            shift = np.median(shifts[:, shell])
            self._core_shifts[shell], self._core_weights[shell] = shift, np.median(poles[:, 1, shell])
            self._core_errors[shell] = np.hypot(shifts[:, shell].std(), CORE_SHARE * shift)

    def dress(self, levels: np.ndarray, orbitals: np.ndarray, operators: np.ndarray) -> Dressed:
        strengths, deep = self._strengths(levels), self._deep
        strengths[:, :deep] = 0
        energies, weights, orbitals = levels.copy(), np.ones_like(levels), orbitals.copy()
        energies[:, :deep] += self._core_shifts
        weights[:, :deep] = self._core_weights
        # A level without strength is not coupled, so it does no harm that some points have fewer active levels.
        active = slice(deep, deep + int(np.count_nonzero(strengths, axis=1).max()))
        if active.stop > deep:
            sides = (orbitals[:, None, :, active] * strengths[:, None, None, active]).astype(operators.dtype)
            moments = hermitian_part((adjoint(sides) @ (operators @ sides)).astype(complex))
            # An absent level is far too high to be solved for along with the others.
            ceiling = self._fading_from + 10 * FADE
            found = solve_bands(np.minimum(levels[:, active], ceiling), moments, self._curves)
            energies[:, active] = np.where(levels[:, active] < ceiling, found.energies, levels[:, active])
            weights[:, active], orbitals[:, :, active] = found.weights, orbitals[:, :, active] @ found.orbitals
        return Dressed(energies, weights, orbitals, strengths**2)

    def traits(self, bands: Dressed, expectations: np.ndarray) -> Traits:
        functions = self._functions(self._within_tables(bands.energies))
        damping = -(functions.imag * self._residues(expectations)).sum(axis=-1).clip(max=0)
        errors = bands.weights * self._poles.error(functions, damping)
        # What has faded out of ΔΣ is unknown. In full, it would move a band by about a quarter of its energy.
        errors = np.hypot(errors, (1 - bands.strengths) * bands.energies / 4)
        errors[:, : self._deep] = self._core_errors
        return Traits(bands.weights, errors, bands.weights * damping)

    def line_shapes(
        self, bands: np.ndarray, expectations: np.ndarray, energies: np.ndarray, broadening: float
    ) -> np.ndarray:
        """G = 1/(z − E − Σ̃(z) + Re Σ̃(E)) for each band. No residue is negative, so A is positive and normalised."""
        residues = self._residues(expectations)
        levels = bands - (self._functions(self._within_tables(bands)).real * residues).sum(axis=1)
        real, imaginary = residues.astype(np.float32) @ self._at_energies(energies.tobytes(), broadening)
        detuning, damping = (energies - levels[:, None]).astype(np.float32) - real, np.float32(broadening) - imaginary
        return damping / (np.float32(np.pi) * (detuning**2 + damping**2))

    def _at_energies(self, energy_bytes: bytes, broadening: float) -> np.ndarray:
        """The poles' functions as (2, P, E), real parts first. They are kept for the next k."""
        if (key := (energy_bytes, broadening)) not in self._tables:
            functions = self._poles.functions(np.frombuffer(energy_bytes) + 1j * broadening)
            self._tables[key] = np.array([functions.real.T, functions.imag.T], np.float32, order="C")
        return self._tables[key]

    def _residues(self, expectations: np.ndarray) -> np.ndarray:
        """(..., P). A linear map can leave small negative ones, which no causal Σ̃ has."""
        return np.maximum(expectations @ self._poles.to_residues.T, 0)

    def _within_tables(self, energies: np.ndarray) -> np.ndarray:
        return energies.clip(*self._change.x[[0, -1]])

    def _curves(self, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = self._within_tables(energies)
        return self._change(inside), self._change(inside, 1) * (inside == energies)[..., None]

    def _strengths(self, levels: np.ndarray) -> np.ndarray:
        """One up to the end of the window, then falling to zero with two continuous derivatives."""
        x = (1 - (levels - self._fading_from) / FADE).clip(0, 1)
        return x**3 * (10 - 15 * x + 6 * x**2)


def _deep_shells(levels: np.ndarray) -> list[slice]:
    """The bands of each deep shell, from the static levels (S, K, n). They are the same at every k and spin."""
    lowest, highest = levels.min(axis=(0, 1)), levels.max(axis=(0, 1))
    edge = levels[levels < 0].max(initial=-np.inf)
    ends = 1 + np.flatnonzero((lowest[1:] - highest[:-1] > SHELL_GAP) & (highest[:-1] < edge - DEEP))
    return [slice(int(first), int(last)) for first, last in zip([0, *ends], ends, strict=False)]


def _moments(solution: StoredSolution, poles: SharedPoles, backend: Backend) -> np.ndarray:
    """(R, S, K, n, n) in single precision, on every rank."""
    dynamic = solution.progress.sigma.dynamic
    spins, count, _, size, _ = dynamic.shape
    dtype = np.complex64 if dynamic.dtype.kind == "c" else np.float32
    moments = spill.zeros((len(poles.to_moments), spins, count, size, size), dtype)

    def fill(k: int) -> None:
        moments[:, :, k] = transform(poles.to_moments, dynamic.at(k)).swapaxes(0, 1)

    backend.run(fill, backend.world.share(count))
    return backend.world.sum(moments)
