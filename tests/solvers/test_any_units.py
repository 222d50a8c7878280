"""Seeded properties of the pairings, with columns and targets in any units."""

import functools
import itertools
import zlib

import jax
import numpy as np
import pytest

import etajax as ex
from tests.checks import assert_allclose
from tests.pairings import (
    ALL_LOSSES,
    ALL_TERMS,
    MATRIX_TERMS,
    SCALABLE,
    TERMS,
    excess,
    settings,
    state,
    twin,
)

# Terms that treat the columns one by one keep their meaning in any units of them.
SEPARABLE = ("l1", "ridge", "box", "elastic net", "lp", "non-negative", "rows")
PAIRINGS = [
    (loss, term, dtype)
    for loss, term, dtype in itertools.product(ALL_LOSSES, ALL_TERMS, [np.float32, np.float64])
    if loss != "multinomial" or term in MATRIX_TERMS
]
COUPLED = [pairing for pairing in PAIRINGS if pairing[1] not in SEPARABLE]
# In float32, on columns 1e8 apart, the manual allows NaN where a term couples them or the loss is
# multinomial. These are the cases that need that: the loss, the term, and whether it couples.
MAY_BE_NAN = {("huber", "l-infinity", True)}
MAY_BE_NAN |= set(itertools.product(ALL_LOSSES, ["nuclear", "nuclear ball"], [True]))
DEFAULT_TOL = {np.float32: 1e-4, np.float64: 1e-8}  # passed on, so that the tests share programs


def table(loss, term, dtype, extreme=False):
    extreme |= term in SEPARABLE
    rng = np.random.default_rng(zlib.crc32(f"{loss} {term}".encode()))
    X = rng.standard_normal((60, 7)) + 0.5 * rng.standard_normal((60, 1)) + 1
    outputs = (3,) if term in MATRIX_TERMS else ()
    signal = X @ rng.standard_normal((7, *outputs))
    y = ALL_LOSSES[loss][1](signal + rng.standard_normal((60, *outputs)))
    columns = 10 ** (rng.permutation(np.linspace(-4, 4, 7)) if extreme else rng.uniform(-1, 1, 7))
    for power in (-1, 0, 1):
        shared = 1 if extreme else 1e3**-power
        target = 1e8**power if loss in SCALABLE else 1
        yield (X * columns * shared).astype(dtype), (y * target).astype(dtype)


@pytest.mark.sampled(1, 10)
@pytest.mark.shares("loss", "term", "dtype")
@pytest.mark.parametrize(("loss", "term", "dtype"), PAIRINGS)
def test_the_gap_is_a_bound_and_converged_means_it(loss, term, dtype):
    solve = jax.jit(ex.solve)
    for X, y in table(loss, term, dtype):
        strengths = settings(loss, X, y, 0.1)
        above, height = excess(loss, term, X, y, *strengths)
        for tol in (0.1, DEFAULT_TOL[dtype]):
            solution = solve(state(loss, term, X, y, *strengths), tol=tol)
            assert solution.converged
            assert above(solution) <= float(solution.gap) + 1e-8 * height
            assert abs(above(solution)) <= (2 * tol + 1e-8) * height


def check_the_gap_on_the_most_unlike_columns(loss, term, dtype):
    """Returns whether every solve has converged."""
    converged = True
    for X, y in table(loss, term, dtype, extreme=True):
        strengths = settings(loss, X, y, 0.1)
        above, height = excess(loss, term, X, y, *strengths)
        solution = jax.jit(ex.solve)(state(loss, term, X, y, *strengths), tol=DEFAULT_TOL[dtype])
        # On these columns, CVXPY itself is right to some seven digits.
        assert above(solution) <= float(solution.gap) + 3e-7 * height
        assert abs(above(solution)) <= (2e-4 if solution.converged else 1e-3) * height
        converged &= bool(solution.converged)
    return converged


@pytest.mark.sampled(0, 6)
@pytest.mark.shares("loss", "term", "dtype")
@pytest.mark.parametrize(("loss", "term", "dtype"), COUPLED)
def test_the_gap_is_a_bound_where_terms_couple_the_most_unlike_columns(loss, term, dtype):
    check_the_gap_on_the_most_unlike_columns(loss, term, dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "term"),
    [
        ("quantile", "slope"),
        ("quantile", "nuclear"),
        ("multinomial", "nuclear ball"),
        ("logistic", "inequality"),
    ],
)
def test_the_most_unlike_columns_make_no_solver_crawl(loss, term):
    assert check_the_gap_on_the_most_unlike_columns(loss, term, np.float32)


