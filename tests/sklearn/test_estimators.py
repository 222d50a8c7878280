"""The estimators, against scikit-learn's own and CVXPY."""

import functools
import importlib
import pickle
import pickletools
import sys

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import config_context, exceptions, linear_model
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import etajax as ex
from etajax import constraints, losses, penalties
from etajax import sklearn as es
from etajax.sklearn._padding import pad
from tests.checks import assert_allclose, assert_array_equal

N, P = 60, 6
rng = np.random.default_rng(0)
X = (rng.normal(size=(N, P)) + 1) * (rng.random((N, P)) < 0.7)
Y = X[:, :2] @ rng.normal(size=(2, 3)) + X[:, 2:3] + 2 + rng.normal(size=(N, 3))
y = Y[:, 0]
WEIGHTS = rng.uniform(0.5, 2, N)
TWO = np.where(y > np.quantile(y, 0.6), "yes", "no")
THREE = np.array(["a", "b", "c"])[(Y - Y.mean(0)).argmax(1)]
EXACT = {"tol": 1e-13, "max_iter": 10**5}


def assert_same_fit(actual, expected, atol=1e-6):
    assert_allclose(actual.coef_, expected.coef_, atol=atol, strict=True)
    assert_array_equal(actual.coef_ == 0, expected.coef_ == 0)
    assert_allclose(actual.intercept_, expected.intercept_, atol=atol, strict=actual.fit_intercept)


def saga(alpha, weights, **options):
    return linear_model.LogisticRegression(
        C=1 / (alpha * weights.sum()), solver="saga", random_state=0, **EXACT | options
    )


@pytest.mark.fast
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_lasso(form, weights):
    actual = es.Lasso(0.2).fit(form(X), y, weights)
    expected = linear_model.Lasso(0.2, **EXACT).fit(X, y, weights)
    assert_same_fit(actual, expected)
    assert_allclose(actual.predict(form(X)), expected.predict(X), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("ElasticNet", Y, {"l1_ratio": 0.7, "positive": True, "fit_intercept": False}),
        ("MultiTaskLasso", Y, {}),
    ],
)
def test_other_regressors(name, target, options):
    actual = getattr(es, name)(0.3, tol=1e-13, **options).fit(X, target)
    assert_same_fit(actual, getattr(linear_model, name)(0.3, **options, **EXACT).fit(X, target))


@pytest.mark.parametrize(
    ("name", "target", "options"),
    [("ElasticNetCV", y, {"l1_ratio": [0.2, 1.0]}), ("MultiTaskLassoCV", Y, {})],
)
def test_cross_validated_regressors(name, target, options):
    options = options | {"alphas": 4, "cv": 3, "tol": 1e-13}
    actual = getattr(es, name)(**options).fit(X, target)
    expected = getattr(linear_model, name)(**options).fit(X, target)
    assert_allclose(actual.alphas_, expected.alphas_)
    assert_allclose(actual.mse_path_, expected.mse_path_, rtol=1e-6)
    assert_allclose(actual.alpha_, expected.alpha_)
    assert getattr(actual, "l1_ratio_", None) == getattr(expected, "l1_ratio_", None)
    assert_same_fit(actual, expected)


def test_lasso_cv():
    actual = es.LassoCV(alphas=4, cv=3).fit(X, y, WEIGHTS)
    expected = linear_model.LassoCV(alphas=4, cv=3, **EXACT).fit(X, y, WEIGHTS)
    assert_allclose(actual.alphas_, expected.alphas_)
    assert_allclose(actual.mse_path_, expected.mse_path_, rtol=1e-6)
    assert_same_fit(actual, expected)


def test_group_lasso():
    model = es.GroupLasso(0.2, groups=list("aabbcc"), weights=[1, 2, 3], tol=1e-13).fit(X, y)
    w, b = cp.Variable(P), cp.Variable()
    penalty = sum((g + 1) * cp.norm(w[2 * g : 2 * g + 2]) for g in range(3))
    cp.Problem(cp.Minimize(cp.sum_squares(X @ w + b - y) / (2 * N) + 0.2 * penalty)).solve()
    assert_allclose(model.coef_, w.value, atol=1e-4)


