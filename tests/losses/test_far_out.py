"""Each family's value, slope and curvature over the whole range of z, against mpmath."""

import functools
import warnings

import jax
import mpmath
import numpy as np
import pytest
from mpmath import exp, log, mpf

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from tests.checks import assert_allclose


def tweedie(p, z, y):
    a, b = 2 - mpf(p), 1 - mpf(p)
    return y**a / (a * b) - y * exp(b * z) / b + exp(a * z) / a


def negative_binomial(alpha, z, y):
    own = y * (log(y) - z) if y else 0
    return own + (y + 1 / mpf(alpha)) * log((1 + alpha * exp(z)) / (1 + alpha * y))


COUNTS, RESIDUALS = [0, 1, 37, 2**17], [0.25, -(2.0**100)]
FAMILIES = {
    **{
        f"tweedie {p}": (
            functools.partial(L.Tweedie, power=p),
            COUNTS,
            functools.partial(tweedie, p),
        )
        for p in (1.125, 1.5, 1.875)
    },
    **{
        f"negative binomial {a}": (
            functools.partial(L.NegativeBinomial, dispersion=a),
            COUNTS,
            functools.partial(negative_binomial, a),
        )
        for a in (2.0**-10, 8.0)
    },
    "gamma": (L.Gamma, [2.0**-10, 900], lambda z, y: y * exp(-z) - 1 - log(y) + z),
    "poisson": (L.Poisson, COUNTS, lambda z, y: exp(z) - y * z),
    "logistic": (L.Logistic, [0, 0.25, 1], lambda z, y: log(1 + exp(z)) - y * z),
    "kl": (L.KullbackLeibler, [1, 37], lambda z, y: z - y + y * log(y / z)),
    "huber": (L.Huber, RESIDUALS, lambda z, y: (z - y) ** 2 / 2 - max(abs(z - y) - 1, 0) ** 2 / 2),
    "cauchy": (L.Cauchy, RESIDUALS, lambda z, y: log(1 + (z - y) ** 2) / 2),
    "geman": (L.GemanMcClure, RESIDUALS, lambda z, y: (1 - 1 / (1 + (z - y) ** 2)) / 2),
    "welsch": (L.Welsch, RESIDUALS, lambda z, y: (1 - exp(-((z - y) ** 2))) / 2),
    "tukey": (L.Tukey, RESIDUALS, lambda z, y: (1 - max(1 - (z - y) ** 2, 0) ** 3) / 6),
}
SIZES = np.array([0.5, 3, 20, 60, 100, 400, 1000, 2.0**15, 2.0**70])


@pytest.mark.fast
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_loss_is_accurate_wherever_it_is_finite(name, dtype):
    kind, targets, formula = FAMILIES[name]
    predictions = SIZES if name == "kl" else np.r_[-SIZES, 0, SIZES]
    z, y = (a.ravel().astype(dtype) for a in np.meshgrid(predictions, targets))

    @jax.jit
    def parts(z):
        loss = kind(None, y, reduction="sum")._weighted()
        by_jax = jax.grad(lambda z: loss._value(z).sum())(z)
        return loss._value(z), loss._slope(z), loss._curvature(z), by_jax

    def exact(z, y):
        return mpmath.diffs(lambda z: formula(z, mpf(y)), mpf(z), 2)

    with mpmath.workdps(120):
        right = np.array(
            [list(map(float, exact(float(a), float(b)))) for a, b in zip(z, y, strict=True)]
        )
    finite, eps = np.abs(right).max(1) < np.finfo(dtype).max ** 0.8, np.finfo(dtype).eps
    assert finite.mean() > 0.3
    for found, expected in zip(parts(z), right.T[[0, 1, 2, 1]], strict=True):
        assert_allclose(np.asarray(found)[finite], expected[finite], 1000 * eps, 10 * eps)


@pytest.mark.fast
def test_a_multinomial_far_out():
    z = np.array([[1e30, 0, -1e30], [-500, 500, 0], [200, 200, -200]], "f4")
    loss = L.Multinomial(None, np.eye(3, dtype="f4"), reduction="sum")
    value, slope = jax.value_and_grad(loss.value)(z)
    assert_allclose(value, 400 + np.log(2), 1e-6)
    assert_allclose(slope, [[0, 0, 0], [0, 0, 0], [0.5, 0.5, -1]], atol=1e-5)


def test_a_level_with_no_claim():
    """Without an intercept, each level has its own closed form."""
    level, y = np.arange(30) % 3, np.tile([0.0, 4.0, 900.0], 10).astype("f4")
    loss = L.Tweedie(np.eye(3, dtype="f4")[level], y, 1.95)
    solution = ex.solve(ex.Problem(loss, P.L1(1e-4)))
    assert solution.converged
    assert_allclose(solution.x, [np.log(3e-4) / 0.05, np.log(4), np.log(900)], 0.02)


@pytest.mark.parametrize(("n", "options"), [(70, {}), (3000, {"ties": "breslow"})])
def test_cox_warns_only_if_it_has_no_minimiser(n, options):
    rng = np.random.default_rng(n)
    X, time = rng.standard_normal((n, 3)).astype("f4"), rng.exponential(size=n).astype("f4")
    X[:, 2], event = np.arange(n) % 7 == 0, rng.random(n) < 0.7

    def warns(X, event):
        with warnings.catch_warnings(record=True, action="always") as caught:
            ex.solve(ex.Problem(L.Cox(X, time, event, **options)))
        return any("no minimiser" in str(w.message) for w in caught)

    spared = event & (X[:, 2] == 0)
    assert warns(X, spared) and warns(np.c_[X[:, :2], -time], event)
    assert not warns(X, event) and not warns(X, spared | (np.arange(n) == 7))
