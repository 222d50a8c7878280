"""Scores, advice and leave-one-out, against refits by scikit-learn, NumPy and CVXPY."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model, metrics
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from etajax import sklearn as es
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import assert_differentiable

rng = np.random.default_rng(0)
X, y = (a[:60] for a in load_diabetes(return_X_y=True, scaled=False))
WIDE = rng.standard_normal((20, 60)) + 1
WEIGHTS, OFFSET = rng.uniform(0.5, 2, 60), rng.standard_normal(60)
CELLS, BENIGN = (a[::5] for a in load_breast_cancer(return_X_y=True))
CELLS = (CELLS[:, :6] / CELLS[:, :6].std(0)).round(1)
COUNTS = rng.poisson(np.exp(OFFSET + X[:, 2] / 15 - 1))
EXACT = {"tol": 1e-13, "max_iter": 10**6}


def refits(n, fit):
    """`fit(training rows, held-out row)` for each row."""
    return np.array([fit(np.arange(n) != i, i) for i in range(n)])


@pytest.mark.parametrize("design", [X, WIDE], ids=["tall", "wide"])
def test_leave_one_out_is_exact_for_a_ridge(design):
    n, lams = len(design), np.array([5.0, 0.1])
    loss = L.Squared(design, y[:n], weights=WEIGHTS[:n], offset=OFFSET[:n], intercept=True)
    result, target = ex.leave_one_out(ex.Problem(loss, P.Ridge()), lams, tol=1e-13), y - OFFSET

    def error(rows, i):
        weights = WEIGHTS[:n][rows]
        fits = (linear_model.Ridge(lam * weights.sum()) for lam in lams)
        fits = (fit.fit(design[rows], target[:n][rows], weights) for fit in fits)
        return [(fit.predict(design[[i]])[0] - target[i]) ** 2 / 2 for fit in fits]

    assert_allclose(result.losses, expected := refits(n, error), 1e-5)
    assert_allclose(result.mean, np.average(expected, 0, WEIGHTS[:n]), 1e-6)


@in_turn(share=[1.0, 0.6], form=[np.asarray, scipy.sparse.csr_array])
def test_leave_one_out_is_exact_while_signs_stay(share, form):
    penalty = P.L1() if share == 1 else P.ElasticNet(1.0, share)
    result = ex.leave_one_out(ex.Problem(L.Squared(form(X), y, intercept=True), penalty), [20.0])

    def error(rows, i):
        fit = linear_model.ElasticNet(20.0, l1_ratio=share, **EXACT).fit(X[rows], y[rows])
        same = np.array_equal(np.sign(fit.coef_), np.sign(result.solution.x))
        return same, (fit.predict(X[[i]])[0] - y[i]) ** 2 / 2

    same, expected = refits(60, error).T
    assert same.sum() > 30
    assert_allclose(result.losses[same > 0, 0], expected[same > 0], 1e-5)


WINE, GROWER = (a[::3] for a in load_wine(return_X_y=True))
WINE = WINE / WINE.std(0)
SIGNAL = WIDE[:, :6].sum(1) + OFFSET[:20] / 3
APPROXIMATED = {
    "logistic": lambda: (L.Logistic(CELLS, BENIGN, intercept=True), P.L1(0.02)),
    "poisson": lambda: (L.Poisson(X, COUNTS, offset=OFFSET, intercept=True), P.GroupL2(0.7, 2)),
    "multinomial": lambda: (L.Multinomial(WINE, GROWER, intercept=True), P.GroupL2(0.15)),
    "outputs": lambda: (L.Squared(WINE[:, 2:], WINE[:, :2], intercept=True), P.L1(0.15)),
    "wide groups": lambda: (L.Squared(WIDE, SIGNAL), P.GroupL2(0.6, 20)),
}


@pytest.mark.parametrize("name", APPROXIMATED)
def test_leave_one_out_is_near_the_refits(name):
    problem = ex.Problem(*APPROXIMATED[name]())
    result = ex.leave_one_out(problem, [1.0])
    expected = ex.cross_validate(problem, [1.0], folds=np.arange(len(problem.loss.y))).mean
    optimism = expected - problem.loss.value(result.solution.x, result.solution.intercept)
    assert abs(result.mean - expected) < 0.2 * optimism


def test_leave_one_out_tunes_weights():
    def mean(weights, lams=(0.3,)):
        problem = ex.Problem(L.Squared(WIDE, SIGNAL, intercept=True), P.L1(1.0, weights))
        return ex.leave_one_out(problem, lams, tol=1e-13).mean

    assert_differentiable(mean, WEIGHTS, OFFSET)


LAMS = np.geomspace(3, 1e-3, 12)


def left_out(X, y, weights=None):
    loss = L.Squared(X, y, weights=weights, intercept=True)
    return ex.leave_one_out(ex.Problem(loss, P.L1()), LAMS)


def lasso_errors(X, y, train, test):
    fits = (linear_model.Lasso(lam, **EXACT).fit(X[train], y[train]) for lam in LAMS)
    return np.array([(fit.predict(X[test]) - y[test]) ** 2 / 2 for fit in fits]).T


@pytest.mark.parametrize("call", [left_out, jax.jit(left_out)], ids=["eager", "jit"])
def test_a_row_of_high_leverage_is_refitted(call):
    rng = np.random.default_rng(3)
    clean = rng.standard_normal((50, 6))
    target = clean @ [2, -1, 1, 0.5, 0, 0] + 0.2 * rng.standard_normal(50) + 9 * np.eye(50)[7]
    dummy, mistyped = clean.copy(), clean.copy()
    dummy[:, 5], mistyped[7, 5] = np.eye(50)[7], 400
    for design in (dummy, mistyped):
        result = call(design, target)
        exact = np.vstack(
            [lasso_errors(design, target, np.arange(50) != i, [i]) for i in range(50)]
        )
        assert result.trusted.all() and result.converged
        assert_allclose(result.losses[7], exact[7], 1e-3)
        assert exact.mean(0)[result.lam_best == LAMS] < 1.01 * exact.mean(0).min()


def test_many_doubtful_rows_are_refitted_only_if_they_can_change_the_choice():
    rng = np.random.default_rng(1)
    design = rng.standard_normal((50, 80))
    noisy = left_out(design, 3 * design[:, 0] + rng.standard_normal(50))
    assert noisy.trusted[0] and noisy.mean[-1] == np.inf and "not trusted" in repr(noisy)
    with pytest.warns(UserWarning, match="end of the grid"):
        clear = left_out(design, design[:, :8].sum(1) + 1e-4 * design[:, 8:].sum(1))
    assert clear.trusted.all() and clear.lam_best == LAMS[-1]


def test_no_strength_is_chosen_if_a_refit_is_invalid():
    loss = L.Poisson(np.eye(6)[:, :2], [50, 0, 0, 0, 0, 0], intercept=True)
    with pytest.raises(ValueError, match="No strength can be chosen"):
        ex.leave_one_out(ex.Problem(loss, P.L1()), [0.1, 0.01])


@pytest.mark.parametrize(
    ("score", "oracle"),
    [
        ("auc", lambda y, z, w: 1 - metrics.roc_auc_score(y, z, sample_weight=w)),
        (lambda z, y, w: jnp.sum(w, where=z > y), lambda y, z, w: w @ (z > y)),
        ("accuracy", lambda y, z, w: 1 - metrics.accuracy_score(y, z > 0, sample_weight=w)),
    ],
    ids=["auc", "function", "accuracy"],
)
def test_a_score_is_that_of_scikit_learn(score, oracle):
    weights, folds = np.resize(WEIGHTS, len(CELLS)), np.arange(len(CELLS)) % 2
    problem = ex.Problem(L.Logistic(CELLS, BENIGN, weights=weights, intercept=True), P.Ridge())
    result = ex.cross_validate(problem, [3.0, 0.01], folds=folds, score=score)
    for k, i in np.ndindex(2, 2):
        train, test = folds != k, folds == k
        fit = linear_model.LogisticRegression(
            C=1 / float(result.lams[i]) / weights[train].sum(), **EXACT
        )
        z = fit.fit(CELLS[train], BENIGN[train], weights[train]).decision_function(CELLS[test])
        assert_allclose(result.losses[k, i], oracle(BENIGN[test], z, weights[test]), 1e-6)


def test_an_end_of_the_grid_is_warned_of():
    problem = ex.Problem(L.Squared(X, y, intercept=True), P.L1())
    with pytest.warns(UserWarning, match="end of the grid: the smallest.*Lower `ratio`"):
        ex.cross_validate(problem, [900.0, 300.0, 100.0])
    with pytest.warns(UserWarning, match="end of the grid: the largest.*extend `lams`"):
        ex.cross_validate(problem, [1.0, 1e-3, 1e-4])
    with warnings.catch_warnings(action="error"):
        ex.cross_validate(problem, [900.0, 1.0, 1e-4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ex.cross_validate(ex.Problem(L.Squared(X, y), P.L1()), score="auc"), "needs Log"),
        (lambda: ex.cross_validate(ex.Problem(L.Squared(X, y), P.L1()), score="r2"), "one of"),
        (
            lambda: ex.cross_validate(
                ex.Problem(L.Squared(X, y), P.L1()), score=lambda *a: np.average(a[0])
            ),
            "jax.numpy",
        ),
        (lambda: ex.leave_one_out(ex.Problem(L.Absolute(X, y), P.L1())), "smooth loss"),
        (lambda: ex.leave_one_out(ex.Problem(L.Cox(X, y, y > 99), P.L1())), "sum over the rows"),
        (lambda: ex.leave_one_out(ex.Problem(L.Squared(X, y), P.SLOPE())), "terms among"),
        (lambda: rare(1, stratify=True), "single row.*Merge"),
        (lambda: rare(2, folds=np.arange(60) // 30), "has 2 rows.*at most 2 folds.*stratify=True"),
        (lambda: es.Lasso(penalty_weights=[1, 2]).fit(X, y), "has 2 entries, but X has 10"),
        (lambda: es.Lasso(penalty_weights=-X[0]).fit(X, y), "from 0 to inf"),
        (lambda: es.GLM(family="normal").fit(X, y), "`family` must be one of"),
    ],
)
def test_what_cannot_be_done_says_what_would_help(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def rare(rows, **options):
    loss = L.Logistic(X, np.arange(60) < rows, intercept=True)
    return ex.cross_validate(ex.Problem(loss, P.L1()), **options)
