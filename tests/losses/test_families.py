"""Gamma, Tweedie, negative binomial and proportions, against statsmodels and scikit-learn."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.special import expit
from sklearn.datasets import load_diabetes

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import assert_differentiable, assert_optimal

rng = np.random.default_rng(0)
X, AMOUNTS = load_diabetes(return_X_y=True, scaled=False)
X = X[:, [0, 1, 2, 3, 4, 8]].astype("f4").astype(float)
WEIGHTS, OFFSET = rng.integers(1, 9, len(X)), np.log(rng.uniform(0.2, 2, len(X)))
CLAIMS = 1e4 * AMOUNTS * (rng.random(len(X)) < AMOUNTS / 700)
COUNTS = rng.negative_binomial(2, 2 / (2 + AMOUNTS / 60))
SHARES = rng.binomial(WEIGHTS, expit(AMOUNTS / 100 - 1.5)) / WEIGHTS
LOG, F = sm.families.links.Log(), sm.families
FAMILIES = {
    "gamma": (L.Gamma, {}, 1e5 * AMOUNTS, F.Gamma(LOG)),
    "tiny gamma": (L.Gamma, {}, 1e-9 * AMOUNTS, F.Gamma(LOG)),
    "tweedie": (L.Tweedie, {"power": 1.3}, CLAIMS, F.Tweedie(LOG, 1.3)),
    "poisson": (L.Tweedie, {"power": 1}, COUNTS, F.Poisson()),
    "inverse gaussian": (L.Tweedie, {"power": 3}, AMOUNTS, F.InverseGaussian(LOG)),
    "normal": (L.Tweedie, {"power": 0}, AMOUNTS, F.Gaussian(LOG)),
    "counts": (L.NegativeBinomial, {"dispersion": 0.5}, COUNTS, F.NegativeBinomial(alpha=0.5)),
    "many": (L.NegativeBinomial, {"dispersion": 2}, 1e4 * COUNTS, F.NegativeBinomial(alpha=2)),
    "proportions": (L.Logistic, {}, SHARES, F.Binomial()),
}


def loss_of(name, design=X, **options):
    kind, settings, y, _ = FAMILIES[name]
    options = {"weights": WEIGHTS, "offset": OFFSET, "intercept": True} | options
    return kind(design, y, **settings, **options)


def half_deviance(name, z):
    _, _, y, family = FAMILIES[name]
    mean = expit(z) if name == "proportions" else np.exp(z)
    if "gamma" in name:  # statsmodels clips the mean at an absolute level
        return WEIGHTS @ (y / mean - 1 - np.log(y / mean)) / WEIGHTS.sum()
    return family.deviance(y, mean, WEIGHTS) / 2 / WEIGHTS.sum()


@in_turn(name=FAMILIES, x64=[True, False])
def test_a_family_is_that_of_statsmodels(name, x64):
    _, _, y, family = FAMILIES[name]
    unit = y.mean() if "gamma" in name else 1
    fit = sm.GLM(y / unit, sm.add_constant(X), family, OFFSET, var_weights=WEIGHTS).fit(tol=1e-14)
    best = half_deviance(name, np.log(unit) + fit.params[0] + X @ fit.params[1:] + OFFSET)
    with jax.enable_x64(x64):
        problem = ex.Problem(loss := loss_of(name))
        solution, tol = ex.solve(problem), 1e-8 if x64 else 1e-4
        with pytest.warns(ex.ConvergenceWarning):
            early = ex.solve(problem, max_steps=1)
    for found in (early, solution):
        value = half_deviance(name, X @ np.float64(found.x) + float(found.intercept) + OFFSET)
        assert value - best <= float(found.gap) + 1e-13 * best
    assert solution.converged and -1e-12 * best <= value - best <= 2 * tol * best
    assert np.isfinite(solution.gap) == loss.convex
    if name != "proportions":
        assert_allclose(solution.objective, value, tol)


@in_turn(
    name=["tweedie", "gamma", "counts", "proportions"], design=[np.asarray, scipy.sparse.csr_array]
)
def test_a_path_with_penalty_factors_meets_the_optimality_conditions(name, design):
    factors, (_, _, y, family) = np.array([0, 1, 2, np.inf, 1, 0.5]), FAMILIES[name]
    fits = ex.path(ex.Problem(loss_of(name, design(X)), P.ElasticNet(1.0, 0.7, factors)), num=6)
    assert abs(fits.x[0, 1:]).max() < 1e-9 < abs(fits.x[1, 1:]).max() and not fits.x[:, 3].any()
    for lam, x, intercept in zip(*map(np.array, (fits.lams, fits.x, fits.intercept)), strict=True):
        mean = family.link.inverse(X @ x + intercept + OFFSET)
        slopes = WEIGHTS * (y - mean) / family.variance(mean) / family.link.deriv(mean)
        pull, own = np.delete([slopes @ X / WEIGHTS.sum() / lam, x], 3, 1)
        pull -= 0.3 * (c := np.delete(factors, 3)) * own
        assert_allclose(
            pull,
            0.7 * c * np.where(own, np.sign(own), np.clip(pull / (0.7 * c + 1e-99), -1, 1)),
            atol=1e-4,
        )
        assert abs(slopes.sum()) <= 1e-6 * np.abs(slopes).sum()


def test_several_outputs_and_no_intercept():
    y, x = np.c_[AMOUNTS, 1e4 * AMOUNTS[::-1]][:60], cp.Variable((6, 2))
    r = X[:60] @ x - np.log(y)
    objective = cp.sum(r + cp.exp(-r) - 1) / 60 + 0.05 * cp.sum(cp.norm(x, axis=1))
    assert_optimal(ex.solve(ex.Problem(L.Gamma(X[:60], y), P.GroupL2(0.05))), objective, x)


def test_derivatives_in_the_dispersion_and_the_counts():
    def fit(a):
        loss = L.NegativeBinomial(X, 1.0 * COUNTS + a[1] * (1.0 * WEIGHTS), a[0], intercept=True)
        return ex.solve(ex.Problem(loss, P.L1(a[2])), tol=1e-13).x

    assert_differentiable(fit, np.array([0.5, 0.1, 0.02]), np.array([1.0, 0.3, -0.1]))


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda: L.Gamma(X, COUNTS), "Gamma must be positive"),
        (lambda: L.Tweedie(X, COUNTS, 2.5), "Tweedie must be positive"),
        (lambda: L.Tweedie(X, -COUNTS), "must not be negative"),
        (lambda: L.Tweedie(X, 0 * COUNTS, intercept=True), "no intercept is best"),
        (lambda: L.Tweedie(X, COUNTS, 0.5), "`power` must be at least 1"),
        (lambda: L.NegativeBinomial(X, COUNTS - 1), "must not be negative"),
        (lambda: L.NegativeBinomial(X, COUNTS, 0.0), "`dispersion` must be positive"),
        (lambda: L.Logistic(X, 2 * SHARES), "or proportions"),
        (lambda: L.Hinge(X, SHARES), "or booleans.$"),
        (lambda: L.KullbackLeibler(X, COUNTS - 1), "counts `y` of KullbackLeibler"),
    ],
)
def test_targets_outside_the_range_are_refused(loss, message):
    with pytest.raises(ValueError, match=message):
        ex.solve(ex.Problem(loss(), P.L1()))
