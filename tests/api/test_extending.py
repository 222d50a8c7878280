"""Each route that `docs/extending.md` offers, taken from outside."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy
from sklearn.linear_model import Lasso, LassoCV, QuantileRegressor
from sklearn.model_selection import KFold

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests import catalogue as data
from tests.catalogue import X, counts, minimise, y
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import is_certified

LASSO = Lasso(0.1, tol=1e-14).fit(X, y)


def squares(**options):
    return L.Pointwise(lambda z, y: (z - y) ** 2 / 2, X, y, intercept=True, **options)


@in_turn(
    conjugate=[None, lambda u, y: u * y + u**2 / 2],
    solver=[None, S.IRLS(), S.EtaInteriorPoint(), S.FISTA(), S.ADMM(), S.ChambollePock()],
)
def test_a_pointwise_loss_reaches_the_solvers(solver, conjugate):
    solution = ex.solve(ex.Problem(squares(conjugate=conjugate), P.L1(0.1)), solver)
    assert solution.converged and np.isfinite(solution.gap) == bool(conjugate)
    assert_allclose(solution.x, LASSO.coef_, atol=2e-4)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_the_gap_of_a_pointwise_loss_is_a_bound(dtype):
    def conjugate(u, y):
        return xlogy(u + y, u + y) - u - y

    data_ = X.astype(dtype), counts.astype(dtype)
    loss = L.Pointwise(lambda z, y: jnp.exp(z) - y * z, *data_, conjugate=conjugate, intercept=True)
    x, b = cp.Variable(data.p), cp.Variable()
    best = minimise(
        cp.sum(cp.exp(X @ x + b) - cp.multiply(counts, X @ x + b)) / 30 + 0.1 * cp.norm1(x)
    )
    for tol in (0.3, None):
        solution = ex.solve(ex.Problem(loss, P.L1(0.1)), tol=tol)
        assert is_certified(solution, best)


def test_a_wrong_pointwise_loss_is_named():
    with pytest.raises(ValueError, match="one value for each entry"):
        ex.solve(ex.Problem(L.Pointwise(lambda z, y: jnp.sum(z - y), X, y)))
    with pytest.raises(ValueError, match="`conjugate` is not that of"):
        ex.solve(ex.Problem(squares(conjugate=lambda u, y: u**2), P.L1(0.1)))


def test_a_pointwise_loss_is_differentiable_in_what_it_closes_over():
    def total(c):
        loss = L.Pointwise(lambda z, y: c * (z - y) ** 2 / 2, X, y, intercept=True)
        return ex.solve(ex.Problem(loss, P.L1(0.1))).x.sum()

    ends = [Lasso(0.1 / c, tol=1e-14).fit(X, y).coef_.sum() for c in (1 + 1e-5, 1 - 1e-5)]
    assert_allclose(jax.jit(jax.grad(total))(1.0), (ends[0] - ends[1]) / 2e-5, rtol=1e-5)


def test_a_pointwise_loss_is_cross_validated():
    cv = ex.cross_validate(ex.Problem(squares(), P.L1()), folds=KFold(3), num=5)
    peer = LassoCV(alphas=5, eps=1e-2, cv=KFold(3), tol=1e-13).fit(X, y)
    assert_allclose(cv.lams, peer.alphas_)
    assert_allclose(2 * cv.losses.T, peer.mse_path_, rtol=1e-5)


def test_a_pointwise_loss_with_a_kink():
    def solve(lam):
        loss = L.Pointwise(lambda z, y: jnp.abs(z - y) / 2, X, y, smooth=False, intercept=True)
        return ex.solve(ex.Problem(loss, P.L1(lam)), tol=1e-6).x

    assert_allclose(solve(0.05), QuantileRegressor(alpha=0.05).fit(X, y).coef_, atol=1e-3)
    with pytest.raises(TypeError, match="no derivative"):
        jax.jacfwd(solve)(0.05)


def test_a_pointwise_loss_that_is_not_convex():
    loss = L.Pointwise(lambda z, y: jnp.log1p((z - y) ** 2) / 2, X, y, convex=False)
    solution = ex.solve(ex.Problem(loss, P.Ridge(0.1)))
    r = X @ solution.x - y
    assert solution.converged
    assert_allclose(X.T @ (r / (1 + r**2)) / 30, -0.1 * solution.x, atol=1e-6)


class Softmax(L.PredictionLoss):
    """The rows compete for one prize."""

    def total(self, z):
        return jax.nn.logsumexp(z) + jnp.sum(self.weights * (z - self.y) ** 2) / 2 - jnp.mean(z)

    def infimum(self):
        return np.log(len(self.y))


@pytest.mark.parametrize("solver", [None, S.IRLS(), S.EtaInteriorPoint(), S.FISTA()], ids=repr)
def test_a_loss_of_the_whole_prediction(solver):
    x, b, weights = cp.Variable(data.p), cp.Variable(), np.r_[0, np.ones(data.p - 1)]
    z = X @ x + b
    best = minimise(cp.log_sum_exp(z) + data.squared(x, b) - cp.sum(z) / 30 + 0.1 * cp.norm1(x[1:]))
    for tol in (0.1, 1e-7):
        solution = ex.solve(
            ex.Problem(Softmax(X, y, intercept=True), P.L1(0.1, weights)), solver, tol=tol
        )
        assert is_certified(solution, best)


class Chebyshev(L.ResidualNorm):
    def norm(self):
        return P.LInf()

    def faults(self):
        return [(jnp.sum(self.weights > 0) < 2, "Chebyshev needs two rows.")]


@pytest.mark.parametrize("solver", [None, S.ChambollePock()], ids=repr)
def test_a_norm_of_the_residual(solver):
    x, b, seen = cp.Variable(data.p), cp.Variable(), np.arange(len(y)) % 4 > 0

    def oracle(lam):
        return minimise(cp.norm_inf((X @ x + b - y)[seen]) + lam * cp.norm1(x))

    def solve(lam):
        loss = Chebyshev(X, np.where(seen, y, np.nan), weights=1.0 * seen, intercept=True)
        return ex.solve(ex.Problem(loss, P.L1(lam)), solver, tol=1e-6)

    solution = solve(0.05)
    assert is_certified(solution, oracle(0.05))
    assert_allclose(jax.grad(lambda lam: solve(lam).objective)(0.05), np.abs(x.value).sum(), 1e-4)


def test_a_term_checks_its_own_values():
    with pytest.raises(ValueError, match="needs two rows"):
        ex.solve(ex.Problem(Chebyshev(X, y, weights=np.eye(len(y))[0])))


class Arctan(P.Concave):
    lam: float = 1.0

    def phi(self, m):
        return self.lam * jnp.arctan(m)


@pytest.mark.parametrize("solver", [None, S.IRLS(), S.FISTA(), S.ProximalGradient()], ids=repr)
def test_a_concave_penalty(solver):
    target = np.array([3.0, -0.2, -1.5])
    solution = ex.solve(ex.Problem(L.Squared(None, target, reduction="sum"), Arctan(0.5)), solver)
    roots = [
        scipy.optimize.brentq(lambda m, v=v: m - v + 0.5 / (1 + m * m), 0, v) for v in (3, 1.5)
    ]
    assert_allclose(solution.x, [roots[0], 0, -roots[1]], atol=1e-6)


def test_a_subquadratic_norm_has_a_gap_and_a_lambda_max():
    def pairs(m):
        return jnp.sqrt((m**2).reshape(-1, 2).sum(1))

    x, problem = cp.Variable(data.p), ex.Problem(data.ls, P.Subquadratic(0.3, pairs, norm=True))
    best = minimise(data.squared(x) + 0.3 * sum(cp.norm(x[j : j + 2]) for j in range(0, data.p, 2)))
    solution = ex.solve(problem, tol=1e-6)
    assert is_certified(solution, best)
    assert_allclose(ex.lambda_max(problem), pairs(X.T @ y / 30).max() / 0.3)


class Ellipse(P.Penalty):
    """λ√(xᵀAx), whose η is a full matrix."""

    lam: float
    A: np.ndarray

    def value(self, x):
        return self.lam * jnp.sqrt(x @ self.A @ x)

    def dual_norm(self, u):
        return jnp.sqrt(u @ jnp.linalg.solve(self.A, u)) / self.lam

    def eta(self, x, smoothing=0.0):
        return jnp.sqrt(x @ self.A @ x + smoothing**2) * jnp.linalg.inv(self.A) / self.lam


def test_an_eta_that_is_a_matrix():
    root, x = np.eye(data.p) + 0.3 * np.tri(data.p), cp.Variable(data.p)
    solution = ex.solve(ex.Problem(data.ls, Ellipse(0.2, root.T @ root)), S.IRLS())
    best = minimise(data.squared(x) + 0.2 * cp.norm(root @ x))
    assert_allclose(best.at(solution), best, rtol=1e-6)


class Cube(C.Constraint):
    side: float

    def project(self, x):
        return jnp.clip(x, -self.side, self.side)

    def lmo(self, gradient):
        return -self.side * jnp.sign(gradient)

    def equivalent(self):
        return C.Box(-self.side, self.side)


class Reversed(ex.operators.Operator):
    matrix: np.ndarray

    in_shape, out_shape = (data.p,), (data.n,)

    def __call__(self, x):
        return self.matrix @ x[::-1]

    def adjoint(self, y):
        return (self.matrix.T @ y)[::-1]


@pytest.mark.parametrize("solver", [None, S.FISTA(), S.FrankWolfe(), S.ADMM()], ids=repr)
def test_a_constraint_and_an_operator(solver):
    problem = ex.Problem(L.Squared(Reversed(X[:, ::-1]), y), None, Cube(0.5))
    solution = ex.solve(problem, solver or S.EtaInteriorPoint(), tol=1e-4 if solver else None)
    x = cp.Variable(data.p)
    assert is_certified(solution, minimise(data.squared(x), [cp.abs(x) <= 0.5]))
