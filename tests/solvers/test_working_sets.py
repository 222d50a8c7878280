"""Coordinate descent, small Lassos, and the working sets of SLOPE, groups and the square root."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax._model.normal_form import Model
from etajax.solvers._eta_newton import coordinates
from etajax.solvers._eta_newton.working_sets import Stage
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import assert_differentiable, assert_optimal
from tests.problems import sparse_data, wide_data

DTYPES = [np.float64, np.float32]


FAMILIES = {
    "squared": (L.Squared, lambda y: y, lambda z, y: cp.square(z - y) / 2),
    "logistic": (L.Logistic, np.sign, lambda z, y: cp.logistic(-cp.multiply(y, z))),
    "poisson": (
        L.Poisson,
        lambda y: np.floor(np.exp(y / 2)),
        lambda z, y: cp.kl_div(y, y) + cp.exp(z) - cp.multiply(y, z),
    ),
    "huber": (L.Huber, lambda y: y, lambda z, y: cp.huber(z - y, 1.0) / 2),
}
FACTORS = np.r_[1.0, 1, 1, 1, 0, np.inf, np.linspace(0.5, 2, 314)]
SHRINKAGES = {
    "lasso": (P.L1(0.003), None, lambda x: (0.003 * cp.norm1(x), [])),
    "factors": (
        P.L1(0.003, FACTORS),
        None,
        lambda x: (0.003 * np.nan_to_num(FACTORS, posinf=0) @ cp.abs(x), [x[5] == 0]),
    ),
    "positive net": (
        P.ElasticNet(0.004, 0.5),
        C.NonNegative(),
        lambda x: (0.002 * cp.norm1(x) + 0.001 * cp.sum_squares(x), [x >= 0]),
    ),
}


@in_turn(family=FAMILIES, name=SHRINKAGES, intercept=[False, True], dtype=DTYPES)
def test_coordinate_descent_on_sparse_columns(family, name, intercept, dtype):
    (kind, encode, twin), (penalty, constraint, terms) = FAMILIES[family], SHRINKAGES[name]
    X, y = sparse_data()
    X, y, weights = X.astype(dtype), encode(y).astype(dtype), np.arange(280) % 3
    loss = kind(scipy.sparse.csr_array(X), y, intercept=intercept, weights=weights)
    x, b = cp.Variable(320), cp.Variable()
    value, limits = terms(x)
    z = scipy.sparse.csr_array(X.astype(float)) @ x + b * intercept
    objective = weights / weights.sum() @ twin(z, y.astype(float)) + value
    assert_optimal(ex.solve(ex.Problem(loss, penalty, constraint)), objective, x, limits, b)


@in_turn(
    classes=[2, 4, None], name=["lasso", "positive net"], intercept=[False, True], dtype=DTYPES
)
def test_coordinate_descent_on_several_outputs(classes, name, intercept, dtype, monkeypatch):
    """Without `classes`, three least-squares fits."""
    traced, sweeps = [], coordinates._sweeps
    monkeypatch.setattr(coordinates, "_sweeps", lambda *a: traced.append(1) or sweeps(*a))
    (X, y), (penalty, constraint, terms) = sparse_data(270), SHRINKAGES[name]
    X, weights, k = scipy.sparse.csr_array(X.astype(dtype)), np.arange(270) % 3, classes or 3
    x, b = cp.Variable((320, k)), cp.Variable((1, k))
    z = X.astype(float) @ x + np.full((270, 1), float(intercept)) @ b
    if classes:
        kind, Y = L.Multinomial, np.eye(k, dtype=dtype)[np.argsort(np.argsort(y)) * k // 270]
        rows = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(Y, z), axis=1)
    else:
        kind, Y = L.Squared, np.c_[y, np.abs(y), y[::-1]].astype(dtype)
        rows = cp.sum(cp.square(z - Y), axis=1) / 2
    problem = ex.Problem(kind(X, Y, intercept=intercept, weights=weights), penalty, constraint)
    value, limits = terms(cp.vec(x, order="C"))
    assert_optimal(ex.solve(problem), weights / weights.sum() @ rows + value, x, limits, b)
    assert traced


def test_a_sparse_path_that_outgrows_its_first_list():
    X, y = sparse_data(100, 900)
    fits = ex.path(
        ex.Problem(
            L.Squared(scipy.sparse.csc_array(X), y, intercept=True), P.ElasticNet(1.0, 0.01)
        ),
        num=15,
        ratio=1e-5,
    )
    x, b, lam = cp.Variable(900), cp.Variable(), float(fits.lams[-1])
    penalty = lam * (0.01 * cp.norm1(x) + 0.495 * cp.sum_squares(x))
    assert fits.converged.all() and np.count_nonzero(fits.x[-1]) > 200
    last = jax.tree.map(lambda a: a[-1], fits)
    assert_optimal(last, cp.sum_squares(X @ x + b - y) / 200 + penalty, x, b=b)


def test_a_sparse_fit_has_derivatives_under_vmap():
    X, y = sparse_data()
    loss = L.Logistic(scipy.sparse.csr_array(X[:, 1:]), y > 0, intercept=True)
    fit = jax.vmap(lambda lam: ex.solve(ex.Problem(loss, P.L1(lam))).x)
    assert_differentiable(fit, np.array([0.02, 0.01]), np.array([0.1, -0.2]))


@in_turn(name=SHRINKAGES, rows=[25, 150], dtype=DTYPES)
def test_a_batch_of_small_lassos(name, rows, dtype):
    """The supports run from empty to beyond the scalar loop's room, or the number of rows."""
    rng, (penalty, constraint, terms) = np.random.default_rng(0), SHRINKAGES[name]
    X, Y = rng.standard_normal((rows, 320)), rng.standard_normal((4, rows))
    X, Y = X.astype(dtype), (Y * np.array([[1e-3], [0.02], [0.05], [0.3]])).astype(dtype)

    @jax.jit
    @jax.vmap
    def fit(y, start):
        return ex.solve(ex.Problem(L.Squared(X, y), penalty, constraint), start=start)

    cold = fit(Y, np.zeros((4, 320), dtype))
    for found in (cold, fit(Y, cold.x[::-1])):
        for i, y in enumerate(Y):
            value, limits = terms(x := cp.Variable(320))
            objective = 1e4 * (cp.sum_squares(X @ x - y) / (2 * rows) + value)
            one = jax.tree.map(lambda a, i=i: a[i], found)
            assert_optimal(one.replace(gap=1e4 * one.gap), objective, x, limits)


