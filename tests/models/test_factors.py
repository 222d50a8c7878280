"""Dictionaries and sparse components, against scikit-learn's objectives and CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn import decomposition
from sklearn.datasets import load_digits, load_wine

import etajax as ex
from etajax import penalties as P
from tests.catalogue import minimise
from tests.checks import assert_allclose

DIGITS = load_digits().data[:300] / 16
DIGITS -= DIGITS.mean(0)
WINE = load_wine().data
WINE = (WINE - WINE.mean(0)) / WINE.std(0)
KEY = jax.random.key(0)


def coding_cost(Y, D, lam):
    D = np.float64(D)
    codes = decomposition.sparse_encode(Y, D, algorithm="lasso_cd", alpha=lam, max_iter=10**5)
    return (np.sum((Y - codes @ D) ** 2) / 2 + lam * np.abs(codes).sum()) / len(Y)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_dictionary_is_as_good_as_that_of_scikit_learn(dtype):
    theirs = decomposition.dict_learning(
        DIGITS, 24, alpha=0.5, method="cd", max_iter=60, random_state=0
    )[1]
    best, options = coding_cost(DIGITS, theirs, 0.5), {"key": KEY, "batch_size": 128}

    def learn(Y, start):
        return ex.models.dictionary_learning(Y.astype(dtype), 24, 0.5, start=start, **options)

    # The second start has one atom many times over, and atoms that no signal would use.
    for start in (DIGITS[:24], np.r_[np.tile(DIGITS[:1], (12, 1)), np.zeros((12, 64))]):
        solution = learn(DIGITS, start)
        assert solution.converged and solution.x.dtype == dtype
        assert_allclose(np.linalg.norm(solution.x, axis=1), 1, 1e-5)
        assert_allclose(solution.objective, cost := coding_cost(DIGITS, solution.x, 0.5), 2e-4)
        assert cost <= 1.015 * best
    with pytest.raises(ValueError, match="holds NaN"):
        learn(np.r_[DIGITS[1:], np.full((1, 64), np.nan)], DIGITS[:24])


def test_the_memory_of_a_dictionary_does_not_grow_with_the_signals():
    learn = jax.jit(lambda Y: ex.models.dictionary_learning(Y, 16, 0.1, key=KEY).x)
    programs = (learn.lower(jax.ShapeDtypeStruct((n, 8), "f4")).compile() for n in (10**5, 10**7))
    few, many = (program.memory_analysis().temp_size_in_bytes for program in programs)
    assert many <= 1.01 * few


@pytest.mark.parametrize(("X", "rank", "dtype"), [(WINE, 4, "f8"), (DIGITS, 6, "f4")])
def test_sparse_pca_reaches_the_objective_of_scikit_learn(X, rank, dtype):
    for lam in (0.5, 4.0):
        V, U, _ = decomposition.dict_learning(X.T, rank, alpha=lam, method="cd", random_state=0)
        best = np.sum((X.T - V @ U) ** 2) / 2 + lam * np.abs(V).sum()
        solution = ex.models.sparse_pca(X.astype(dtype), rank, P.L1(lam))
        U, V = map(np.float64, solution.x)
        value = np.sum((X - U @ V.T) ** 2) / 2 + lam * np.abs(V).sum()
        assert solution.converged and value <= best * (1 + 1e-4) and (V == 0).any()
        assert np.linalg.norm(U, axis=0).max() <= 1 + 1e-6
        assert_allclose(solution.objective, value, 1e-5)


def test_structured_components_are_the_best_for_their_scores():
    groups, V = [[j, j + 1, j + 2] for j in range(11)], cp.Variable((13, 2))
    solution = ex.models.sparse_pca(WINE, 2, P.GroupL2(2.5, groups))
    U, found = map(np.array, solution.x)
    cost = 2.5 * sum(cp.sum(cp.norm(V[group], axis=0)) for group in groups)
    assert_allclose(solution.objective, minimise(cp.sum_squares(WINE - U @ V.T) / 2 + cost))
    assert 0 < np.sum(found == 0) == np.sum(np.abs(V.value) < 1e-7) < found.size
    pull = (WINE - U @ found.T) @ found
    assert_allclose(pull, U * np.linalg.norm(pull, axis=0), atol=1e-5)


def test_factors_that_run_off_end_early_and_say_what_to_change():
    rng = np.random.default_rng(2)
    clean = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 50))
    M = np.where(rng.random(clean.shape) < 0.1, 50 * rng.normal(size=clean.shape), clean)
    M[rng.random(M.shape) < 0.3] = np.nan
    with pytest.warns(ex.ConvergenceWarning, match="Lower `rank`, or pass a small Ridge"):
        solution = ex.models.robust_factorisation(M, 4)
    assert solution.status == ex.Status.STALLED and solution.steps < 1000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ex.models.sparse_pca(WINE, 14, P.L1()), "`rank` is 14"),
        (lambda: ex.models.sparse_pca(WINE[0], 1, P.L1()), "`X` must be 2-D"),
        (lambda: ex.models.sparse_pca(WINE, 2, 0.1), "`penalty` must come from"),
        (lambda: ex.models.sparse_pca(WINE, 2, P.L1(-1.0)), "negative"),
        (lambda: ex.models.dictionary_learning(WINE[0], 2, 0.1, key=KEY), "signal in each row"),
        (lambda: ex.models.dictionary_learning(WINE, 2, 0.1, key=0), "JAX key"),
        (lambda: ex.models.dictionary_learning(WINE, 2, 0.1, key=KEY, start=WINE), "`start` must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
