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


@pytest.mark.parametrize(("penalty", "rule"), [(P.MCP(), firm), (P.SCAD(), clipped)], ids=str)
def test_a_path_on_orthogonal_columns_is_the_thresholding_rule(penalty, rule):
    X = np.linalg.qr(gaussian(64, 8)[0])[0] * 8
    z, lams = np.linspace(-4, 6, 8), np.array([2.5, 1.0, 0.4])
    for unit in (1e-3, 1, 4e4):
        fits = ex.path(ex.Problem(L.Squared(X, unit * X @ z), penalty), unit * lams)
        assert_allclose(fits.x / unit, [rule(z, lam) for lam in lams], atol=1e-6)


def test_an_estimator_moves_the_knee():
    X = np.linalg.qr(gaussian(64, 8)[0])[0] * 8
    z = 1000 * np.linspace(-4, 6, 8)
    model = Regressor(900.0, P.MCP(), fit_intercept=False).fit(X, X @ z)
    assert_allclose(model.coef_, firm(z, 900), atol=1e-2)
