"""The CPU's sequential methods, and the working sets of SLOPE and of the square-root Lasso."""

import os
import re
import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.isotonic import isotonic_regression

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax._linalg.recurrence import _by_doubling, decayed_sums
from etajax._linalg.rows import combination
from etajax._model.normal_form import Model
from etajax.solvers._eta_newton import coordinates
from etajax.solvers._eta_newton.working_sets import Stage

from .catalogue import minimise
from .checks import assert_allclose

DTYPES = [np.float64, np.float32]


def assert_optimal(solution, objective, x, constraints=(), b=None):
    """`objective` is CVXPY's, of the variable x and the intercept b."""
    best = minimise(objective, constraints)
    x.value = np.asarray(solution.x, float)
    if b is not None:
        b.value = np.asarray(solution.intercept, float).reshape(b.shape)
    excess, tol = objective.value - best, 1e-8 if solution.x.dtype == np.float64 else 1e-4
    assert solution.converged and all(np.max(c.violation()) <= 0 for c in constraints)
    assert -1e-7 * abs(best) <= excess <= float(solution.gap) + 1e-9 * abs(best)
    assert excess <= 2 * tol * abs(best)


def assert_differentiable(fit, at, direction, rtol=1e-5):
    """`jit(grad)` of a linear function of the solution, against a central difference."""
    probe, h = np.random.default_rng(1).standard_normal(jax.eval_shape(fit, at).shape), 1e-6
    score = jax.jit(jax.value_and_grad(lambda a: jnp.sum(probe * fit(a))))
    difference = (score(at + h * direction)[0] - score(at - h * direction)[0]) / (2 * h)
    assert abs(difference) > 1e-3
    assert_allclose(np.sum(score(at)[1] * direction), difference, rtol)


def signal(*shape):
    rng = np.random.default_rng(0)
    return np.cumsum(rng.standard_normal(shape) * (rng.random(shape) < 0.1), 0) + rng.random(shape)


def denoising(y, penalty, constraint=None):
    return ex.Problem(L.Squared(None, y, reduction="sum"), penalty, constraint)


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


