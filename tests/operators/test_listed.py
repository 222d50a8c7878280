"""Lists of sparse columns."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

from etajax import losses as L
from tests.checks import assert_allclose
from tests.problems import sparse_data

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("outputs", [(), (2,)])
def test_products_with_a_list_of_sparse_columns(outputs):
    rng, X = np.random.default_rng(0), sparse_data()[0]
    index, kept = np.r_[3, 2, 319:100:-1].astype("int32"), rng.random(221) < 0.5
    listed = L.Squared(scipy.sparse.csr_array(X), X[:, 0]).X._listed(index, jnp.int32(150))
    x, y = rng.standard_normal((221, *outputs)), rng.standard_normal((280, *outputs))
    columns = X[:, index] * (np.arange(221) < 150)
    for found, dense in ((listed, columns), (listed._only(kept), columns * kept)):
        assert_allclose(found(x), dense @ x, atol=1e-12)
        assert_allclose(found.adjoint(y), dense.T @ y, atol=1e-12)
