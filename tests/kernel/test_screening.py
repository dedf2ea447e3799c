"""The inversion by blocks against LAPACK."""

import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scgw_kernel.arrays import adjoint
from scgw_kernel.linear_algebra import invert_positive
from tests.support import strict_cupy


def dielectric(size, is_complex):
    factors = np.random.default_rng(size).normal(size=(2, size, 2 * size))
    factors = factors.view(complex) if is_complex else factors
    return np.eye(size) + factors @ adjoint(factors)


@given(size=st.integers(1, 200), is_complex=st.booleans(), on_device=st.booleans())
def test_inverse_and_determinant(size, is_complex, on_device):
    matrices = dielectric(size, is_complex)
    if on_device:
        with mock.patch.dict(sys.modules, cupy=strict_cupy):
            inverse, logarithm = map(strict_cupy.asnumpy, invert_positive(strict_cupy.asarray(matrices)))
    else:
        inverse, logarithm = invert_positive(matrices)
    assert np.abs(inverse - np.linalg.inv(matrices)).max() < 1e-11
    assert logarithm == pytest.approx(np.linalg.slogdet(matrices)[1], abs=1e-9)


def test_a_matrix_that_is_not_positive_is_refused():
    matrices = dielectric(100, False)
    matrices[1, 90, 90] = -1
    with pytest.raises(np.linalg.LinAlgError):
        invert_positive(matrices)
