"""The contracts of losses. A new one joins the list."""

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import scipy.special

from etajax import losses as L

pytestmark = pytest.mark.fast

rng = np.random.default_rng(0)
V = rng.standard_normal((6, 3)) * 1.5


def assert_bound(value, bound, at):
    """It lies above the function, near and far, and touches it."""
    scales = np.r_[0, np.logspace(-3, 1, 60)][:, None, None]
    points = at + scales * rng.standard_normal((61, *at.shape))
    excess = jax.jit(jax.vmap(lambda x: bound(x, at) - value(x)))(points)
    assert abs(excess[0]) < 1e-12 and excess.min() > -1e-9


X, Y = rng.standard_normal((20, 6)), 3 * rng.standard_normal((20, 3))
R = X @ V - Y
LOSSES = [
    (L.Squared(X, Y), R**2 / 2),
    (L.Huber(X, Y, 2.0), scipy.special.huber(2.0, R)),
    (L.Absolute(X, Y), np.abs(R)),
    (L.Quantile(X, Y, 0.3), np.where(R < 0, -0.3 * R, 0.7 * R)),
    (L.Lp(X, Y, 0.7), np.abs(R) ** 0.7),
    (L.Cauchy(X, Y, 2.0), 2 * np.log1p(R**2 / 4)),
    (L.GemanMcClure(X, Y, 2.0), 2 * R**2 / (4 + R**2)),
    (L.Tukey(X, Y, 6.0), 6 * (1 - np.clip(1 - R**2 / 36, 0, None) ** 3)),
    (L.Welsch(X, Y, 2.0), 2 * (1 - np.exp(-(R**2) / 4))),
    (L.Logistic(X, Y > 0), np.logaddexp(0, -np.sign(Y) * (X @ V))),
    (L.Logistic(X, Y > 0, curvature="uniform"), np.logaddexp(0, -np.sign(Y) * (X @ V))),
]


@pytest.mark.parametrize(("loss", "entries"), LOSSES, ids=lambda v: type(v).__name__)
def test_a_loss_lies_below_its_quadratic(loss, entries):
    assert jax.jit(loss.value)(V) == pytest.approx(entries.sum(1).mean())
    assert_bound(loss.value, loss.upper_bound, V)


def test_the_logistic_curvatures_are_ordered():
    newton, bound, uniform = (
        L.Logistic(X, Y > 0, curvature=c).irls_weights(V) for c in ("newton", "bound", "uniform")
    )
    assert np.all(newton < bound) and np.all(bound < uniform) and np.all(uniform == 0.25)