@pytest.mark.sampled(2, 3, covers=["name"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", LINES)
def test_total_variation_on_a_line(name, dtype):
    (penalty, constraint, twin), y, x = LINES[name], signal(60).astype(dtype), cp.Variable(60)
    solution, (value, limits) = ex.solve(denoising(y, penalty, constraint)), twin(x)
    assert solution.steps == 0
    assert_optimal(solution, cp.sum_squares(x - y) / 2 + value, x, limits)


@pytest.mark.slow
def test_bounds_that_differ_are_not_taken_for_one_prox():
    y, x, upper = signal(60), cp.Variable(60), np.cos(np.arange(60.0))
    solution = ex.solve(denoising(y, P.TotalVariation(0.7), C.Box(-9.0, upper)))
    assert_optimal(solution, cp.sum_squares(x - y) / 2 + 0.7 * cp.tv(x), x, [x <= upper, x >= -9])


@pytest.mark.sampled(1, 1)
@pytest.mark.parametrize("shape", [(30, 3), (1, 2), (2, 1), (3, 30)])
def test_the_prox_of_total_variation_along_an_axis(shape):
    y, x = signal(*shape) + 100.0 * np.arange(shape[1]), cp.Variable(shape)
    jumps = cp.sum(cp.abs(cp.diff(x, axis=0))) if shape[0] > 1 else 0
    minimise(cp.sum_squares(x - y) / 2 + 0.4 * jumps)
    assert_allclose(P.TotalVariation(0.2, axes=0).prox(y, 2.0), x.value, atol=1e-6)


@pytest.mark.slow
def test_derivatives_of_total_variation():
    y, direction = signal(60), np.random.default_rng(2).standard_normal(60)
    penalty = P.TotalVariation(0.7) + P.L1(0.2)
    assert_differentiable(penalty.prox, y, direction)
    assert_differentiable(lambda lam: P.TotalVariation(lam).prox(y), 0.7, 1.0)
    assert_differentiable(lambda y: ex.solve(denoising(y, penalty)).x, y, direction)


@pytest.mark.slow
def test_a_bad_line_leaves_the_others_alone():
    lines, x = signal(60, 3).T, cp.Variable(60)
    lines[1, 7] = np.nan
    found = jax.vmap(lambda y: ex.solve(denoising(y, P.TotalVariation(0.7))))(lines)
    minimise(cp.sum_squares(x - lines[2]) / 2 + 0.7 * cp.tv(x))
    assert found.converged.tolist() == [True, False, True]
    assert_allclose(found.x[2], x.value, atol=1e-6)


@pytest.mark.slow
def test_a_fused_lasso_with_an_intercept():
    rng, x, b = np.random.default_rng(0), cp.Variable(130), cp.Variable()
    X = rng.standard_normal((110, 130)) + 3
    y = X[:, 20:50].sum(1) + rng.standard_normal(110)
    problem = ex.Problem(L.Squared(X, y, intercept=True), P.L1(0.1) + P.TotalVariation(0.3))
    objective = cp.sum_squares(X @ x + b - y) / 220 + 0.1 * cp.norm1(x) + 0.3 * cp.tv(x)
    assert isinstance(ex.default_solver(problem), ex.solvers.FISTA)
    assert_optimal(ex.solve(problem), objective, x, b=b)


def sparse_data(n=280, p=320):
    """Columns in unlike units, with two copies, an empty one and a full one."""
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(n, p)) * (rng.random((n, p)) < 0.03) * 10 ** rng.uniform(-1, 1, p)
    X[:, 1], X[:, 2], X[:, 3] = X[:, 0], 0, 50 + rng.standard_normal(n)
    z = X[:, :30] @ (rng.standard_normal(30) / np.maximum(X[:, :30].std(0), 0.01))
    return X, (z - z.mean()) / z.std() + 0.3 * rng.standard_normal(n)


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


@pytest.mark.sampled(1, 3, covers=["family", "name"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", SHRINKAGES)
@pytest.mark.parametrize("family", FAMILIES)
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


@pytest.mark.sampled(0, 2, covers=["classes"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", ["lasso", "positive net"])
@pytest.mark.parametrize("classes", [2, 4, None])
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_sparse_fit_has_derivatives_under_vmap():
    X, y = sparse_data()
    loss = L.Logistic(scipy.sparse.csr_array(X[:, 1:]), y > 0, intercept=True)
    fit = jax.vmap(lambda lam: ex.solve(ex.Problem(loss, P.L1(lam))).x)
    assert_differentiable(fit, np.array([0.02, 0.01]), np.array([0.1, -0.2]))


@pytest.mark.sampled(1, 2, covers=["name"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rows", [25, 150])
@pytest.mark.parametrize("name", SHRINKAGES)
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


def wide_data(n=30, p=400, noise=0.5):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    return X, X[:, :3] @ [2.0, -2.0, 1.0] + noise * rng.standard_normal(n)


@pytest.mark.sampled(1, 2)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(("n", "p", "noise"), [(30, 400, 0.5), (30, 400, 0), (60, 8, 1e-3)])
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


@pytest.mark.sampled(0, 2)
@pytest.mark.parametrize("lam", [0.4, 0.02])
def test_derivatives_of_the_square_root_lasso(lam):
    X, y = wide_data()
    direction = np.random.default_rng(3).standard_normal(30)
    assert_differentiable(
        lambda y: ex.solve(ex.Problem(L.SquareRoot(X, y, intercept=True), P.L1(lam))).x,
        y,
        direction,
    )


@pytest.mark.parametrize("size", [1, 2, 3, 200])
def test_the_prox_and_the_dual_norm_of_slope(size):
    rng = np.random.default_rng(size)
    v, weights = rng.integers(-30, 30, size) / 10 + 0.05, np.sort(rng.random(size))[::-1] + 0.5
    order, expected = np.argsort(-np.abs(v)), np.zeros(size)
    expected[order] = isotonic_regression(np.abs(v)[order] - weights, y_min=0, increasing=False)
    penalty, sums = P.SLOPE(1.0, weights), np.cumsum(np.abs(v)[order])
    found = jax.jit(lambda v: (penalty.prox(v), penalty.dual_norm(v)))(v)
    assert_allclose(found[0], np.sign(v) * expected, atol=1e-12)
    assert_allclose(found[1], np.max(sums / np.cumsum(weights)))


def sorted_norm(x, weights):
    steps = -np.diff(weights, append=0)
    return sum(step * cp.sum_largest(cp.abs(x), k + 1) for k, step in enumerate(steps) if step)


@pytest.mark.sampled(0, 2, covers=["family"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("family", ["squared", "logistic"])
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


@pytest.mark.slow
def test_derivatives_of_slope_with_its_default_weights():
    X, y = wide_data()
    weights = scipy.special.ndtri(1 - 0.05 * np.arange(1, 401) / 400)

    def fit(lam, weights=None):
        return ex.solve(ex.Problem(L.Squared(X, y, intercept=True), P.SLOPE(lam, weights))).x

    assert_differentiable(fit, 0.1, 1.0)
    assert_allclose(fit(0.1), fit(0.1, weights), atol=1e-6)


@pytest.mark.sampled(0, 2)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("raw", [False, True])
def test_several_outputs_with_more_features_than_rows(raw, dtype):
    X, _ = wide_data(12, 150)
    Y = np.random.default_rng(1).standard_normal((12, 6)).astype(dtype)
    X = (X * np.geomspace(0.1, 10, 150) + 5 if raw else X).astype(dtype)
    fits = ex.path(ex.Problem(L.Squared(X, Y, intercept=raw), P.GroupL2()), num=6)
    x, b, last = cp.Variable((150, 6)), cp.Variable((1, 6)), jax.tree.map(lambda a: a[-1], fits)
    loss = cp.sum_squares(X @ x + raw * np.ones((12, 1)) @ b - Y) / 24
    assert fits.converged.all() and np.count_nonzero(last.x[:, 0]) > 12
    assert_optimal(last, loss + float(last.lams) * cp.sum(cp.norm(x, 2, axis=1)), x, b=b)


@pytest.mark.sampled(0, 2)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("size", "intercept"), [(1, True), (5, True), (7, False), (105, True)])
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


@pytest.mark.parametrize("size", [1, 13])
def test_decayed_sums(size):
    decay, values = np.random.default_rng(0).random((2, size))
    matrix, cut = np.eye(size) - np.diag(decay[1:], -1), np.r_[0, decay[1:]]
    sums, pull = jax.vjp(lambda v: decayed_sums(jnp.asarray(decay), v), values)
    for found in (sums, _by_doubling(False, cut, values)):
        assert_allclose(found, np.linalg.solve(matrix, values))
    for found in (pull(values)[0], _by_doubling(True, np.roll(cut, -1), values)):
        assert_allclose(found, np.linalg.solve(matrix.T, values))


@pytest.mark.parametrize("shared", [False, True])
def test_decayed_sums_under_two_vmaps(shared):
    decay, values = np.random.default_rng(0).random((2, 3, 4, 13))
    inner = jax.vmap(decayed_sums, (None, 0))
    found = jax.vmap(inner, (None if shared else 0, 0))(
        decay[0, 0] if shared else decay[:, 0], values
    )
    for i in range(3):
        matrix = np.eye(13) - np.diag(decay[0 if shared else i, 0, 1:], -1)
        assert_allclose(found[i], np.linalg.solve(matrix, values[i].T).T)


@pytest.mark.parametrize("axes", [(None, None), (0, None), (None, 0), (0, 0)])
def test_a_combination_of_the_rows_in_use(axes):
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((2, 200)) * (rng.random((2, 200)) < 0.3)
    weights[:, -1], rows = 1, rng.standard_normal((2, 200, 190))
    a, b = (x[0] if axis is None else x for x, axis in zip((weights, rows), axes, strict=True))
    found = jax.vmap(combination, axes, axis_size=2)(a, b)
    assert_allclose(found, np.broadcast_to(np.einsum("...i,...ij", a, b), (2, 190)), atol=1e-12)


@pytest.mark.parametrize("outputs", [(), (2,)])
def test_products_with_a_list_of_sparse_columns(outputs):
    rng, X = np.random.default_rng(0), sparse_data()[0]
    index, kept = np.r_[3, 2, 319:100:-1].astype("int32"), rng.random(221) < 0.5
    listed = L.Squared(scipy.sparse.csr_array(X), X[:, 0]).X._listed(index, jnp.int32(150))
    x, y = rng.standard_normal((221, *outputs)), rng.standard_normal((280, *outputs))
    columns = X[:, index] * (np.arange(221) < 150)
    for found, dense in ((listed, columns), (listed._only(kept), columns * kept)):
        assert_allclose(found(x), dense @ x, atol=1e-12)
        assert_allclose(found.adjoint(y), dense.T @ y, atol=1e-12)


def closed_over_fits():
    """Each scalar loop, in a program whose data are constants."""
    (X, y), (S, t), line = wide_data(), sparse_data(), signal(3000)
    problems = [
        denoising(line, P.TotalVariation(1.0)),
        ex.Problem(L.Squared(scipy.sparse.csc_array(S), t), P.L1(0.01)),
        ex.Problem(L.Squared(X[:, :300], y), P.L1(0.3)),
        ex.Problem(L.Squared(X[:, :1], y), P.L1(0.3)),
        ex.Problem(L.Squared(X[:, :120], y), P.SLOPE(0.3)),
        ex.Problem(L.Cox(S[:, 4:220], t, t < 1), P.L1(0.01)),
    ]
    for problem in problems:
        program = jax.jit(lambda p=problem: ex.solve(p).converged).lower().compile()
        assert program()
        # An innermost loop touches one entry or one row, so a copy would be most of its time.
        for block in program.as_text().split("\n\n"):
            inner = (
                " while(" not in block and " call(" not in block and " conditional(" not in block
            )
            if inner and "reading_all)/while/body/while/body" in block:
                assert not re.search(r"\[\d{3,}[\d,]*\]\S* copy\(", block), block


@pytest.mark.slow
@pytest.mark.quick
def test_constant_data_neither_aborts_a_scalar_loop_nor_is_copied_in_it():
    code = "from tests.test_scalar_loops import closed_over_fits; closed_over_fits()"
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"XLA_FLAGS": ""})


@pytest.mark.slow
def test_a_scalar_loop_under_each_transformation():
    y, x = signal(60, 2).T, cp.Variable(60)
    minimise(cp.sum_squares(x - y[0]) / 2 + 0.7 * cp.tv(x))
    prox, mesh = P.TotalVariation(0.7).prox, jax.sharding.Mesh(jax.devices()[:1], ("batch",))
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 60"), y.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(prox)))(batch)
    sharded = jax.shard_map(
        jax.vmap(prox), mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch")
    )
    for fun in (exported.call, jax.jit(sharded), jax.vmap(jax.checkpoint(prox))):
        assert_allclose(fun(y)[0], x.value, atol=1e-6)
    with jax.disable_jit():
        assert_allclose(prox(y[0]), x.value, atol=1e-6)
    assert jax.jit(jax.vmap(prox))(y[:0]).shape == (0, 60)


def test_a_square_root_with_another_norm_is_not_solved_as_a_lasso():
    class Other(L.SquareRoot):
        def norm(self):
            return P.L1()

    problem = ex.Problem(Other(*wide_data(12, 4)), P.L1())
    assert not isinstance(ex.default_solver(problem), ex.solvers.EtaNewton)
