"""The certificate of points that no solver has found, against CVXPY's optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from etajax._model.certificate import certify
from etajax._model.normal_form import Model
from etajax._model.plan import Occasion, Plan
from etajax._model.stationarity import Reference
from tests.catalogue import CASES, optimum, twin
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast

# With a smooth loss and one prox, x alone sets the dual point.
TIGHT = ["weighted lasso", "elastic net", "groups", "multinomial", "poisson", "nuclear", "simplex"]
OTHERS = ["quantile", "fused lasso", "isotropic tv"]


@jax.jit
def judged(problem, x, intercept):
    model = Model.of(problem)
    point = model.start_at(model.layout.pack(x, intercept))
    reference, tol = Reference.of(model, model.origin), jnp.asarray(1e-8)
    seen = certify(model, point, reference, tol, Plan(), Occasion(final=True))
    return seen, model.to_user(point.x)


@pytest.mark.parametrize("name", TIGHT + OTHERS)
def test_the_gap_bounds_the_excess_of_any_point(name):
    rng, problem, best = np.random.default_rng(0), CASES[name].build(1.0), optimum(name)
    x, b, objective, _ = twin(name)
    for distance in (0, 1e-4, 1e-2, 0.1, 1):
        intercept = best.intercept + distance * rng.standard_normal(b.shape[1:])
        point = best.x + distance * rng.standard_normal(x.shape)
        seen, feasible = judged(problem, point, intercept if problem.loss.intercept else None)
        point, intercept = feasible if problem.loss.intercept else (feasible, intercept)
        x.value, b.value = np.asarray(point), np.asarray(intercept)[None]
        assert_allclose(seen.objective, objective.value, 1e-10)
        assert objective.value - best.value <= seen.gap + 1e-10 < np.inf
        if name in TIGHT and distance == 0:
            assert seen.gap <= 1e-5 * abs(best.value)
        assert distance < 1e-2 or seen.error > 1e-6
