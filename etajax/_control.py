"""Loops that work under `vmap` and inside `shard_map`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def varying(tree: Any) -> Any:
    """Inside `shard_map`, mark arrays as differing between devices.

    A loop's carry must have that type from the start if it ever gets it.
    """
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree
    mark = lax.pcast(True, axes, to="varying")
    return jax.tree.map(lambda a: jnp.where(mark, a, a), tree)


def as_varying_as(tree: Any, model: Any) -> Any:
    """Undo `varying` along the axes on which no array of `model` varies."""
    axes = set(jax.sharding.get_abstract_mesh().manual_axes)
    if not axes or not _varies_along(tree):
        return tree
    same = tuple(sorted(axes - _varies_along(model)))

    def agree(a: Any) -> Any:
        first = sum(map(lax.axis_index, same)) == 0
        return lax.psum(jnp.where(first, a, jnp.zeros_like(a)), same).astype(a.dtype)

    return jax.tree.map(agree, tree) if same else tree


def _varies_along(tree: Any) -> set[Any]:
    return {axis for a in jax.tree.leaves(tree) for axis in jax.typeof(a).manual_axis_type.varying}


def while_loop(unfinished: Any, step: Any, first: Any) -> Any:
    """`lax.while_loop`."""
    return lax.while_loop(unfinished, lambda carry: varying(step(carry)), varying(first))


def fori_loop(count: Any, step: Any, first: Any) -> Any:
    """`lax.fori_loop` from 0."""
    return lax.fori_loop(0, count, lambda i, carry: varying(step(i, carry)), varying(first))


def scan(step: Any, first: Any, xs: Any = None, length: int | None = None) -> Any:
    """`lax.scan`."""
    return lax.scan(lambda carry, x: varying(step(carry, x)), varying(first), xs, length)


def when(condition: Any, update: Any, value: Any) -> Any:
    """`update(value) if condition else value`.

    Under `vmap`, `lax.cond` runs both branches. This runs `update` only if some lane asks for it.
    """
    first = (jnp.asarray(condition), value)
    return while_loop(lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), first)[1]
