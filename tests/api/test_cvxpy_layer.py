"""A problem of each kind that people make layers of, against CVXPY and its finite differences."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etajax as ex
from etajax.cvxpy import Layer
from tests.checks import assert_allclose

GALLERY = {}


def kind(build):
    """Each returns an objective, constraints, a variable, and the parameters' values."""
    GALLERY[build.__name__] = build
    return build


def given(*values, **attributes):
    return {cp.Parameter(np.shape(value), **attributes): value for value in values}


@kind
def least_deviations(rng):
    (A, b), x = (values := given(rng.normal(size=(7, 3)), rng.normal(size=7))), cp.Variable(3)
    return cp.Minimize(cp.norm1(A @ x - b)), [x >= -0.1], x, values


@kind
def quadratic_program(rng):
    arrays = [rng.normal(size=shape) for shape in [(5, 5), 5, (2, 5), (4, 5)]]
    (R, q, A, G), x = (values := given(*arrays)), cp.Variable(5)
    return cp.Minimize(cp.sum_squares(R @ x) + q @ x), [A @ x == 0.1, G @ x <= 0.2], x, values


@kind
def constrained_sparsemax(rng):
    (v, top), x = (values := given(rng.normal(size=6), rng.uniform(0.2, 0.5, 6))), cp.Variable(6)
    return cp.Minimize(cp.sum_squares(x - v)), [cp.sum(x) == 1, x >= 0, x <= top], x, values


@kind
def constrained_softmax(rng):
    (v, top), x = (values := given(rng.normal(size=6), rng.uniform(0.2, 0.3, 6))), cp.Variable(6)
    return cp.Maximize(v @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= top], x, values


@kind
def top_k(rng):
    (v,), x = (values := given(rng.normal(size=5))), cp.Variable(5)
    return cp.Maximize(v @ x + cp.sum(cp.entr(x) + cp.entr(1 - x))), [cp.sum(x) == 2], x, values


@kind
def logistic_regression(rng):
    (X, strength), w = (
        (values := given(rng.normal(size=(12, 3))) | given(0.1, nonneg=True)),
        cp.Variable(3),
    )
    return cp.Minimize(cp.sum(cp.logistic(X @ w)) + strength * cp.norm1(w)), [], w, values


@kind
def support_vector_machine(rng):
    (X,), w = (values := given(rng.normal(size=(12, 3)) + 0.5)), cp.Variable(3)
    return cp.Minimize(cp.sum(cp.pos(1 - X @ w)) + cp.sum_squares(w)), [], w, values


@kind
def robust_portfolio(rng):
    values, w = (
        given(rng.normal(size=6) / 5, rng.normal(size=(6, 6)) / 3),
        cp.Variable(6, nonneg=True),
    )
    mean, root = values
    return cp.Maximize(mean @ w - cp.norm(root @ w)), [cp.sum(w) == 1], w, values


@kind
def control_policy(rng):
    (root, state), u = (
        (values := given(rng.normal(size=(4, 4)), rng.normal(size=4))),
        cp.Variable(2),
    )
    after, B = cp.Variable(4), rng.normal(size=(4, 2))
    cost = cp.sum_squares(root @ after) + cp.sum_squares(u)
    return cp.Minimize(cost), [after == state + B @ u, cp.norm(u) <= 0.2], u, values


@kind
def denoising(rng):
    (y, weight), x = (values := given(rng.normal(size=9)) | given(0.3, nonneg=True)), cp.Variable(9)
    return cp.Minimize(cp.sum_squares(x - y) + weight * cp.tv(x)), [], x, values


@kind
def isotonic_regression(rng):
    (y,), x = (values := given(rng.normal(size=8) + np.arange(8) / 3)), cp.Variable(8)
    return cp.Minimize(cp.norm(x - y)), [cp.diff(x) >= 0], x, values


@kind
def entropic_transport(rng):
    (cost,), plan = (values := given(rng.uniform(size=(3, 4)))), cp.Variable((3, 4))
    margins = [cp.sum(plan, 1) == 1 / 3, cp.sum(plan, 0) == 1 / 4]
    return cp.Minimize(cp.sum(cp.multiply(cost, plan) - cp.entr(plan) / 4)), margins, plan, values


@kind
def resource_allocation(rng):
    (prices,), x = (values := given(rng.uniform(1, 2, 4))), cp.Variable(4)
    return cp.Maximize(cp.sum(cp.log(x))), [prices @ x <= 1], x, values


@kind
def nearest_correlation(rng):
    (M,), X = (values := given(rng.normal(size=(4, 4)))), cp.Variable((4, 4), PSD=True)
    return cp.Minimize(cp.sum_squares(X - M)), [cp.diag(X) == 1], X, values


@kind
def precision_matrix(rng):
    S = np.cov(rng.normal(size=(3, 9)))
    (S,), X = (values := given(S, PSD=True)), cp.Variable((3, 3), symmetric=True)
    return cp.Minimize(cp.trace(S @ X) - cp.log_det(X)), [], X, values


