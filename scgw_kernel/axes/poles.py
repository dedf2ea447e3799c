"""The poles of a scalar G, from a rational fit on the imaginary axis."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import AAA

from scgw_kernel.axes.rational_fit import poles_and_residues

FIT_TOLERANCE = 1e-9


class Poles(NamedTuple):
    positions: np.ndarray  # complex, in Ha; the strongest first
    residues: np.ndarray  # their real parts

    @classmethod
    def fit(cls, frequencies: np.ndarray, values: np.ndarray, tolerance: float = FIT_TOLERANCE) -> "Poles":
        """From G(iω) at positive frequencies, by SciPy. A pole that the data do not fix strays from the real axis."""
        points = 1j * np.concatenate([frequencies, -frequencies])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # spurious poles have tiny residues, and are passed over
            fit = AAA(points, np.concatenate([values, values.conj()]), rtol=tolerance, clean_up=False)
            poles, residues = fit.poles(), fit.residues()
        return cls._strongest_first(poles, residues)

    @classmethod
    def fit_many(cls, frequencies: np.ndarray, values: np.ndarray, tolerance: float = FIT_TOLERANCE) -> list["Poles"]:
        """From each row of G(iω) (F, W), as by `fit`, and many times as fast."""
        return [cls._strongest_first(*fit) for fit in poles_and_residues(frequencies, values, tolerance)]

    @classmethod
    def _strongest_first(cls, poles: np.ndarray, residues: np.ndarray) -> "Poles":
        # A pole far from the real axis, or far out, is part of the continuum.
        kept = np.flatnonzero((np.abs(poles.imag) <= 0.5 * np.abs(poles.real) + 1e-6) & (np.abs(residues) < 1.5))
        order = kept[np.argsort(-residues.real[kept], kind="stable")] if len(kept) else np.abs(poles).argsort()[:1]
        return cls(poles[order], residues.real[order])

    @property
    def strongest(self) -> tuple[float, float]:
        """The position and residue of the pole of largest residue."""
        return float(self.positions[0].real), float(self.residues[0])
