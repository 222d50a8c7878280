"""A dual point with more digits than x has, by iterative refinement on the support."""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column, divide, epsilon
from etajax._linalg.krylov import cg
from etajax._model.normal_form import Model


def leaves_none_free(model: Model) -> bool:
    """Whether the terms penalise every column, so that no other repair of the dual is needed."""
    term = model.shrinkage
    return term.blocked is None and not term.replace(positive=None)._zero


def refined_slope(
    model: Model, x: Array, z: Array, slope: Array, correlation: Array, tol: Array, max_steps: int
) -> Array:
    """The slope after a Newton step in the length of each entry or group of the support.

    What the columns have in common magnifies a small error in x, and the gap pays for that in full.
    """
    X, term, groups = model.fit.X, model.shrinkage, model.shrinkage.groups
    weigh, ridge = model.fit._metric(z, slope)[1], 0 if term.ridge is None else term.ridge
    support, allowed = ~term.held(x), tol / 4 * term.pull(x)
    # An intercept's share is taken out in closed form.
    allowed = jnp.where(
        column(jnp.arange(len(x)) < model.layout.shape[0], x.ndim), allowed, jnp.inf
    )

    def radial(v: Array) -> Array:
        if groups is None:
            return jnp.where(support, v, 0)
        along = groups.spread(divide(groups.sum(x * v), groups.sum(x * x)), x.ndim)
        return jnp.where(groups.spread(groups.strength, x.ndim) > 0, along * x, v)

    diagonal = term._level(jnp.broadcast_to(model.diagonal, x.shape))
    move = cg(
        lambda v: radial(X.adjoint(weigh(X(v))) + ridge * v),
        radial(-term.residual(x, -correlation)),
        rtol=epsilon(x) ** 0.5,
        max_steps=max_steps,
        diagonal=diagonal,
        proceed=lambda s: jnp.any(jnp.abs(s.residual) > allowed),
    ).x
    return slope + weigh(X(move))
