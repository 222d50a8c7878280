"""LBFGS, NonlinearCG, Newton and Optax."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special

import etajax as ex
from etajax import losses, penalties
from etajax._model.normal_form import Model
from etajax.solvers import LBFGS, Newton, NonlinearCG, Optax
from etajax.solvers._choice import default
from tests.checks import assert_allclose

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 6)) @ (np.eye(6) + 0.4)
Y = np.sign(X @ RNG.normal(size=6) + 2 * RNG.normal(size=60) + 0.5)

MAIN = [LBFGS(), NonlinearCG(), Newton()]
OTHERS = [
    Newton("cg"),
    *map(NonlinearCG, ("hestenes_stiefel", "fletcher_reeves", "memoryless_bfgs")),
]
SOLVERS = [*MAIN, *OTHERS]


def rosenbrock(x, scale=1.0, offset=0.0):
    return scale * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + offset


def logistic(x, X, y):
    return jnp.mean(jnp.logaddexp(0, -y * (X @ x)))


def scipy_logistic(lam, intercept=False):
    A, ridge = np.c_[X, np.ones(len(X))], np.r_[np.full(6, lam), 0]
    A, ridge = (A, ridge) if intercept else (X, ridge[:-1])

    def gradient(w):
        return ridge * w - A.T @ (Y * scipy.special.expit(-Y * (A @ w))) / len(A)

    def value(w):
        return np.logaddexp(0, -Y * (A @ w)).mean() + ridge @ w**2 / 2

    near = scipy.optimize.minimize(value, 0 * ridge, jac=gradient).x
    x = scipy.optimize.root(gradient, near, tol=1e-14).x
    return x, value(x)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_rosenbrock_matches_scipy_at_any_scale_and_offset(solver):
    start = np.array([1.3, 0.7, 0.8, 1.9, 1.2])
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der, tol=1e-12
    ).x
    # The offset leaves the last steps with no difference in value to go by.
    for scale, offset in [(1.0, 0.0), (1e-9, 0.0), (1e9, 0.0), (1.0, 1e6)]:
        problem = ex.Problem(losses.Smooth(rosenbrock, scale, offset))
        sol = ex.solve(problem, solver, start=start)
        assert sol.converged
        assert_allclose(sol.x, expected, atol=1e-6)


@pytest.mark.parametrize("solver", MAIN, ids=repr)
def test_logistic_regression_matches_scipy_under_jit_and_vmap(solver):
    def fit(lam):
        loss = losses.Logistic(X, Y, intercept=True)
        return ex.solve(ex.Problem(loss, penalties.Ridge(lam)), solver, tol=1e-12)

    sols = jax.jit(jax.vmap(fit))(jnp.array([0.01, 1.0, jnp.nan]))
    assert sols.status.tolist() == [0, 0, ex.Status.INVALID]
    for i, lam in enumerate([0.01, 1.0]):
        x, value = scipy_logistic(lam, intercept=True)
        assert_allclose(np.r_[sols.x[i], sols.intercept[i]], x, atol=1e-5)
        assert sols.objective[i] - value <= sols.gap[i] + 1e-15


def test_exact_searches_make_four_methods_one():
    problem = ex.Problem(losses.Smooth(logistic, X, Y))

    def gradient(x):
        return -X.T @ (Y * scipy.special.expit(-Y * (X @ x))) / len(X)

    x, expected = np.zeros(6), []
    p = -gradient(x)
    for _ in range(6):
        t = scipy.optimize.brentq(lambda t, x, p: gradient(x + t * p) @ p, 0, 1e3, (x, p), 1e-15)
        old, x = gradient(x), x + t * p
        p = -gradient(x) + gradient(x) @ (gradient(x) - old) / (old @ old) * p
        expected.append(x)

    def iterates(solver):
        def after(k):
            return ex.solve(problem, solver, start=np.zeros(6), max_steps=k).x

        return jax.vmap(after)(jnp.arange(1, 7))

    rules = ("memoryless_bfgs", "hestenes_stiefel", "polak_ribiere")
    same = [LBFGS(1, rescale=False, slope_tol=0), *(NonlinearCG(r, False, 0) for r in rules)]
    for solver in same:
        assert_allclose(iterates(solver), expected, atol=1e-9)


def test_the_memoryless_direction_is_one_bfgs_update_of_the_identity():
    old, g, p = np.random.default_rng(1).normal(size=(3, 5))
    s, y = 0.7 * p, g - old
    V = np.eye(5) - np.outer(y, s) / (s @ y)
    direction = NonlinearCG("memoryless_bfgs")._direction(old, g, p, 0.7)
    assert_allclose(direction, -(V.T @ V + np.outer(s, s) / (s @ y)) @ g)


@pytest.mark.parametrize(
    "solver",
    [*MAIN, Optax(optax.lbfgs())],
    ids=lambda s: type(s).__name__,
)
def test_float32_stays_float32(solver):
    loss = losses.Smooth(logistic, X.astype("float32"), Y.astype("float32"))
    sol = ex.solve(ex.Problem(loss, penalties.Ridge(0.01)), solver, start=np.zeros(6, "float32"))
    assert sol.x.dtype == sol.objective.dtype == np.float32
    assert_allclose(sol.x, scipy_logistic(0.01)[0], atol=5e-3)


def barrier(x, c):
    return jnp.sum(c * x - jnp.log(x))


@pytest.mark.parametrize("solver", [*MAIN, Newton("cg")], ids=repr)
def test_domains_exact_solutions_and_unbounded_objectives(solver):
    @jax.jit
    def fit(c, start, tol):
        problem = ex.Problem(losses.Smooth(barrier, c))
        return ex.solve(problem, solver, start=start, tol=tol, max_steps=300)

    c, far = np.array([1.0, 4.0, 64.0]), np.full(3, 30.0)
    # The first trials land where the logarithm is NaN.
    assert_allclose(fit(c, far, 1e-10).x, 1 / c, rtol=1e-7)
    assert_allclose(fit(c, far, 0.0).x, 1 / c, rtol=1e-13)
    assert fit(c, -far, 1e-8).status == ex.Status.INVALID
    assert not fit(-c, far, 1e-8).converged


def test_newton_is_matrix_free_on_large_problems():
    n = 20_000
    target = np.linspace(-2, 2, n)
    problem = ex.Problem(losses.Smooth(lambda x, b: jnp.sum(jnp.cosh(x) - b * x), target))
    sol = ex.solve(problem, Newton(), start=np.zeros(n))
    assert sol.steps <= 10
    assert_allclose(sol.x, np.arcsinh(target), atol=1e-6)


def two_leaves(x, target):
    return jnp.sum((x["w"] - target) ** 2) / 2 + (x["b"] - 3) ** 2 / 2


START = {"w": np.zeros(2), "b": 0.0}


def test_lbfgs_is_the_default_and_is_differentiable():
    def fit(lam):
        problem = ex.Problem(
            losses.Smooth(two_leaves, jnp.array([1.0, 2.0])), {"w": penalties.Ridge(lam), "b": None}
        )
        return ex.solve(problem, start=START).x["w"]

    for penalty in (None, penalties.Ridge()):
        model = Model.of(ex.Problem(losses.Smooth(rosenbrock), penalty), jnp.zeros(3))
        assert isinstance(default(model).solver, LBFGS)
    assert_allclose(jax.jacrev(fit)(1.0), [-0.25, -0.5], atol=1e-7)


def test_optax_sees_the_users_pytree():
    rates = optax.multi_transform({"w": optax.sgd(0.5), "b": optax.sgd(0.1)}, {"w": "w", "b": "b"})

    def fit(target, max_steps):
        problem = ex.Problem(losses.Smooth(two_leaves, target))
        return ex.solve(problem, Optax(rates), start=START, max_steps=max_steps)

    target = jnp.array([1.0, 2.0])
    sols = jax.jit(jax.vmap(fit, (None, 0)))(target, jnp.array([1, 1000]))
    assert sols.converged.tolist() == [False, True]
    assert_allclose(sols.x["w"], [[0.5, 1], [1, 2]], atol=1e-7)
    assert_allclose(sols.x["b"], [0.3, 3], atol=1e-7)


def test_optax_with_an_intercept_and_derivatives():
    def fit(lam):
        problem = ex.Problem(losses.Logistic(X, Y, intercept=True), penalties.Ridge(lam))
        sol = ex.solve(problem, Optax(optax.adam(0.05)), tol=1e-12)
        return jnp.append(sol.x, sol.intercept)

    x, slope = jax.jvp(fit, (0.1,), (1.0,))
    above, below = (scipy_logistic(0.1 + h, True)[0] for h in (1e-5, -1e-5))
    assert_allclose(x, (above + below) / 2, atol=1e-5)
    assert_allclose(slope, (above - below) / 2e-5, atol=1e-4)


def test_importing_etajax_leaves_optax_alone():
    code = "import sys, etajax; print('optax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_bad_input():
    with pytest.raises(ValueError, match="`rule`"):
        NonlinearCG("dai_yuan")
    with pytest.raises(ValueError, match="`memory`"):
        LBFGS(0)
    with pytest.raises(ValueError, match="`linear_solver`"):
        Newton("lu")
    with pytest.raises(TypeError, match="`optimizer`"):
        Optax(optax.adam)
    with pytest.raises(TypeError, match="LBFGS needs no constraint, and no penalty but Ridge"):
        ex.solve(ex.Problem(losses.Squared(X, Y), penalties.L1()), LBFGS())


def test_a_bad_slope_tol_is_named():
    with pytest.raises(ValueError, match="`slope_tol`"):
        ex.solve(ex.Problem(losses.Squared(X, Y)), LBFGS(slope_tol=1.5))


def test_a_loss_that_is_steep_at_the_origin_excuses_nothing():
    loss = ex.losses.Smooth(lambda x: jnp.cosh(x - 50).sum())
    solution = ex.solve(ex.Problem(loss), start=np.array([45.0]))
    assert_allclose(solution.x, 50, atol=1e-5)
