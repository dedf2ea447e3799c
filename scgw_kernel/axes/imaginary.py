"""Imaginary time and Matsubara frequency, sparsely sampled."""

from dataclasses import dataclass

import numpy as np

from scgw_kernel.arrays import adjoint, as_real_vectors, transform
from scgw_kernel.axes.ir_tables import load_tables, standard_product

NARROW_SPECTRUM = 10.0  # Ha


def product_for(beta: float, levels: np.ndarray, scale: float, least_cutoff: float = 0.0) -> int:
    """β·ω_max for levels ε − μ in Ha. Σ has poles at a level plus a transition; 1 Ha leaves room for plasmons.

    In a narrow spectrum, poles with up to three transitions still have weight.
    """
    farthest, width = np.abs(levels).max(), np.ptp(levels)
    return standard_product(
        beta * scale * max(least_cutoff, farthest + width + 1.0, min(farthest + 3 * width, NARROW_SPECTRUM))
    )


@dataclass(frozen=True, repr=False)
class TimeGrid:
    """T times with τ[T−1−t] = β − τ[t], T/2 positive fermionic frequencies, and B bosonic ones from zero up.

    Fermionic functions are Hermitian matrices in τ, so G(−iω) = G(iω)†. Bosonic ones also obey P(τ) = P(β − τ), and
    are held at the first T/2 times alone. Time or frequency is the third axis from the end.
    """

    beta: float
    product: int  # β·ω_max
    times: np.ndarray
    frequencies: np.ndarray
    boson_frequencies: np.ndarray
    coefficients: np.ndarray  # (T, T): from τ to the IR expansion
    to_frequency_matrix: np.ndarray  # (T/2, T)
    to_time_matrix: np.ndarray  # (T + 1, T/2): X(τ) = M X(iω) + h.c.; the last row is τ = β⁻
    boson_to_frequency: np.ndarray  # (B, T/2)
    boson_to_time: np.ndarray  # (T/2, B)
    boson_sum: np.ndarray  # (B,): (1/β) Σ_n f(iΩ_n) over all n, for an even f

    @classmethod
    def build(cls, beta: float, product: int) -> "TimeGrid":
        tables = load_tables(product)
        half = len(tables.times) // 2
        coefficients = np.linalg.inv(tables.at_times)
        both_signs = np.concatenate([tables.at_fermionic, tables.at_fermionic.conj()])
        from_frequency = np.linalg.pinv(both_signs, rcond=0)[:, : len(tables.fermionic)]
        even_at_times = tables.at_times[:half, ::2]
        from_bosonic = np.linalg.pinv(tables.at_bosonic, rcond=0)
        return cls(
            beta=beta,
            product=product,
            times=beta * tables.times,
            frequencies=np.pi / beta * tables.fermionic,
            boson_frequencies=np.pi / beta * tables.bosonic,
            coefficients=coefficients,
            to_frequency_matrix=beta * tables.at_fermionic @ coefficients,
            to_time_matrix=np.vstack([tables.at_times, tables.at_end]) @ from_frequency / beta,
            boson_to_frequency=beta * tables.at_bosonic @ np.linalg.inv(even_at_times),
            boson_to_time=even_at_times @ from_bosonic / beta,
            boson_sum=tables.at_end[::2] @ from_bosonic / beta,
        )

    @property
    def half(self) -> int:
        return len(self.times) // 2

    @property
    def cutoff(self) -> float:
        return self.product / self.beta

    def to_frequency(self, values: np.ndarray, frequencies: slice = slice(None)) -> np.ndarray:
        """X(iω) = ∫ X(τ) exp(iωτ) dτ."""
        matrix = self.to_frequency_matrix[frequencies]
        if np.iscomplexobj(values):
            return transform(matrix, values)
        result = transform(matrix.real.copy(), values).astype(complex)
        result.imag = transform(matrix.imag.copy(), values)
        return result

    def to_time(self, values: np.ndarray, real: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """X(τ) at the sampling times, and X(β⁻)."""
        if real:
            matrix = np.hstack([self.to_time_matrix.real, -self.to_time_matrix.imag])
            one_sign = transform(matrix, np.concatenate([values.real, values.imag], axis=-3))
        else:
            one_sign = transform(self.to_time_matrix, values)
        whole = one_sign + adjoint(one_sign)
        return whole[..., :-1, :, :], whole[..., -1, :, :]

    def boson_at_all_times(self, values: np.ndarray) -> np.ndarray:
        """A bosonic scalar w(iΩ) (B,) at all T times."""
        early = self.boson_to_time @ values
        return np.concatenate([early, early[::-1]])

    def frequency_sum(self, values: np.ndarray) -> np.ndarray:
        """(1/β) Σ_n f(iω_n) exp(iω_n 0⁺) over all n, for scalars f[..., ω] with f(−iω) = f(iω)*."""
        return -2 * (values @ self.to_time_matrix[-1]).real

    def product_kernel(self) -> np.ndarray:
        """K (T, T), with −∫ a(τ) b(β − τ) dτ = Σ_tu a(τ_t) K[t, u] b(τ_u)."""
        signs = (-1.0) ** np.arange(len(self.times))
        return -self.beta * self.coefficients.T @ (signs[:, None] * self.coefficients)

    def trace_of_product(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(1/β) Σ_n tr A(iω_n) B(iω_n) = −∫ tr A(τ) B(β − τ) dτ, for A and B given in time."""
        dtype = np.result_type(first, second)
        first, second = (as_real_vectors(values.astype(dtype, copy=False)) for values in (first, second))
        return np.einsum("...tx,...tx->...", first, self.product_kernel() @ second)

    def end_coefficients(self, values: np.ndarray) -> np.ndarray:
        """The largest of the first two IR coefficients, and of the last two.

        Their ratio is near 1e-10 if the cutoff is large enough.
        """
        ends = self.coefficients[:2], self.coefficients[-2:]
        return np.array([np.abs(transform(rows, values)).max() for rows in ends])

    def resample(self, values: np.ndarray, target: "TimeGrid") -> np.ndarray:
        """A fermionic function of time on another grid, with the same spectrum.

        The function is fitted by fixed real poles. At another temperature the result is only a start: the poles
        closest to μ, which would cancel at this one and not at that, are left out.
        """
        nearest, stiffness = (0.3, 1e-12) if target.beta == self.beta else (6.0, 1e-7)
        highest = min(self.cutoff, target.cutoff)
        positive = np.geomspace(min(nearest / self.beta, highest / 10), highest, 2 * len(self.times))
        poles = np.concatenate([-positive, positive])
        weights = transform(np.linalg.pinv(self.free_propagator(poles), rcond=stiffness), values)
        return transform(target.free_propagator(poles), weights)

    def free_propagator(self, levels: np.ndarray) -> np.ndarray:
        """G(τ) = −exp(−τξ)/(1 + exp(−βξ)), shape (..., T, n), for levels ξ[..., n] measured from μ."""
        levels = levels[..., None, :]
        return -np.exp(-self.times[:, None] * levels - np.logaddexp(0, -self.beta * levels))
