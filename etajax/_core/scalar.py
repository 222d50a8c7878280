"""Loops of scalar reads and writes, which XLA compiles into one native function on a CPU.

Such a loop must hold no scatter, sort, FFT or LAPACK call. Where XLA cannot order a read before a
write to the same array, it copies that array at every step: `tests/core/test_scalar.py` looks.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from etajax._core.chunks import chunked_vmap
from etajax._core.control import varying
from etajax._core.platforms import chosen_platform, on_cpu, written_for
from etajax._core.pytree import at_index as get
from etajax._core.tracing import recent

__all__ = ["each", "get", "on_a_cpu_else", "one_kernel", "put"]


def put(a: Array, index: Array, value: Any) -> Array:
    """a with `value` at a traced index that is in range."""
    value = jnp.asarray(value, a.dtype)
    return lax.dynamic_update_index_in_dim(a, value, index, 0, allow_negative_indices=False)


def each(start: Any, stop: Any, step: Callable[[Array, Any], Any], first: Any) -> Any:
    """`lax.fori_loop`, on 32-bit counters."""
    start, stop = varying((jnp.int32(start), jnp.int32(stop)))
    return lax.fori_loop(start, stop, lambda i, carry: varying(step(i, carry)), varying(first))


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
        alone = jax.default_backend() == "cpu" and jax.device_count() == 1
        sized = all(jnp.size(a) for a in jax.tree.leaves(args))
        if not (alone and sized and jaxlib.__version__.startswith(("0.10.", "0.11."))):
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
