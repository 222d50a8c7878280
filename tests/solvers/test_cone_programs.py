"""`ConicInteriorPoint`: curved cones, structure, derivatives and what it reports."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from etajax._model.program import Program
from tests.catalogue import minimise
from tests.checks import assert_allclose

solve = jax.jit(ex.solve)


def second_order(rng, n=5):
    A, b, c = (
        rng.standard_normal((2, 3, n)),
        rng.standard_normal((2, 3)) / 3,
        rng.standard_normal((2, n)),
    )
    x = cp.Variable(n)
    return (
        C.SecondOrderCone(A, b, c, 1.0),
        x,
        [cp.norm(A[k] @ x + b[k]) <= c[k] @ x + 1 for k in (0, 1)],
    )


def test_second_order_cones_and_their_multipliers():
    cones, x, twins = second_order(rng := np.random.default_rng(0))
    c = 5 * rng.standard_normal(5)
    minimise(cp.sum_squares(x) / 2 + c @ x, twins)
    solution = solve(problem := ex.Problem(L.Quadratic(np.eye(5), c), None, cones))
    assert solution.converged and solution.gap < 1e-5
    assert_allclose(solution.x, x.value, atol=1e-5)
    prices = [float(np.squeeze(twin.dual_value)) for twin in twins]
    assert max(prices) > 0.1
    assert_allclose(ex.multipliers(problem, solution)[0], prices, atol=1e-5)


def test_a_cone_beside_any_loss():
    cones, x, twins = second_order(rng := np.random.default_rng(1))
    X, y = rng.standard_normal((40, 5)), np.sign(rng.standard_normal(40))
    X += y[:, None]
    best = minimise(cp.sum(cp.logistic(-cp.multiply(y, X @ x))) / 40 + 0.01 * cp.norm1(x), twins)
    solution = solve(ex.Problem(L.Logistic(X, y > 0), P.L1(0.01), cones))
    assert solution.converged
    assert_allclose(solution.objective, best, 1e-6)
    assert_allclose(solution.x, x.value, atol=2e-3)


@pytest.mark.parametrize("huber", [False, True])
def test_a_semidefinite_matrix(huber):
    M, X = np.random.default_rng(0).standard_normal((4, 4)), cp.Variable((4, 4), PSD=True)
    best = minimise(cp.sum(cp.huber(X - M, 0.5 if huber else 1e3)) / 2, [X <= 0.5])
    loss = L.Huber(None, M, 0.5, reduction="sum") if huber else L.Squared(None, M, reduction="sum")
    solution = solve(ex.Problem(loss, None, C.Semidefinite() & C.Box(-np.inf, 0.5)))
    assert solution.converged
    assert_allclose(solution.objective, best, 1e-6)


def test_rays_in_curved_cones():
    def status(c, radius):
        disc = C.SecondOrderCone(jnp.eye(3)[:2], 0, 0, radius)
        return ex.solve(ex.Problem(L.Quadratic(None, c), None, disc)).status

    costs, radii = jnp.array([[1.0, 1, 0], [1, 1, 0], [1, 1, 1]]), jnp.array([1.0, -1, 1])
    found = jax.jit(jax.vmap(status))(costs, radii).tolist()
    assert found == [ex.Status.CONVERGED, ex.Status.INFEASIBLE, ex.Status.UNBOUNDED]


@pytest.mark.parametrize("states", [1, 10])
def test_a_shuffled_control_problem_is_banded(states):
    rng, horizon = np.random.default_rng(0), 60
    A = 0.95 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    moves = sp.eye_array(n := states * horizon) - sp.kron(sp.eye_array(horizon, k=-1), A)
    dynamics = sp.hstack([moves, -sp.eye_array(n)]).tocsc()[:, rng.permutation(2 * n)]
    rows = sp.vstack([dynamics, np.ones((1, 2 * n))]).tocsr()  # the last one is long
    b, c, x = np.r_[rng.standard_normal(n) / 5, 1], rng.standard_normal(2 * n), cp.Variable(2 * n)
    minimise(cp.sum_squares(x) / 2 + c @ x, [rows @ x == b, cp.abs(x) <= 0.7])
    cost = L.Quadratic(sp.eye_array(2 * n).tocsr(), c)
    problem = ex.Problem(cost, None, C.Affine(rows, b) & C.Box(-0.7, 0.7))
    structure = jax.eval_shape(Program.of, problem).structure
    assert 0 < structure.bandwidth <= 5 * states and len(structure.long_rows) == 1
    assert_allclose(solve(problem).x, x.value, atol=1e-5)


def test_transport_with_a_ridge():
    cost, side = np.random.default_rng(0).uniform(size=900), 30
    ones, each, x = np.ones((1, side)), sp.eye_array(side), cp.Variable(900)
    A, b = sp.vstack([sp.kron(each, ones), sp.kron(ones, each)]).tocsr(), np.full(60, 1 / side)
    minimise(5 * cp.sum_squares(x) + cost @ x, [A @ x == b, x >= 0])
    loss = L.Quadratic(10 * sp.eye_array(900).tocsr(), cost)
    solution = solve(ex.Problem(loss, None, C.Affine(A, b) & C.NonNegative()))
    assert solution.converged
    assert_allclose(solution.x, x.value, atol=1e-6)


def test_a_program_that_is_too_large_is_refused_at_once():
    rng, n = np.random.default_rng(0), 30_000
    G = sp.csr_array((np.ones(5 * n), (np.arange(n).repeat(5), rng.integers(n, size=5 * n))))
    problem = ex.Problem(
        L.Quadratic(None, -np.ones(G.shape[1])), None, C.Inequality(G, np.ones(n)) & C.Box(0, 1)
    )
    with pytest.raises(ValueError, match=r"too large.*unknowns.*limit"):
        ex.solve(problem, S.ConicInteriorPoint())
    assert isinstance(ex.default_solver(problem), S.VuCondat)


def test_smoothing_gives_the_derivative_of_the_central_path():
    def central(c):
        """x = μ / (c + ν) on the simplex."""
        return 0.1 / (
            c + brentq(lambda nu: np.sum(0.1 / (c + nu)) - 1, 1e-3 - c.min(), 10, xtol=1e-14)
        )

    def choose(c):
        x = ex.solve(ex.Problem(L.Quadratic(None, c), None, C.Simplex()), smoothing=0.1).x
        return x, x

    c = np.array([0.3, 0.1, 0.5, 0.2])
    jacobian, x = jax.jit(jax.jacrev(choose, has_aux=True))(c)
    assert_allclose(x, [0, 1, 0, 0], atol=1e-12)
    differences = [(central(c + move) - central(c - move)) / 2e-5 for move in 1e-5 * np.eye(4)]
    assert_allclose(jacobian, np.transpose(differences), atol=1e-6)
    with pytest.raises(TypeError, match="`smoothing` is for a program"):
        ex.solve(ex.Problem(L.Squared(np.eye(4), c), P.L1(0.1)), smoothing=0.1)


@pytest.mark.parametrize("curved", [False, True])
def test_second_derivatives(curved):
    def exact(v):
        return v / jnp.linalg.norm(v) if curved else v - (v @ v - 1) / (v @ v) * v

    def solved(v):
        limit = C.L2Ball(1.0) if curved else C.Inequality(v[None], jnp.ones(1))
        return ex.solve(ex.Problem(L.Quadratic(jnp.eye(3), -v), None, limit)).x

    v = jnp.array([1.0, -2.0, 0.5])
    assert_allclose(
        jax.jit(jax.hessian(solved))(v), jax.hessian(exact)(v), atol=1e-5 if curved else 1e-9
    )


def test_a_cone_program_with_no_interior_has_a_gradient():
    def first(v):
        limits = (
            C.L2Ball(1.0)
            & C.Box(jnp.array([-9.0, -9, 0]), jnp.array([9.0, 9, 9]))
            & C.Inequality(jnp.eye(3)[2:], jnp.zeros(1))
        )
        return ex.solve(ex.Problem(L.Quadratic(jnp.eye(3), -v), None, limits)).x[0]

    v = jnp.array([3.0, 4.0, 1.0])
    assert_allclose(jax.jit(jax.grad(first))(v), [16 / 125, -12 / 125, 0], atol=1e-5)


def test_the_history_ends_at_the_solution():
    problem = ex.Problem(L.Quadratic(np.eye(3), np.arange(3.0)), None, C.Simplex())
    solution = ex.solve(problem, history=True)
    errors = np.asarray(solution.history.error)[1 : int(solution.steps) + 1]
    assert errors[0] > 1e-2 and errors[-1] <= 1e-8
    assert_allclose(solution.history.objective[int(solution.steps)], 0.5, atol=1e-7)
