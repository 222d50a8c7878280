"""Convex problems, each stated twice: for etajax, and for CVXPY as the oracle.

A new term joins `CASES`, and inherits the tests of solutions, gaps and derivatives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P

rng = np.random.default_rng(0)
n, p = 30, 12
X = rng.standard_normal((n, p)) + 0.4 * rng.standard_normal((n, 1)) + 0.3
truth = np.r_[1.5, -1.0, 0.7, np.zeros(p - 4), 0.5]
y = X @ truth + 0.5 * rng.standard_normal(n) + 1
Y = X @ np.outer(truth, [1, -0.5, 0.3]) + 0.5 * rng.standard_normal((n, 3))
signs = np.where(y + rng.standard_normal(n) > 1, 1.0, -1.0)
counts = rng.poisson(np.exp(0.3 * (y - 1))).astype(float)
classes = np.eye(3)[np.argmax(Y + rng.standard_normal(Y.shape), 1)]
rows = rng.uniform(0.2, 2, n) * (np.arange(n) != 3)
wide = rng.standard_normal((n, 80))
sparse_signal = np.r_[2.0, -1.0, 0.5, np.zeros(77)]
columns = np.r_[0.0, np.inf, rng.uniform(0.5, 2, p - 2)]
labels = np.array([2, 0, 0, 1, 2, 3, 3, 3, 1, 0, 4, 2])
members = [np.flatnonzero(labels == g) for g in range(5)]
overlaps = [[0, 1, 2, 3], [2, 3, 4, 5], [5, 6, 7, 8, 9], [9, 10, 11]]
image = np.kron(rng.uniform(-0.2, 1, (2, 2)), np.ones((3, 4))) + 0.2 * rng.standard_normal((6, 8))
seen = rng.uniform(size=image.shape) < 0.7
signal = np.repeat([0.0, 1.0, -0.5], 10) + 0.3 * rng.standard_normal(n)
edges = np.array([(i, j) for i in range(n) for j in range(i) if rng.uniform() < 0.12])
strengths = rng.uniform(0.5, 2, len(edges))
A, b = rng.standard_normal((3, p)), rng.standard_normal(3)
task = np.arange(n) % 3
blur = np.array([0.25, 0.5, 0.25])
blurring = np.array([np.convolve(e, blur, "same") for e in np.eye(n)]).T


class Case(NamedTuple):
    """`build(t)` is the problem, with t scaling a strength or a radius. `oracle` is it at t = 1."""

    build: Callable
    shape: tuple
    oracle: Callable  # of the variables x and b; returns the objective and any constraints


def squared(x, b=0, X=X, y=y, w=None):
    w = np.ones(n) if w is None else w
    residual = X @ x + b - y
    return cp.sum_squares(cp.multiply(np.sqrt(w).reshape(n, *[1] * (y.ndim - 1)), residual)) / (
        2 * w.sum()
    )


def logistic(x, b=0):
    return cp.sum(cp.logistic(-cp.multiply(signs, X @ x + b))) / n


def multinomial(x, b):
    z = X @ x + b
    return (cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(classes, z))) / n


def group(x, groups=members, weights=(1,) * 5):
    return sum(c * cp.norm(x[list(g)]) for g, c in zip(groups, weights, strict=False))


def tv(x, isotropic=False):
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 8))])
    right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((6, 1))])
    both = cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")])
    return cp.sum(cp.norm(both, 2 if isotropic else 1, axis=0))


def near(x, target, mask=1.0):
    return cp.sum_squares(cp.multiply(mask, x - target)) / 2


def denoise(target, **options):
    return L.Squared(None, target, reduction="sum", **options)


def pinball(r, q):
    return cp.sum(cp.maximum(q * r, (q - 1) * r)) / n


l1, V, M, G = cp.norm1, (p,), (p, 3), image.shape
finite = np.where(np.isinf(columns), 0, columns)
ls, lsi = L.Squared(X, y), L.Squared(X, y, intercept=True)
multi = L.Squared(X, Y)
Problem = ex.Problem

# fmt: off
CASES = {
    "lasso": Case(lambda t: Problem(ls, P.L1(0.1 * t)), V, lambda x, b: squared(x) + 0.1 * l1(x)),
    "wide lasso": Case(
        lambda t: Problem(L.Squared(wide, y, intercept=True), P.L1(0.1 * t)), (80,),
        lambda x, b: squared(x, b, wide) + 0.1 * l1(x)),
    "weighted lasso": Case(
        lambda t: Problem(L.Squared(X, y, weights=rows, intercept=True), P.L1(0.1 * t, columns)), V,
        lambda x, b: (squared(x, b, w=rows) + 0.1 * finite @ cp.abs(x), [x[1] == 0])),
    "ridge": Case(
        lambda t: Problem(lsi, P.Ridge(0.3 * t)), V,
        lambda x, b: squared(x, b) + 0.15 * cp.sum_squares(x)),
    "elastic net": Case(
        lambda t: Problem(lsi, P.ElasticNet(0.2 * t, 0.7)), V,
        lambda x, b: squared(x, b) + 0.14 * l1(x) + 0.03 * cp.sum_squares(x)),
    "groups": Case(
        lambda t: Problem(lsi, P.GroupL2(0.3 * t, labels, [1, 2, 0, 1, 1])), V,
        lambda x, b: squared(x, b) + 0.3 * group(x, weights=[1, 2, 0, 1, 1])),
    "positive sparse groups": Case(
        lambda t: Problem(ls, P.GroupL2(0.1 * t, labels) + P.L1(0.05), C.NonNegative()), V,
        lambda x, b: (squared(x) + 0.1 * group(x) + 0.05 * l1(x), [x >= 0])),
    "multi-task": Case(
        lambda t: Problem(L.Squared(X, Y, intercept=True), P.GroupL2(0.2 * t)), M,
        lambda x, b: squared(x, b, y=Y) + 0.2 * cp.sum(cp.norm(x, axis=1))),
    "nnls": Case(
        lambda t: Problem(L.Squared(X, t * y), None, C.NonNegative()), V,
        lambda x, b: (squared(x), [x >= 0])),
    "logistic": Case(
        lambda t: Problem(L.Logistic(X, signs, intercept=True), P.L1(0.03 * t)), V,
        lambda x, b: logistic(x, b) + 0.03 * l1(x)),
    "logistic groups": Case(
        lambda t: Problem(L.Logistic(X, signs > 0), P.GroupL2(0.05 * t, labels)), V,
        lambda x, b: logistic(x) + 0.05 * group(x)),
    "huber": Case(
        lambda t: Problem(L.Huber(X, y, 0.3, intercept=True), P.L1(0.03 * t)), V,
        lambda x, b: cp.sum(cp.huber(X @ x + b - y, 0.3)) / (2 * n) + 0.03 * l1(x)),
    "poisson": Case(
        lambda t: Problem(L.Poisson(X, counts, intercept=True), P.GroupL2(0.2 * t, labels)), V,
        lambda x, b: (cp.sum(cp.exp(X @ x + b)) - counts @ (X @ x + b)) / n + 0.2 * group(x)),
    "multinomial": Case(
        lambda t: Problem(L.Multinomial(X, classes, intercept=True), P.GroupL2(0.08 * t)), M,
        lambda x, b: multinomial(x, b) + 0.08 * cp.sum(cp.norm(x, axis=1))),
    "absolute": Case(
        lambda t: Problem(L.Absolute(X, t * y, intercept=True)), V,
        lambda x, b: l1(X @ x + b - y) / n),
    "quantile": Case(
        lambda t: Problem(L.Quantile(X, y, 0.8 * t, intercept=True), P.L1(0.03)), V,
        lambda x, b: pinball(y - X @ x - b, 0.8) + 0.03 * l1(x)),
    "lp-lq": Case(
        lambda t: Problem(L.Lp(X, y, 1.5), P.Lp(0.2 * t, 1.25)), V,
        lambda x, b: cp.sum(cp.abs(X @ x - y) ** 1.5) / n + 0.2 * cp.sum(cp.abs(x) ** 1.25)),
    "squared l1": Case(
        lambda t: Problem(lsi, P.SquaredL1(0.05 * t)), V,
        lambda x, b: squared(x, b) + 0.025 * l1(x) ** 2),
    "l-infinity": Case(
        lambda t: Problem(ls, P.LInf(1.5 * t)), V, lambda x, b: squared(x) + 1.5 * cp.norm_inf(x)),
    "overlapping groups": Case(
        lambda t: Problem(lsi, P.GroupL2(0.3 * t, overlaps)), V,
        lambda x, b: squared(x, b) + 0.3 * group(x, overlaps)),
    "nuclear": Case(
        lambda t: Problem(L.Squared(X, Y, intercept=True), P.Nuclear(0.4 * t)), M,
        lambda x, b: squared(x, b, y=Y) + 0.4 * cp.normNuc(x)),
    "nuclear and ridge": Case(
        lambda t: Problem(multi, P.Nuclear(0.4 * t) + P.Ridge(0.2 * t)), M,
        lambda x, b: squared(x, y=Y) + 0.4 * cp.normNuc(x) + 0.1 * cp.sum_squares(x)),
    "nuclear and l1": Case(
        lambda t: Problem(multi, P.Nuclear(0.2 * t) + P.L1(0.05)), M,
        lambda x, b: squared(x, y=Y) + 0.2 * cp.normNuc(x) + 0.05 * cp.sum(cp.abs(x))),
    "completion": Case(
        lambda t: Problem(denoise(np.where(seen, image, np.nan), weights=seen), P.Nuclear(0.6 * t)),
        G, lambda x, b: near(x, image, seen) + 0.6 * cp.normNuc(x)),
    "feature learning": Case(
        lambda t: Problem(L.Squared(ops.PerTask(X, task, 3), y), P.Nuclear(0.2 * t)), M,
        lambda x, b: cp.sum_squares(cp.sum(cp.multiply(X @ x, np.eye(3)[task]), axis=1) - y)
        / (2 * n) + 0.2 * cp.normNuc(x)),
    "chain tv": Case(
        lambda t: Problem(denoise(signal), P.TotalVariation(0.6 * t)), (n,),
        lambda x, b: near(x, signal) + 0.6 * l1(cp.diff(x))),
    "positive tv": Case(
        lambda t: Problem(denoise(image), P.TotalVariation(0.15 * t), C.NonNegative()), G,
        lambda x, b: (near(x, image) + 0.15 * tv(x), [x >= 0])),
    "isotropic tv": Case(
        lambda t: Problem(denoise(image), P.TotalVariation(0.1 * t, isotropic=True)), G,
        lambda x, b: near(x, image) + 0.1 * tv(x, True)),
    "graph tv": Case(
        lambda t: Problem(denoise(signal), P.GraphTV(0.1 * t, edges, strengths)), (n,),
        lambda x, b: near(x, signal) + 0.1 * strengths @ cp.abs(x[edges[:, 0]] - x[edges[:, 1]])),
    "tv-l1": Case(
        lambda t: Problem(L.Absolute(None, signal, reduction="sum"), P.TotalVariation(1.3 * t)),
        (n,), lambda x, b: l1(x - signal) + 1.3 * l1(cp.diff(x))),
    "deblurring": Case(
        lambda t: Problem(L.Squared(ops.Convolution(blur, n), signal), P.TotalVariation(0.02 * t)),
        (n,), lambda x, b: squared(x, 0, blurring, signal) + 0.02 * l1(cp.diff(x))),
    "fused lasso": Case(
        lambda t: Problem(lsi, P.L1(0.05) + P.TotalVariation(0.1 * t)), V,
        lambda x, b: squared(x, b) + 0.05 * l1(x) + 0.1 * l1(cp.diff(x))),
    "composed net": Case(
        lambda t: Problem(lsi, P.Composed(P.ElasticNet(0.3 * t, 1.0), A)), V,
        lambda x, b: squared(x, b) + 0.3 * l1(A @ x)),
    "composed": Case(
        lambda t: Problem(L.Logistic(X, signs), P.Composed(P.LInf(0.1 * t), A) + P.Ridge(0.1)), V,
        lambda x, b: logistic(x) + 0.1 * cp.norm_inf(A @ x) + 0.05 * cp.sum_squares(x)),
    "l1 ball": Case(
        lambda t: Problem(lsi, None, C.L1Ball(2.0 * t)), V,
        lambda x, b: (squared(x, b), [l1(x) <= 2])),
    "simplex": Case(
        lambda t: Problem(L.Logistic(X, signs), None, C.Simplex(1.5 * t)), V,
        lambda x, b: (logistic(x), [x >= 0, cp.sum(x) == 1.5])),
    "l2 ball": Case(
        lambda t: Problem(ls, P.L1(0.1), C.L2Ball(1.0 * t)), V,
        lambda x, b: (squared(x) + 0.1 * l1(x), [cp.norm(x) <= 1])),
    "nuclear ball": Case(
        lambda t: Problem(multi, None, C.NuclearBall(1.0 * t)), M,
        lambda x, b: (squared(x, y=Y), [cp.normNuc(x) <= 1])),
    "box": Case(
        lambda t: Problem(ls, P.ElasticNet(0.1), C.Box(-0.3, 0.8 * t)), V,
        lambda x, b: (
            squared(x) + 0.05 * l1(x) + 0.025 * cp.sum_squares(x), [x >= -0.3, x <= 0.8])),
    "open box": Case(
        lambda t: Problem(lsi, None, C.Box(-np.inf, 0.2 * t)), V,
        lambda x, b: (squared(x, b), [x <= 0.2])),
    "affine": Case(
        lambda t: Problem(ls, None, C.Affine(A, t * b)), V,
        lambda x, _: (squared(x), [A @ x == b])),
    "basis pursuit": Case(
        lambda t: Problem(None, P.L1(), C.Affine(wide, t * wide @ sparse_signal)), (80,),
        lambda x, b: (l1(x), [wide @ x == wide @ sparse_signal])),
    "svm": Case(
        lambda t: Problem(L.Hinge(X, signs > 0, intercept=True), P.Ridge(0.1 * t)), V,
        lambda x, b: cp.sum(cp.pos(1 - cp.multiply(signs, X @ x + b))) / n
        + 0.05 * cp.sum_squares(x)),
    "portfolio": Case(
        lambda t: Problem(L.Quadratic(X.T @ X / n, -t * truth), None, C.Simplex() & C.Box(0, 0.4)),
        V, lambda x, _: (
            cp.sum_squares(X @ x) / (2 * n) - truth @ x, [x >= 0, x <= 0.4, cp.sum(x) == 1])),
    "sparse program": Case(
        lambda t: Problem(L.Quadratic(X.T @ X / n, -truth), P.L1(0.2 * t)), V,
        lambda x, _: cp.sum_squares(X @ x) / (2 * n) - truth @ x + 0.2 * l1(x)),
    "linear program": Case(
        lambda t: Problem(L.Quadratic(None, A[0]), None, C.Inequality(X, t) & C.Box(-1, 1)), V,
        lambda x, _: (A[0] @ x, [X @ x <= 1, cp.abs(x) <= 1])),
    "inequality": Case(
        lambda t: Problem(lsi, P.L1(0.1), C.Inequality(A, t * b - 1)), V,
        lambda x, c: (squared(x, c) + 0.1 * l1(x), [A @ x <= b - 1])),
    "monotone": Case(
        lambda t: Problem(
            denoise(-t * signal), None, C.Composed(C.NonNegative(), ops.Differences(n))),
        (n,), lambda x, _: (near(x, -signal), [cp.diff(x) >= 0])),
    "basis pursuit denoising": Case(
        lambda t: Problem(None, P.L1(), C.Composed(C.L2Ball(2.0 * t, center=y), wide)), (80,),
        lambda x, _: (l1(x), [cp.norm(wide @ x - y) <= 2])),
    "row simplices": Case(
        lambda t: Problem(multi, None, C.Simplex(0.5 * t, axis=1)), M,
        lambda x, _: (squared(x, y=Y), [x >= 0, cp.sum(x, axis=1) == 0.5])),
    "column balls": Case(
        lambda t: Problem(multi, None, C.L1Ball(1.5 * t, axis=0) & C.L2Ball(0.7, axis=-1)), M,
        lambda x, _: (
            squared(x, y=Y), [cp.sum(cp.abs(x), axis=0) <= 1.5, cp.norm(x, axis=1) <= 0.7])),
    "trend": Case(
        lambda t: Problem(denoise(signal), P.TotalVariation(0.8 * t, order=2)), (n,),
        lambda x, _: near(x, signal) + 0.8 * l1(cp.diff(x, 2))),
    "colour tv": Case(
        lambda t: Problem(denoise(Y), P.TotalVariation(2.0 * t, True, axes=0)), (n, 3),
        lambda x, _: near(x, Y) + 2 * cp.sum(cp.norm(x[1:] - x[:-1], axis=1))),
}
# fmt: on


class Optimum(NamedTuple):
    value: float
    x: np.ndarray
    intercept: np.ndarray


class Least(float):
    """The least value of one of CVXPY's expressions."""

    def at(self, solution):
        """That expression at a solution's x and, if it has a second variable, its intercept."""
        variables = sorted(self.expression.variables(), key=lambda v: -v.size)
        optimal = [v.value for v in variables]
        for v, value in zip(variables, (solution.x, solution.intercept), strict=False):
            v.value = np.asarray(value, float).reshape(v.shape)
        found = self.expression.value
        for v, value in zip(variables, optimal, strict=True):
            v.value = value
        return found


