"""Robust factorisation, and Schatten-p minimisation in factored form."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import TruncatedSVD

import etajax as ex
from etajax import constraints, losses, penalties
from etajax.models import factored_schatten, robust_factorisation
from tests.checks import assert_allclose


def corrupted(seed, positive=False, noise=0.0, shape=(50, 40)):
    """A matrix of rank 3, and a copy with 30 % of its entries missing and 10 % grossly wrong."""
    rng = np.random.default_rng(seed)
    U, V = (rng.normal(size=(n, 3)) for n in shape)
    truth = np.abs(U) @ np.abs(V).T if positive else U @ V.T
    kind = rng.permutation(truth.size).reshape(shape) / truth.size
    M = np.where(kind < 0.1, rng.uniform(-30, 30, shape), truth + noise * rng.normal(size=shape))
    return truth, np.where(kind >= 0.7, np.nan, M)


def error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def least_squares(M, start):
    """The nearest matrix of rank 3 on the observed entries, by imputing the others."""
    fit = start
    for _ in range(200):
        u, s, vt = np.linalg.svd(np.where(np.isnan(M), fit, M), full_matrices=False)
        fit = (u[:, :3] * s[:3]) @ vt[:3]
    return fit


def test_recovers_what_least_squares_cannot_under_jit_and_vmap():
    truths, Ms = map(np.stack, zip(corrupted(0), corrupted(1), strict=True))
    fit = functools.partial(robust_factorisation, rank=3, history=True, max_steps=200)
    sols = jax.jit(jax.vmap(fit))(Ms)
    assert sols.converged.all() and np.nanmax(np.diff(sols.history.objective)) <= 1e-9
    for truth, M, U, V, objective in zip(truths, Ms, *sols.x, sols.objective, strict=True):
        assert error(U @ V.T, truth) < 1e-4
        assert_allclose(objective, np.nansum(np.abs(M - U @ V.T)))
        assert error(least_squares(M, truth), truth) > 0.5


def test_penalties_and_constraints_in_float32():
    truth, M = corrupted(2, positive=True)
    sol = robust_factorisation(
        M.astype("float32"),
        3,
        weights=~np.isnan(M),
        penalty=(penalties.Ridge(0.01), penalties.L1(0.01)),
        constraint=constraints.NonNegative(),
    )
    U, V = map(np.asarray, sol.x)
    assert U.dtype == np.float32 and U.min() >= 0 and V.min() >= 0
    assert error(U @ V.T, truth) < 2e-2
    stated = np.nansum(np.abs(M - U @ V.T)) + 0.005 * np.sum(U**2) + 0.01 * V.sum()
    assert_allclose(sol.objective, stated, rtol=1e-5)


def best_with(fixed, target, lam):
    """The least objective over one factor, with a ridge of `lam` on both, by Clarabel."""
    fixed = np.asarray(fixed, float)
    free = cp.Variable((len(target), fixed.shape[1]))
    misfit = cp.multiply(~np.isnan(target), np.nan_to_num(target) - free @ fixed.T)
    ridge = lam / 2 * (cp.sum_squares(free) + np.sum(fixed**2))
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(misfit)) + ridge)).solve(cp.CLARABEL)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-5), ("float32", 1e-2)])
@pytest.mark.parametrize("name", ["wine", "digits"])
def test_on_real_data_neither_factor_can_improve(name, dtype, rtol):
    M = load_wine().data if name == "wine" else load_digits().data[:100]
    sol = robust_factorisation(M.astype(dtype), 3)
    assert sol.converged and sol.x[0].dtype == dtype
    for target, fixed in [(M, sol.x[1]), (M.T, sol.x[0])]:
        assert_allclose(sol.objective, best_with(fixed, target, 0.0), rtol=rtol)
    svd = TruncatedSVD(3, algorithm="arpack", random_state=0).fit(M)
    assert float(sol.objective) < np.abs(svd.inverse_transform(svd.transform(M)) - M).sum()


def test_with_noise_neither_factor_can_improve():
    M = corrupted(3, noise=0.1, shape=(24, 20))[1]
    sol = robust_factorisation(M, 3, penalty=penalties.Ridge(0.5))
    for target, fixed in [(M, sol.x[1]), (M.T, sol.x[0])]:
        assert_allclose(sol.objective, best_with(fixed, target, 0.5), rtol=1e-5)
    with pytest.raises(ValueError, match="`M` holds inf"):
        robust_factorisation(np.nan_to_num(M, nan=np.inf), 3, penalty=penalties.Ridge(0.5))


def test_robust_factorisation_refuses_bad_input():
    M, start = np.ones((4, 3)), (np.ones((4, 1)), np.ones((3, 1)))
    with pytest.raises(ValueError, match="`M` must be 2-D"):
        robust_factorisation(M[0], 1)
    with pytest.raises(ValueError, match="`rank` is 4"):
        robust_factorisation(M, 4)
    with pytest.raises(ValueError, match="`start` must hold"):
        robust_factorisation(M, 2, start=start)
    with pytest.raises(TypeError, match="`penalty` must be one term, or a pair"):
        robust_factorisation(M, 1, penalty=0.1)
    with pytest.raises(TypeError, match="needs a convex `penalty`"):
        robust_factorisation(M, 1, penalty=penalties.MCP(), start=start)
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda M: robust_factorisation(M, 1, start=start).objective)(M)


RNG = np.random.default_rng(0)
Y = 2 * RNG.normal(size=(9, 2)) @ RNG.normal(size=(2, 7)) + 0.05 * RNG.normal(size=(9, 7))
SEEN = RNG.random(Y.shape) < 0.8


def denoised(lam, p):
    """The global minimiser of ½‖X − Y‖² + λΣσᵖ, one singular value at a time, and its value."""
    u, targets, vt = np.linalg.svd(Y, full_matrices=False)

    def cost(s, target):
        return (s - target) ** 2 / 2 + lam * s**p

    def best(target):
        found = scipy.optimize.minimize_scalar(
            cost, bounds=(target / 2, target), args=(target,), options={"xatol": 1e-12}
        )
        return found.x if found.fun < cost(0, target) else 0

    values = np.array([best(target) for target in targets])
    return (u * values) @ vt, cost(values, targets).sum()


@pytest.mark.parametrize(
    ("p", "exponents"),
    [(0.5, None), (2 / 3, (1, 2)), (0.8, None)],
)
def test_the_factored_objective_equals_the_direct_one_under_jit_and_vmap(p, exponents):
    def fit(lam):
        problem = ex.Problem(losses.Squared(None, Y, reduction="sum"), penalties.Schatten(lam, p))
        return factored_schatten(problem, 3, exponents=exponents)

    lams = np.array([0.5, 2.0])
    sols = jax.jit(jax.vmap(fit))(lams)
    assert sols.converged.all()
    for i, lam in enumerate(lams):
        X, value = denoised(lam, p)
        assert_allclose(functools.reduce(np.matmul, [f[i] for f in sols.x]), X, atol=1e-5)
        assert_allclose(sols.objective[i], value, rtol=1e-8)
    assert max(map(min, decomposed(jax.make_jaxpr(fit)(1.0).jaxpr))) == 3


def decomposed(jaxpr):
    """The shapes of all matrices that a program factorises."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("svd", "eigh", "qr"):
            yield equation.invars[0].aval.shape[-2:]
        for value in equation.params.values():
            inner = getattr(value, "jaxpr", value)
            if hasattr(inner, "eqns"):
                yield from decomposed(inner)


