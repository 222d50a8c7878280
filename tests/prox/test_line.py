"""Total variation along lines."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from tests.catalogue import minimise
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import assert_differentiable, assert_optimal
from tests.problems import denoising, signal

DTYPES = [np.float64, np.float32]


EDGES = np.random.default_rng(0).integers(0, 3, (1, 60)).astype(float)
LINES = {
    "alone": (P.TotalVariation(0.7), None, lambda x: (0.7 * cp.tv(x), [])),
    "flat": (P.TotalVariation(1e4), None, lambda x: (1e4 * cp.tv(x), [])),
    "fused": (
        P.TotalVariation(0.7) + P.ElasticNet(0.6, 0.5),
        C.NonNegative(),
        lambda x: (0.7 * cp.tv(x) + 0.3 * cp.norm1(x) + 0.15 * cp.sum_squares(x), [x >= 0]),
    ),
    "box": (
        P.TotalVariation(0.7),
        C.Box(-0.5, 0.25),
        lambda x: (0.7 * cp.tv(x), [x >= -0.5, x <= 0.25]),
    ),
    "weighted edges": (
        P.TotalVariation(weights=EDGES[0]),
        None,
        lambda x: (EDGES[0, :-1] @ cp.abs(cp.diff(x)), []),
    ),
}


@in_turn(name=LINES, dtype=DTYPES)
def test_total_variation_on_a_line(name, dtype):
    (penalty, constraint, twin), y, x = LINES[name], signal(60).astype(dtype), cp.Variable(60)
    solution, (value, limits) = ex.solve(denoising(y, penalty, constraint)), twin(x)
    assert solution.steps == 0
    assert_optimal(solution, cp.sum_squares(x - y) / 2 + value, x, limits)


def test_bounds_that_differ_are_not_taken_for_one_prox():
    y, x, upper = signal(60), cp.Variable(60), np.cos(np.arange(60.0))
    solution = ex.solve(denoising(y, P.TotalVariation(0.7), C.Box(-9.0, upper)))
    assert_optimal(solution, cp.sum_squares(x - y) / 2 + 0.7 * cp.tv(x), x, [x <= upper, x >= -9])


@pytest.mark.parametrize("shape", [(30, 3), (1, 2), (2, 1), (3, 30)])
def test_the_prox_of_total_variation_along_an_axis(shape):
    y, x = signal(*shape) + 100.0 * np.arange(shape[1]), cp.Variable(shape)
    jumps = cp.sum(cp.abs(cp.diff(x, axis=0))) if shape[0] > 1 else 0
    minimise(cp.sum_squares(x - y) / 2 + 0.4 * jumps)
    assert_allclose(P.TotalVariation(0.2, axes=0).prox(y, 2.0), x.value, atol=1e-6)


def test_derivatives_of_total_variation():
    y, direction = signal(60), np.random.default_rng(2).standard_normal(60)
    penalty = P.TotalVariation(0.7) + P.L1(0.2)
    assert_differentiable(penalty.prox, y, direction)
    assert_differentiable(lambda lam: P.TotalVariation(lam).prox(y), 0.7, 1.0)
    assert_differentiable(lambda y: ex.solve(denoising(y, penalty)).x, y, direction)


def test_a_bad_line_leaves_the_others_alone():
    lines, x = signal(60, 3).T, cp.Variable(60)
    lines[1, 7] = np.nan
    found = jax.vmap(lambda y: ex.solve(denoising(y, P.TotalVariation(0.7))))(lines)
    minimise(cp.sum_squares(x - lines[2]) / 2 + 0.7 * cp.tv(x))
    assert found.converged.tolist() == [True, False, True]
    assert_allclose(found.x[2], x.value, atol=1e-6)


def test_a_fused_lasso_with_an_intercept():
    rng, x, b = np.random.default_rng(0), cp.Variable(130), cp.Variable()
    X = rng.standard_normal((110, 130)) + 3
    y = X[:, 20:50].sum(1) + rng.standard_normal(110)
    problem = ex.Problem(L.Squared(X, y, intercept=True), P.L1(0.1) + P.TotalVariation(0.3))
    objective = cp.sum_squares(X @ x + b - y) / 220 + 0.1 * cp.norm1(x) + 0.3 * cp.tv(x)
    assert isinstance(ex.default_solver(problem), ex.solvers.FISTA)
    assert_optimal(ex.solve(problem), objective, x, b=b)
