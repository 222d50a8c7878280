"""A failure's message says what is known, and no more."""

import jax
import numpy as np
import pytest

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from tests.problems import gaussian


def test_a_solve_that_runs_off_is_not_blamed_on_rounding():
    problem = ex.Problem(L.Smooth(lambda x: -x.sum()), P.L1(0.5))
    with pytest.warns(ex.ConvergenceWarning, match="there may be no minimum") as caught:
        ex.solve(problem, start=np.zeros(2))
    assert "`tol`" not in str(caught[0].message)


def test_finite_data_that_overflows_is_not_said_to_hold_nan():
    X, y = (a.astype("f4") for a in gaussian(12, 3))
    with pytest.raises(ValueError, match="squares overflow float32"):
        ex.solve(ex.Problem(L.Squared(1e25 * X, y), P.L1()), compute_dtype="float32")
    with pytest.raises(ValueError, match="input is finite"):
        ex.models.dictionary_learning(1e25 * X, 2, 1.0, key=jax.random.key(0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_valley_that_falls_for_ever_has_not_converged(dtype):
    problem = ex.Problem(L.Smooth(lambda x: 3 * (x[0] + 2) ** 2 + x[1] + x[2] ** 2))
    with pytest.warns(ex.ConvergenceWarning):
        assert not ex.solve(problem, start=np.ones(3, dtype)).converged
