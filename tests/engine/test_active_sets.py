"""Derivatives in float32, close to kinks and on ties. An objective hardly tells the sides apart."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_digits

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests.checks import assert_allclose
from tests.oracles import error, slope_of
from tests.problems import beside_the_knots


@pytest.mark.parametrize(
    ("solver", "tol"),
    [
        (None, None),
        (None, 0.05),
        (S.FISTA(), 1e-3),
        (S.EtaInteriorPoint(), 1e-3),
    ],
    ids=repr,
)
def test_a_lasso_beside_its_knots(solver, tol):
    problem, cases = beside_the_knots(5e-4)  # where it nearly interpolates
    slope = slope_of(problem, solver, tol=tol)
    for lam, expected in cases + beside_the_knots(3e-5, least=0.3)[1]:
        assert error(slope(np.float32(lam))[0], expected) < 0.005


@pytest.mark.parametrize(
    ("solver", "options"),
    [(S.EtaInteriorPoint(), {"max_steps": 7}), (S.FISTA(), {"max_steps": 300, "history": True})],
    ids=repr,
)
def test_a_converged_solve_that_cannot_tell_its_active_set_gives_nan(solver, options):
    problem, cases = beside_the_knots(1e-2)
    slope, errors = slope_of(problem, solver, tol=0.5, **options), []
    for lam, expected in cases:
        found, converged = slope(np.float32(lam))
        errors += [error(found, expected)] if converged else []
    assert np.isnan(errors).any()
    assert not np.any(np.array(errors) > 0.005)


@pytest.mark.parametrize("order", [1, 2])
def test_total_variation_with_a_faint_jump_and_a_near_one(order):
    """The solution and its dual come first, and the signal follows from them."""
    size, rng = 400, np.random.default_rng(order)
    D, places = np.diff(np.eye(size), order, axis=0), np.arange(20, size - 20, 20)

    def fit(lam, y):
        return ex.solve(
            ex.Problem(L.Squared(None, y, reduction="sum"), P.TotalVariation(lam, order=order))
        ).x

    slope = jax.jit(jax.jacfwd(fit))
    for _ in range(5):
        signs, jumps, dual = (
            rng.choice([-1, 1], len(places)),
            np.zeros(len(D)),
            rng.uniform(-0.9, 0.9, len(D)),
        )
        jumps[places], dual[places] = signs * 0.5 / 20 ** (order - 1), signs
        jumps[places[5]], dual[places[10] + 7] = 2e-5 * signs[5] / order**2, 1 - 1e-4
        y = np.linalg.lstsq(D, jumps)[0] + D.T @ dual
        flat = np.delete(D, places, 0)
        expected = -D[places].T @ signs
        expected -= np.linalg.lstsq(flat, flat @ expected)[0]
        assert error(slope(np.float32(1), y.astype("f4")), expected) < 0.005


def differences(x, objective, lam, constraints=()):
    """Of CVXPY's solutions, on each side of λ."""
    ends = []
    for t in (0.999, 1, 1.001):
        problem = cp.Problem(cp.Minimize(objective(t * lam)), list(constraints))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        ends.append(x.value)
    return np.diff(ends, axis=0) / (1e-3 * lam)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_equal_rows_on_the_kink_of_a_loss():
    images, labels = load_digits(return_X_y=True)
    X, y = (images[:300, 18:30] > 8).astype("f4"), labels[:300].astype("f4")
    slope = slope_of(lambda lam: ex.Problem(L.Absolute(X, y, intercept=True), P.ElasticNet(lam)))
    x, b = cp.Variable(12), cp.Variable()

    def objective(lam):
        return cp.norm1(X @ x + b - y) / 300 + lam * (cp.norm1(x) / 2 + cp.sum_squares(x) / 4)

    for lam in np.geomspace(1e-3, 0.3, 40)[13:25].astype("f4"):
        sides = differences(x, objective, float(lam))
        assert np.linalg.norm(np.asarray(slope(lam)[0]) - sides, axis=1).min() * lam < 0.02


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("groups", "bound", "dtype"),
    [
        ([range(j, j + 5) for j in range(0, 30, 5)], 1, "f4"),
        ([range(j, j + 6) for j in range(0, 25, 3)], None, "f8"),
    ],
    ids=["in a box", "overlapping"],
)
def test_groups_on_raw_columns(groups, bound, dtype):
    X, y = (a.astype("f4").astype(dtype) for a in load_breast_cancer(return_X_y=True))
    groups, spread = [list(group) for group in groups], X.astype(float).std(0)
    loss = L.Squared(X, y, intercept=True)
    slope = slope_of(
        lambda lam: ex.Problem(loss, P.GroupL2(lam, groups), bound and C.Box(-bound, bound))
    )
    u, b = cp.Variable(30), cp.Variable()
    x = u / spread

    def objective(lam):
        squares = cp.sum_squares((X - X.mean(0)) / spread @ u + b - y) / (2 * len(y))
        return squares + lam * sum(cp.norm(x[group]) for group in groups)

    for lam in np.array([0.001, 0.012, 0.1], dtype):
        sides = differences(u, objective, float(lam), [cp.abs(x) <= bound] if bound else [])
        assert min(error(np.asarray(slope(lam)[0]) * spread, side) for side in sides) < 0.03


@pytest.mark.parametrize("decades", [0, 1, 6])
def test_the_prox_of_slope_with_a_step_for_each_entry(decades):
    rng, z = np.random.default_rng(decades), cp.Variable(15)
    prox = jax.jit(lambda weights, x, steps: P.SLOPE(1.0, weights).prox(x, steps))
    for _ in range(5):
        steps, weights = 0.3 * 10 ** rng.uniform(-decades, 0, 15), np.sort(rng.random(15))[::-1] * 3
        x = 2 * rng.standard_normal(15) * steps**0.5
        objective = cp.sum_squares((z - x) / steps**0.5) / 2 + cp.dotsort(cp.abs(z), weights)
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert_allclose(prox(weights, x, steps), z.value, atol=1e-7)