def minimise(objective, constraints=()):
    """CVXPY's optimal value, as accurately as it can be had."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    least = Least(problem.value)
    least.expression = objective
    return least


@functools.cache
def twin(name):
    """CVXPY's variables x and b, its objective and its constraints."""
    case = CASES[name]
    x, b = cp.Variable(case.shape), cp.Variable((1, *case.shape[1:]))
    stated = case.oracle(x, b)
    return x, b, *(stated if isinstance(stated, tuple) else (stated, []))


@functools.cache
def optimum(name):
    x, b, objective, constraints = twin(name)
    value = minimise(objective, constraints)
    return Optimum(value, x.value, np.zeros(b.shape[1:]) if b.value is None else b.value[0])


def assert_solves(solution, name, tol):
    """By CVXPY's reading of x: it is feasible and optimal, and has that objective and that gap."""
    best, (x, b, objective, constraints) = optimum(name).value, twin(name)
    x.value, b.value = np.asarray(solution.x), np.broadcast_to(solution.intercept, b.shape)
    assert max((np.max(c.violation()) for c in constraints), default=0) <= 100 * tol
    assert abs(objective.value - best) <= 10 * tol * abs(best)
    assert abs(objective.value - solution.objective) <= 1e-9 * abs(best)
    assert objective.value - best <= solution.gap + 1e-9 * abs(best)
