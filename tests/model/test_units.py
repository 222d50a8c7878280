"""Raw columns, odd scales and float32 must not change what counts as converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.special
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose

may_not_converge = pytest.mark.filterwarnings("ignore::etajax.ConvergenceWarning")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def survey():
    """Age, income and a flag; a binary outcome; and its logit by Newton's method."""
    rng, n = np.random.default_rng(1), 1000
    X = np.c_[np.ones(n), rng.normal(45, 12, n), rng.lognormal(10.7, 0.5, n), rng.integers(0, 2, n)]
    y, w = 1.0 * (rng.random(n) < scipy.special.expit(X @ [-2, 0.03, 1e-5, 0.8])), np.zeros(4)
    for _ in range(30):
        q = scipy.special.expit(X @ w)
        w -= np.linalg.solve(X.T * (q * (1 - q)) @ X, X.T @ (q - y))
    return X, y, w


def logit(w, X, y, scale, constant):
    return scale * jnp.mean(jnp.logaddexp(0, X @ w) - y * (X @ w)) + constant


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "solver",
    [None, S.FISTA(), S.NonlinearCG()],
    ids=str,
)
def test_a_users_loss_in_any_units(solver):
    X, y, w = survey()
    for columns, scale, constant in [
        (1, 1.0, 0.0),
        ([1e-4, 1e4, 1, 1e-2], 1e-6, 0.0),
        (1, 1.0, 1e3),
    ]:
        loss = L.Smooth(logit, X * columns, y, scale, constant)
        solution = ex.solve(ex.Problem(loss), solver, start=np.zeros(4))
        assert_allclose(np.asarray(solution.x) * columns, w, rtol=2e-2)


@may_not_converge
def test_a_solver_that_cannot_rescale_is_not_called_converged():
    X, y, w = survey()
    problem = ex.Problem(L.Smooth(logit, X, y, 1.0, 0.0))
    solution = ex.solve(
        problem, S.ProximalGradient(1e-9), start=np.zeros(4), tol=1e-4, max_steps=500
    )
    assert abs(solution.x[0] - w[0]) > 1 and not solution.converged


@may_not_converge
def test_a_constant_does_not_loosen_the_gap_of_a_users_loss():
    def error(constant):
        loss = L.Smooth(lambda x, c: jnp.sum((x - jnp.arange(3.0)) ** 2) + c, constant, convex=True)
        problem = ex.Problem(loss, None, C.L2Ball(1.0))
        return ex.solve(problem, start=np.array([0.5, 0, 0]), max_steps=0).error

    assert 0.1 < error(0.0) == pytest.approx(float(error(1e9)))


@pytest.mark.parametrize(
    "solver", [S.FISTA(), S.ADMM(), S.ChambollePock(), S.VuCondat(), S.DouglasRachford()], ids=str
)
def test_first_order_solvers_scale_by_the_columns(solver):
    X, y = load_diabetes(return_X_y=True)
    X, columns = X[:, :4], np.array([1e-4, 1e4, 1, 1e2])
    problem = ex.Problem(L.Squared(X * columns, y, intercept=True), P.L1(0.1, columns))
    solution = ex.solve(problem, solver, max_steps=2000)
    x, b = cp.Variable(4), cp.Variable()
    best = minimise(cp.sum_squares(X @ x + b - y) / (2 * len(y)) + 0.1 * cp.norm1(x))
    assert best.at(solution.replace(x=solution.x * columns)) == pytest.approx(best, 1e-7)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("solver", [None, S.FISTA()], ids=str)
def test_poissons_tolerance_is_relative_to_the_deviance(solver):
    table = load_wine().data
    X, y = table[:, [1, 2, 3, 4, 9, 12]], np.round(table[:, 0])
    u, b, spread = cp.Variable(6), cp.Variable(), X.std(0)
    z = (X - X.mean(0)) / spread @ u + b
    objective = cp.sum(cp.exp(z) - cp.multiply(y, z)) / len(y) + 0.17 * cp.norm1(u / spread)
    best = minimise(objective, [cp.abs(u / spread) <= 0.004])
    problem = ex.Problem(L.Poisson(X, y, intercept=True), P.L1(0.17), C.Box(-0.004, 0.004))
    solution = ex.solve(problem, solver)
    assert_allclose(solution.x, u.value / spread, atol=2e-5)
    assert float(solution.objective) == pytest.approx(best, 1e-5)