@pytest.mark.slow
def test_a_fit_converges_where_its_penalty_is_off_all_kinks():
    test_the_gap_is_a_bound_and_converged_means_it("absolute", "slope", np.float32)


@functools.lru_cache(maxsize=1)
def gradient_of(loss, term):
    """That of a linear function of x, as the strength, the radius and the targets move with t."""

    def function(t, X, y, drift, lam, radius, weights):
        problem = state(loss, term, X, y + (t - 1) * drift, t * lam, radius / t)
        return (weights * ex.solve(problem).x).sum()

    return jax.jit(jax.grad(function))


def check_the_gradient(loss, term, dtype, extreme=False):
    """Against CVXPY's differences. There may be a kink on one side, so either side will do."""
    rng, step = np.random.default_rng(0), 2e-3
    for X, y in table(loss, term, dtype, extreme):
        lam, radius = settings(loss, X, y, 0.1)
        # Between its kinks, a loss such as the absolute one holds x still as the strength moves.
        drift = (loss in (*SCALABLE, "huber")) * 0.3 * y.std() * rng.standard_normal(y.shape)
        ts, spread = (1 - step, 1, 1 + step), X.std(0).reshape(-1, *[1] * (y.ndim - 1))
        xs = [twin(loss, term, X, y + (t - 1) * drift, t * lam, radius / t)[2] for t in ts]
        xs, weights = spread * np.array(xs), rng.standard_normal(xs[0].shape)
        if loss == "multinomial":  # only the penalty, next to nothing here, fixes a row's sum
            xs, weights = (a - a.mean(-1, keepdims=True) for a in (xs, weights))
        weights /= np.linalg.norm(weights)
        given = (np.asarray(a, dtype) for a in (1, X, y, drift, lam, radius, weights * spread))
        found = float(gradient_of(loss, term)(*given))
        if np.isnan(found) and dtype is np.float32 and (loss, term, extreme) in MAY_BE_NAN:
            continue
        sides = np.diff(xs, axis=0).reshape(2, -1) / step
        slopes = sides @ weights.ravel()
        slack = 0.01 * np.linalg.norm(sides, axis=1).min() + 2e-3 * np.linalg.norm(xs[1])
        # CVXPY's own errors, which are all that there is if x = 0.
        wide = slack + min(np.ptp(slopes), 5 * slack) + 1e-8 * radius * np.median(spread)
        if slopes.min() - wide <= found <= slopes.max() + wide:
            continue
        # On an exponential cone, those errors can swamp so short a step. A longer one decides.
        ts = 1 - 10 * step, 1 + 10 * step
        down, up = (twin(loss, term, X, y + (t - 1) * drift, t * lam, radius / t)[2] for t in ts)
        assert loss == "poisson", (found, slopes, wide)
        assert abs(found - np.sum(weights * spread * (up - down)) / (20 * step)) <= slack


@pytest.mark.sampled(0, 0, covers=("loss",))
@pytest.mark.shares("loss", "term", "dtype")
@pytest.mark.parametrize(("loss", "term", "dtype"), PAIRINGS)
def test_the_gradient_of_a_linear_function_of_x(loss, term, dtype):
    check_the_gradient(loss, term, dtype)


@pytest.mark.sampled(0, 3)
@pytest.mark.shares("loss", "term", "dtype")
@pytest.mark.parametrize(("loss", "term", "dtype"), COUPLED)
def test_the_gradient_where_terms_couple_the_most_unlike_columns(loss, term, dtype):
    check_the_gradient(loss, term, dtype, extreme=True)


@pytest.mark.sampled(0, 6)
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("seed", [0, 1])
def test_the_gradient_of_x_where_terms_couple_unlike_columns(term, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 7)) + 0.5 * rng.standard_normal((60, 1)) + 1
    y = (X @ rng.standard_normal(7) + rng.standard_normal(60)).astype("f4")
    X = (X * 10 ** rng.permutation(np.linspace(-2, 2, 7))).astype("f4")
    lam, radius = settings("squared", X, y, 0.1)
    up, down = (twin("squared", term, X, y, t * lam, radius / t)[2] for t in (1.0005, 0.9995))

    def fit(t):
        return ex.solve(state("squared", term, X, y, t * lam, radius / t)).x

    found, expected = jax.jit(jax.jacfwd(fit))(np.float32(1)), (up - down) / 1e-3
    size = np.linalg.norm(X.std(0) * expected)
    assert_allclose(X.std(0) * np.asarray(found), X.std(0) * expected, atol=0.02 * size)