@pytest.mark.parametrize("labels", [TWO, THREE], ids=["two", "three"])
def test_logistic_regression(labels):
    options = {"class_weight": {labels[0]: 2.0}}
    actual = es.SparseLogisticRegression(0.03, tol=1e-13, **options).fit(X, labels, WEIGHTS)
    weights = WEIGHTS * np.where(labels == labels[0], 2, 1)
    expected = saga(0.03, weights, l1_ratio=1).fit(X, labels, weights)
    assert_allclose(actual.coef_, expected.coef_, atol=1e-5, strict=True)
    assert_allclose(actual.intercept_, expected.intercept_, atol=1e-5, strict=True)
    assert_allclose(actual.predict_proba(X), expected.predict_proba(X), atol=1e-5)
    assert_array_equal(actual.predict(X), expected.predict(X))


def test_logistic_regression_cv():
    actual = es.SparseLogisticRegressionCV(alphas=4, cv=3).fit(X, TWO)
    for k, (train, test) in enumerate(StratifiedKFold(3).split(X, TWO)):
        model = saga(actual.alphas_[1], np.ones(len(train)), l1_ratio=1).fit(X[train], TWO[train])
        margins = np.where(TWO[test] == "yes", 1, -1) * model.decision_function(X[test])
        assert_allclose(actual.loss_path_[1, k], np.logaddexp(0, -margins).mean(), rtol=1e-3)


def test_regressor_takes_any_terms():
    loss = functools.partial(losses.Huber, delta=0.5)
    penalty = penalties.L1(weights=np.arange(P)) + penalties.Ridge()
    model = es.Regressor(0.02, loss=loss, penalty=penalty, constraint=constraints.NonNegative())
    model = pickle.loads(pickle.dumps(clone(model).set_params(tol=1e-13).fit(X, y)))
    w, b = cp.Variable(P, nonneg=True), cp.Variable()
    fit = cp.sum(cp.huber(X @ w + b - y, 0.5)) / (2 * N)
    cp.Problem(cp.Minimize(fit + 0.02 * (np.arange(P) @ w + cp.sum_squares(w) / 2))).solve()
    assert_allclose(model.coef_, w.value, atol=1e-4)


def test_poisson_predicts_the_mean():
    counts = np.random.default_rng(1).poisson(np.exp(X[:, 0] / 2))
    model = es.Regressor(0.1, loss=losses.Poisson, penalty=penalties.Ridge(), tol=1e-13)
    expected = linear_model.PoissonRegressor(alpha=0.1, **EXACT).fit(X, counts)
    assert_allclose(model.fit(X, counts).predict(X), expected.predict(X), rtol=1e-5)


def test_classifier_fits_one_class_against_the_rest():
    model = es.Classifier(0.1, loss=losses.Squared, penalty=penalties.Ridge()).fit(X, THREE)
    expected = linear_model.RidgeClassifier(0.1 * N).fit(X, THREE)
    assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-4)
    assert not hasattr(model, "predict_proba")


def test_float64_without_x64():
    with jax.enable_x64(False):
        actual = es.Lasso(0.2).fit(X, y)
        assert not jax.config.jax_enable_x64
    assert_same_fit(actual, linear_model.Lasso(0.2, **EXACT).fit(X, y), atol=1e-10)


def test_grid_search_over_a_pipeline():
    def search(model):
        pipeline = make_pipeline(StandardScaler(), model)
        return GridSearchCV(pipeline, {"lasso__alpha": [0.01, 0.1, 1]}, cv=7).fit(X, y).cv_results_

    actual, expected = search(es.Lasso()), search(linear_model.Lasso(**EXACT))
    assert_allclose(actual["mean_test_score"], expected["mean_test_score"], atol=1e-6)


def test_pickle_holds_numpy_and_public_names_only():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    data = pickle.dumps(es.LassoCV(alphas=4, cv=3).fit(frame, y))
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {word for word in words if "jax" in word} == {"etajax.sklearn"}
    expected = linear_model.LassoCV(alphas=4, cv=3, **EXACT).fit(frame, y)
    assert_allclose(pickle.loads(data).predict(frame), expected.predict(frame), atol=1e-6)


