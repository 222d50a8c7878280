"""Running sums, and products with the rows in use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from etajax._linalg.recurrence import _by_doubling, decayed_sums
from etajax._linalg.rows import combination
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("size", [1, 13])
def test_decayed_sums(size):
    decay, values = np.random.default_rng(0).random((2, size))
    matrix, cut = np.eye(size) - np.diag(decay[1:], -1), np.r_[0, decay[1:]]
    sums, pull = jax.vjp(lambda v: decayed_sums(jnp.asarray(decay), v), values)
    for found in (sums, _by_doubling(False, cut, values)):
        assert_allclose(found, np.linalg.solve(matrix, values))
    for found in (pull(values)[0], _by_doubling(True, np.roll(cut, -1), values)):
        assert_allclose(found, np.linalg.solve(matrix.T, values))


@pytest.mark.parametrize("shared", [False, True])
def test_decayed_sums_under_two_vmaps(shared):
    decay, values = np.random.default_rng(0).random((2, 3, 4, 13))
    inner = jax.vmap(decayed_sums, (None, 0))
    found = jax.vmap(inner, (None if shared else 0, 0))(
        decay[0, 0] if shared else decay[:, 0], values
    )
    for i in range(3):
        matrix = np.eye(13) - np.diag(decay[0 if shared else i, 0, 1:], -1)
        assert_allclose(found[i], np.linalg.solve(matrix, values[i].T).T)


@pytest.mark.parametrize("axes", [(None, None), (0, None), (None, 0), (0, 0)])
def test_a_combination_of_the_rows_in_use(axes):
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((2, 200)) * (rng.random((2, 200)) < 0.3)
    weights[:, -1], rows = 1, rng.standard_normal((2, 200, 190))
    a, b = (x[0] if axis is None else x for x, axis in zip((weights, rows), axes, strict=True))
    found = jax.vmap(combination, axes, axis_size=2)(a, b)
    assert_allclose(found, np.broadcast_to(np.einsum("...i,...ij", a, b), (2, 190)), atol=1e-12)
