"""The graphical Lasso's estimators, against scikit-learn's."""

import pickle

import numpy as np
import pytest
from sklearn import covariance
from sklearn.datasets import load_wine
from sklearn.utils.estimator_checks import check_estimator

import etajax.sklearn as es
from tests.checks import assert_allclose

WINE = np.random.default_rng(0).permutation(load_wine().data[:, :8])
WINE = WINE / WINE.std(0)
EXACT = {"tol": 1e-9, "enet_tol": 1e-11, "max_iter": 1000}


@pytest.mark.parametrize("options", [{}, {"assume_centered": True}, {"covariance": "precomputed"}])
def test_one_fit(options):
    X = np.cov(WINE.T) if "covariance" in options else WINE - 0.99 * WINE.mean(0)
    found = pickle.loads(pickle.dumps(es.GraphicalLasso(0.1, **options).fit(X)))
    best = covariance.GraphicalLasso(0.1, **options, **EXACT).fit(X)
    for name in ("precision_", "covariance_", "location_"):
        assert_allclose(getattr(found, name), getattr(best, name), atol=1e-4)
    assert ((found.precision_ == 0) == (best.precision_ == 0)).all()
    assert_allclose(found.costs_[-1][0], best.costs_[-1][0])
    assert_allclose(found.score(WINE), best.score(WINE), rtol=1e-4)


@pytest.mark.parametrize("alphas", [4, [0.01, 0.3, 0.03]], ids=str)
def test_the_choice_of_alpha(alphas):
    found = es.GraphicalLassoCV(alphas=alphas).fit(WINE[:60])
    best = covariance.GraphicalLassoCV(alphas=alphas, **EXACT).fit(WINE[:60])
    assert_allclose(found.alpha_, best.alpha_)
    assert found.cv_results_.keys() == best.cv_results_.keys()
    for name, column in best.cv_results_.items():
        assert_allclose(found.cv_results_[name], column, rtol=1e-4)


@pytest.mark.parametrize("model", [es.GraphicalLasso(), es.GraphicalLassoCV()], ids=str)
def test_scikit_learns_checks(model):
    results = check_estimator(model, on_skip=None, on_fail=None)
    assert not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]