@pytest.mark.parametrize(
    "solver", [None, S.ADMM(), S.DouglasRachford(), S.ChambollePock(), S.IRLS()], ids=str
)
def test_basis_pursuit_at_any_scale(solver):
    rng = np.random.default_rng(7)
    A, w = rng.normal(size=(30, 60)), np.r_[rng.normal(size=4), np.zeros(56)]
    for scale in (1e-8, 1e8):
        solution = ex.solve(ex.Problem(None, P.L1(), C.Affine(A, scale * A @ w)), solver)
        assert_allclose(solution.x / scale, w, atol=1e-6)


@may_not_converge
@pytest.mark.usefixtures("float32")
def test_the_gap_of_ill_conditioned_non_negative_least_squares():
    t = np.linspace(0.005, 1, 100)
    A = np.exp(-t[:, None] / np.geomspace(0.005, 2, 120)).astype("f4").astype(float)
    for seed in range(8):
        noise = 10.0 ** -(2 + seed % 3) * np.random.default_rng(seed).normal(size=100)
        b = (0.3 * np.exp(-t / 0.02) + 0.7 * np.exp(-t / 0.15) + noise).astype("f4").astype(float)
        solution = ex.solve(ex.Problem(L.Squared(A, b), None, C.NonNegative()))
        found, best = (
            np.mean((A @ np.asarray(x, float) - b) ** 2) / 2
            for x in (solution.x, scipy.optimize.nnls(A, b, maxiter=10**5)[0])
        )
        assert float(solution.gap) >= found - best


@pytest.mark.usefixtures("float32")
def test_least_squares_is_certified_at_any_level_of_noise():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 10))
    for noise in np.logspace(-7, 0, 15):
        y = X @ np.arange(10) + 5 + noise * rng.standard_normal(200)
        assert ex.solve(ex.Problem(L.Squared(X, y, intercept=True))).converged


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("solver", [None, S.ADMM()], ids=str)
def test_the_gradient_of_quantile_regression(solver):
    X, y = ((a - a.mean(0)) / a.std(0) for a in load_diabetes(return_X_y=True))
    direction, ts = np.random.default_rng(1).normal(size=100), np.linspace(0.02, 0.4, 14)

    def f(t):
        loss = L.Quantile(X[:100], y[:100] + t * direction, 0.8, intercept=True)
        solution = ex.solve(ex.Problem(loss, P.L1(0.01)), solver)
        return (
            (X[100:] @ solution.x + solution.intercept - y[100:]) ** 2
        ).mean(), solution.converged

    def oracle(t):
        A, cost = np.c_[X[:100], np.ones(100), np.eye(100)], np.r_[np.full(10, 0.01), 0]
        cost = np.r_[cost, np.full(100, 0.008), cost, np.full(100, 0.002)]
        parts = scipy.optimize.linprog(cost, A_eq=np.c_[A, -A], b_eq=y[:100] + t * direction).x
        z = np.subtract(*parts.reshape(2, -1))
        return ((X[100:] @ z[:10] + z[10] - y[100:]) ** 2).mean()

    slopes, converged = jax.jit(jax.vmap(jax.grad(f, has_aux=True)))(ts)
    assert converged.all()
    expected = np.array([(oracle(t + 1e-6) - oracle(t - 1e-6)) / 2e-6 for t in ts])
    assert_allclose(slopes, expected, atol=0.01)


def separable(kind):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((60, 3)), rng.integers(0, 2, 60)
    if kind == "wholly":
        return L.Logistic(X, X @ [1, -2, 0.5] > 0.2, intercept=True)
    X[:, 2] = np.arange(60) < 5
    if kind == "counts":
        return L.Poisson(X, np.where(X[:, 2], 0, y + 1), intercept=True)
    if kind == "classes":
        return L.Multinomial(X, np.where(X[:, 2], 2, np.arange(60) % 3), intercept=True)
    return L.Logistic(X, np.where(X[:, 2], 1, y) if kind == "in part" else y, intercept=True)


@pytest.mark.parametrize("kind", ["wholly", "in part", "counts", "classes"])
def test_separable_data_has_no_minimiser(kind):
    with pytest.warns(ex.ConvergenceWarning, match="no minimiser"):
        ex.solve(ex.Problem(separable(kind)))


def test_data_that_overlaps_or_a_penalty_leaves_a_minimiser():
    assert ex.solve(ex.Problem(separable("not"))).converged
    assert ex.solve(ex.Problem(separable("in part"), P.L1(1e-6, [0, 0, 1]))).converged