def test_warm_start_resumes_and_survives_a_new_shape():
    model = es.SparseLogisticRegression(0.03, warm_start=True, fit_intercept=False)
    cold = model.fit(X, TWO).n_iter_
    assert model.fit(X, TWO).n_iter_ < cold
    expected = saga(0.03, np.ones(N), l1_ratio=1, fit_intercept=False).fit(X[:, :3], TWO)
    assert_same_fit(model.fit(X[:, :3], TWO), expected, atol=1e-4)


def test_too_few_steps_warn():
    with pytest.warns(ex.ConvergenceWarning) as caught:
        es.SparseLogisticRegression(1e-3, tol=1e-13, max_iter=1).fit(X, TWO)
    assert caught.pop(exceptions.ConvergenceWarning)


@pytest.mark.parametrize("sparse", [False, True])
def test_near_sizes_share_a_shape(sparse):
    full = scipy.sparse.random_array((1010, 52), density=0.2, format="csr", rng=0)
    shapes, v = set(), np.arange(64.0)
    for n, p in ((1000, 52), (1010, 49), (990, 50)):
        part = full[:n, :p] if sparse else full[:n, :p].toarray()
        padded, _, weights = pad(part, np.ones(n), np.ones(n), True)
        assert_array_equal(weights, np.arange(len(weights)) < n)
        product = padded(v) if sparse else padded @ v[:52]
        assert_allclose(product[:n], part @ v[:p])
        leaves, structure = jax.tree.flatten(padded)
        shapes.add((structure, *(leaf.shape for leaf in leaves)))
    assert len(shapes) == 1


@pytest.mark.parametrize("sparse", [False, True])
def test_padding_of_larger_data_changes_nothing(sparse):
    design = scipy.sparse.random_array((301, 40), density=0.2, format="csr", rng=0)
    target = design @ np.arange(40.0) + 3
    actual = es.Lasso(0.5).fit(design if sparse else design.toarray(), target)
    assert_same_fit(actual, linear_model.Lasso(0.5, **EXACT).fit(design.toarray(), target))


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (es.Lasso(-1), {}, "`alpha` must be"),
        (es.Lasso(max_iter=0.5), {}, "`max_iter` must be"),
        (es.Lasso(fit_intercept="yes"), {}, "`fit_intercept` must be"),
        (es.Lasso(), {"sample_weight": -WEIGHTS}, "`sample_weight` holds a negative"),
        (es.Lasso(), {"sample_weight": WEIGHTS[1:]}, "`sample_weight` has shape"),
        (es.ElasticNet(l1_ratio=2), {}, "`l1_ratio` must lie"),
        (es.ElasticNet(l1_ratio=[0.1, 0.2]), {}, "`l1_ratio` must be one number"),
        (es.ElasticNetCV(l1_ratio=0), {}, "List the `alphas`"),
        (es.LassoCV(alphas=[1, -1]), {}, "`alphas` must be"),
        (es.LassoCV(eps=0), {}, "`eps` must lie"),
        (es.LassoCV(cv=[([0, 1], [N])]), {}, "`cv` must split the 60 rows"),
        (es.GroupLasso(groups=4), {}, "do not divide 6 features"),
        (es.MultiTaskLasso(), {}, "a column per task"),
        (es.Regressor(loss="huber"), {}, "`loss` must be a class"),
        (es.Regressor(penalty="l1"), {}, "`penalty` must come from"),
        (es.Classifier(), {"y": np.ones(N)}, "only one class"),
    ],
)
def test_bad_input(model, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(**{"X": X, "y": y} | arguments)


def test_missing_scikit_learn_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "etajax.sklearn")
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        importlib.import_module("etajax.sklearn")


