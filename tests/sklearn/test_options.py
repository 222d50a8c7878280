"""Penalty factors, offsets and routing in the estimators."""

import numpy as np
import pytest
from sklearn import config_context, linear_model
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from etajax import sklearn as es
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
X, y = (a[:60] for a in load_diabetes(return_X_y=True, scaled=False))
WEIGHTS, OFFSET = rng.uniform(0.5, 2, 60), rng.standard_normal(60)
COUNTS = rng.poisson(np.exp(OFFSET + X[:, 2] / 15 - 1))
EXACT = {"tol": 1e-13, "max_iter": 10**6}


@pytest.mark.parametrize("name", ["Lasso", "GroupLasso", "MultiTaskLasso", "Regressor"])
def test_penalty_factors_rescale_the_columns(name):
    factors = np.r_[np.inf, WEIGHTS[:9]]
    target = y[:, None] if name == "MultiTaskLasso" else y
    ours = getattr(es, name)(5.0, penalty_weights=factors, tol=1e-13).fit(X, target)
    theirs = linear_model.Lasso(5.0, **EXACT).fit(X / factors, y)
    assert_allclose(ours.coef_.ravel(), theirs.coef_ / factors, atol=1e-6)


def test_an_offset_reaches_every_score():
    """A Poisson fit with an offset is one of rates, weighted by their exposure."""
    exposure, alphas, folds = np.exp(OFFSET), [300.0, 1.0], KFold(2)

    def means(alpha, train, test):
        fit = linear_model.PoissonRegressor(
            alpha=alpha / exposure[train].mean(), solver="newton-cholesky", tol=1e-12
        )
        fit.fit(X[train], COUNTS[train] / exposure[train], exposure[train])
        d2 = fit.score(X[test], COUNTS[test] / exposure[test], exposure[test])
        return d2, np.abs(exposure[test] * fit.predict(X[test]) - COUNTS[test]).mean()

    d2, errors = np.array([[means(a, *fold) for fold in folds.split(X)] for a in alphas]).T
    options = {"family": "poisson", "l1_ratio": 0.0}
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(es.GLM(**options), {"alpha": alphas}, cv=folds)
        search.fit(X, COUNTS, offset=OFFSET)
    assert_allclose(search.cv_results_["mean_test_score"], d2.mean(0), 1e-5)
    with pytest.warns(UserWarning, match="fitted with an offset"):
        cross_val_score(es.GLM(**options), X, COUNTS, cv=folds, params={"offset": OFFSET})
    tuned = es.GLMCV(alphas=alphas, cv=folds, scoring="neg_mean_absolute_error", **options)
    assert_allclose(tuned.fit(X, COUNTS, offset=OFFSET).loss_path_, errors.T, 1e-5)


@pytest.mark.parametrize("name", [name for name in es.__all__ if "Graphical" not in name])
def test_every_estimator_states_its_routing(name):
    with config_context(enable_metadata_routing=True):
        requests = getattr(es, name)().get_metadata_routing().fit.requests
    assert "sample_weight" in requests
    assert "check_input" not in requests
