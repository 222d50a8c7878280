"""The optimality conditions of a convex problem, for a dual point that is only nearly feasible.

Programs with open bounds have a finite gap only at duals that meet equations exactly. As in PDLP
(Applegate et al., 2021), c is split into a part that `model.term` can bear, and the dual residual.
The first gives a dual objective, which is a bound once the second is 0.
"""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, norm, ratio, soft_threshold
from etajax._core.term import Can
from etajax._model.dual import Dual, rounding_error
from etajax._model.gap import scaled_gap
from etajax._model.normal_form import Model, Point
from etajax._model.units import entry_sizes, geometric_mean

_NEGLIGIBLE = 1e-6  # of what x would cost at a typical slope
_STRETCHES = 4  # as long as the last, that x is taken to have still to go


def optimality_error(
    model: Model, point: Point, z: Array | None, dual: Dual, scale: Array
) -> Array:
    """The larger of the relative dual residual, and the objectives' difference over `scale`."""
    x, term, eps = point.x, model.term, epsilon(point.x)
    reach = entry_sizes(model, x)
    residual = jnp.where(term._forbidden(dual.c), dual.c, 0)
    if term._entrywise and term.supports(Can.LMO) and term.supports(Can.RESIDUAL):
        # A bound that is far away is as good as none.
        far = jnp.abs(term.lmo(-dual.c) - x) > 2 * reach
        residual = jnp.where(far, -term.residual(x, -dual.c), residual)
    noise = rounding_error(model, x, z, dual)
    borne = dual._replace(c=term._softened(dual.c - residual, noise))
    difference, multiple = scaled_gap(model, x, z, borne, not model.quadratic)
    if point._earlier is not None:
        # The bound lacks ⟨residual, x − x*⟩. In place of x − x* stands a multiple of x − (x at the
        # last checkpoint). Beyond that, the residual counts squared.
        difference += _STRETCHES * inner(jnp.abs(residual), jnp.abs(x - point._earlier))
        parts = norm(model.pull(dual.duals)) + norm(dual.c + model.pull(dual.duals))
        excess = norm(soft_threshold(residual, noise))
        return jnp.maximum(ratio(difference, scale), ratio(excess, parts) ** 2)
    difference += jnp.sum(jnp.abs(residual * x))

    # Each entry is measured against the numbers that it is a sum of. Those may all tend to 0, so a
    # typical slope counts too, and the one that the curvature gives over the objective's height.
    sizes = noise / eps
    if model.loss is not None and model.quadratic:
        residual = jnp.abs(residual) + (1 - multiple) * jnp.abs(dual.theta)
        curvature = model.loss._hessian_diagonal(x)
        slope = geometric_mean(jnp.abs(model.gradient(jnp.zeros_like(x))) + curvature * reach)
        sizes += slope + jnp.sqrt(scale * curvature)
        scale += _rounding_level(model, reach, dual, slope)
    else:
        sizes += divide(scale / x.size, reach)
    return jnp.maximum(
        ratio(difference, scale), norm(ratio(jnp.abs(residual), sizes)) / x.size**0.5
    )


def _rounding_level(model: Model, reach: Array, dual: Dual, slope: Array) -> Array:
    """A scale for an optimum of 0, at which the default tolerance asks for all digits there are."""
    pairs = zip(model.pieces, dual.duals, strict=True)
    work = sum(jnp.sum(jnp.abs(u) * piece.operator._row_sizes(reach)) for piece, u in pairs)
    return 10 * epsilon(reach) ** 0.5 * work + _NEGLIGIBLE * slope * norm(reach)
