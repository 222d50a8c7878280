"""The graphical Lasso, against CVXPY and the optimality conditions."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as O
from etajax import penalties as P
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose

RAW = load_breast_cancer().data
WINE = np.corrcoef(load_wine().data[:, :6].T)


def lasso(S, lam=1.0):
    return ex.Problem(L.LogDet(S), P.L1(lam, 1 - np.eye(len(S))))


def assert_optimal(S, lam, x, tol):
    """In units of the variables' deviations."""
    x, sizes = np.asarray(x, float), np.sqrt(np.outer(np.diag(S), np.diag(S)))
    pull, bound = np.linalg.inv(x) - S, lam * (1 - np.eye(len(S)))
    assert np.linalg.eigvalsh(x * sizes)[0] > 0 and (x == x.T).all()
    nearest = np.where(x == 0, pull.clip(-bound, bound), bound * np.sign(x))
    assert_allclose((pull - nearest) / sizes, 0, atol=tol)


@pytest.mark.fast
@pytest.mark.parametrize("rows", [569, 12], ids=["tall", "singular"])
def test_a_path_on_raw_variables(rows):
    S = np.cov(RAW[:rows].T)
    fits = ex.path(lasso(S), num=8, ratio=1e-9)
    assert_allclose(fits.lams[0], np.abs(S - np.diag(np.diag(S))).max())
    assert_allclose(fits.x[0], np.diag(1 / np.diag(S)), atol=1e-12)
    for lam, x in zip(fits.lams, fits.x, strict=True):
        assert_optimal(S, lam, x, 1e-3)
    assert (fits.x[-1] == 0).any()


def test_float32_with_more_variables_than_samples():
    S, lams = np.corrcoef(RAW[:10].T), np.array([0.5, 0.05, 0.002, -1], "f4")
    with jax.enable_x64(False):
        fits = jax.jit(jax.vmap(lambda lam: ex.solve(lasso(S.astype("f4"), lam))))(lams)
    assert fits.converged.tolist() == [True, True, True, False] and fits.x.dtype == "f4"
    for lam, x in zip(lams[:3], fits.x, strict=False):
        assert_optimal(S, lam, x, 3e-3)


def pair_norms(x):
    return sum(
        cp.norm(x[i : i + 2, j : j + 2], "fro") for i in (0, 2, 4) for j in (0, 2, 4) if i != j
    )


BLOCKS = (np.arange(6)[:, None] // 2 * 3 + np.arange(6)[None] // 2).ravel()
SKEWED = np.random.default_rng(0).random((6, 6)) * (np.random.default_rng(1).random((6, 6)) > 0.3)


def in_blocks(lam):
    groups = P.GroupL2(lam, BLOCKS, 1 - np.eye(3).ravel())
    return P.Composed(groups, O.Linear(lambda x: x.ravel(), (6, 6)))


@pytest.mark.parametrize(
    ("penalty", "constraint", "twin"),
    [
        (P.L1, None, lambda x: cp.sum(cp.abs(x))),
        (lambda lam: P.L1(lam, SKEWED), None, lambda x: cp.sum(cp.multiply(SKEWED, cp.abs(x)))),
        (P.GroupL2, None, lambda x: cp.sum(cp.norm(x, axis=1))),
        (in_blocks, None, pair_norms),
        (P.L1, C.Box(-0.1, 0.9), lambda x: cp.sum(cp.abs(x))),
    ],
    ids=["diagonal too", "skewed weights", "rows", "blocks", "box"],
)
def test_other_terms_and_their_derivatives(penalty, constraint, twin):
    direction = np.random.default_rng(0).normal(size=(6, 6))

    def oracle(lam):
        x = cp.Variable((6, 6), symmetric=True)
        box = [] if constraint is None else [x >= -0.1, x <= 0.9]
        minimise(cp.trace(WINE @ x) - cp.log_det(x) + lam * twin(x), box)
        return x.value

    def fit(lam):
        x = ex.solve(ex.Problem(L.LogDet(WINE), penalty(lam), constraint)).x
        return (direction * x).sum(), x

    (slope,), (x,) = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(np.array([0.4]))
    assert_allclose(x, best := oracle(0.4), atol=3e-5)
    assert ((x == 0) == (np.abs(best) < 1e-6)).all()
    assert_allclose(slope, np.sum(direction * (oracle(0.402) - oracle(0.398))) / 0.004, rtol=5e-3)


def test_lambda_max_of_blocks():
    norms = [np.linalg.norm(WINE.ravel()[k == BLOCKS]) for k in (1, 2, 5)]
    assert_allclose(ex.lambda_max(ex.Problem(L.LogDet(WINE), in_blocks(1.0))), max(norms), 1e-6)


@pytest.mark.parametrize("p", [8, 30], ids=["factorised", "by products"])
def test_derivatives_in_raw_covariances_and_weights(p):
    """On the support, W = X⁻¹ equals S + weights · sign(X)."""
    S, weights = np.cov(RAW[:, :p].T), 0.01 * (1 - np.eye(p))

    def trace(S_, weights):
        return (ex.solve(ex.Problem(L.LogDet(S_), P.L1(1.0, weights))).x * S).sum()

    in_S, in_weights = jax.grad(trace, (0, 1))(S, weights)
    x = np.asarray(ex.solve(lasso(S, 0.01), tol=1e-13).x)
    assert_optimal(S, 0.01, x, 1e-6)
    sizes, on = np.sqrt(np.outer(np.diag(S), np.diag(S))), x != 0
    hessian = np.kron(*[np.linalg.inv(x * sizes)] * 2)[np.ix_(on.ravel(), on.ravel())]
    expected = np.zeros((p, p))
    expected[on] = -np.linalg.solve(hessian, (S / sizes)[on])
    assert_allclose(in_S * sizes, expected, rtol=1e-4, atol=1e-5)
    off = weights > 0
    assert_allclose((in_weights * sizes)[off], (expected * np.sign(x))[off], rtol=1e-4, atol=1e-5)


@pytest.mark.fast
@pytest.mark.parametrize(
    ("S", "message"),
    [
        ([[1, 0.5], [0.4, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive semi-definite"),
        ([[1, 0], [0, 0]], "constant variables"),
        ([[1, 0], [0, np.nan]], "NaN"),
        ([1, 0], "square"),
    ],
)
def test_a_bad_covariance(S, message):
    with pytest.raises(ValueError, match=message):
        ex.solve(lasso(S))


def test_with_no_penalty_it_is_the_inverse():
    assert_allclose(ex.solve(ex.Problem(L.LogDet(WINE))).x, np.linalg.inv(WINE))


def test_known_and_absent_edges_of_a_singular_covariance():
    """Scaling S's edges towards 0 is then no start: the known ones cannot move."""
    S, weights = np.corrcoef(RAW[:6, :12].T), 1e-3 * (1 - np.eye(12))
    weights[0, 2:5] = weights[2:5, 0] = 0
    weights[6, 7] = weights[7, 6] = np.inf
    problem = ex.Problem(L.LogDet(S), P.L1(1.0, weights))
    default, exact = ex.solve(problem), ex.solve(problem, tol=1e-12)
    assert default.converged and default.objective - exact.objective <= default.gap
    x = np.asarray(exact.x)  # whose condition number is 5e4
    pull = np.linalg.inv(x) - S
    assert x[6, 7] == 0 and (np.abs(pull) <= weights + 1e-6).all()
    assert_allclose(pull[x != 0], weights[x != 0] * np.sign(x[x != 0]), atol=1e-6)