# The other estimators recombine the parts of these, and each would compile for a minute or two.
@pytest.mark.parametrize(
    "name",
    [
        "Lasso",
        "Regressor",
        "LassoCV",
        "MultiTaskLasso",
        "SparseLogisticRegression",
        "Classifier",
        "QuantileRegressor",
        "GLM",
        "GLMCV",
        "CoxRegression",
        "CoxRegressionCV",
    ],
)
def test_check_estimator(name):
    # Three folds, as scikit-learn's checks of weights use, so that they share a compiled program.
    model = getattr(es, name)(**({"alphas": 4, "cv": 3} if name.endswith("CV") else {}))
    results = check_estimator(model, on_skip=None, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_scikit_learns_settings_are_accepted():
    settings = {"precompute": True, "selection": "random", "random_state": 0, "copy_X": False}
    ours = es.Lasso(0.5, **settings).fit(X, y, check_input=False)
    expected = linear_model.Lasso(0.5, tol=1e-13).fit(X, y).coef_
    assert_allclose(ours.sparse_coef_.toarray()[0], expected, atol=1e-5)


def test_max_iter_does_not_cap_the_support():
    design = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 30)))[0]
    target = design @ np.arange(1.0, 31)
    ours = es.Lasso(1e-3, max_iter=3, fit_intercept=False).fit(design, target)
    assert_allclose(ours.coef_, np.arange(1.0, 31) - 0.06)


def test_select_from_model_keeps_every_non_zero():
    selector = SelectFromModel(es.SparseLogisticRegression(1e-4)).fit(X, y > np.median(y))
    sizes = np.abs(selector.estimator_.coef_[0])
    assert (selector.get_support() == (sizes > 0)).all() and sizes[sizes > 0].min() < sizes.mean()


def test_groups_reach_the_splitter():
    groups, splitter = np.arange(len(y)) % 7, GroupKFold(3)
    ours = es.LassoCV(alphas=4, cv=splitter).fit(X, y, groups=groups)
    peer = linear_model.LassoCV(
        alphas=4, cv=list(splitter.split(X, y, groups)), tol=1e-13, max_iter=10**6
    )
    assert_allclose(ours.mse_path_, peer.fit(X, y).mse_path_, rtol=1e-5)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline("passthrough", clone(ours)).fit(X, y, groups=groups)[-1]
    assert_allclose(routed.mse_path_, peer.mse_path_, rtol=1e-5)


def test_the_shapes_for_several_targets():
    targets = np.c_[y, np.sqrt(np.abs(y))]
    ours, peer = (m.Lasso(0.1).fit(X, targets) for m in (es, linear_model))
    assert b"sklearn._" not in pickle.dumps(ours)
    ours = pickle.loads(pickle.dumps(ours))
    assert np.array([ours.dual_gap_, ours.n_iter_]).shape == (2,)
    assert pd.DataFrame({"fold": range(3), "steps": ours.n_iter_}).shape == (3, 2)
    assert ours.dual_gap_.shape == peer.dual_gap_.shape and len(ours.n_iter_) == len(peer.n_iter_)
    assert ours.dual_gap_[1] == float(ours.dual_gap_) and max(ours.n_iter_) == int(ours.n_iter_)
    settings = {"alphas": [0.1, 0.01], "l1_ratio": [0.5, 0.9], "cv": 2}
    ours, peer = (m.MultiTaskElasticNetCV(**settings).fit(X, targets) for m in (es, linear_model))
    assert_array_equal(ours.alphas_, peer.alphas_)


@pytest.mark.parametrize("name", ["MultiTaskElasticNet", "QuantileRegressor"])
def test_further_estimators(name):
    target = y if name == "QuantileRegressor" else np.c_[y, np.sqrt(np.abs(y))]
    accurate = {} if name == "QuantileRegressor" else {"tol": 1e-13, "max_iter": 10**6}
    peer = getattr(linear_model, name)(alpha=0.003, **accurate).fit(X, target)
    ours = getattr(es, name)(alpha=0.003).fit(X, target)
    assert_allclose(ours.predict(X), peer.predict(X), rtol=1e-4, atol=1e-4)


def test_path_has_scikit_learns_layout():
    ours = es.ElasticNet.path(X, y, alphas=4)
    peer = linear_model.ElasticNet.path(X, y, alphas=4, tol=1e-14)
    for found, expected in zip(ours[:2], peer[:2], strict=True):
        assert_allclose(found, expected, atol=1e-5)


def test_an_offset_and_standardising():
    offset, scaler = 10 * np.sin(np.arange(len(y))), StandardScaler().fit(X)
    ours = es.Lasso(0.5, standardize=True).fit(X, y, offset=offset)
    peer = linear_model.Lasso(0.5, tol=1e-13).fit(scaler.transform(X), y - offset)
    assert_allclose(ours.predict(X, offset), peer.predict(scaler.transform(X)) + offset, atol=1e-4)
