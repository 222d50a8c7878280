"""Loops that work under `vmap` and inside `shard_map`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.pytree import Node, flatten, select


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
    condition = jnp.asarray(condition)
    return lax.cond(
        _in_any_lane(condition),
        lambda old: varying(select(condition, update(old), old)),
        varying,
        value,
    )


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return jnp.any(condition)


@_in_any_lane.def_vmap
def _in_any_lane_batched(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(condition), False


def on_one_cpu() -> bool:
    """Whether to loop over pieces that fit the cache. On sharded data, a loop would gather them."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def chunked_vmap(fun: Any, lanes: int = 1) -> Any:
    """`fun`, of which a `vmap` on one CPU runs `lanes` at a time. It must close over no array.

    Batched, small problems wait for the slowest lane, and their matrices fall out of the cache.
    """
    if not on_one_cpu():
        return fun
    fun = jax.jit(fun)
    wrapped = jax.custom_batching.custom_vmap(fun)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        leaves, tree = flatten(args)
        flags = jax.tree.leaves(batched)

        def call(fun: Any, lane: list[Array]) -> Any:
            own = iter(lane)
            filled = [next(own) if f else a for a, f in zip(leaves, flags, strict=True)]
            return fun(*tree.unflatten(filled))

        arrays = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        if not isinstance(size, int) or size == 0:  # a symbolic batch, or an empty one
            results = jax.vmap(functools.partial(call, fun))(arrays)
        elif lanes == 1:
            results = lax.map(functools.partial(call, wrapped), arrays)
        else:
            together, groups = jax.vmap(functools.partial(call, fun)), -(-size // lanes)
            # The last lane fills the last group.
            index = np.minimum(np.arange(groups * -(-size // groups)), size - 1).reshape(groups, -1)
            results = lax.map(lambda i: together([a[i] for a in arrays]), index)
            results = jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