@pytest.mark.usefixtures("float32")
def test_the_gradient_of_a_support_vector_machine_on_raw_columns():
    X, y = load_breast_cancer(return_X_y=True)
    X, signs, lams = X.astype("f4").astype(float), 2.0 * y - 1, np.array([0.02, 0.5, 10])
    direction = np.random.default_rng(1).normal(size=30)

    def oracle(lam):
        u, b = cp.Variable(30), cp.Variable()
        margins = cp.multiply(signs, (X - X.mean(0)) / X.std(0) @ u + b)
        minimise(cp.sum(cp.pos(1 - margins)) / len(y) + lam / 2 * cp.sum_squares(u / X.std(0)))
        return direction @ (u.value / X.std(0))

    def read(lam):
        return direction @ ex.solve(ex.Problem(L.Hinge(X, signs, intercept=True), P.Ridge(lam))).x

    expected = [(oracle(1.001 * t) - oracle(0.999 * t)) / (0.002 * t) for t in lams]
    assert_allclose(jax.jit(jax.vmap(jax.grad(read)))(lams), expected, rtol=0.02)


def test_a_low_rank_fit_on_raw_columns():
    """The nuclear norm allows no change of units, and FISTA alone takes over 50,000 steps."""
    X = load_wine().data
    rng = np.random.default_rng(0)
    Y = X / X.std(0) @ rng.normal(size=(13, 2)) @ rng.normal(size=(2, 4)) + rng.normal(
        size=(178, 4)
    )
    x = cp.Variable((13, 4))
    fit = cp.sum_squares((X - X.mean(0)) @ x - (Y - Y.mean(0))) / (2 * len(X))
    solution = ex.solve(ex.Problem(L.Squared(X, Y, intercept=True), P.Nuclear(0.05)))
    assert solution.steps < 5000
    best = minimise(fit + 0.05 * cp.normNuc(x))
    assert best.at(solution) == pytest.approx(best, rel=1e-7)


@pytest.mark.usefixtures("float32")
def test_a_first_order_solve_goes_on_until_its_gradient_is_right():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    weights, direction = np.linspace(2, 1, 10), np.random.default_rng(1).normal(size=10)

    def oracle(lam):
        x = cp.Variable(10)
        fit = cp.sum_squares((X - X.mean(0)) @ x - (y - y.mean())) / (2 * len(y))
        minimise(fit + lam * cp.dotsort(cp.abs(x), weights))
        return direction @ x.value + x.value @ x.value / 2

    def read(lam):
        x = ex.solve(ex.Problem(L.Squared(X, y, intercept=True), P.SLOPE(lam, weights))).x
        return direction @ x + x @ x / 2

    expected = (oracle(3.0003) - oracle(2.9997)) / 6e-4
    assert_allclose(jax.jit(jax.grad(read))(3.0), expected, rtol=0.01)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("kind", "copies"), [("groups", 1), ("groups", 3), ("slope", 1), ("nuclear", 1)]
)
def test_one_step_for_all_columns_spoils_no_gradient(kind, copies):
    """The columns are up to 2·10⁵ apart. With copies, the support is a part of a wider x."""
    table = load_wine() if kind == "nuclear" else load_breast_cancer()
    rng, X, y = np.random.default_rng(0), table.data, np.eye(3)[table.target]
    X = np.hstack([X, *(rng.permutation(X) / 100 for _ in range(copies - 1))]).astype("f4")
    y, spread, lams = y if kind == "nuclear" else y[:, 0], X.std(0), np.array([1e-3, 1e-2])
    direction, weights = rng.normal(size=X.shape[1:] + y.shape[1:]), np.linspace(2, 1, X.shape[1])
    ours, theirs = {
        "groups": (
            lambda t: P.GroupL2(t, 5) + P.L1(t),
            lambda x: cp.sum(cp.norm(cp.reshape(x, (-1, 5), order="C"), axis=1)) + cp.norm1(x),
        ),
        "slope": (lambda t: P.SLOPE(t, weights), lambda x: cp.dotsort(cp.abs(x), weights)),
        "nuclear": (P.Nuclear, cp.normNuc),
    }[kind]

    def oracle(lam):
        u, centred = cp.Variable(direction.shape), X - X.mean(0, dtype=float)
        x = np.diag(1 / spread) @ u
        fit = cp.sum_squares(centred / spread @ u - (y - y.mean(0))) / (2 * len(y))
        minimise(100 * (fit + lam * theirs(x)))
        return np.sum(direction * x.value)

    def read(lam):
        solution = ex.solve(ex.Problem(L.Squared(X, y, intercept=True), ours(lam)))
        return jnp.sum(direction * solution.x), solution.steps

    slopes, steps = jax.jit(jax.vmap(jax.grad(read, has_aux=True)))(lams)
    expected = [(oracle(1.003 * t) - oracle(0.997 * t)) / (0.006 * t) for t in lams]
    assert_allclose(slopes, expected, rtol=0.03)
    assert kind != "groups" or steps.max() < 100
