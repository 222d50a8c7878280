"""Linear and quadratic programs: generated ones of every awkward kind, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests.catalogue import minimise
from tests.checks import assert_allclose, assert_array_equal
from tests.covering import in_turn

N, EQUATIONS, ROWS = 12, 5, 14
seeded = settings(max_examples=60, deadline=None, derandomize=True)
seeds = st.integers(0, 10**6)


def program(seed, rank, spread=0.0, open_as=np.inf):
    """Data whose optimum is known by construction, and that optimum.

    It has free variables, a dependent and an empty equation, rows that say 0 ≤ −1e-17 or nothing,
    and active rows with a multiplier of 0. The columns' units span 10 ** (2 * spread).
    """
    rng = np.random.default_rng(seed)
    F, A, G = (
        rng.standard_normal(shape) * (rng.random(shape) < 0.5)
        for shape in ((N, rank), (EQUATIONS, N), (ROWS, N))
    )
    A[-1], A[-2], G[-1] = 0, A[0] + A[1], 0
    x = rng.standard_normal(N) * (rng.random(N) < 0.7)
    slack, below, above = (rng.exponential(1, n) * (rng.random(n) < 0.7) for n in (ROWS, N, N))
    u, push, pull = (
        rng.exponential(1, len(s)) * (s == 0) * (rng.random(len(s)) < 0.7)
        for s in (slack, below, above)
    )
    c = push - pull - F @ (F.T @ x) - G.T @ u - A.T @ rng.standard_normal(EQUATIONS)
    units = 10 ** rng.uniform(-spread, spread, N)
    h, lower, upper = (
        np.where((s > 0) & (rng.random(len(s)) < 0.5), side * open_as, bound)
        for s, side, bound in (
            (slack, 1, G @ x + slack),
            (below, -1, (x - below) / units),
            (above, 1, (x + above) / units),
        )
    )
    h[-1] = -1e-17
    F, best = F * units[:, None], x @ (F @ (F.T @ x) / 2 + c)
    return [F @ F.T, c * units, A * units, A @ x, G * units, h, lower, upper], best


def stated(Q, c, A, b, G, h, lower, upper):
    limits = C.Affine(A, b) & C.Inequality(G, h) & C.Box(lower, upper)
    return ex.Problem(L.Quadratic(Q, c), None, limits)


solve = jax.jit(ex.solve, static_argnames="certify")


def check(solution, data, best, tol):
    (Q, c, A, b, G, h, lower, upper), x = data, np.asarray(solution.x, float)
    assert solution.converged
    value, size = x @ (Q @ x / 2 + c), 1 + abs(x) @ (abs(Q @ x) + abs(c))
    assert abs(value - best) <= tol * size
    assert value - best <= float(solution.gap) + tol * size / 100
    assert np.all(abs(A @ x - b) <= tol * (1 + abs(A) @ abs(x)))
    assert np.all(G @ x - h <= tol * (1 + abs(G) @ abs(x)))
    assert np.all((lower - x <= tol * abs(x)) & (x - upper <= tol * abs(x)))


@pytest.mark.fast
@seeded
@given(seeds, st.sampled_from([0, 2, N]), st.sampled_from([0, 2]), st.sampled_from([np.inf, 1e20]))
def test_awkward_programs_are_solved(seed, rank, spread, open_as):
    data, best = program(seed, rank, spread, open_as)
    check(solve(stated(*data)), data, best, 1e-6)


@seeded
@given(seeds, st.sampled_from([2, N]), st.sampled_from([np.inf, 1e20]))
def test_awkward_programs_in_float32(seed, rank, open_as):
    data, best = program(seed, rank, 0, open_as)
    check(solve(stated(*(a.astype("f4") for a in data))), data, best, 3e-3)


@pytest.mark.parametrize("rank", [0, N])
def test_two_rows_that_conflict_are_infeasible(rank):
    for seed in range(120):
        data, _ = program(seed, rank)
        G, h = data[4:6]
        G[0] = np.random.default_rng(seed).standard_normal(N)
        G[1], h[:2] = -2 * G[0], (1, -3)
        assert solve(stated(*data)).status == ex.Status.INFEASIBLE, seed


@seeded
@given(seeds, st.sampled_from([1, 1e3, 1e6]), st.booleans())
def test_only_a_true_ray_is_unbounded(seed, price, soft):
    """The first unknown is a slack with a price, or else with a reward."""
    data, _ = program(seed, N)
    Q, c, A, b, G, _, lower, upper = data
    Q[0], Q[:, 0], A[:, 0], b[:], G[:, 0], c[0] = 0, 0, 0, 0, -1, price if soft else -price
    lower[:], upper[:] = np.r_[0, -np.ones(N - 1)], np.r_[np.inf, np.ones(N - 1)]
    assert solve(stated(*data)).status == (ex.Status.CONVERGED if soft else ex.Status.UNBOUNDED)


def test_a_solve_that_is_cut_short_keeps_its_progress():
    (data, best), cut = program(3, 0), jax.jit(lambda p, k: ex.solve(p, max_steps=k))
    solution = cut(stated(*data), jnp.int32(5))
    assert solution.status == ex.Status.MAX_STEPS
    assert_allclose(solution.objective, best, 0.02)
    assert solution.error < 0.1


def test_certify_says_what_converged_means():
    proved = {}
    for certify in (True, False):
        cases = [program(seed, 0) for seed in range(20)]
        solutions = [solve(stated(*data), certify=certify) for data, _ in cases]
        assert_allclose([s.objective for s in solutions], [best for _, best in cases], 1e-6)
        assert certify or all(s.converged for s in solutions)
        proved[certify] = [bool(s.gap < 1e-5) for s in solutions if s.converged]
    assert proved[True] and all(proved[True]) and not all(proved[False])
    with pytest.raises(ValueError, match="`certify` must be one of"):
        ex.solve(stated(*cases[0][0]), certify="yes")


def test_a_fit_converges_with_no_repair():
    rng = np.random.default_rng(0)
    X, y, x = rng.standard_normal((30, 12)), rng.standard_normal(30), cp.Variable(12)
    best = minimise(cp.sum_squares(X @ x - y) / 60 + 0.05 * cp.tv(x))
    problem = ex.Problem(L.Squared(X, y), P.TotalVariation(0.05))
    solution = ex.solve(problem, S.ChambollePock(), tol=1e-6, certify=False)
    assert_allclose(best.at(solution), best, 1e-5)
    assert best.at(solution) - best <= solution.gap + 1e-8


@pytest.mark.parametrize("kind", [np.zeros, scipy.sparse.csr_array])
def test_a_constraint_may_have_no_rows(kind):
    limits = C.Affine(kind((0, 2)), []) & C.Inequality(kind((0, 2)), [])
    problem = ex.Problem(L.Quadratic(np.eye(2), [-1.0, -2]), None, limits)
    assert_allclose((solution := ex.solve(problem)).x, [1, 2])
    assert [u.shape for u in ex.multipliers(problem, solution)] == [(0,), (0,)]


@pytest.mark.parametrize("size", [5, 700])
def test_a_sparse_q_must_be_semi_definite(size):
    D = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(size - 1, size))
    faulty = jax.jit(lambda loss: loss._faults()[1][0])
    for shift, indefinite in ((0, False), (1e-3, False), (-1e-3, True), (-1, True)):
        Q = D.T @ D + shift * scipy.sparse.eye_array(size)
        assert faulty(L.Quadratic(Q, np.ones(size))) == indefinite


def duals_by_cvxpy(objective, constraints):
    cp.Problem(cp.Minimize(objective), constraints).solve(
        "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return [np.asarray(constraint.dual_value) for constraint in constraints]


rng = np.random.default_rng(1)
F, A, G, X = (rng.standard_normal(shape) for shape in ((6, 6), (2, 6), (8, 6), (20, 6)))
Q, c, y = F @ F.T / 6 + 0.1 * np.eye(6), 3 * rng.standard_normal(6), 5 * rng.standard_normal(20)
G[1] = -G[0]  # so that a negative h is infeasible


class Cube(C.Constraint):
    def project(self, x):
        return jnp.clip(x, -0.5, 0.5)


PRICED = {
    "rows": (
        C.Inequality(G, 0.3) & C.Affine(A, [0.1, 0.2]) & C.Box(-0.25, np.inf),
        lambda x: [G @ x <= 0.3, A @ x == [0.1, 0.2], x >= -0.25],
        (1, 1, -1),
    ),
    "signs": (C.NonNegative() & C.L2Ball(0.5), lambda x: [x >= 0, cp.norm(x) <= 0.5], (1, 1)),
    "budget": (C.L1Ball(0.5), lambda x: [cp.norm1(x) <= 0.5], (1,)),
    "simplex": (C.Simplex(), lambda x: [cp.sum(x) == 1, x >= 0], (1,)),
    "rising": (
        C.Composed(C.NonNegative(), np.diff(np.eye(6), axis=0)),
        lambda x: [cp.diff(x) >= 0],
        (1,),
    ),
}


@in_turn(name=PRICED, fit=[False, True])
def test_multipliers_are_those_of_cvxpy(name, fit):
    (limits, twins, signs), x = PRICED[name], cp.Variable(6)
    problem, objective = ex.Problem(L.Quadratic(Q, c), None, limits), cp.quad_form(x, Q) / 2 + c @ x
    if fit:
        problem = ex.Problem(
            L.Squared(X, y, intercept=True, standardize=True), P.Ridge(0.1), limits
        )
        objective = cp.sum_squares(X @ x + cp.Variable() - y) / 40
        objective += 0.05 * cp.sum_squares(cp.multiply(X.std(0), x))
    found = ex.multipliers(problem, ex.solve(problem, tol=1e-10))
    for u, sign, dual in zip(found, signs, duals_by_cvxpy(objective, twins(x)), strict=False):
        assert abs(dual).max() > 0.01
        assert_allclose(np.ravel(u), sign * dual.ravel(), atol=2e-4)


def test_multipliers_of_lines_of_a_path_and_of_a_users_set():
    Y, x = y.reshape(4, 5), cp.Variable((4, 5))
    problem = ex.Problem(L.Squared(None, Y, reduction="sum"), P.Ridge(), C.Simplex(axis=1))
    (found,) = ex.multipliers(problem, ex.path(problem, [1.0, 3.0]))
    for t, prices in zip([1, 3], found, strict=True):
        objective = (cp.sum_squares(x - Y) + t * cp.sum_squares(x)) / 2
        assert_allclose(prices, duals_by_cvxpy(objective, [cp.sum(x, 1) == 1, x >= 0])[0], 1e-5)
    loss = L.Smooth(lambda p: ((p["a"] - c) ** 2).sum() / 2 + (p["b"] - 1) ** 2)
    problem = ex.Problem(loss, None, {"a": Cube(), "b": None})
    solution = ex.solve(problem, start={"a": np.zeros(6), "b": 0.0})
    assert_allclose(ex.multipliers(problem, solution)[0], c - c.clip(-0.5, 0.5), atol=1e-6)


def layer(c, h, scale=1.0):
    limits = C.Affine(A, np.zeros(2)) & C.Inequality(G, h)
    problem = ex.Problem(L.Quadratic(scale * Q, c), None, limits)
    return (solution := ex.solve(problem)), ex.multipliers(problem, solution)


def test_a_layer_has_the_gradient_of_its_active_set_also_at_zero_and_beside_a_failed_lane():
    w = np.arange(1.0, 17)

    def read(c, h, scale):
        solution, (v, u) = layer(c, h, scale)
        return jnp.concatenate([solution.x, v, u]) @ w, solution.converged

    def total(scale, cs, hs, trusting):
        values, converged = jax.vmap(read, (0, 0, None))(cs, hs, scale)
        return jnp.where(converged | trusting, values, 0).sum()

    x = cp.Variable(6)
    active = duals_by_cvxpy(cp.quad_form(x, Q) / 2 + c @ x, [G @ x <= 1, A @ x == 0])[0] > 1e-6

    def by_hand(active):
        K = np.r_[A, G[active]]
        matrix = np.block([[Q, K.T], [K, np.zeros((len(K),) * 2)]])
        return -np.linalg.solve(matrix, np.r_[w[:8], w[8:][active]])[:6]

    cs, hs = np.array([c, 0 * c, c, c]), np.array([[1.0] * 8] * 2 + [[-9.0] * 8, [np.nan] * 8])
    gradient = jax.jit(jax.grad(total, (0, 1)))
    in_scale, in_c = gradient(1.0, cs, hs, False)
    assert active.any()
    assert_allclose(in_c[0], by_hand(active), 1e-6)
    assert_allclose(in_c[1], by_hand(active & False), 1e-6)
    assert_array_equal(in_c[2:], 0)
    assert_allclose(in_scale, by_hand(active) @ Q @ x.value, 1e-6)
    assert np.isnan(gradient(1.0, cs, hs, True)[0])


def test_a_solver_that_wanders_off_returns_its_best_point():
    class Wanderer(S.Solver):
        def init(self, model, start):
            return start.x

        def step(self, model, x):
            return x + 0.1

        def report(self, model, x):
            return S.Point(x)

    problem = ex.Problem(L.Squared(np.eye(1), [3.2]), P.Ridge(0.1))
    solution = jax.jit(lambda problem: ex.solve(problem, Wanderer(), max_steps=80))(problem)
    assert (solution.status, solution.steps) == (ex.Status.MAX_STEPS, 80)
    assert_allclose([solution.x[0], solution.objective], [3, 0.2**2 / 2 + 0.05 * 9])


def test_a_derivative_keeps_the_nan_that_a_users_function_reads():
    seen = np.array([3.0, np.nan])

    def fit(weight):
        loss = L.Smooth(
            lambda x: (jnp.where(jnp.isnan(seen), 5, seen) - weight * x) ** 2 @ np.ones(2)
        )
        return ex.solve(ex.Problem(loss), start=np.zeros(2)).x.sum()

    assert_allclose(jax.jit(jax.grad(fit))(2.0), -2, 1e-6)
