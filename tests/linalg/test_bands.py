"""The bands of a dual system, against its matrix."""

import jax
import numpy as np
import pytest

from etajax import operators as ops
from etajax._linalg.banded import row_bands
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


def differences(shape, axis, order):
    """The operator, and its matrix by NumPy."""
    basis = np.eye(np.prod(shape)).reshape(*shape, -1)
    margins = [(0, min(order, shape[axis]) * (a == axis)) for a in range(basis.ndim)]
    matrix = np.pad(np.diff(basis, order, axis), margins).reshape(len(basis.T), -1)
    return ops.Differences(shape, axes=axis, order=order), matrix


@pytest.mark.parametrize(
    "shape, axis, order",
    [((9,), 0, 1), ((9,), 0, 3), ((5,), 0, 2), ((4,), 0, 2), ((7, 2), 0, 2), ((3, 6), 1, 2)],
)
def test_the_bands_of_a_dual_system_are_those_of_its_matrix(shape, axis, order):
    K, D = differences(shape, axis, order)
    weights, sides, rest = np.random.default_rng(0).uniform(0.5, 2, (3, *shape))
    scaled = sides.reshape(-1, 1) * D
    matrix = np.diag(rest.ravel()) + scaled * weights.ravel() @ scaled.T
    bands = jax.jit(row_bands, static_argnums=4)(
        K, weights, sides[None], rest[None], K._bandwidth(shape)
    )
    lower = sum(np.diag(band[k:], -k) for k, band in enumerate(np.asarray(bands)))
    assert_allclose(lower, np.tril(matrix), atol=1e-12)
    assert not any(band[:k].any() for k, band in enumerate(np.asarray(bands)))
