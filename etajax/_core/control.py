"""Loops that work under `vmap` and inside `shard_map`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.platforms import on_cpu
from etajax._core.pytree import Node, select


class Invariant(Node):
    """Arrays that `varying` leaves alone, since a traced program has fixed their type."""


def varying(tree: Any) -> Any:
    """Inside `shard_map`, mark arrays as differing between devices.

    A loop's carry must have that type from the start if it ever gets it.
    """
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree
    mark = lax.pcast(True, axes, to="varying")

    def fixed(node: Any) -> bool:
        return isinstance(node, Invariant)

    return jax.tree.map(lambda a: a if fixed(a) else jnp.where(mark, a, a), tree, is_leaf=fixed)


def varying_like(shapes: Any) -> Any:
    """`varying`, for the `jax.ShapeDtypeStruct`s that a function is traced with."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return shapes
    return varying(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))


def as_varying_as(tree: Any, model: Any) -> Any:
    """Undo `varying` along the axes on which no array of `model` varies.

    A number is the first device's, and a boolean says whether it holds on any.
    """
    axes = set(jax.sharding.get_abstract_mesh().manual_axes)
    if not axes or not _varies_along(tree):
        return tree
    same = tuple(sorted(axes - _varies_along(model)))

    def agree(a: Any) -> Any:
        counts = (sum(map(lax.axis_index, same)) == 0) | (a.dtype == bool)
        return lax.psum(jnp.where(counts, a, jnp.zeros_like(a)), same).astype(a.dtype)

    return jax.tree.map(agree, tree) if same else tree


def _varies_along(tree: Any) -> set[Any]:
    return {axis for a in jax.tree.leaves(tree) for axis in jax.typeof(a).manual_axis_type.varying}


def while_loop(unfinished: Any, step: Any, first: Any, block: int = 1) -> Any:
    """`lax.while_loop`. On an accelerator, the host waits for the test once in `block` steps."""
    if block > 1 and not on_cpu():
        return while_loop(unfinished, lambda carry: at_most(block, unfinished, step, carry), first)
    return lax.while_loop(unfinished, lambda carry: varying(step(carry)), varying(first))


def at_most(count: int, unfinished: Any, step: Any, first: Any) -> Any:
    """A `while_loop` of at most `count` steps, for which the host never waits."""
    return fori_loop(count, lambda _, old: select(unfinished(old), step(old), old), first)


def fori_loop(count: Any, step: Any, first: Any) -> Any:
    """`lax.fori_loop` from 0."""
    return lax.fori_loop(0, count, lambda i, carry: varying(step(i, carry)), varying(first))


def scan(
    step: Any, first: Any, xs: Any = None, length: int | None = None, reverse: bool = False
) -> Any:
    """`lax.scan`."""
    return lax.scan(lambda carry, x: varying(step(carry, x)), varying(first), xs, length, reverse)


def when(condition: Any, update: Any, value: Any) -> Any:
    """`update(value) if condition else value`.

    Under `vmap`, `lax.cond` runs both branches. This runs `update` only if some lane asks for it.
    A loop that runs at most once would not do: XLA hoists its work out, and runs it always.
    """
    if isinstance(condition, bool):
        return update(value) if condition else value
    return lax.cond(
        _in_any_lane(condition),
        lambda old: varying(select(_given_any(condition), update(old), old)),
        varying,
        value,
    )


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return jnp.any(condition)


@_in_any_lane.def_vmap
def _in_any_lane_batched(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(condition), False


@jax.custom_batching.custom_vmap
def _given_any(condition: Array) -> Array:
    """The condition, given that it holds in some lane. With one lane, XLA can drop the select."""
    return condition if jnp.ndim(condition) else jnp.asarray(True)


@_given_any.def_vmap
def _given_any_batched(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]
