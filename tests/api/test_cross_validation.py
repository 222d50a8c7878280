"""`cross_validate`, against scikit-learn fitted on each fold's own rows."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, StratifiedKFold

import etajax as ex
from etajax import losses, penalties
from etajax._api.folds import read_folds
from etajax._core import chunks
from tests.checks import assert_allclose, assert_array_equal

N, P, K = 42, 6, 3
rng = np.random.default_rng(0)
X = rng.normal(size=(N, P)) + 1
y = X[:, :2] @ [2.0, -1.0] + 3 + rng.normal(size=N)
WEIGHTS = rng.uniform(0.5, 2, N)
ONES = np.ones(N)
LAMS = np.geomspace(1, 0.005, 8)
SPLITS = list(KFold(K).split(X))


def lasso(X=X, y=y, weights=ONES, **options):
    loss = losses.Squared(X, y, weights=weights, intercept=True, **options)
    return ex.Problem(loss, penalties.L1())


def fitted(lam, rows, y=y, weights=ONES):
    rows = np.array([i for i in rows if weights[i] > 0])
    return Lasso(lam, tol=1e-13, max_iter=10**5).fit(X[rows], y[rows], weights[rows])


def held_out(splits, lams=LAMS, y=y, weights=ONES):
    def loss(lam, train, test):
        residual = fitted(lam, train, y, weights).predict(X[test]) - np.nan_to_num(y[test])
        return np.average(residual**2, weights=weights[test]) / 2

    return np.array([[loss(lam, *split) for lam in lams] for split in splits])


@pytest.mark.fast
def test_losses_choices_and_refits():
    result, expected = ex.cross_validate(lasso(), LAMS, folds=SPLITS), held_out(SPLITS)
    mean, error = expected.mean(0), expected.std(0, ddof=1) / K**0.5
    assert_allclose(result.losses, expected, rtol=1e-6)
    assert_allclose(result.mean, mean, rtol=1e-6)
    assert_allclose(result.standard_error, error, rtol=1e-5)
    best, simple = LAMS[mean.argmin()], LAMS[mean <= mean.min() + error[mean.argmin()]].max()
    assert (result.lam_best, result.lam_1se) == (best, simple)
    assert simple > best
    for solution, lam in ((result.solution, best), (result.solution_1se, simple)):
        assert_allclose(solution.x, fitted(lam, range(N)).coef_, atol=1e-7)
        assert_allclose(solution.intercept, fitted(lam, range(N)).intercept_, atol=1e-7)
    assert_allclose(result.path.x[0], fitted(LAMS[0], range(N)).coef_, atol=1e-7)
    assert result.converged
    assert repr(result).startswith(f"CrossValidation: 3 folds, 8 strengths\n  lam_best  {best:.4g}")


def test_strengths_keep_their_order():
    order = [3, 7, 0, 5, 1, 6, 2, 4]
    result = ex.cross_validate(lasso(), LAMS[order], folds=SPLITS)
    expected = held_out(SPLITS)
    assert_allclose(result.losses, expected[:, order], rtol=1e-6)
    assert result.lam_best == LAMS[expected.mean(0).argmin()]


def test_weights_and_unobserved_rows():
    weights, holed, holed_X = WEIGHTS.copy(), y.copy(), X.copy()
    weights[[1, 20]], holed[1], holed_X[20] = 0, np.nan, np.nan
    result = ex.cross_validate(lasso(holed_X, holed, weights), LAMS, folds=SPLITS)
    assert_allclose(result.losses, held_out(SPLITS, y=holed, weights=weights), rtol=1e-6)


@pytest.mark.parametrize(
    "folds",
    [KFold(K), iter(SPLITS), [(np.isin(range(N), a), np.isin(range(N), b)) for a, b in SPLITS]],
    ids=["splitter", "generator", "masks"],
)
def test_ways_to_give_splits(folds):
    result = ex.cross_validate(lasso(), LAMS, folds=folds)
    assert_allclose(result.losses, held_out(SPLITS), rtol=1e-6)


def test_repeated_rows_count_repeatedly():
    splits = [(np.r_[train, train[:9]], test) for train, test in SPLITS]
    result = ex.cross_validate(lasso(), LAMS, folds=splits)
    assert_allclose(result.losses, held_out(splits), rtol=1e-6)


def test_fold_labels():
    result = ex.cross_validate(lasso(), LAMS, folds=list(np.repeat(["a", "b", "c"], N // K)))
    assert_allclose(result.losses, held_out(SPLITS), rtol=1e-6)


def test_random_folds_partition_the_rows():
    train, test = map(np.asarray, read_folds(K, lasso().loss, False, 7))
    assert_array_equal(test.sum(0), 1)
    assert_array_equal(test.sum(1), N // K)
    assert (test != read_folds(K, lasso().loss, False, 8)[1]).any()
    splits = [(np.flatnonzero(a), np.flatnonzero(b)) for a, b in zip(train, test, strict=True)]
    result = ex.cross_validate(lasso(), LAMS, folds=K, seed=7)
    assert_allclose(result.losses, held_out(splits), rtol=1e-6)


@pytest.mark.parametrize("one_hot", [False, True])
def test_strata_and_observed_rows_spread_evenly(one_hot):
    labels, weights = np.repeat([0, 1, 2], [3, 9, 30]), np.r_[np.ones(N - 12), np.zeros(12)]
    loss = losses.Squared(X, np.eye(3)[labels] if one_hot else labels, weights=weights)
    test = np.asarray(read_folds(K, loss, True, 0)[1])
    assert_array_equal((test * weights) @ np.eye(3)[labels], [[1, 3, 6]] * K)
    test = read_folds(StratifiedKFold(K), loss, False, 0)[1]
    assert_array_equal(test @ np.eye(3)[labels], [[1, 3, 10]] * K)


def test_sum_reduction_keeps_the_meaning_of_a_strength():
    total = WEIGHTS.sum()
    result = ex.cross_validate(lasso(weights=WEIGHTS, reduction="sum"), total * LAMS, folds=SPLITS)
    assert_allclose(result.losses, total * held_out(SPLITS, weights=WEIGHTS), rtol=1e-6)


def test_unconverged_strengths_warn_and_do_not_win():
    with pytest.warns(ex.ConvergenceWarning, match="ran out of steps"):
        result = ex.cross_validate(lasso(), np.r_[50, LAMS[1:]], folds=SPLITS, max_steps=0)
    assert (result.lam_best, result.converged) == (50, False)
    assert "solves failed" in repr(result)
    with pytest.warns(ex.ConvergenceWarning, match="8 of 8"):
        result = ex.cross_validate(lasso(), LAMS / 2, folds=SPLITS, max_steps=0)
    assert result.solution.status == ex.Status.MAX_STEPS


def test_a_near_miss_stays_a_candidate_and_a_changed_choice_is_named():
    lams, problem = np.r_[50, LAMS[1:]], lasso()
    options = {"folds": SPLITS, "solver": ex.solvers.FISTA()}
    with pytest.warns(ex.ConvergenceWarning) as caught:
        result = ex.cross_validate(problem, lams, tol=1e-13, max_steps=20, **options)
    assert result.lam_best == lams[held_out(SPLITS, lams).mean(0).argmin()] != 50
    assert not result.solution.converged and "choice" not in str(caught[0].message)
    with pytest.warns(ex.ConvergenceWarning, match="changed the choice.*`lam_best` is 50"):
        ex.cross_validate(problem, lams, tol=1e-12, max_steps=1, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "`folds` must be .* at least 2"),
        ({"folds": N + 1}, "only 42 rows"),
        ({"folds": 2.5}, "`folds` must be a number of folds"),
        ({"folds": []}, "`folds` is empty"),
        ({"folds": np.arange(N - 1)}, r"`folds` has shape \(41,\)"),
        ({"folds": ONES}, "one label only"),
        ({"folds": np.r_[np.nan, np.arange(N - 1)]}, "missing label"),
        ({"folds": [([0, 1], [N])]}, r"`folds\[0\]\[1\]` holds an index outside"),
        ({"folds": [([], [1])]}, r"`folds\[0\]\[0\]` must be a non-empty"),
        ({"folds": [([0], [1], [2])]}, "must be a pair"),
        ({"stratify": True}, "`stratify` applies only"),
        ({"lams": -LAMS}, "`lams` holds a negative"),
        ({"lams": np.ones((2, 2))}, "`lams` must be a non-empty vector"),
        ({"ratio": 2.0}, "`ratio` must lie"),
        ({"problem": lasso(y=np.r_[np.nan, y[1:]])}, "^`y` holds NaN"),
        ({"problem": lasso(weights=-ONES)}, "^The `weights` of the loss hold a negative"),
        ({"problem": lasso(weights=1.0 * (np.arange(N) < 28))}, "Fold 2 .* to hold out"),
        ({"problem": lasso(weights=1.0 * (np.arange(N) < 14))}, "Fold 0 .* to train on"),
        ({"problem": lasso().replace(penalty=None)}, "needs a problem with a `penalty`"),
        ({"problem": ex.Problem(losses.Smooth(jnp.sum), penalties.L1())}, "loss of a prediction"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ex.cross_validate(**{"problem": lasso(), "lams": LAMS, "folds": SPLITS} | arguments)


def test_jit_traces_once_and_reports_failure_as_data():
    @jax.jit
    @chex.assert_max_traces(1)
    def run(problem, splits):
        return ex.cross_validate(problem, LAMS, folds=splits)

    assert_allclose(run(lasso(), SPLITS).losses, held_out(SPLITS), rtol=1e-6)
    outside = [(train, test + 1) for train, test in SPLITS]
    for failed in (run(lasso(weights=1.0 * (np.arange(N) < 28)), SPLITS), run(lasso(), outside)):
        assert_array_equal(failed.status[:, 0], [0, 0, ex.Status.INVALID])
        assert failed.solution.status == ex.Status.INVALID
        assert np.isnan(failed.lam_best) and np.isnan(failed.solution.x).all()
        assert not failed.converged


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.float32])
def test_default_strengths(form):
    dtype, rtol = (np.float32, 1e-3) if form is np.float32 else (np.float64, 1e-6)
    result = ex.cross_validate(lasso(form(X), y.astype(dtype), None), folds=SPLITS, num=12)
    expected = LassoCV(alphas=12, eps=1e-2, cv=SPLITS, tol=1e-12).fit(X, y)
    assert result.losses.dtype == dtype
    assert_allclose(result.lams, expected.alphas_, rtol=rtol)
    assert_allclose(2 * result.losses.T, expected.mse_path_, rtol=rtol)


def test_one_split_has_no_standard_error():
    result = ex.cross_validate(lasso(), LAMS, folds=SPLITS[:1], lanes=2)
    assert np.isnan(result.standard_error).all()
    assert result.lam_best == result.lam_1se == LAMS[held_out(SPLITS[:1]).argmin()]


@pytest.mark.parametrize("by_entry", [False, True])
def test_weights_and_folds_per_entry(by_entry):
    rng = np.random.default_rng(1)
    weights = rng.uniform(1, 2, (N, 2)) * (rng.random((N, 2)) < 0.8)
    Y = X[:, :2] + rng.normal(size=(N, 2))
    labels = rng.integers(2, size=(N, 2) if by_entry else N)
    problem = lasso(y=np.where(weights > 0, Y, np.nan), weights=weights, reduction="sum")
    result = ex.cross_validate(problem, [4.0], folds=labels, tol=1e-12)
    for k in range(2):
        out = labels.reshape(N, -1) == k
        train, test = (weights * m * weights.sum() / (weights * m).sum() for m in (~out, out))
        x, intercept = cp.Variable((P, 2)), cp.Variable((1, 2))
        halves = cp.square(X @ x + ONES[:, None] @ intercept - Y) / 2
        cp.Problem(cp.Minimize(cp.sum(cp.multiply(train, halves)) + 4 * cp.sum(cp.abs(x)))).solve(
            solver=cp.CLARABEL
        )
        assert_allclose(result.losses[k, 0], np.sum(test * halves.value), rtol=1e-5)


def test_logistic():
    def problem(labels):
        return ex.Problem(losses.Logistic(X, labels, intercept=True), penalties.Ridge())

    labels, splitter = y > np.median(y), StratifiedKFold(K)
    result = ex.cross_validate(problem(labels), [0.1], folds=splitter, tol=1e-13)
    for k, (train, test) in enumerate(splitter.split(X, labels)):
        model = LogisticRegression(C=10 / len(train), tol=1e-12).fit(X[train], labels[train])
        expected = log_loss(labels[test], model.predict_proba(X[test]))
        assert_allclose(result.losses[k, 0], expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"fold 0 .* one class only"):
        ex.cross_validate(problem(np.arange(N) < 3), [0.1], folds=SPLITS, tol=1e-13)


def test_gradient_of_the_held_out_loss():
    def mean(lam):
        return ex.cross_validate(lasso(), lam[None], folds=SPLITS).mean[0]

    below, above = held_out(SPLITS, [0.1 - 1e-5, 0.1 + 1e-5]).mean(0)
    assert_allclose(jax.grad(mean)(jnp.asarray(0.1)), (above - below) / 2e-5, rtol=1e-4)


def test_folds_too_large_to_hold_at_once(monkeypatch):
    monkeypatch.setattr(chunks, "device_memory", lambda: 200_000)
    cv = ex.cross_validate(lasso(X[:, :5]), LAMS, folds=SPLITS)
    peer = LassoCV(alphas=LAMS, cv=SPLITS, tol=1e-13).fit(X[:, :5], y)
    assert_allclose(2 * cv.losses.T, peer.mse_path_, rtol=1e-4)
    assert_allclose(cv.solution.x, peer.coef_, atol=1e-5)
