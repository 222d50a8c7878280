"""Terms that are not convex: the strength moves λ, and units do not matter."""

import jax
import numpy as np
import pytest

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from etajax.sklearn import Regressor
from tests.checks import assert_allclose
from tests.problems import gaussian


def firm(z, lam, gamma=3.0):
    return np.sign(z) * np.minimum(np.maximum(abs(z) - lam, 0) / (1 - 1 / gamma), abs(z))


def clipped(z, lam, gamma=3.7):
    middle = ((gamma - 1) * abs(z) - gamma * lam) / (gamma - 2)
    size = np.where(abs(z) <= 2 * lam, np.maximum(abs(z) - lam, 0), np.minimum(middle, abs(z)))
    return np.sign(z) * size


@pytest.mark.parametrize(("penalty", "rule"), [(P.MCP(), firm), (P.SCAD(), clipped)])
def test_a_path_on_orthogonal_columns_is_the_thresholding_rule(penalty, rule):
    X = np.linalg.qr(gaussian(64, 8)[0])[0] * 8
    z, lams = np.linspace(-4, 6, 8), np.array([2.5, 1.0, 0.4])
    for unit in (1e-3, 1, 4e4):
        fits = ex.path(ex.Problem(L.Squared(X, unit * X @ z), penalty), unit * lams)
        assert_allclose(fits.x / unit, [rule(z, lam) for lam in lams], atol=1e-6)


def test_an_estimator_moves_the_knee():
    X = np.linalg.qr(gaussian(64, 8)[0])[0] * 8
    z = 1000 * np.linspace(-4, 6, 8)
    model = Regressor(900.0, penalty=P.MCP(), fit_intercept=False).fit(X, X @ z)
    assert_allclose(model.coef_, firm(z, 900), atol=1e-2)


# For X times a, y times b, and so x times u = b / a. The objective is then b² times as large.
TERMS = {
    "lp": lambda a, b, u: P.Lp(0.3 * b**2 / u**0.5, 0.5),
    "lp of groups": lambda a, b, u: P.Lp(0.5 * b**2 / u**0.3, 0.3, groups=2),
    "lp and a ridge": lambda a, b, u: P.Lp(0.3 * b**2 / u**0.5, 0.5) + P.Ridge(0.1 * a**2),
    "lp of differences": lambda a, b, u: P.Composed(
        P.Lp(0.3 * b**2 / u**0.5, 0.5), np.diff(np.eye(8), axis=0)
    ),
    "log": lambda a, b, u: P.LogSum(0.5 * a * b, 0.5 * u),
    "mcp": lambda a, b, u: P.MCP(0.4 * a * b, 3 / a**2),
    "scad": lambda a, b, u: P.SCAD(0.4 * b),  # whose γ has no units, so that X must keep its own
    "schatten": lambda a, b, u: P.Schatten(1.5 * b**2 / u**0.5, 0.5),
}
LOSSES = {
    "lp loss": lambda X, y, b: (L.Lp(X, y, 0.7, intercept=True), b**0.7),
    "cauchy": lambda X, y, b: (L.Cauchy(X, y, 2 * b, intercept=True), b**2),
    "tukey": lambda X, y, b: (L.Tukey(X, y, 6 * b, intercept=True), b**2),
}


@pytest.mark.parametrize("name", [*TERMS, *LOSSES])
def test_the_answer_follows_the_units(name):
    X, y = gaussian(40, 8)
    y = np.c_[y, -y, y] + gaussian(40, 3, seed=1)[0] if name == "schatten" else y

    @jax.jit
    def fit(a, b):
        if name in TERMS:
            loss, penalty = L.Squared(a * X, b * y, intercept=True), TERMS[name](a, b, b / a)
        else:
            loss, size = LOSSES[name](a * X, b * y, b)
            penalty = P.L1(0.03 * size * a / b)
        return ex.solve(ex.Problem(loss, penalty)).x * a / b

    plain = fit(1.0, 1.0)
    assert np.abs(plain).max() > 1
    for a, b in 10 ** np.random.default_rng(0).uniform(-4, 4, (6, 2)):
        assert_allclose(fit(1.0 if name == "scad" else float(a), float(b)), plain, atol=1e-3)


@pytest.mark.parametrize("loss", ["rows", "quadratic"])
def test_a_power_keeps_a_large_coefficient(loss):
    """0 is stationary, but the least on a grid is far from it."""
    grid = np.linspace(0, 3e4, 300_001)
    best = grid[np.argmin((grid - 2e4) ** 2 / 2 + 4e5 * grid**0.5)]
    losses = {"rows": L.Squared(np.ones((3, 1)), np.full(3, 2e4))}
    losses["quadratic"] = L.Quadratic(np.eye(1), [-2e4])
    assert_allclose(ex.solve(ex.Problem(losses[loss], P.Lp(4e5, 0.5))).x, best, rtol=1e-4)


def test_a_concave_fit_of_several_outputs_recovers_large_coefficients_among_monomials():
    """They dwarf γλ, so that a smoothing in their units would leave no penalty at all."""
    rng = np.random.default_rng(0)
    a, b = rng.uniform(1, 5, (2, 500))
    X = np.stack([a**i * b**j for i in range(4) for j in range(4 - i) if i + j], 1)
    Y = np.c_[30 * a - 20 * b, 10 * a * b] + 0.1 * rng.normal(size=(500, 2))
    loss = ex.losses.Squared(X, Y, intercept=True, standardize=True)
    solution = ex.solve(ex.Problem(loss, ex.penalties.MCP(0.05)))
    for x, y, support in zip(solution.x.T, Y.T, ([0, 3], [4]), strict=True):
        assert np.flatnonzero(x).tolist() == support
        best = np.linalg.lstsq(np.c_[X[:, support], np.ones(500)], y)[0]
        assert_allclose(x[np.array(support)], best[:-1], rtol=1e-6)
