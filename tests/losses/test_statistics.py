"""Offsets, standardising, Cox, the square-root Lasso and SLOPE."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests import catalogue as data
from tests.catalogue import X, minimise, n, p, rows, y
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import is_certified
from tests.pairings import LOSSES

rng = np.random.default_rng(3)
OFFSET = rng.standard_normal(n)
RAW = np.where(rng.random((n, p)) < 0.7, X + 2, 0) * np.geomspace(1e-2, 1e2, p)
TIME, EVENT = np.ceil(3 * rng.exponential(np.exp(-y / 2))), rng.random(n) < 0.75


def slope_of(fun, t, h=1e-3):
    return (fun(t + h) - fun(t - h)) / (2 * h)


@in_turn(
    name=["squared", "absolute", "quantile", "hinge", "logistic", "poisson"],
    solver=[None, S.ChambollePock()],
)
def test_an_offset(name, solver):
    (kind, target, entries), x, b = LOSSES[name], cp.Variable(p), cp.Variable()
    loss = kind(X, target(y), intercept=True, offset=OFFSET)
    best = minimise(cp.sum(entries(X @ x + b + OFFSET, target(y))) / n + 0.05 * cp.norm1(x))
    assert is_certified(ex.solve(ex.Problem(loss, P.L1(0.05)), solver, tol=1e-6), best)
    assert_allclose(loss.value(x.value, b.value) + 0.05 * np.abs(x.value).sum(), best, rtol=1e-6)


def test_an_offset_for_each_class():
    x, b, offset = cp.Variable((p, 3)), cp.Variable((1, 3)), data.Y / 3
    best = minimise(data.multinomial(x, b + offset) + 0.05 * cp.sum(cp.abs(x)))
    loss = L.Multinomial(X, data.classes, intercept=True, offset=offset)
    assert is_certified(ex.solve(ex.Problem(loss, P.L1(0.05))), best)


@in_turn(bound=["none", "box", "ball"], form=[np.asarray, scipy.sparse.csr_array])
def test_the_penalty_is_standardised_and_the_constraint_is_not(form, bound):
    design, x, b = np.c_[RAW, np.full(n, 0.3)], cp.Variable(p + 1), cp.Variable()
    spread = np.sqrt(np.diag(np.cov(design.T, aweights=rows, ddof=0))) + np.eye(p + 1)[-1]
    constraint, limits = {
        "none": (None, []),
        "box": (C.Box(-1.0, np.inf), [x >= -1]),
        "ball": (C.L1Ball(5.0), [cp.norm1(x) <= 5]),
    }[bound]
    best = minimise(data.squared(x, b, design, w=rows) + 0.1 * spread @ cp.abs(x), limits)
    loss = L.Squared(form(design), y, weights=rows, intercept=True, standardize=True)
    solution = ex.solve(ex.Problem(loss, P.L1(0.1), constraint))
    assert is_certified(solution, best)
    assert_allclose(design @ solution.x + solution.intercept, design @ x.value + b.value, atol=1e-3)


def test_each_fold_is_standardised_by_its_own_rows():
    problem = ex.Problem(L.Squared(RAW, y, intercept=True, standardize=True), P.L1())
    cv = ex.cross_validate(problem, [0.3, 0.05], folds=KFold(3))
    for lam, losses in zip([0.3, 0.05], cv.losses.T, strict=True):
        peer = make_pipeline(StandardScaler(), Lasso(lam, tol=1e-13))
        scores = cross_val_score(peer, RAW, y, cv=KFold(3), scoring="neg_mean_squared_error")
        assert_allclose(2 * losses, -scores, rtol=1e-6)


def test_standardising_is_differentiated():
    def oracle(t):
        scaler = StandardScaler().fit(X + t * RAW)
        fit = Lasso(0.1, tol=1e-14).fit(scaler.transform(X + t * RAW), y)
        return (
            (fit.coef_ / scaler.scale_).sum()
            + fit.intercept_
            - fit.coef_ @ (scaler.mean_ / scaler.scale_)
        )

    def total(t):
        loss = L.Squared(X + t * RAW, y, intercept=True, standardize=True)
        solution = ex.solve(ex.Problem(loss, P.L1(0.1)))
        return solution.x.sum() + solution.intercept

    assert_allclose(jax.grad(total)(0.01), slope_of(oracle, 0.01, 1e-7), rtol=1e-5)


def partial_likelihood(z, ties, kept=slice(None)):
    """By its definition, in O(n²)."""
    time, event, z, total = TIME[kept], EVENT[kept], z[kept], 0
    for t in np.unique(time[event]):
        dying, at_risk = event & (time == t), time >= t
        for k in range(dying.sum()):
            shares = 1 - dying * (k / dying.sum() if ties == "efron" else 0)
            total += cp.log_sum_exp(z[at_risk] + np.log(shares[at_risk]))
        total -= cp.sum(z[dying])
    return total / len(time)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_value_of_cox_at_any_spread_of_risks(ties):
    for scale, kept in ((1, rows >= 0), (1, rows > 0.5), (60, rows >= 0)):
        expected = partial_likelihood(cp.Constant(scale * y + OFFSET), ties, kept).value
        loss = L.Cox(y[:, None], TIME, EVENT, ties=ties, weights=kept, offset=OFFSET)
        assert_allclose(jax.jit(L.Cox.value)(loss, np.array([scale], float)), expected)


def test_cox_tells_apart_times_that_float32_cannot():
    with jax.enable_x64(False):
        value = L.Cox(y[:, None], TIME + 1.7e9, EVENT).value(np.ones(1))
    assert_allclose(value, partial_likelihood(cp.Constant(y), "efron").value, rtol=1e-5)


@in_turn(ties=["efron", "breslow"], dtype=[np.float32, float])
def test_cox_is_certified_with_an_unpenalised_column(ties, dtype):
    x, weights = cp.Variable(p), np.r_[0, np.ones(p - 1)]
    best = minimise(partial_likelihood(X @ x, ties) + 0.05 * cp.norm1(x[1:]))
    problem = ex.Problem(L.Cox(X.astype(dtype), TIME, EVENT, ties=ties), P.L1(0.05, weights))
    assert all(is_certified(jax.jit(ex.solve)(problem, tol=t), best) for t in (0.2, 1e-4))


# Each takes λ to a problem, and the variable and λ to its objective in CVXPY.
SLOPE_WEIGHTS = np.linspace(2, 0.5, p)
MODELS = {
    "cox": (
        lambda lam: ex.Problem(L.Cox(X, TIME, EVENT), P.L1(lam)),
        lambda x, lam: partial_likelihood(X @ x, "efron") + lam * cp.norm1(x),
    ),
    "square root": (
        lambda lam: ex.Problem(L.SquareRoot(X, y, weights=rows), P.L1(lam)),
        lambda x, lam: (
            cp.norm(cp.multiply(np.sqrt(rows / rows.sum()), X @ x - y)) + lam * cp.norm1(x)
        ),
    ),
    "slope": (
        lambda lam: ex.Problem(data.ls, P.SLOPE(lam, SLOPE_WEIGHTS)),
        lambda x, lam: data.squared(x) + lam * cp.dotsort(cp.abs(x), SLOPE_WEIGHTS),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_paths_and_derivatives(name):
    (build, twin), x = MODELS[name], cp.Variable(p)
    top = float(ex.lambda_max(build(1.0)))
    fits = ex.path(build(1.0), top * np.array([1.001, 0.99, 0.1]))
    assert not fits.x[0].any() and fits.x[1].any()
    assert is_certified(jax.tree.map(lambda a: a[2], fits), minimise(twin(x, top / 10)))

    def oracle(lam):
        minimise(twin(x, lam))
        return x.value

    slopes = jax.jacfwd(lambda lam: ex.solve(build(lam)).x)(top / 10)
    assert_allclose(slopes, slope_of(oracle, top / 10, top / 2000), rtol=0.03, atol=0.03)


@pytest.mark.parametrize(
    ("dtype", "solver"), [(np.float32, None), (float, None), (float, S.ADMM())]
)
def test_the_square_root_lasso_may_fit_perfectly(dtype, solver):
    x, b, loss = (
        cp.Variable(80),
        cp.Variable(),
        L.SquareRoot(data.wide.astype(dtype), y.astype(dtype), intercept=True),
    )
    for lam in (0.25, 0.01):
        best = minimise(cp.norm(data.wide @ x + b - y) / n**0.5 + lam * cp.norm1(x))
        assert is_certified(ex.solve(ex.Problem(loss, P.L1(lam)), solver), best)


def test_admm_does_not_run_away_from_a_perfect_fit_in_float32():
    x, b, solve, certified = cp.Variable(50), cp.Variable(), jax.jit(ex.solve), 0
    for seed in range(16):
        draws = np.random.default_rng(seed)
        Z = draws.standard_normal((30, 50))
        raw = (Z * 10 ** draws.uniform(-1.5, 1.5, 50)).astype("f4")
        target = (Z[:, :4] @ draws.standard_normal(4) + draws.standard_normal(30)).astype("f4")
        best = minimise(cp.norm1(raw @ x + b - target) / 30 + 0.05 * cp.norm1(x))
        problem = ex.Problem(L.Absolute(raw, target, intercept=True), P.L1(np.float32(0.05)))
        solution = solve(problem, S.ADMM())
        excess, gap = best.at(solution) - best, float(solution.gap)
        # Rounding may keep the gap from the tolerance, but not the objective.
        assert excess < min(gap, 2e-4 * best)
        certified += bool(is_certified(solution, best))
    assert certified >= 14


def test_the_prox_of_slope():
    prox = jax.jit(lambda v, c: P.SLOPE(1.0, c).prox(v))
    for seed in range(40):
        draws = np.random.default_rng(seed)
        v = draws.standard_normal(50).round(seed % 3) * draws.choice([0.3, 1, 4])
        c = np.sort(draws.exponential(size=50))[::-1]
        order, expected = np.argsort(-np.abs(v)), np.zeros(50)
        expected[order] = isotonic_regression(np.abs(v)[order] - c, y_min=0, increasing=False)
        assert_allclose(prox(v, c), np.sign(v) * expected, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ex.Problem(data.ls, P.SLOPE(1.0, SLOPE_WEIGHTS[::-1])), "must not rise"),
        (lambda: ex.Problem(L.Cox(X, TIME, 2.0 * EVENT), P.L1()), "0/1 or booleans"),
        (lambda: L.Cox(X, TIME[1:], EVENT), "vectors of one length"),
        (lambda: ex.Problem(L.Squared(X, y, offset=np.nan), P.L1()), "`offset` holds NaN"),
        (lambda: L.Squared(X, y, offset=y[1:]), "`offset` has shape"),
        (lambda: L.Squared(None, y, standardize=True), "an array or a sparse matrix"),
        (lambda: ex.models.multiple_kernel_learning(-np.eye(n)[None], y, 0.1), r"kernels\[0\]"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ex.solve(build())


def test_column_names_reach_the_results_without_recompiling(compiles):
    from etajax import plot

    def fits(names):
        return ex.path(ex.Problem(L.Squared(pd.DataFrame(X, columns=names), y), P.L1()), num=3)

    fits(list("abcdefghijkl"))
    compiles.clear()
    named = fits(list("ABCDEFGHIJKL"))
    assert not compiles and "largest    A " in repr(named)
    ax = plot.path(named, top=1)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["A"]
    assert ax.get_legend().get_window_extent().x1 < ax.get_window_extent().x1
    plot.plt.close(ax.figure)
