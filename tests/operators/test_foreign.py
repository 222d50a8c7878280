"""SciPy's operators as people write them, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import etajax as ex
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from tests.catalogue import minimise
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
A = rng.standard_normal((9, 6)) + 1j * rng.standard_normal((9, 6))
b = A @ [1, 0, 2, 0, -1, 0] + rng.standard_normal(9) + 1j * rng.standard_normal(9)
REAL_MODEL = LinearOperator(A.shape, A.dot, lambda y: (A.conj().T @ y).real, dtype=complex)


def test_a_complex_operator_that_declares_a_real_dtype():
    K, x = LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=float), cp.Variable(6, complex=True)
    minimise(cp.sum_squares(A @ x - b) / 18 + 0.2 * cp.norm1(x))
    solution = ex.solve(ex.Problem(L.Squared(ops.as_operator(K), b), P.L1(0.2)))
    assert_allclose(solution.x, x.value, atol=1e-4)


@pytest.mark.fast
def test_a_real_operator_that_returns_complex_rounding_errors():
    def shift(by):
        return lambda x: np.fft.ifft(np.fft.fft(np.roll(x, by)))

    K = ops.as_operator(LinearOperator((7, 7), shift(1), shift(-1), dtype=float))
    assert_allclose(K(np.arange(7.0)), np.roll(np.arange(7.0), 1), atol=1e-12, strict=True)


def test_a_real_model_of_complex_data_has_a_real_solution():
    weights, x = np.arange(1, 10.0), cp.Variable(6, nonneg=True)
    minimise(weights @ cp.abs(A @ x + 1j - b) ** 2 / 90 + 0.2 * cp.sum(x))
    loss = L.Squared(ops.as_operator(REAL_MODEL, (2, 3)), b, weights=weights, offset=1j)
    solution = ex.solve(ex.Problem(loss, P.L1(0.2), ex.constraints.NonNegative()))
    assert_allclose(solution.x, x.value.reshape(2, 3), atol=1e-4, strict=True)


@pytest.mark.fast
def test_the_derivative_of_a_real_model():
    slope = jax.grad(L.Squared(ops.as_operator(REAL_MODEL), b, reduction="sum").value)(np.ones(6))
    assert_allclose(slope, (A.conj().T @ (A.sum(1) - b)).real)


@pytest.mark.fast
def test_float64_reaches_the_host_from_inside_a_block():
    K = ops.as_operator(LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=complex))
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            big = jax.numpy.ones((600, 600))  # so that the call is handed to another thread
            image = jax.jit(lambda x, big: K(x * (big @ big)[0, 0].astype(complex) / 600))(
                b[:6], big
            )
            assert_allclose(image, A @ b[:6], 1e-13)
    finally:
        jax.config.update("jax_enable_x64", True)
