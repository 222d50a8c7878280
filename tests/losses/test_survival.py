"""Strata, late entry, hazards and concordance, against statsmodels and scikit-survival."""

import itertools

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from sksurv.datasets import load_veterans_lung_cancer
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from etajax import sklearn as es
from etajax._api.scores import concordance
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import assert_differentiable

TABLE, RECORDS = load_veterans_lung_cancer()
X = TABLE.select_dtypes("number").to_numpy() + np.array([1900, 0, 0])
EVENT, TIME = RECORDS["Status"], np.ceil(RECORDS["Survival_in_days"] / 7)
rng = np.random.default_rng(0)
START, WEIGHTS = np.floor(TIME * rng.uniform(0, 0.9, len(X))), rng.integers(0, 4, len(X))
STRATA = np.where(EVENT | (TIME < 15), TABLE["Celltype"].astype(str), "no event")
OPTIONS = [{"strata": STRATA}, {"start": START}, {"strata": STRATA, "start": START}]


def risk_sets(strata=None, start=None):
    """Entry (i, j) says whether row j is at risk at the time of row i."""
    at_risk = TIME[:, None] <= TIME
    at_risk &= True if strata is None else strata[:, None] == strata
    return at_risk & (True if start is None else start < TIME[:, None])


@in_turn(options=OPTIONS, ties=["efron", "breslow"], x64=[True, False])
def test_a_fit_is_that_of_statsmodels(options, ties, x64):
    entry = START + 0.5 if "start" in options else None  # its rows are at risk from their entry
    model = sm.PHReg(TIME, X - X.mean(0), EVENT, entry, options.get("strata"), ties=ties)
    best = -model.loglike(model.fit().params) / len(X)
    with jax.enable_x64(x64):
        solution = ex.solve(ex.Problem(L.Cox(X, TIME, EVENT, ties=ties, **options)))
    value, tol = -model.loglike(np.float64(solution.x)) / len(X), 1e-8 if x64 else 1e-4
    assert solution.converged and value - best <= float(solution.gap) + 1e-13 <= tol * best
    assert_allclose(solution.objective, value, tol)


@pytest.mark.parametrize("options", [{}, *OPTIONS], ids=",".join)
def test_the_baseline_hazard_and_the_concordance_follow_their_definitions(options):
    x, offset = np.array([1e-3, -0.03, 0.01]), np.round(START / 5)
    loss = L.Cox(X, TIME, EVENT, weights=WEIGHTS, offset=offset, ties="breslow", **options)
    z, at_risk, own = X @ x + offset, risk_sets(**options), WEIGHTS * EVENT
    totals = np.where(own > 0, at_risk @ (WEIGHTS * np.exp(z)), 1)
    assert_allclose(loss.baseline_hazard(x), (own / totals) @ risk_sets(options.get("strata")))
    mean = WEIGHTS[WEIGHTS > 0].mean()
    assert_allclose(
        jax.jit(L.Cox.value)(loss, x), own @ (np.log(totals / mean) - z) / WEIGHTS.sum()
    )
    z = np.round(z)
    pairs = np.outer(own, WEIGHTS) * (at_risk & ~(EVENT & (TIME[:, None] == TIME)))
    expected = np.sum(pairs * (1 + np.sign(z[:, None] - z)) / 2) / pairs.sum()
    assert_allclose(jax.jit(concordance)(loss, z, 1.0 * WEIGHTS), expected)


def test_traced_strata_and_starts_have_derivatives():
    labels = np.unique(STRATA, return_inverse=True)[1]

    def fit(weights):
        time, start, strata = jax.lax.optimization_barrier((TIME, START, labels))
        loss = L.Cox(X, time, EVENT, weights=weights, strata=strata, start=start)
        return ex.solve(ex.Problem(loss, P.L1(0.05)), tol=1e-13).x

    assert_differentiable(fit, WEIGHTS + 1.0, 10 * rng.standard_normal(len(X)))


def test_dates_share_one_scale():
    day = np.datetime64("2001-01-01") + np.array([TIME, START], "m8[D]")
    dated, plain = L.Cox(X, day[0], EVENT, start=day[1]), L.Cox(X, TIME, EVENT, start=START)
    values = (jax.jit(L.Cox.value)(loss, np.full(3, 0.01)) for loss in (dated, plain))
    assert_allclose(*values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": TIME + (START == 3)}, "after `time`"),
        ({"start": TIME}, "never at risk"),
        ({"start": START[1:]}, "`start` has shape"),
        ({"strata": np.where(EVENT, 1.0, np.nan)}, "missing label"),
        ({"strata": STRATA[1:]}, "`strata` has shape"),
    ],
)
def test_bad_spans_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ex.solve(ex.Problem(L.Cox(X, TIME, EVENT, **options), P.L1()))


def test_the_estimators_are_those_of_scikit_survival():
    ours = es.CoxRegression(0.0, ties="breslow").fit(X, RECORDS)
    theirs = CoxPHSurvivalAnalysis(tol=1e-14).fit(centred := X - X.mean(0), RECORDS)
    assert_allclose(ours.coef_, theirs.coef_, 1e-5)
    assert_allclose(ours.score(X, RECORDS), theirs.score(X, RECORDS))
    curves = theirs.predict_survival_function(centred[:3], return_array=True)
    assert_allclose(ours.predict_survival(X[:3], theirs.unique_times_), curves, atol=1e-6)

    alphas, folds = [3.0, 0.3], list(itertools.permutations([np.arange(70), np.arange(70, 137)]))
    options = {"l1_ratio": 0.8, "alphas": alphas}
    ours = es.CoxRegressionCV(ties="breslow", cv=folds, scoring="concordance", **options)
    ours.fit(X, RECORDS)
    for (train, test), losses in zip(folds, ours.loss_path_.T, strict=True):
        path = CoxnetSurvivalAnalysis(tol=1e-14, **options).fit(X[train], RECORDS[train]).coef_
        outcomes = EVENT[test], RECORDS["Survival_in_days"][test]
        scores = [concordance_index_censored(*outcomes, X[test] @ x)[0] for x in path.T]
        assert_allclose(1 - losses, scores, atol=2e-3)
