"""Loops of scalar reads and writes, which XLA compiles into one native function on a CPU.

Such a loop must hold no scatter, sort, FFT or LAPACK call. Where XLA cannot order a read before a
write to the same array, it copies that array at every step: `tests/core/test_scalar.py` looks.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from etajax._core.chunks import chunked_vmap
from etajax._core.control import varying
from etajax._core.platforms import chosen_platform, on_cpu, written_for
from etajax._core.pytree import at_index
from etajax._core.tracing import recent

_LARGE = 2**14  # bytes; a kernel would have to read 16 smaller arrays to look heavy


def get(a: Array, index: Array, axis: int = 0) -> Array:
    """The entry or row at a traced index that is in range."""
    return _access(lambda a, index: at_index(a, index, axis), a, index)


def put(a: Array, index: Array, value: Any) -> Array:
    """a with `value` at a traced index that is in range."""

    def write(a: Array, index: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(a, value, index, 0, allow_negative_indices=False)

    return _access(write, a, index, jnp.asarray(value, a.dtype))


def _access(fun: Callable[..., Array], a: Array, *args: Array) -> Array:
    """A read or a write of a, which is a call of its own if a is large.

    From 0.12.2, jaxlib splits a loop if two of its kernels are independent and heavy, so as to run
    them on two threads. It weighs a kernel by its whole operands, at 256 KiB, and weighs no call.
    """
    if _is_old() or not _alone() or a.size * a.dtype.itemsize < _LARGE:
        return fun(a, *args)
    return set_xla_metadata(jax.jit(fun)(a, *args), inlineable="false")


def _is_old() -> bool:
    return jax.__version_info__ < (0, 12)


def _alone() -> bool:
    """Whether the program is for one CPU. XLA cannot partition a call that it may not inline."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def each(start: Any, stop: Any, step: Callable[[Array, Any], Any], first: Any) -> Any:
    """`lax.fori_loop`, on 32-bit counters."""
    start, stop = varying((jnp.int32(start), jnp.int32(stop)))
    return lax.fori_loop(start, stop, lambda i, carry: varying(step(i, carry)), varying(first))


@jax.named_scope("scalar_loop")
def along(step: Callable[[Any, Any], Any], first: Any, rows: Any, reverse: bool = False) -> Any:
    """The outputs of `lax.scan`, by `get` and `put`."""
    count = len(jax.tree.leaves(rows)[0])

    def row(i: Array) -> Any:
        return jax.tree.map(lambda a: get(a, i), rows)

    def advance(k: Array, carry: Any) -> Any:
        i = count - 1 - k if reverse else k
        state, output = step(carry[0], row(i))
        return state, jax.tree.map(lambda a, value: put(a, i, value), carry[1], output)

    like = jax.eval_shape(lambda: step(varying(first), row(jnp.int32(0)))[1])
    blank = jax.tree.map(lambda a: lax.empty((count, *a.shape), a.dtype), like)
    return each(0, count, advance, (first, blank))[1]


def one_kernel(fun: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that touches over 1 KB a step, which jaxlib before 0.12 splits unless asked not to.

    Under `vmap` the lanes run one after another, or their reads would be gathers.

    The attribute that asks is undocumented, and XLA aborts the process if the function then ignores
    an argument. So a barrier hides which are constants, and an entry of each comes back out. `fun`
    must hold no product or long sum either, which XLA would hand to a library.
    """

    def reading_all(*args: Any) -> Any:
        return fun(*args), [jnp.ravel(a)[:1] for a in jax.tree.leaves(args)]

    @jax.named_scope("scalar_loop")
    def chosen(*args: Any) -> Any:
        sized = all(jnp.size(a) for a in jax.tree.leaves(args))
        if not (_is_old() and _alone() and sized):
            return fun(*args)
        results = jax.jit(reading_all)(*lax.optimization_barrier(args))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return lambda *args: chunked_vmap(chosen)(*args)


def on_a_cpu_else(cpu: Callable[..., Any], other: Callable[..., Any]) -> Callable[..., Any]:
    """One function with two methods, which may run outside a solve. The compiler keeps one."""

    def either(*args: Any) -> Any:
        return varying((cpu if on_cpu() else other)(*args))

    @recent
    def chosen(*args: Any) -> Any:
        if chosen_platform() is not None:
            return either(*args)
        methods = {"cpu": written_for("cpu", either), "default": written_for("gpu", either)}
        return lax.platform_dependent(*args, **methods)

    return chosen
