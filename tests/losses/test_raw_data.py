"""Data as it comes: codes for missing values, large means, dates, masks and wrong adjoints."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, LogisticRegression, QuantileRegressor

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators
from etajax import penalties as P
from tests.checks import assert_allclose, assert_array_equal
from tests.covering import in_turn

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 4))
y, SEEN = X @ [2, -1, 0.5, 0] + rng.standard_normal(60), np.arange(60) >= 15
TIME, EVENT = rng.exponential(np.exp(-X[:, 0])), 1.0 * (rng.random(60) < 0.7)
PEERS = {
    "squared": (L.Squared, y, Lasso(0.05, tol=1e-12)),
    "logistic": (
        L.Logistic,
        1.0 * (y > 0),
        LogisticRegression(C=1 / (45 * 0.05), tol=1e-12, solver="newton-cholesky"),
    ),
    "median": (L.Quantile, y, QuantileRegressor(alpha=0.05)),
}


@in_turn(name=PEERS, kind=[np.asarray, scipy.sparse.csr_array])
def test_a_row_of_weight_zero_may_hold_anything(name, kind):
    loss, target, peer = PEERS[name]
    peer.fit(X[SEEN], target[SEEN])
    penalty = P.Ridge(0.05) if name == "logistic" else P.L1(0.05)
    for code in (-999, 1e9, 3e38, np.nan):
        design = np.where(SEEN[:, None], X + 100, code).astype("f4")
        coded, offset = (np.where(SEEN, a, code).astype("f4") for a in (target, 0))
        fit = loss(kind(design), coded, weights=1.0 * SEEN, intercept=True, offset=offset)
        assert_allclose(ex.solve(ex.Problem(fit, penalty)).x, peer.coef_.ravel(), atol=5e-3)


def test_the_derivative_in_a_weight_of_zero_sees_its_row():
    def value(weights):
        return L.Squared(X, y, weights=weights, reduction="sum").value(np.ones(4))

    assert_allclose(jax.jit(jax.grad(value))(1.0 * SEEN), (X.sum(1) - y) ** 2 / 2)


def test_lanes_with_data_of_their_own_are_cleaned_by_their_own_weights():
    seen = np.array([SEEN, SEEN[::-1]])

    def fit(design, weights):
        loss = L.Squared(design, y.astype("f4"), weights=weights, intercept=True)
        return ex.solve(ex.Problem(loss, P.L1(0.05))).x

    found = jax.vmap(fit)(np.where(seen[..., None], X, 1e9).astype("f4"), seen.astype("f4"))
    assert_allclose(found, [Lasso(0.05, tol=1e-12).fit(X[s], y[s]).coef_ for s in seen], atol=2e-3)


def test_a_sparse_column_may_have_a_mean_that_dwarfs_its_spread():
    design = np.c_[48.85 + X[:, 0] / 20, 2017 + X[:, 1], X[:, 2] > 1, np.full(60, 0.1)].astype("f4")
    loss = L.Squared(
        scipy.sparse.csr_array(design), y.astype("f4"), intercept=True, standardize=True
    )
    solution, raw = ex.solve(ex.Problem(loss, P.L1(0.05))), design[:, :3].astype(float)
    peer = Lasso(0.05, tol=1e-12).fit(raw / raw.std(0), y)
    assert_allclose(solution.x, [*peer.coef_ / raw.std(0), 0], 2e-3)
    assert_allclose(solution.intercept, peer.intercept_, 1e-2)


def breslow(z, rows):
    at_risk = (TIME[None] >= TIME[:, None]) & rows
    return np.sum((np.log(at_risk @ np.exp(z) + ~rows) - z)[rows & (EVENT == 1)])


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_cox_ignores_the_mean_of_a_column(kind):
    design = (X + np.array([3e4, 0, 0, 0])).astype("f4")
    loss = L.Cox(kind(design), TIME, EVENT.astype("f4"), ties="breslow", reduction="sum")
    expected = breslow(design.astype(float).sum(1) - 3e4, TIME > 0)
    assert_allclose(jax.jit(L.Cox.value)(loss, np.ones(4)), expected, 2e-6)


def test_cox_scores_a_fold_by_what_it_adds_to_the_training_rows():
    labels, lams = np.arange(60) // 2, [10.0, 20.0]  # at which x is 0
    problem = ex.Problem(L.Cox(X, TIME, EVENT, ties="breslow", offset=y / 3), P.L1())
    scores = [(breslow(y / 3, TIME > 0) - breslow(y / 3, labels != k)) / 2 for k in range(30)]
    assert_allclose(ex.cross_validate(problem, lams, folds=labels).losses[:, 0], scores, atol=1e-10)


def test_times_may_be_durations_or_dates():
    spans = pd.Series(pd.to_timedelta(TIME, "D"))
    dates = pd.Timestamp("2020-01-01", tz="Europe/Paris") + spans
    for times in (spans, spans.to_numpy(), list(spans), dates, dates.dt.tz_convert(None)):
        read = np.asarray(L.Cox(X, times, EVENT).time)
        assert_allclose(read - read.min(), TIME - TIME.min(), atol=1e-9)
    for missing in (spans.where(SEEN), dates.where(SEEN), dates.dt.date.where(SEEN, None)):
        assert_array_equal(np.isnan(L.Cox(X, missing, EVENT).time), ~SEEN)
    for frame in (pd.DataFrame({"x": y, "day": dates}), pd.DataFrame({"day": spans})):
        with pytest.raises(TypeError, match=r"dates or durations in the columns \['day'\].*Divide"):
            L.Squared(frame, y)
    assert_array_equal(L.Squared(None, [decimal.Decimal("1.25")]).y, [1.25])


@pytest.mark.parametrize(
    ("penalty", "constraint", "expected"),
    [
        (None, C.Simplex(), np.array([17, 8, 5, 0, 0, 0]) / 30),
        (P.L1(0.5), C.NonNegative(), [0.7, 0.4, 0.3, 0, 0, 0]),
    ],
)
def test_masked_scores_do_not_hide_the_others(penalty, constraint, expected):
    loss = L.Squared(None, np.float32([1.2, 0.9, 0.8, 0.1, -1e4, -1e9]), reduction="sum")
    assert_allclose(ex.solve(ex.Problem(loss, penalty, constraint)).x, expected, 1e-5)


@in_turn(solver=[None, ex.solvers.FISTA()], dtype=["float32", "float64"])
def test_nor_do_they_where_the_solve_is_more_than_a_prox(solver, dtype):
    solve, limits = jax.jit(ex.solve), C.Simplex() if solver else C.Simplex() & C.Box(0, 0.6)
    for mask in (-1e4, -1e9):
        scores = np.array([1.2, 0.9, 0.8, 0.1, mask, mask], dtype)
        loss = L.Squared(None, scores, weights=np.ones(6), reduction="sum")
        solution = solve(ex.Problem(loss, None, limits), solver)
        assert solution.converged or (dtype, mask) == ("float32", -1e9)
        if solution.converged:
            assert_allclose(solution.x, np.array([17, 8, 5, 0, 0, 0]) / 30, atol=1e-2)


def test_any_mask_projects_on_the_simplex():
    for mask in (np.finfo("f4").min, -np.inf):
        found = jax.jit(C.Simplex().project)(np.float32([1, 0.5, mask, mask]))
        assert_allclose(found, [0.75, 0.25, 0, 0])


class Projector(operators.Operator):
    forward: jax.Array
    back: jax.Array
    in_shape, out_shape = (4,), (60,)

    def __call__(self, x):
        return self.forward @ x

    def adjoint(self, y):
        return self.back @ y


def test_an_adjoint_that_is_none_is_refused():
    def solve(back):
        return ex.solve(ex.Problem(L.Squared(Projector(jnp.asarray(X), back), y), P.L1(0.05)))

    assert_allclose(solve(X.T).x, Lasso(0.05, fit_intercept=False, tol=1e-12).fit(X, y).coef_, 1e-6)
    for back in (X.T * 1.01, np.roll(X.T, 1, 1), X.T * SEEN):
        with pytest.raises(ValueError, match="`adjoint` of Projector is not the adjoint"):
            solve(back)
