"""The contracts of operators. A new one joins the list."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import scipy.special

from etajax import operators as ops
from etajax.operators._design import read_operator
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast

rng = np.random.default_rng(0)
V = rng.standard_normal((6, 3)) * 1.5
A, b = rng.standard_normal((2, 6)), rng.standard_normal((2, 3))


def name(value):
    return "" if callable(value) and not isinstance(value, ops.Operator) else repr(value)[:40]


X, Y = rng.standard_normal((20, 6)), 3 * rng.standard_normal((20, 3))


kernel = rng.standard_normal((3, 2))
sparse = scipy.sparse.random_array((5, 6), density=0.4, rng=0)
OPERATORS = [
    (ops.Dense(A), lambda x: A @ x),
    (read_operator(sparse, "X"), lambda x: sparse @ x),
    (ops.Identity(), lambda x: x),
    (
        ops.Differences((6, 3)),
        lambda x: np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in (0, 1)]),
    ),
    (
        ops.Differences((6, 3), axes=0, order=2),
        lambda x: np.pad(np.diff(x, 2, axis=0), ((0, 2), (0, 0)))[None],
    ),
    (ops.Incidence([[0, 1], [4, 1], [2, 2]], 6), lambda x: x[[1, 1, 2]] - x[[0, 4, 2]]),
    (ops.Linear(jnp.cumsum, 6), lambda x: np.cumsum(x, 0)),
    (ops.PerTask(X, np.arange(20) % 3, 3), lambda x: (X @ x)[np.arange(20), np.arange(20) % 3]),
    (
        ops.Convolution(kernel, (6, 3), "circular"),
        lambda x: scipy.signal.convolve2d(x, kernel, "same", "wrap"),
    ),
    *(
        (
            ops.Convolution(kernel, (6, 3), mode),
            lambda x, mode=mode: scipy.signal.convolve(x, kernel, mode),
        )
        for mode in ("same", "full", "valid")
    ),
]


@pytest.mark.parametrize(("operator", "oracle"), OPERATORS, ids=name)
def test_operators(operator, oracle):
    matrix = np.array([oracle(e.reshape(V.shape)).ravel() for e in np.eye(V.size)]).T
    u = rng.standard_normal(oracle(V).shape)
    image, back, norm = jax.jit(lambda K: (K(V), K.adjoint(u), K.norm()))(operator)
    assert_allclose(image, oracle(V), atol=1e-12)
    assert_allclose(back.ravel(), matrix.T @ u.ravel(), atol=1e-12)
    assert 1 - 1e-12 <= norm / np.linalg.norm(matrix, 2) <= 1.05


@pytest.mark.parametrize("held", [np.asarray, scipy.sparse.csr_array])
def test_the_adjoint_of_a_complex_matrix_is_conjugated(held):
    M, u = A + 1j * A[::-1], b[:, 0] + 1j * b[:, 1]
    assert_allclose(ops.as_operator(held(M)).adjoint(u), M.conj().T @ u)