@pytest.mark.parametrize(
    ("n", "p", "noise", "raw", "dtype"),
    [(30, 400, 0.5, True, np.float32), (30, 400, 0, False, float), (60, 8, 1e-3, True, float)],
)
def test_a_square_root_path_down_to_a_perfect_fit(n, p, noise, raw, dtype):
    X, y = wide_data(n, p, noise)
    X, y = (X * np.geomspace(0.1, 10, p) + 5, 100 * y + 30) if raw else (X, y)
    X, y = X.astype(dtype), y.astype(dtype)
    problem = ex.Problem(L.SquareRoot(X, y, intercept=raw), P.L1())
    fits = ex.path(problem, num=15)
    assert isinstance(ex.default_solver(problem), ex.solvers.EtaNewton) and fits.converged.all()
    for i in (2, 6, 14):
        x, b, one = cp.Variable(p), cp.Variable(), jax.tree.map(lambda a, i=i: a[i], fits)
        objective = cp.norm2(X @ x + raw * b - y) / n**0.5 + float(one.lams) * cp.norm1(x)
        assert_optimal(one, objective, x, b=b)


@pytest.mark.parametrize("lam", [0.4, 0.02])
def test_derivatives_of_the_square_root_lasso(lam):
    X, y = wide_data()
    direction = np.random.default_rng(3).standard_normal(30)
    assert_differentiable(
        lambda y: ex.solve(ex.Problem(L.SquareRoot(X, y, intercept=True), P.L1(lam))).x,
        y,
        direction,
    )


def sorted_norm(x, weights):
    steps = -np.diff(weights, append=0)
    return sum(step * cp.sum_largest(cp.abs(x), k + 1) for k, step in enumerate(steps) if step)


