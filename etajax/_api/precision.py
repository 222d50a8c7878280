"""How what a call computes in float64 gets out of it, into a program in float32."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import inner
from etajax._core.pytree import each_row
from etajax._engine.options import Outcome
from etajax._model.normal_form import Model, Point

_EPSILON = 2.0**-23  # of float32


def as_words(tree: Any) -> Any:
    """Every float as two words of 32 bits, in which a float64 can pass between two primitives."""

    def encode(a: Array) -> Array:
        if jnp.issubdtype(a.dtype, jnp.floating):
            words = lax.bitcast_convert_type(a, jnp.uint32)
            return jnp.broadcast_to(words.reshape(*a.shape, a.dtype.itemsize // 4), (*a.shape, 2))
        return a.astype(jnp.int32) if a.dtype == "int64" else a

    return jax.tree.map(encode, tree)


def from_words(tree: Any, dtype: Any) -> Any:
    """The inverse of `as_words`, for floats of that dtype."""

    def decode(a: Array) -> Array:
        if a.dtype != jnp.uint32:
            return a
        return lax.bitcast_convert_type(a if dtype == "float64" else a[..., 0], dtype)

    return jax.tree.map(decode, tree)


def rounded_to_float32(
    model: Model, strengths: Array, points: Point, outcome: Outcome
) -> tuple[Point, Outcome]:
    """Solutions that were found in float64, with the figures that they have as float32."""
    fixed = lax.stop_gradient(model)

    def each(t: Array, x: Array, correlation: Array, gap: Array) -> tuple[Array, Array]:
        near = _on_a_grid(fixed.scaled(t), x)
        return near - x, _cost_of_rounding(fixed.scaled(t), x, near, correlation, gap)

    found = lax.stop_gradient((strengths, points.x, outcome.correlation, outcome.gap))
    moves, costs = each_row(each, *found)
    objective, gap = rounded_down(outcome.objective, outcome.gap, costs)
    points = points.replace(x=points.x + moves) if model.pieces else points
    return points, outcome._replace(objective=objective, gap=gap)


def rounded_down(objective: Array, gap: Array, cost: Array) -> tuple[Array, Array]:
    """An objective and its gap that still hold as float32, if rounding x has this `cost`."""
    lower = jnp.where(rounded(objective) > objective, _EPSILON / 2 * jnp.abs(objective), 0)
    gap = (gap + jnp.fmax(cost, 0)) * (1 + _EPSILON)
    return objective - lax.stop_gradient(lower), lax.stop_gradient(gap)


def _on_a_grid(model: Model, x: Array) -> Array:
    """A point near x whose higher differences, where they are 0, stay so in float32."""
    near = x
    for piece in model.pieces:
        if piece.operator._bandwidth(x.shape) and not piece.term._hard:
            zero = piece.operator(x) == 0
            near = piece.operator._flattened(near.astype(jnp.float32), zero).astype(x.dtype)
    if near is x:
        return x
    return jnp.where(model.objective(near) < model.objective(rounded(x)), near, x)


def _cost_of_rounding(model: Model, x: Array, near: Array, correlation: Array, gap: Array) -> Array:
    """A bound on what the gap gains when the user gets `near`, rounded, in place of x."""
    returned = model.from_user(jax.tree.map(rounded, model.to_user(near)))
    if model.pieces or not (model.linear and model.smooth and model.has_lipschitz):
        return model.objective(returned) - model.objective(x)
    # This spares a product with X. The root of an L-smooth loss's Fenchel-Young gap grows by at
    # most √(L/2) ‖Xd‖ when x moves by d, and ‖Xd‖ ≤ Σ |d_j| ‖X_j‖.
    move, lipschitz = returned - x, model.fit._max_curvature
    assert lipschitz is not None
    reach = (lipschitz / 2) ** 0.5 * jnp.sum(jnp.abs(move) * model.diagonal**0.5)
    of_penalty = model.penalty(returned) - model.penalty(x) - inner(correlation, move)
    return reach * (2 * jnp.sqrt(gap) + reach) + of_penalty


def rounded(a: Array) -> Array:
    """The nearest float32, as a float64. XLA may drop two conversions in a row."""
    if jnp.iscomplexobj(a):
        return lax.complex(rounded(a.real), rounded(a.imag))
    return lax.reduce_precision(a, exponent_bits=8, mantissa_bits=23)
