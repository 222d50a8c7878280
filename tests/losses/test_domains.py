"""Losses that are not finite everywhere, start steeply, or compute in half precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy
from sklearn.linear_model import GammaRegressor

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
X, BLUR = rng.standard_normal((200, 5)), rng.random((12, 4))
COUNTS, COSTS = rng.poisson(BLUR @ [3, 0, 0.2, 1]) * 1.0, np.array([0.3, 0.1, 0.25, 0.6])


def photons(z, y):
    return z - xlogy(y, z)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_units_of_a_gamma_loss_move_the_intercept_alone(dtype):
    y = np.random.default_rng(1).gamma(2, 0.5, 200) * np.exp(X[:, :2] @ [0.5, -0.3])
    peer = GammaRegressor(alpha=0.02, tol=1e-12, solver="newton-cholesky").fit(X, y)
    for units in (1e-6, 1, 3e7):
        data = X.astype(dtype), (units * y).astype(dtype)
        loss = L.Pointwise(lambda z, y: y * jnp.exp(-z) + z, *data, intercept=True)
        solution = ex.solve(ex.Problem(loss, P.Ridge(0.02)))
        assert_allclose(solution.x, peer.coef_, atol=2e-3 if dtype == "float32" else 1e-6)
        assert_allclose(solution.intercept, peer.intercept_ + np.log(units), atol=2e-3)


def test_a_count_of_zero_puts_the_solution_on_the_edge_of_the_domain():
    y = np.array([0.0, 0, 3, 8])
    loss = L.Pointwise(photons, np.eye(4), y, reduction="sum")
    solution = ex.solve(ex.Problem(loss, P.L1(1.0), C.NonNegative()), start=np.ones(4))
    assert_allclose(solution.x, y / 2, 1e-6)


SOLVERS = [None, S.EtaInteriorPoint(), S.FISTA(), S.ProximalGradient(), S.ADMM(), S.VuCondat()]


@pytest.mark.parametrize("solver", [*SOLVERS, S.ChambollePock()], ids=repr)
def test_photon_counts(solver):
    peer = scipy.optimize.minimize(
        lambda x: np.sum(BLUR @ x - COUNTS * np.log(BLUR @ x)) + 0.5 * x.sum(),
        np.ones(4),
        jac=lambda x: (1 - COUNTS / (BLUR @ x)) @ BLUR + 0.5,
        bounds=[(1e-12, 9)] * 4,
        tol=1e-14,
    )
    loss = L.Pointwise(photons, BLUR, COUNTS, reduction="sum")
    problem = ex.Problem(loss, P.L1(0.5), C.Box(0, 9))
    for start in (1e-3, 1, 9):
        assert_allclose(ex.solve(problem, solver, start=np.full(4, start)).x, peer.x, atol=1e-4)


@pytest.mark.parametrize("solver", [*SOLVERS, S.FrankWolfe()], ids=repr)
def test_entropy_on_the_simplex(solver):
    loss = L.Smooth(lambda x: COSTS @ x + 0.1 * xlogy(x, x).sum(), convex=True)
    solution = ex.solve(ex.Problem(loss, None, C.Simplex()), solver, start=np.full(4, 0.25))
    assert_allclose(solution.x, jax.nn.softmax(-COSTS / 0.1), atol=1e-4)


@pytest.mark.parametrize("solver", [None, S.Newton(), S.NonlinearCG(), S.FISTA()], ids=repr)
def test_a_log_barrier_from_near_its_wall(solver):
    loss = L.Smooth(lambda x: COSTS @ x - jnp.log(x).sum())
    for start in (1e-8, 1e3):
        assert_allclose(
            ex.solve(ex.Problem(loss), solver, start=np.full(4, start)).x, 1 / COSTS, 1e-4
        )


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_a_loss_in_half_precision_ends_at_that_precision(half):
    def fun(z, D, y):
        return (((D @ z.astype(half)).astype(z.dtype) - y) ** 2).sum() / 2

    solve, draw = jax.jit(ex.solve), np.random.default_rng(0).standard_normal
    for _ in range(8):
        D, y = jnp.asarray(draw((12, 4)) / 3, half), draw(12).astype("f4")
        solution = solve(ex.Problem(L.Smooth(fun, D, y), P.Ridge(0.1)), S.FISTA(), start=y[:4] * 0)
        D = np.asarray(D, float)
        best = np.linalg.solve(D.T @ D + 0.1 * np.eye(4), D.T @ y)
        assert solution.steps <= 200
        assert_allclose(solution.x, best, atol=8 * float(jnp.finfo(half).eps) * abs(best).max())


def test_data_that_is_only_stored_in_half_precision_keeps_the_tolerance():
    D = jnp.asarray(BLUR, jnp.bfloat16)
    loss = L.Smooth(lambda z: ((D.T.astype(z.dtype).T @ z - COUNTS) ** 2).sum())
    best = np.linalg.lstsq(np.asarray(D, float), COUNTS)[0]
    assert_allclose(ex.solve(ex.Problem(loss), start=np.zeros(4)).x, best, atol=1e-6)
