"""JAX's debugging modes and odd batches. Strict promotion is on for every test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etajax as ex
from tests.catalogue import CASES, optimum
from tests.checks import assert_allclose
from tests.problems import ANSWER, T, Z


@pytest.mark.parametrize("name", ["weighted lasso", "isotropic tv", "portfolio"])
def test_debug_nans_lets_a_healthy_solve_and_its_gradient_pass(name):
    def total(t):
        solution = ex.solve(CASES[name].build(t))
        return solution.x.sum() + solution.objective, solution.objective

    with jax.debug_nans(True):
        slope, objective = jax.grad(total, has_aux=True)(1.0)
    assert np.isfinite(slope) and objective == pytest.approx(optimum(name).value)


def test_under_debug_nans_a_history_ends_in_its_last_value():
    with jax.debug_nans(True):
        solution = ex.solve(T(), history=True, max_steps=9)
    assert solution.steps < 9
    assert_allclose(solution.history.objective[int(solution.steps) :], solution.objective)
    assert np.isnan(ex.solve(T(), history=True, max_steps=9).history.objective[-1])


def batch(zs):
    return jax.vmap(lambda z: ex.solve(T(z=z)).x)(zs)


def test_an_empty_batch():
    assert batch(jnp.zeros((0, 4))).shape == (0, 4)


@pytest.mark.fast
def test_export_with_a_symbolic_batch():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4"), float)
    exported = jax.export.export(jax.jit(batch))(shape)
    assert_allclose(exported.call(np.stack([Z, -Z, Z])), np.outer([1, -1, 1], ANSWER))
