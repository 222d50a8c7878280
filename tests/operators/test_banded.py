"""Sparse matrices of a few diagonals, against SciPy."""

import numpy as np
import pytest
import scipy.sparse

from etajax.operators._design import read_operator
from etajax.operators._sparse import Banded
from tests.checks import assert_allclose


@pytest.mark.fast
@pytest.mark.parametrize(
    ("shape", "offsets"), [((98, 100), [0, 1, 2]), ((90, 90), [-2, 0, 1]), ((100, 70), [-9, -5])]
)
def test_products_and_bands(shape, offsets):
    rng = np.random.default_rng(0)
    A = scipy.sparse.dia_array((rng.normal(size=(len(offsets), 100)), offsets), shape)
    K, A = read_operator(A, "A"), A.toarray()
    x, y = rng.normal(size=(shape[1], 2)), rng.normal(size=shape[0])
    assert isinstance(K, Banded)
    assert_allclose(K(x), A @ x)
    assert_allclose(K.adjoint(y), y @ A)
    assert_allclose(K._diagonal(y), y @ A**2)
    outer = A * x[:, 0] @ A.T
    for k, band in enumerate(K._row_bands(x[:, 0])):
        assert_allclose(band, np.pad(np.diag(outer, -k), (k, 0)), atol=1e-12)
