"""A constant in the data must not loosen the tolerance."""

import jax
import numpy as np
import pytest

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose
from tests.problems import signal

IMAGE = signal(20, 20) / 10
SEEN = np.random.default_rng(1).random(IMAGE.shape) < 0.6


@pytest.mark.parametrize(
    ("kind", "constraint", "levels"),
    [
        (L.Squared, None, [273.0, -3000.0]),
        (L.Absolute, None, [273.0]),
        (L.Squared, C.NonNegative(), [30.0]),
    ],
)
def test_an_image_on_a_pedestal(kind, constraint, levels):
    x, lam = cp.Variable(IMAGE.shape), 0.02 if kind is L.Squared else 0.3
    misfit = cp.multiply(SEEN, x - IMAGE)
    misfit = cp.sum_squares(misfit) / 2 if kind is L.Squared else cp.sum(cp.abs(misfit))
    best = minimise(misfit + lam * sum(cp.sum(cp.abs(cp.diff(x, axis=a))) for a in (0, 1)))
    for level in levels:
        loss = kind(None, (IMAGE + level).astype("f4"), weights=SEEN, reduction="sum")
        solution = ex.solve(ex.Problem(loss, P.TotalVariation(lam), constraint), ex.solvers.ADMM())
        assert best.at(solution.replace(x=np.asarray(solution.x, float) - level)) < 1.001 * best


def test_a_pedestal_changes_no_derivative_and_no_warm_start():
    def fit(y, **options):
        loss = L.Squared(None, y, weights=1.0 + SEEN[0], reduction="sum")
        return ex.solve(ex.Problem(loss, P.TotalVariation(0.05)), **options)

    y, jacobian = IMAGE[5], jax.jit(jax.jacobian(lambda y: fit(y).x))
    assert_allclose(jacobian(y + 500), jacobian(y), atol=1e-6)
    assert_allclose(fit(y + 500, start=fit(y + 500)).x, fit(y).x + 500, atol=1e-6, rtol=0)


def test_a_term_that_sees_the_constant_keeps_it():
    loss = L.Squared(None, [100.0, 101.0], reduction="sum")
    penalty = P.Composed(P.L1(), np.array([[1.0, 1.0]]))
    assert_allclose(ex.solve(ex.Problem(loss, penalty)).x, [99, 100], atol=1e-3)


def test_factors_of_data_with_large_column_means():
    rng = np.random.default_rng(4)
    clean = rng.normal(size=(36, 1)) * rng.normal(size=(1, 28)) + rng.uniform(200, 400, 28)[None]
    M = clean + 5 * rng.normal(size=clean.shape) * (rng.random(clean.shape) < 0.05)
    solution = ex.models.robust_factorisation(M.astype("f4"), 2)
    assert solution.converged and float(solution.objective) < 1.02 * np.abs(M - clean).sum()


@pytest.mark.filterwarnings("ignore::etajax.ConvergenceWarning")
@pytest.mark.parametrize("seed", [11, 15, 24])
def test_nearly_collinear_factors_end_once_the_objective_rests(seed):
    rng = np.random.default_rng(seed)
    left = rng.normal(size=(60, 1)) + 0.01 * rng.normal(size=(60, 3))
    clean = left @ rng.normal(size=(3, 50))
    M = clean + (rng.random(clean.shape) < 0.1) * 10 * clean.std() * rng.normal(size=clean.shape)
    M[rng.random(M.shape) < 0.2] = np.nan
    solution = ex.models.robust_factorisation(M.astype("f4"), 3)
    assert solution.steps < 1500 and float(solution.objective) < np.nansum(np.abs(M - clean))
