"""Each cone's projection against CVXPY, and the identities that its steps rest on."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from etajax._cones.exponential import Exponential
from etajax._cones.linear import Linear
from etajax._cones.second_order import SecondOrder
from etajax._cones.semidefinite import PositiveSemidefinite
from tests.catalogue import minimise
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast


def symmetric(v):
    a, b, c = v[1] / 2**0.5, v[2] / 2**0.5, v[4] / 2**0.5
    return cp.bmat([[v[0], a, b], [a, v[3], c], [b, c, v[5]]])


CONES = {
    Linear(): lambda v: v >= 0,
    SecondOrder(4): lambda v: cp.norm(v[1:]) <= v[0],
    PositiveSemidefinite.of_order(3): lambda v: symmetric(v) >> 0,
    Exponential(): lambda v: cp.ExpCone(v[0], v[1], v[2]),
}
each_cone = pytest.mark.parametrize("cone", CONES, ids=lambda cone: type(cone).__name__)


@each_cone
def test_the_projection_is_that_of_cvxpy(cone):
    points, x = (
        np.random.default_rng(0).standard_normal((12, cone.dimension)),
        cp.Variable(cone.dimension),
    )
    for v, nearest in zip(points, jax.jit(cone.project)(points), strict=True):
        minimise(cp.sum_squares(x - v), [CONES[cone](x)])
        assert_allclose(nearest, x.value, atol=5e-5)


@each_cone
def test_the_scaling_takes_the_slack_to_the_multiplier(cone):
    s, z = cone.unit() + np.random.default_rng(0).uniform(-0.1, 0.1, (2, 5, cone.dimension))

    @jax.jit
    def identities(s, z):
        scaling, central = cone.scaling(s, z), cone.scaling(0.3 * cone.central_slack(z), z)
        return (
            scaling.weigh(s),
            central.shift(0.3, 0 * s, 0 * z),
            scaling.inverse_step(-2 * s, 0 * z),
        )

    weighed, shift_on_the_path, inverse_step = identities(s, z)
    assert_allclose(weighed, z, atol=1e-10)
    assert_allclose(shift_on_the_path, 0 * z, atol=1e-10)
    assert 2 - 1e-9 < inverse_step <= 2.5  # the exponential cone tries lengths on a grid
