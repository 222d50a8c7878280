"""On any data, the gap bounds the suboptimality, and a result is right or visibly failed."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S

# Every shape compiles anew, so smaller ones are reached by zero weights and empty columns.
N, P_MAX = 14, 12


@st.composite
def data(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, p = draw(st.integers(2, N)), draw(st.integers(1, P_MAX))
    rank = draw(st.integers(1, P_MAX))
    X = rng.standard_normal((N, rank)) @ rng.standard_normal((rank, P_MAX)) / rank**0.5
    X = (
        X
        * 10.0 ** (draw(st.sampled_from([0, 1])) * rng.uniform(-1, 1, P_MAX))
        * (np.arange(P_MAX) < p)
    )
    if draw(st.booleans()):
        X[:, 1] = X[:, 0]
    y = X[:, 0] + rng.standard_normal(N)
    y[:2] = np.abs(y[:2]) * [1, -1]
    weights = rng.choice(draw(st.sampled_from([[1], [0.5, 1, 3], [0, 1, 1, 1, 2, np.inf]])), P_MAX)
    rows = rng.uniform(0.5, 2, N) * (np.arange(N) < n)
    return X, y, rows, weights.astype(float), 10.0 ** draw(st.floats(-3, 0.5))


def weighted(weights, sizes):
    return np.where(np.isinf(weights), 0, weights) @ sizes, [sizes[np.isinf(weights)] <= 0]


LOSSES = {
    "squared": (L.Squared, lambda z, y: cp.square(z - y) / 2),
    "huber": (L.Huber, lambda z, y: cp.huber(z - y) / 2),
    "absolute": (L.Absolute, lambda z, y: cp.abs(z - y)),
    "logistic": (
        lambda X, y, **options: L.Logistic(X, y > 0, **options),
        lambda z, y: cp.logistic(-cp.multiply(np.sign(y), z)),
    ),
}
PENALTIES = {
    "l1": (lambda lam, c: P.L1(lam, c), lambda x, c: weighted(c, cp.abs(x))),
    "groups": (
        lambda lam, c: P.GroupL2(lam, 3, c[:4]),
        lambda x, c: weighted(c[:4], cp.norm(cp.reshape(x, (4, 3), order="C"), axis=1)),
    ),
    "elastic": (
        lambda lam, c: P.ElasticNet(lam),
        lambda x, c: (cp.norm1(x) / 2 + cp.sum_squares(x) / 4, []),
    ),
    "tv": (lambda lam, c: P.TotalVariation(lam), lambda x, c: (cp.norm1(cp.diff(x)), [])),
}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def run(loss, penalty, positive, solver, X, y, rows, weights, lam, max_steps):
    loss = LOSSES[loss][0](X, y, weights=rows, intercept=True)
    problem = ex.Problem(
        loss, PENALTIES[penalty][0](lam, weights), C.NonNegative() if positive else None
    )
    return ex.solve(problem, solver, max_steps=max_steps)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("loss", "penalty", "positive", "solver", "dtype"),
    [
        ("squared", "l1", False, None, float),
        ("squared", "l1", True, None, np.float32),
        ("squared", "groups", False, None, float),
        ("logistic", "elastic", False, None, float),
        ("absolute", "l1", False, S.ADMM(), float),
        ("huber", "groups", True, None, float),
        ("huber", "l1", False, None, float),
        ("squared", "groups", False, None, np.float32),
        ("squared", "l1", True, S.FISTA(), float),
        ("squared", "groups", False, S.IRLS(), float),
        ("squared", "tv", False, S.ADMM(), float),
        ("huber", "tv", True, S.VuCondat(), float),
        ("absolute", "elastic", False, S.ChambollePock(), float),
    ],
    ids=str,
)
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(data=data(), scale=st.sampled_from([1.0, 1e-5, 1e5]))
def test_the_gap_is_never_below_the_suboptimality(
    loss, penalty, positive, solver, dtype, data, scale
):
    X, y, rows, weights, lam = (np.asarray(a, dtype) for a in data)
    x, b = cp.Variable(P_MAX), cp.Variable()
    size, constraints = PENALTIES[penalty][1](x, weights)
    # Rounded to float32, collinear columns are not so, and a huge x would fit their errors.
    objective = rows @ LOSSES[loss][1](data[0] @ x + b, y) / rows.sum() + lam * size
    oracle = cp.Problem(cp.Minimize(objective), constraints + [x >= 0] * positive)
    oracle.solve(cp.CLARABEL)
    assume(oracle.status == "optimal")
    # With a norm, scaling X and λ alike scales x alone.
    scale = dtype(1.0 if penalty == "elastic" else scale)
    slack = 1e-6 * max(oracle.value, 0.1) * (1 if dtype is float else 10)
    for max_steps in (1, 4, 20, 5000):
        solution = run(
            loss, penalty, positive, solver, X * scale, y, rows, weights, lam * scale, max_steps
        )
        x.value, b.value = np.asarray(solution.x, float) * scale, float(solution.intercept)
        assert solution.objective == pytest.approx(objective.value, abs=10 * slack)
        assert float(solution.gap) >= objective.value - oracle.value - slack
    assert solution.converged or solver is not None or dtype is not float