def test_factored_completion_matches_cvxpy_and_has_derivatives():
    def by_cvxpy(lam):
        X = cp.Variable(Y.shape)
        misfit = cp.sum_squares(cp.multiply(SEEN, X - Y)) / 2
        value = cp.Problem(cp.Minimize(misfit + lam * cp.normNuc(X))).solve(cp.SCS, eps=1e-10)
        return X.value, value

    def fit(lam):
        loss = losses.Squared(None, np.where(SEEN, Y, np.nan), weights=SEEN, reduction="sum")
        sol = factored_schatten(ex.Problem(loss, penalties.Nuclear(lam)), 4, tol=1e-11)
        return jnp.matmul(*sol.x), sol.objective

    results, slopes = jax.jvp(fit, (1.0,), (1.0,))
    for result, slope, above, below in zip(
        results, slopes, by_cvxpy(1.001), by_cvxpy(0.999), strict=True
    ):
        assert_allclose(result, (above + below) / 2, atol=1e-5)
        assert_allclose(slope, (above - below) / 0.002, atol=1e-3)


def test_factored_schatten_refuses_bad_input():
    loss = losses.Squared(None, Y)
    problem = ex.Problem(loss, penalties.Schatten(1.0, 0.5))
    with pytest.raises(TypeError, match="must be Schatten with p ≤ 1"):
        factored_schatten(ex.Problem(loss, penalties.L1()), 2)
    with pytest.raises(TypeError, match="no constraint"):
        factored_schatten(problem.replace(constraint=constraints.NonNegative()), 2)
    with pytest.raises(ValueError, match="reciprocals of `exponents`"):
        factored_schatten(problem, 2, exponents=(2, 2))
    with pytest.raises(ValueError, match="`rank` is 8"):
        factored_schatten(problem, 8)
    with pytest.raises(ValueError, match="`start` must hold"):
        factored_schatten(problem, 2, start=(Y, Y))
    with pytest.raises(ValueError, match="`start` is needed"):
        factored_schatten(problem.replace(loss=losses.Smooth(jnp.sum)), 2)