@in_turn(family=["squared", "logistic"], raw=[False, True], dtype=DTYPES)
def test_slope_on_working_sets(family, raw, dtype):
    (X, y), (kind, encode, twin) = wide_data(), FAMILIES[family]
    X, y = (
        (X * np.geomspace(0.05, 20, 400) + 5 if raw else X).astype(dtype),
        encode(y).astype(dtype),
    )
    weights = np.repeat([3.0, 2.0, 1.0], [20, 150, 230])
    fits = ex.path(ex.Problem(kind(X, y, intercept=raw), P.SLOPE(1.0, weights)), num=8)
    x, b, last = cp.Variable(400), cp.Variable(), jax.tree.map(lambda a: a[-1], fits)
    objective = cp.sum(twin(X @ x + raw * b, y)) / 30 + float(last.lams) * sorted_norm(x, weights)
    assert fits.converged.all()
    assert_optimal(last, objective, x, b=b)


def test_derivatives_of_slope_with_its_default_weights():
    X, y = wide_data()
    weights = scipy.special.ndtri(1 - 0.05 * np.arange(1, 401) / 400)

    def fit(lam, weights=None):
        return ex.solve(ex.Problem(L.Squared(X, y, intercept=True), P.SLOPE(lam, weights))).x

    assert_differentiable(fit, 0.1, 1.0)
    assert_allclose(fit(0.1), fit(0.1, weights), atol=1e-6)


@in_turn(raw=[False, True], dtype=DTYPES)
def test_several_outputs_with_more_features_than_rows(raw, dtype):
    X, _ = wide_data(12, 150)
    Y = np.random.default_rng(1).standard_normal((12, 6)).astype(dtype)
    X = (X * np.geomspace(0.1, 10, 150) + 5 if raw else X).astype(dtype)
    fits = ex.path(ex.Problem(L.Squared(X, Y, intercept=raw), P.GroupL2()), num=6)
    x, b, last = cp.Variable((150, 6)), cp.Variable((1, 6)), jax.tree.map(lambda a: a[-1], fits)
    loss = cp.sum_squares(X @ x + raw * np.ones((12, 1)) @ b - Y) / 24
    assert fits.converged.all() and np.count_nonzero(last.x[:, 0]) > 12
    assert_optimal(last, loss + float(last.lams) * cp.sum(cp.norm(x, 2, axis=1)), x, b=b)


@in_turn(size=[1, 5, 105], intercept=[True, False], dtype=DTYPES)
def test_working_sets_of_whole_groups(size, intercept, dtype):
    X, y = (a.astype(dtype) for a in wide_data(14, 420))
    weights = np.random.default_rng(2).uniform(0.5, 2, 420 // size).astype(dtype)
    loss = L.Squared(X, y + 3 * intercept, intercept=intercept)
    fits = ex.path(ex.Problem(loss, P.GroupL2(1.0, size, weights)), num=4)
    x, b, last = cp.Variable(420), cp.Variable(), jax.tree.map(lambda a: a[-1], fits)
    norms = cp.norm(cp.reshape(x, (len(weights), size), "C"), 2, axis=1)
    squares = cp.sum_squares(X @ x + intercept * (b - 3) - y) / 28
    assert fits.converged.all()
    assert_optimal(last, squares + float(last.lams) * weights @ norms, x, b=b)


def test_a_working_set_has_the_penalty_of_its_own_groups():
    # A solve would hide a fault here, since it falls back on all the features.
    rng = np.random.default_rng(0)
    weights, scores, x = rng.random(20), rng.random(101), rng.standard_normal(101)
    problem = ex.Problem(L.Squared(*wide_data(6, 100), intercept=True), P.GroupL2(1.0, 5, weights))

    @jax.jit
    def picked(problem, scores, x):
        small, index = Stage(12, dense=True).select(Model.of(problem), scores, True)
        return small.penalty(x[index]), index

    value, index = picked(problem, scores, x)
    best = np.argsort(-scores[:100].reshape(20, 5).max(1))[:3]
    assert index.tolist() == [*np.arange(100).reshape(20, 5)[best].ravel(), 100]
    assert_allclose(value, weights[best] @ np.linalg.norm(x[:100].reshape(20, 5)[best], axis=1))


def test_a_square_root_with_another_norm_is_not_solved_as_a_lasso():
    class Other(L.SquareRoot):
        def norm(self):
            return P.L1()

    problem = ex.Problem(Other(*wide_data(12, 4)), P.L1())
    assert not isinstance(ex.default_solver(problem), ex.solvers.EtaNewton)
