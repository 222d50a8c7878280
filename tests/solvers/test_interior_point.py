"""The primal-dual η method: raw tables, each linear system, exact faces, and hopeless problems."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.datasets import load_breast_cancer

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax import solvers as S
from tests import catalogue as data
from tests import pairings
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose, assert_array_equal
from tests.covering import in_turn

IP = S.EtaInteriorPoint()
DTYPES = [np.float32, np.float64]
cancer = load_breast_cancer().data


@pytest.mark.parametrize("spread", [1, 1e5])
def test_a_middling_fit_goes_to_the_method_that_its_columns_need(spread):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 120))
    y, X = X[:, :60].sum(1) + rng.standard_normal(200), X * np.geomspace(1, spread, 120)
    above, height = pairings.excess("squared", "l1 ball", X, y, 0.0, 9.0)
    problem = pairings.state("squared", "l1 ball", X, y, 0.0, 9.0)
    for solution in (ex.solve(problem), jax.jit(ex.solve)(problem)):
        assert solution.converged and abs(above(solution)) <= 1e-7 * height
        assert solution.steps < 600
    assert bool(jax.jit(ex.solve)(problem, S.FISTA(), max_steps=600).converged) == (spread == 1)


@pytest.mark.parametrize(
    ("loss", "term", "strength"),
    [
        ("squared", "fused", 1e-4),
        ("absolute", "monotone", 1),
        ("huber", "overlapping groups", 1),
    ],
)
def test_float32_on_a_nearly_perfect_fit_with_unlike_neighbours(loss, term, strength):
    """A radius follows from its perimeter, and neighbouring columns differ 100,000-fold."""
    X, y = cancer[:, 1:].astype("f4"), pairings.LOSSES[loss][1](cancer[:, 0]).astype("f4")
    settings = pairings.settings(loss, X, y, strength)
    solution = ex.solve(pairings.state(loss, term, X, y, *settings))
    above, height = pairings.excess(loss, term, X, y, *settings)
    assert solution.converged and solution.steps <= 100
    assert abs(above(solution)) <= 1e-4 * height


def test_a_rising_fit_that_ties_all_its_unlike_columns():
    """CVXPY breaks these constraints, so the optimality conditions are the oracle."""
    X, y = cancer[:, 1:], pairings.LOSSES["poisson"][1](cancer[:, 0])
    design = np.c_[X.sum(1) / 1e3, np.ones(len(y))]

    def conditions(v):
        return design.T @ (np.exp(design @ v) - y) / len(y) + [0.04 * 29 / 1e3, 0]

    level = scipy.optimize.fsolve(conditions, [0.3, 1.0])
    gradient = X.T @ (np.exp(design @ level) - y) / len(y) + 0.04
    assert level[0] > 0 and np.all(np.cumsum(gradient)[:-1] < 0)
    problem = pairings.state("poisson", "monotone", X.astype("f4"), y.astype("f4"), 0.04, 0.0)
    solution = ex.solve(problem)
    assert solution.converged and solution.steps <= 100
    assert_allclose(solution.x, np.full(29, level[0] / 1e3), rtol=1e-3)


def walk(n, dtype=float):
    return (7 + np.cumsum(0.012 * np.random.default_rng(3).normal(size=n))).astype(dtype)


@pytest.mark.parametrize(
    ("order", "lam", "dtype"),
    [
        (1, 0.5, np.float32),
        (2, 50.0, np.float64),
        (2, 50.0, np.float32),
        (3, 500.0, np.float64),
    ],
)
def test_a_trend_filter_has_exact_pieces(order, lam, dtype):
    y, x = walk(2000, dtype), cp.Variable(2000)
    solution = ex.solve(ex.Problem(data.denoise(y), P.TotalVariation(lam, order=order)))
    best = minimise(data.near(x, y.astype(float)) + lam * cp.norm1(cp.diff(x, order)))
    found = np.asarray(solution.x, float)
    value = np.sum((found - y) ** 2) / 2 + lam * np.abs(np.diff(found, order)).sum()
    assert value == pytest.approx(best, 1e-4 if dtype is np.float32 else 1e-7)
    knots = np.count_nonzero(np.abs(np.diff(x.value, order)) > 1e-9)
    assert 0.9 * knots <= np.count_nonzero(np.diff(found, order)) <= 1.1 * knots


def test_a_banded_sparse_operator_needs_memory_in_proportion():
    n = 20_000
    D, x = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n)).tocsr(), cp.Variable(n)
    problem = ex.Problem(data.denoise(walk(n)), P.Composed(P.L1(50.0), D))
    compiled = jax.jit(ex.solve).lower(problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 400 * 8 * n
    solution = compiled(problem)
    assert solution.converged and solution.steps < 50
    best = minimise(data.near(x, walk(n)) + 50 * cp.norm1(D @ x))
    assert best.at(solution) == pytest.approx(best, 1e-7)


WIDE = np.random.default_rng(0).standard_normal((20, 400)) * np.geomspace(0.1, 10, 400)
TARGET = WIDE[:, 200:210].sum(1) + np.random.default_rng(1).standard_normal(20)
WIDE_CASES = {
    "zero sum": (
        lambda X, y: (L.Squared(X, y, intercept=True), P.L1(0.3), C.Affine(np.ones((1, 400)), [0])),
        lambda x, r: (cp.sum_squares(r) / 40 + 0.3 * cp.norm1(x), [cp.sum(x) == 0]),
    ),
    "fused": (
        lambda X, y: (L.Squared(X, y, intercept=True), P.L1(0.1) + P.TotalVariation(0.3)),
        lambda x, r: (cp.sum_squares(r) / 40 + 0.1 * cp.norm1(x) + 0.3 * cp.norm1(cp.diff(x)),),
    ),
    "absolute groups": (
        lambda X, y: (L.Absolute(X, y, intercept=True), P.GroupL2(1.0, 4)),
        lambda x, r: (cp.norm1(r) / 20 + cp.sum(cp.norm(cp.reshape(x, (100, 4), "C"), axis=1)),),
    ),
    "l1 ball": (
        lambda X, y: (L.Squared(X, y, intercept=True), None, C.L1Ball(0.5)),
        lambda x, r: (cp.sum_squares(r) / 40, [cp.norm1(x) <= 0.5]),
    ),
}


@in_turn(name=WIDE_CASES, dtype=DTYPES)
def test_wide_data_needs_no_square_of_its_width(name, dtype):
    build, oracle = WIDE_CASES[name]
    problem = ex.Problem(*build(WIDE.astype(dtype), TARGET.astype(dtype)))
    lowered = jax.jit(ex.solve).lower(problem)
    assert "401x401" not in lowered.as_text()
    solution, x, b = lowered.compile()(problem), cp.Variable(400), cp.Variable()
    best = minimise(*oracle(x, WIDE @ x + b - TARGET))
    assert solution.converged and solution.steps < 50
    assert best.at(solution) == pytest.approx(best, 1e-4 if dtype is np.float32 else 1e-7)
    assert_array_equal(np.abs(x.value[np.asarray(solution.x) == 0]) < 1e-3, True)
    assert np.count_nonzero(solution.x) <= np.count_nonzero(np.abs(x.value) > 1e-7)


def test_an_image_by_conjugate_gradients():
    y = np.random.default_rng(2).standard_normal((96, 96)) + (np.indices((96, 96))[0] > 40)
    solution = ex.solve(ex.Problem(data.denoise(y), P.TotalVariation(0.8)), IP, tol=1e-6)
    x = cp.Variable(y.shape)
    best = minimise(data.near(x, y) + 0.8 * sum(cp.sum(cp.abs(cp.diff(x, axis=a))) for a in (0, 1)))
    assert best.at(solution) == pytest.approx(best, 2e-6)
    assert len(np.unique(solution.x)) < y.size / 4


def test_a_users_convex_loss():
    def misfit(x, X, y):
        return jax.numpy.logaddexp(0, -y * (X @ x)).mean()

    loss, x = L.Smooth(misfit, data.X, data.signs, convex=True), cp.Variable(data.p)
    solution = ex.solve(ex.Problem(loss, P.TotalVariation(0.05)), start=np.zeros(data.p))
    minimise(data.logistic(x) + 0.05 * cp.norm1(cp.diff(x)))
    assert solution.steps < 30
    assert_allclose(solution.x, x.value, atol=1e-5)


def program(Q, c, G, h, A, b):
    return ex.Problem(L.Quadratic(Q, c), None, C.Inequality(G, h) & C.Affine(A, b))


@pytest.mark.fast
@pytest.mark.parametrize("dtype", DTYPES)
def test_infeasible_and_unbounded_lanes_end_early_and_alone(dtype):
    """x₀ + x₁ ≤ h₀, x₀ ≥ −h₁, x₁ ≥ −h₂ and x₂ = 1."""
    G, A = np.array([[1, 1, 0], [-1, 0, 0], [0, -1, 0]], dtype), np.array([[0, 0, 1]], dtype)
    c = np.array([[-1, -2, 1], [-1, -2, 1], [-1, -2, 1], [1, 2, 0], [1, 1, 1]], dtype)
    h = np.array([[1, 0, 0], [-1, 0, 0], [1, np.inf, 0], [0.99, -1, 0], [1e6, 1e5, 0]], dtype)
    solve = jax.vmap(lambda c, h: ex.solve(program(None, c, G, h, A, np.ones(1, dtype))))
    solutions = solve(c, h)
    names = [ex.Status(int(s)).name for s in solutions.status]
    assert names == ["CONVERGED", "INFEASIBLE", "UNBOUNDED", "INFEASIBLE", "CONVERGED"]
    assert solutions.steps.max() < 40 and np.isnan(solutions.x[1:4]).all()
    assert_allclose(solutions.x[0], [0, 1, 1], atol=1e-4)


HOPELESS = {
    "balls apart": (data.ls, None, C.L2Ball(1.0) & C.L2Ball(1.0, center=np.ones(data.p))),
    "capped": (data.ls, None, C.Simplex() & C.Box(0, 0.08)),
    "noise": (None, P.L1(), C.Composed(C.L2Ball(0.5, center=data.y), data.X)),
    "signs": (data.lsi, P.L1(0.1), C.NonNegative() & C.Affine(np.ones((1, data.p)), [-1e-3])),
    "budget": (data.ls, None, C.L1Ball(1.0) & C.Box(0.1, 1)),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_a_concrete_infeasible_problem_says_so(name):
    with pytest.raises(ValueError, match="is infeasible"):
        ex.solve(ex.Problem(*HOPELESS[name]))


def test_a_concrete_unbounded_problem_says_so():
    loss = L.Quadratic(np.diag([1.0, 0]), [1.0, -1.0])
    assert_allclose(ex.solve(ex.Problem(loss, P.L1(1.5))).x, 0)
    with pytest.raises(ValueError, match="is unbounded"):
        ex.solve(ex.Problem(loss, P.L1(0.5)))


@pytest.mark.parametrize(
    ("curved", "dtype"), [(True, np.float32), (False, np.float64), (True, np.float64)]
)
def test_a_layer_is_differentiable_in_every_array(curved, dtype):
    rng = np.random.default_rng(0)
    R, c, G, A, cotangent = (rng.standard_normal(s) for s in [(6, 6), 6, (20, 6), (2, 6), 6])
    arrays = [R @ R.T * curved, 5 * c, G, rng.uniform(0.5, 1, 20), A, np.array([0.1, -0.1])]

    def oracle(Q, c, G, h, A, b):
        x = cp.Variable(6)
        curvature = cp.quad_form(x, cp.psd_wrap((Q + Q.T) / 2)) / 2 if curved else 0
        minimise(curvature + c @ x, [G @ x <= h, A @ x == b])
        return x.value @ cotangent

    def layer(Q, *rest):
        return ex.solve(program(Q if curved else None, *rest)).x @ cotangent.astype(dtype)

    slopes = jax.jit(jax.grad(layer, range(6)))(*(a.astype(dtype) for a in arrays))
    for i, slope in enumerate(slopes):
        d = 1e-5 * rng.standard_normal(slope.shape)
        up, down = (oracle(*arrays[:i], arrays[i] + s * d, *arrays[i + 1 :]) for s in (1, -1))
        assert_allclose(np.vdot(slope, d) * 1e5, (up - down) / 2e-5, 2e-3, 2e-4)


@pytest.mark.parametrize(("order", "dtype"), [(1, np.float32), (2, np.float64), (2, np.float32)])
def test_the_gradient_of_a_long_trend_filter(order, dtype):
    size = 1500  # two knots of the trend are then a dozen roundings of float32
    y, lam, x = walk(size), 0.5 if order == 1 else 5.0, cp.Variable(size)
    minimise(data.near(x, y) + lam * cp.norm1(cp.diff(x, order)))
    # The solution moves by minus Dᵀsign(Dx), projected on the pieces.
    D = np.diff(np.eye(size), order, axis=0)
    knots = np.abs(D @ x.value) > 1e-6
    basis = scipy.linalg.null_space(D[~knots])
    expected = -basis @ basis.T @ D[knots].T @ np.sign(D @ x.value)[knots]

    def smooth(lam):
        return ex.solve(
            ex.Problem(data.denoise(y.astype(dtype)), P.TotalVariation(lam, order=order))
        ).x

    slope = np.asarray(jax.jit(jax.jacfwd(smooth))(dtype(lam)))
    error = np.linalg.norm(slope - expected) / np.linalg.norm(expected)
    assert error < (1e-6 if dtype is np.float64 else 0.02)


def test_the_gradient_of_quantile_regression_on_many_raw_rows():
    X, y = np.delete(cancer, 1, 1), cancer[:, 1]
    X, direction = X[:, :8], np.random.default_rng(0).standard_normal(len(y))

    def oracle(t):
        x, b = cp.Variable(8), cp.Variable()
        r = y + t * direction - (X - X.mean(0)) / X.std(0) @ x - b
        minimise(cp.sum(cp.maximum(0.7 * r, -0.3 * r)) / len(y) + 1e-3 * cp.norm1(x / X.std(0)))
        return x.value / X.std(0)

    def fit(t):
        loss = L.Quantile(X, y + t * direction, 0.7, intercept=True)
        return ex.solve(ex.Problem(loss, P.L1(1e-3))).x

    with jax.enable_x64(False):
        slope = np.asarray(jax.jit(jax.jacfwd(fit))(0.0))
    assert_allclose(slope * X.std(0), (oracle(1e-4) - oracle(-1e-4)) / 2e-4 * X.std(0), 1e-2, 1e-2)


def test_a_path_and_its_folds_need_no_grid():
    problem = ex.Problem(L.Squared(None, data.signal, reduction="sum"), P.TotalVariation())
    result = ex.cross_validate(problem, num=8, folds=3)
    top = np.abs(np.cumsum(data.signal - data.signal.mean())).max()
    assert result.converged and result.lams[0] == pytest.approx(top)
    x = cp.Variable(data.n)
    for lam, fit in zip(np.asarray(result.lams), result.path.x, strict=True):
        minimise(data.near(x, data.signal) + lam * cp.norm1(cp.diff(x)))
        assert_allclose(fit, x.value, atol=1e-4)


def test_a_solution_as_start_takes_no_step():
    problem = data.CASES["quantile"].build(1.0)
    assert ex.solve(problem, start=ex.solve(problem)).steps == 0


LAMBDA_MAX = {
    "trend": (data.denoise(data.signal), P.TotalVariation(order=2), None),
    "image": (data.denoise(data.image), P.TotalVariation(), None),
    "isotropic": (data.denoise(data.image), P.TotalVariation(isotropic=True), None),
    "graph": (data.denoise(data.signal), P.GraphTV(1.0, data.edges, data.strengths), None),
    "fused": (data.lsi, P.L1(0.5) + P.TotalVariation(), None),
    "overlapping": (
        L.Logistic(data.X, data.signs, intercept=True),
        P.GroupL2(1.0, data.overlaps),
        None,
    ),
    "zero sum": (data.lsi, P.L1(), C.Affine(np.ones((1, data.p)), [0.0])),
    "monotone": (data.ls, P.L1(), C.Composed(C.NonNegative(), ops.Differences(data.p))),
    "quantile": (L.Quantile(data.X, data.y, 0.7, intercept=True), P.Composed(P.L1(), data.A), None),
}


@pytest.mark.parametrize("name", LAMBDA_MAX)
def test_lambda_max_of_composed_terms_is_where_the_penalty_leaves_zero(name):
    problem = ex.Problem(*LAMBDA_MAX[name])
    top = float(ex.lambda_max(problem))
    fits = ex.path(problem, [top * 1.002, top * 0.998], tol=1e-11)
    above, below = (problem.penalty.value(x) for x in fits.x)
    assert above < 1e-7 and below > 1e-5


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_least_squares_with_equations_alone(dtype):
    """With no inequality there is no μ, which must not pass for the end of the path."""
    rng = np.random.default_rng(0)
    shapes = (30, 12), (30,), (3, 12), (3,)
    data = [rng.standard_normal((40, *shape)).astype(dtype) for shape in shapes]
    fits = jax.vmap(lambda X, y, A, b: ex.solve(ex.Problem(L.Squared(X, y), None, C.Affine(A, b))))(
        *data
    )
    assert fits.converged.all()
    for x, X, y, A, b in zip(fits.x, *data, strict=True):
        system = np.block([[X.T @ X, A.T], [A, np.zeros((3, 3))]])
        assert_allclose(x, np.linalg.solve(system, np.r_[y @ X, b])[:12], atol=1e-4)
