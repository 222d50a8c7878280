"""Seeded properties of the pairings, with columns and targets in any units."""

import itertools
import zlib

import jax
import numpy as np
import pytest

import etajax as ex

from .checks import assert_allclose
from .pairings import (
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
@pytest.mark.parametrize(("loss", "term", "dtype"), PAIRINGS)
def test_the_gap_is_a_bound_and_converged_means_it(loss, term, dtype):
    solve, default = jax.jit(ex.solve), 1e-4 if dtype is np.float32 else 1e-8
    for X, y in table(loss, term, dtype):
        strengths = settings(loss, X, y, 0.1)
        above, height = excess(loss, term, X, y, *strengths)
        for tol in (0.1, default):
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
        solution = jax.jit(ex.solve)(state(loss, term, X, y, *strengths))
        # On these columns, CVXPY itself is right to some seven digits.
        assert above(solution) <= float(solution.gap) + 3e-7 * height
        assert abs(above(solution)) <= (2e-4 if solution.converged else 1e-3) * height
        converged &= bool(solution.converged)
    return converged


@pytest.mark.sampled(0, 6)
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


def slopes_of_the_optimum(loss, term, dtype, extreme=False):
    """Ours, CVXPY's and the optimum. Ours is rebuilt from x, so that x's derivative enters."""

    def objective(t, X, y, lam, radius):
        problem = state(loss, term, X, y, t * lam, radius / t)
        solution = ex.solve(problem)
        penalty = 0 if problem.penalty is None else problem.penalty.value(solution.x)
        return problem.loss.value(solution.x, solution.intercept) + penalty

    gradient = jax.jit(jax.grad(objective))
    for X, y in table(loss, term, dtype, extreme):
        lam, radius = settings(loss, X, y, 0.1)
        ends = [excess(loss, term, X, y, t * lam, radius / t)[1] for t in (1.001, 0.999)]
        found = gradient(dtype(1), X, y, dtype(lam), dtype(radius))
        yield found, (ends[0] - ends[1]) / 2e-3, ends[0]


@pytest.mark.sampled(0, 5)
@pytest.mark.parametrize(("loss", "term", "dtype"), PAIRINGS)
def test_the_gradient_of_the_optimum(loss, term, dtype):
    for found, expected, height in slopes_of_the_optimum(loss, term, dtype):
        # Only the penalty, next to nothing on a large column, fixes the sum of a row here.
        if np.isnan(found) and (loss, term, dtype) == ("multinomial", "rows", np.float32):
            continue
        assert_allclose(found, expected, rtol=0.01, atol=1e-3 * height)


@pytest.mark.sampled(0, 5)
@pytest.mark.parametrize(("loss", "term", "dtype"), COUPLED)
def test_the_gradient_where_terms_couple_the_most_unlike_columns(loss, term, dtype):
    # The manual's cases in which float32 may be unable to tell.
    hard = loss in ("absolute", "quantile", "hinge") or term in MATRIX_TERMS
    for found, expected, height in slopes_of_the_optimum(loss, term, dtype, extreme=True):
        if not (np.isnan(found) and hard and dtype is np.float32):
            assert_allclose(found, expected, rtol=0.01, atol=1e-3 * height)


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
