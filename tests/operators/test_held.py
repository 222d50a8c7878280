"""A large X is held once, in the dtype that it came in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import etajax as ex
import etajax.sklearn
from etajax import losses as L
from etajax import penalties as P
from etajax.operators import _held
from etajax.solvers._eta_newton import working_sets
from tests.checks import assert_allclose
from tests.oracles import assert_matches_differences, outputs

rng = np.random.default_rng(0)
COUNTS = rng.binomial(2, rng.uniform(0.2, 0.5, 900), (75, 900))
Y = COUNTS[:, :6] @ rng.normal(size=6) + rng.normal(size=75)
WEIGHTS = rng.poisson(1.0, (2, 75)).astype(float)


@pytest.fixture
def small_blocks(monkeypatch):
    """Any matrix is held, and 75 rows make two blocks and a ragged one."""
    monkeypatch.setattr(_held, "_COPIED", 0)
    monkeypatch.setattr(_held, "_CPU_BLOCK", 1)
    jax.clear_caches()


def standardised_lasso(X, y, weights, lam):
    spread = np.sqrt(np.average((X - np.average(X, 0, weights)) ** 2, 0, weights))
    spread = np.where(spread > 1e-9, spread, 1)
    peer = Lasso(lam, tol=1e-13, max_iter=10**6).fit(X / spread, y, weights)
    return X @ (peer.coef_ / spread) + peer.intercept_


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("dtype", "columns"),
    [pytest.param("int8", 900, marks=pytest.mark.fast), ("bool", 9), ("bfloat16", 40), ("f4", 900)],
)
def test_bootstraps_of_a_narrow_matrix(dtype, columns):
    X = jnp.asarray(COUNTS[:, :columns], dtype)
    assert L.Squared(X, Y).X.matrix.dtype == X.dtype

    def fit(X, weights):
        loss = L.Squared(X, Y, weights=weights, intercept=True, standardize=True)
        return ex.solve(ex.Problem(loss, P.L1(0.1)))

    fits, X = jax.jit(jax.vmap(fit, (None, 0)))(X, WEIGHTS), np.asarray(X, float)
    for x, intercept, weights in zip(fits.x, fits.intercept, WEIGHTS, strict=True):
        expected = standardised_lasso(X, Y, weights, 0.1)
        assert_allclose((X @ x + intercept)[weights > 0], expected[weights > 0], atol=1e-5)


@pytest.mark.usefixtures("small_blocks")
def test_rows_of_no_weight_may_hold_anything():
    X, seen = COUNTS[:, :9] + 1e9, WEIGHTS[0] > 0
    spoilt = np.where(seen[:, None], X, np.resize([np.nan, -1e30, np.inf], 9))
    fit = ex.solve(ex.Problem(L.Squared(spoilt, Y, weights=seen, intercept=True), P.L1(0.05)))
    assert_allclose(fit.x, Lasso(0.05, tol=1e-13).fit(COUNTS[seen, :9], Y[seen]).coef_, atol=1e-6)
    with pytest.raises(ValueError, match="`X` holds NaN"):
        ex.solve(ex.Problem(L.Squared(spoilt, Y, weights=np.ones(75), intercept=True), P.L1()))


@pytest.mark.usefixtures("small_blocks")
def test_derivatives_in_every_array():
    def fun(a):
        loss = L.Logistic(a["X"], Y > 0, weights=a["rows"], intercept=True, standardize=True)
        return outputs(ex.solve(ex.Problem(loss, P.L1(a["lam"])), tol=1e-13))

    point = {"X": COUNTS[:, :7] * 1.0, "rows": WEIGHTS[0] + 1, "lam": np.float64(0.02)}
    assert_matches_differences(fun, point, 1e-5)


@pytest.mark.usefixtures("small_blocks")
def test_a_support_beyond_the_dense_working_sets(monkeypatch):
    monkeypatch.setattr(working_sets, "_MAX_WORKING_SET", 48)
    loss = L.Squared(COUNTS.astype("int8"), Y, intercept=True, standardize=True)
    fit = ex.solve(ex.Problem(loss, P.L1(0.01)))
    assert np.count_nonzero(fit.x) > 48
    expected = standardised_lasso(COUNTS, Y, np.ones(75), 0.01)
    assert_allclose(COUNTS @ np.asarray(fit.x) + fit.intercept, expected, atol=1e-5)


def test_an_estimator_takes_small_integers():
    X = COUNTS[:, :20]
    ours, peer = (
        etajax.sklearn.Lasso(0.05).fit(X.astype("int8"), Y),
        Lasso(0.05, tol=1e-13).fit(X, Y),
    )
    assert_allclose(ours.predict(X.astype("int8")), peer.predict(X), atol=1e-6)


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_no_copy_is_made(dtype):
    def path(X, y, weights):
        loss = L.Squared(X, y, weights=weights, intercept=True, standardize=True)
        return ex.path(ex.Problem(loss, P.L1()), num=10).x

    n, p = 40_000, 100_000
    shapes = ((n, p), dtype), ((n,), "float32"), ((3, n), "float32")
    args = [jax.ShapeDtypeStruct(*kind) for kind in shapes]
    compiled = jax.jit(jax.vmap(path, (None, None, 0))).lower(*args).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < n * p / 3
