"""Answers by other means than etajax, and comparisons with them."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso

import etajax as ex
from tests.catalogue import minimise
from tests.checks import assert_allclose


def reference(X, y, lam):
    return Lasso(lam, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(X, y).coef_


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


def slope_of(problem, solver=None, **options):
    """A function from λ to dx/dλ, and to whether the solve has converged."""

    def fit(lam):
        solution = ex.solve(problem(lam), solver, **options)
        return solution.x, solution.converged

    return jax.jit(jax.jacfwd(fit, has_aux=True))


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def mix(a):
    return jnp.sum(a * np.cos(np.arange(a.size)).reshape(a.shape))


def assert_matches_differences(fun, point, step=1e-4, tol=1e-6):
    """Reverse mode, along a random direction in each leaf of `point`.

    `fun` gives an array and the solution behind it, which must have converged wherever it is used.
    """

    def twice(point):
        value, solution = fun(point)
        return value, (value, solution.error)

    both = jax.jit(jax.jacrev(twice, has_aux=True))

    def at(leaves):
        jacobians, (value, error) = both(tree.unflatten(leaves))
        assert np.all(error <= 1e-11), error
        return value, jax.tree.leaves(jacobians)

    rng, (leaves, tree) = np.random.default_rng(0), jax.tree.flatten(point)
    for i, (leaf, jacobian) in enumerate(zip(leaves, at(leaves)[1], strict=True)):
        direction = leaf * rng.uniform(0.5, 1, np.shape(leaf))
        ends = [at([*leaves[:i], leaf + h * direction, *leaves[i + 1 :]])[0] for h in (step, -step)]
        expected = (ends[0] - ends[1]) / (2 * step)
        assert_allclose(np.tensordot(jacobian, direction, np.ndim(leaf)), expected, tol, tol)


def outputs(solution):
    return jnp.array([mix(solution.x), mix(solution.intercept), solution.objective.sum()]), solution


def is_certified(solution, best):
    """Whether it has converged, and its gap bounds the excess of its x over CVXPY's `best`."""
    slack = 1e-7 + 10 * float(np.finfo(solution.gap.dtype).eps) * abs(best)
    return solution.converged and -slack < best.at(solution) - best < float(solution.gap) + slack
