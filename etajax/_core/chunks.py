"""Running a `vmap` a few lanes at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.platforms import chosen_platform, written_for
from etajax._core.pytree import flatten

# The lanes of a chunk take an eighth, and a stage within a solve as much again. The rest is for the
# data, the results and the caller's own program.
_SHARE_OF_MEMORY = 8
_HOST_MEMORY = 8 * 2**30  # stands for that of a device which reports none, as a CPU
# So many small factorising solves share the cost of launching each kernel, and still fit the cache.
CPU_LANES = 16


def device_memory() -> int:
    """The bytes that JAX may take of the default device."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _HOST_MEMORY)


def lanes_within_budget(entries: float, like: Array) -> int:
    """How many lanes fit the budget, if each holds this many numbers like those of `like`."""
    budget = device_memory() // _SHARE_OF_MEMORY
    return max(int(budget // (entries * like.dtype.itemsize)), 1)


def chunked_vmap(fun: Any, lanes: int = 1) -> Any:
    """`fun`, of which `vmap`s run `lanes` at a time in all. It must close over no array."""
    fun = jax.jit(written_for(chosen_platform(), fun))
    wrapped = jax.custom_batching.custom_vmap(fun)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        (leaves, tree), flags = flatten(args), jax.tree.leaves(batched)

        def one_lane(fun: Any, shared: list[Any], own: list[Any]) -> Any:
            leaves = (b if flag else a for a, b, flag in zip(shared, own, flags, strict=True))
            return fun(*tree.unflatten(leaves))

        together = jax.vmap(functools.partial(one_lane, fun), (None, 0))
        pairs = list(zip(leaves, flags, strict=True))
        shared, own = ([a if flag == side else None for a, flag in pairs] for side in (False, True))
        if lanes == 1:
            results = lax.map(functools.partial(one_lane, wrapped, shared), own)
        elif not isinstance(size, int) or size == 0:  # a symbolic batch, or an empty one
            results = together(shared, own)
        elif size <= lanes:
            results = chunked_vmap(together, lanes // size)(shared, own)
        else:
            results = _in_chunks(
                functools.partial(chunked_vmap(together), shared), own, size, lanes
            )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _in_chunks(fun: Any, arrays: Any, size: int, lanes: int) -> Any:
    """A chunk takes every so many lanes, so that all devices of a sharded batch have a share."""
    count = -(-size // lanes)
    width = -(-size // count)

    def split(a: Array) -> Array:
        a = jnp.pad(a, [(0, count * width - size)] + [(0, 0)] * (a.ndim - 1), mode="edge")
        return a.reshape(width, count, *a.shape[1:]).swapaxes(0, 1)

    results = lax.map(fun, jax.tree.map(split, arrays))
    return jax.tree.map(
        lambda a: a.swapaxes(0, 1).reshape(count * width, *a.shape[2:])[:size], results
    )


def in_any_sharing_lane(mask: Array, data: Any) -> Array:
    """`mask`; or, under a `vmap` whose lanes share `data`, whether it holds in any of them."""
    return _pooled(mask, lax.stop_gradient(jax.tree.leaves(data)))


@jax.custom_batching.custom_vmap
def _pooled(mask: Array, data: list[Array]) -> Array:
    return mask


@_pooled.def_vmap
def _(size: int, batched: Any, mask: Array, data: list[Array]) -> tuple[Array, bool]:
    if batched[0] and not any(batched[1]):
        return _pooled(mask.any(0), data), False
    return mask, batched[0]
