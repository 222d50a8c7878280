"""float64 inside a program in float32, with x64 off as users have it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from sklearn.linear_model import Ridge

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose
from tests.problems import gaussian

# A quartic on [1, 3]. In float32, its normal equations have no digit left.
X = np.vander(np.linspace(1, 3, 40), 5).astype("f4")
Y = (X.sum(1) + np.random.default_rng(0).normal(size=40)).astype("f4")
INVERSE = np.linalg.pinv(X.astype(float))
SLOPE = INVERSE[3]


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


def fit(y):
    return ex.solve(ex.Problem(L.Squared(X, y))).x[3]


def in_a_scan(ys):
    return lax.scan(lambda total, y: (total + fit(y), None), 0.0, ys)[0]


NESTINGS = {
    "eager": (lambda: fit(Y), SLOPE @ Y),
    "vmap of jit": (lambda: jax.vmap(jax.jit(fit))(np.stack([Y, Y])), SLOPE @ Y),
    "grad of jit": (lambda: jax.grad(jax.jit(fit))(Y), SLOPE),
    "jacfwd": (lambda: jax.jit(jax.jacfwd(fit))(Y), SLOPE),
    "grad of vmap": (lambda: jax.jit(jax.grad(lambda y: jax.vmap(fit)(y).sum()))(Y[None]), SLOPE),
    "vmap of grad of scan": (lambda: jax.jit(jax.vmap(jax.grad(in_a_scan)))(Y[None, None]), SLOPE),
    "checkpoint": (lambda: jax.jit(jax.grad(jax.checkpoint(fit)))(Y), SLOPE),
    "cond": (lambda: jax.jit(jax.grad(lambda y: lax.cond(y[0] > 0, fit, jnp.sum, y)))(Y), SLOPE),
    "hessian": (lambda: jax.jit(jax.hessian(lambda y: fit(y) ** 2 / 2))(Y), np.outer(SLOPE, SLOPE)),
    "export": (lambda: jax.export.export(jax.jit(fit))(Y).call(Y), SLOPE @ Y),
}
QUICK = ("eager", "vmap of grad of scan")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.fast] * (n in QUICK)) for n in NESTINGS]
)
def test_every_nesting_has_the_digits_of_float64(name):
    call, expected = NESTINGS[name]
    found = call()
    assert found.dtype == np.float32
    assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_the_gap_bounds_the_x_that_is_returned(loss):
    """Far from the origin, rounding the intercept costs much more than the solve has left."""
    design, y = gaussian(50, 3)
    design, y = (design + 3e3).astype("f4"), y.astype("f4")
    kind, size = {"squared": (L.Squared, lambda r: r**2 / 2), "absolute": (L.Absolute, abs)}[loss]
    solution = ex.solve(ex.Problem(kind(design, y, intercept=True)))
    x, b = cp.Variable(3), cp.Variable()
    residual = (design.astype(float) - 3e3) @ x + b - y
    best = minimise(cp.norm1(residual) if loss == "absolute" else cp.sum_squares(residual) / 2) / 50
    found = size(design @ np.asarray(solution.x, float) + float(solution.intercept) - y).mean()
    assert solution.converged and 1e-10 < found - best <= solution.gap < 1e-3
    assert solution.objective - best <= solution.gap


def computes_in_float64(call, *args):
    return "xf64>" in jax.jit(call).lower(*args).as_text()


@pytest.mark.fast
def test_which_problems_compute_in_float64():
    def image(y, **options):
        return ex.solve(ex.Problem(L.Squared(None, y), P.Nuclear(0.1)), **options).x

    def table(y, **options):
        return ex.solve(ex.Problem(L.Squared(X, y)), **options).x

    def own(y):
        return ex.solve(ex.Problem(L.Pointwise(lambda z, y: (z - y) ** 2, X, y))).x

    assert computes_in_float64(table, Y)
    assert not computes_in_float64(lambda y: table(y, compute_dtype="float32"), Y)
    assert not computes_in_float64(image, X) and not computes_in_float64(own, Y)
    assert computes_in_float64(lambda y: image(y, compute_dtype=np.float64), X)
    for_a_tpu = jax.export.export(jax.jit(jax.grad(fit)), platforms=["tpu"])(Y).mlir_module()
    assert "xf64>" not in for_a_tpu
    with pytest.raises(ValueError, match="`compute_dtype` must be"):
        table(Y, compute_dtype="bfloat16")


@pytest.mark.parametrize("kind", ["Smooth", "Pointwise"])
def test_a_users_function_can_ask_for_float64(kind):
    def entry(y):
        loss = L.Smooth(lambda x: jnp.sum((jnp.asarray(X, x.dtype) @ x - y.astype(x.dtype)) ** 2))
        if kind == "Pointwise":
            loss = L.Pointwise(lambda z, y: (z - y) ** 2, X, y)
        options = {"start": np.zeros(5), "tol": 1e-10, "compute_dtype": "float64"}
        return ex.solve(ex.Problem(loss), ex.solvers.Newton(), **options).x[3]

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(entry)))(Y[None])
    assert_allclose(value, SLOPE @ Y, rtol=1e-4)
    assert_allclose(slope[0], SLOPE, atol=1e-4 * abs(SLOPE).max())


def test_float64_data_can_ask_for_float32():
    design, y = gaussian(30, 5)
    with jax.enable_x64(True):
        problem = ex.Problem(L.Squared(design, y), P.Ridge(0.1))
        solution = ex.solve(problem, compute_dtype="float32")
    assert solution.x.dtype == np.float64 and np.all(
        np.float32(solution.x) == np.asarray(solution.x)
    )
    assert_allclose(solution.x, Ridge(3, fit_intercept=False).fit(design, y).coef_, atol=1e-3)


def test_data_is_judged_by_its_own_rounding():
    """Q has rank 3, and the third equation is the sum of the others; but only to seven digits."""
    rng = np.random.default_rng(0)
    F, A, c = rng.normal(size=(3, 8)), rng.normal(size=(2, 8)), rng.normal(size=8)
    A, b = np.vstack([A, A.sum(0)]), np.array([0.1, 0.2, 0.3])
    solution = ex.solve(ex.Problem(L.Quadratic(F.T @ F, c), None, C.Affine(A, b) & C.Box(-1, 1)))
    x = cp.Variable(8)
    minimise(cp.sum_squares(F @ x) / 2 + c @ x, [A[:2] @ x == b[:2], cp.abs(x) <= 1])
    assert_allclose(solution.x, x.value, atol=1e-5)


def test_leave_one_out_beside_a_large_column():
    design, y = gaussian(20, 40)
    design[:, 0] *= 1e4
    result = ex.leave_one_out(ex.Problem(L.Squared(design, y, intercept=True), P.Ridge()), [0.5])
    others = ~np.eye(20, dtype=bool)
    refits = [Ridge(19 * 0.5, solver="svd").fit(design[rows], y[rows]) for rows in others]
    errors = [model.predict(design[[i]])[0] - y[i] for i, model in enumerate(refits)]
    assert_allclose(result.losses[:, 0], np.square(errors) / 2, rtol=1e-3)
