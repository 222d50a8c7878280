"""Routes that only large problems take, and terms that change their form, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from etajax._linalg import normal
from tests.checks import assert_allclose
from tests.oracles import assert_optimal, reference
from tests.problems import denoising, gaussian, signal


def test_newtons_system_by_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(normal, "_MAX_ENTRIES", 0)
    (X, y), x = gaussian(37, 9), cp.Variable(9)
    solution = ex.solve(ex.Problem(L.Absolute(X, y), P.L1(0.05)), S.EtaInteriorPoint())
    assert_optimal(solution, cp.norm1(X @ x - y) / 37 + 0.05 * cp.norm1(x), x)


def test_a_fused_lasso_that_admm_finishes(monkeypatch):
    monkeypatch.setattr(S.EtaInteriorPoint, "_suits", lambda *_: False)
    (X, y), x = gaussian(38, 11), cp.Variable(11)
    X = X * np.geomspace(1, 1000, 11)
    solution = ex.solve(ex.Problem(L.Squared(X, y), P.TotalVariation(0.1)))
    assert solution.steps > 1000
    assert_optimal(solution, cp.sum_squares(X @ x - y) / 76 + 0.1 * cp.tv(x), x)


def test_total_variation_of_many_channels():
    y, x = signal(12, 6), cp.Variable((12, 6))
    solution = ex.solve(denoising(y, P.TotalVariation(0.3, True, axes=0)))
    lengths = cp.norm(cp.diff(x, axis=0), axis=1)
    assert_optimal(solution, cp.sum_squares(x - y) / 2 + 0.3 * cp.sum(lengths), x)


@pytest.mark.fast
def test_the_power_1_is_the_lasso():
    X, y = gaussian(30, 8)
    solution = ex.solve(ex.Problem(L.Squared(X, y), P.Lp(0.2, 1)))
    assert_allclose(solution.x, reference(X, y, 0.2), atol=1e-6)


def test_groups_that_are_traced():
    y = np.array([3.0, 0.1, 4.0, 0.2])
    fit = jax.jit(lambda groups: ex.solve(denoising(y, P.GroupL2(1.0, groups, np.ones(2)))).x)
    assert_allclose(fit(np.array([0, 1, 0, 1])), [2.4, 0, 3.2, 0])


def test_sparse_rows_of_constraints():
    rng, x = np.random.default_rng(0), cp.Variable(10)
    G = rng.normal(size=(6, 10)) * (rng.random((6, 10)) < 0.5) * np.geomspace(1, 1e4, 6)[:, None]
    y, held = 3 * rng.normal(size=10), scipy.sparse.csr_array(G)
    limits = C.Inequality(held[:4], np.ones(4)) & C.Affine(held[4:], np.ones(2))
    solution = ex.solve(denoising(y, None, limits))
    cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [G[:4] @ x <= 1, G[4:] @ x == 1]).solve()
    assert_allclose(solution.x, x.value, atol=1e-4)