@kind
def weighted_distance(rng):
    values, x = (
        given(np.diag(rng.uniform(1, 2, 3)), diag=True) | given(rng.normal(size=3)),
        cp.Variable(3),
    )
    D, v = values
    return cp.Minimize(cp.sum_squares(D @ x) - v @ x), [x <= 0.1], x, values


def reference(problem, variable, values):
    for parameter, value in values.items():
        parameter.value = value
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return variable.value, problem.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", GALLERY)
def test_a_layer_and_its_gradient_are_those_of_cvxpy(name):
    objective, constraints, variable, values = GALLERY[name](rng := np.random.default_rng(3))
    problem, weights = cp.Problem(objective, constraints), rng.normal(size=variable.shape)
    layer = Layer(problem, list(values), [variable])

    def loss(arrays):
        solution = layer.solve(*arrays)
        return jnp.sum(weights * solution.x[0]), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(list(values.values()))
    x, optimum = reference(problem, variable, values)
    assert solution.converged
    assert_allclose(solution.x[0], x, atol=2e-5)
    assert_allclose(solution.objective, optimum, atol=1e-6)

    # A move in proportion to the value keeps a matrix symmetric or diagonal.
    moves = {
        p: v
        * (lambda r: r + r.T if np.shape(r) == np.shape(r.T) else r)(
            np.array(rng.normal(size=np.shape(v)))
        )
        for p, v in values.items()
    }
    ends = [
        reference(problem, variable, {p: v + h * moves[p] for p, v in values.items()})[0]
        for h in (2e-4, -2e-4)
    ]
    slope = sum(np.sum(g * move) for g, move in zip(gradient, moves.values(), strict=True))
    assert_allclose(slope, np.sum(weights * (ends[0] - ends[1])) / 4e-4, rtol=5e-3, atol=3e-3)


@pytest.fixture(scope="module")
def softmax():
    x, v = cp.Variable(4), cp.Parameter(4, name="v")
    return Layer(cp.Problem(cp.Maximize(v @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1]), [v], [x])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_batch_of_jacobians_in_float32(softmax, mode):
    with jax.enable_x64(False):
        batch = jnp.asarray(np.random.default_rng(0).normal(size=(40, 4)) * 3)
        found = jax.jit(jax.vmap(mode(lambda v: softmax(v)[0])))(batch)
        assert found.dtype == jnp.float32
        assert_allclose(found, jax.vmap(jax.jacfwd(jax.nn.softmax))(batch), atol=1e-5)


def test_a_layer_is_pickled(softmax):
    v = np.arange(4.0)
    assert_allclose(pickle.loads(pickle.dumps(softmax))(v)[0], jax.nn.softmax(v), atol=1e-7)


def test_an_infeasible_lane_spoils_no_other():
    x, top = cp.Variable(2), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.norm(x - 3)), [x >= 0, cp.sum(x) <= top]), [top], [x])

    def total(tops):
        solution = jax.vmap(layer.solve)(tops)
        return jnp.sum(jnp.where(solution.converged, solution.x[0][:, 0], 0)), solution.status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(jnp.array([1.0, -1.0, jnp.nan]))
    assert status.tolist() == [ex.Status.CONVERGED, ex.Status.INFEASIBLE, ex.Status.INVALID]
    assert_allclose(gradient, [0.5, 0, 0], atol=1e-6)


@pytest.mark.fast
def test_what_cannot_be_a_layer_is_refused(softmax):
    x, p = cp.Variable(3), cp.Parameter(3, nonneg=True)
    whole = cp.Variable(3, integer=True)
    for cause, problem, variable in [
        ("DPP", cp.Problem(cp.Minimize(cp.multiply(p, p) @ cp.square(x))), x),
        ("integer", cp.Problem(cp.Minimize(p @ whole), [whole >= 0]), whole),
        ("power cone", cp.Problem(cp.Minimize(p @ x), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]), x),
        ("each of the problem's", cp.Problem(cp.Minimize(cp.sum(x))), x),
    ]:
        with pytest.raises(ValueError, match=cause):
            Layer(problem, [p], [variable])
    with pytest.raises(ValueError, match=r"`v` has shape \(4,\).*vmap"):
        softmax(np.ones((2, 4)))


@pytest.mark.parametrize(("dtype", "tol"), [("float32", None), ("float64", 1e-12)])
def test_steps_that_go_deep_leave_a_gradient(dtype, tol):
    objective, constraints, variable, values = robust_portfolio(rng := np.random.default_rng(0))
    problem, root = cp.Problem(objective, constraints), list(values.values())[1].astype(dtype)
    means = rng.normal(size=(200, 6)).astype(dtype) / 20

    def slopes(root, means, **options):
        layer = Layer(problem, list(values), [variable], **options)
        return jax.jit(jax.vmap(jax.grad(lambda mean: layer(mean, root)[0][0])))(means)

    expected = slopes(root.astype(float), means.astype(float))
    assert_allclose(slopes(root, means, tol=tol), expected, atol=1e-2)
