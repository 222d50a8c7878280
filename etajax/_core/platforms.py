"""Writing one program for CPUs and another for accelerators, and choosing when it is compiled."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from etajax._core.pytree import flatten

#: Whether the program being traced is a CPU's. Outside `by_platform`, that is still open.
_for_cpu: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)
chosen_platform = _for_cpu.get


def on_cpu() -> bool:
    """Whether the code being traced is the CPU's; or, while that is open, the default device is.

    An accelerator makes the host wait at every test of a loop and every conditional, and so wants
    few, large steps.
    """
    return jax.default_backend() == "cpu" if (cpu := chosen_platform()) is None else cpu


def on_one_cpu() -> bool:
    """Whether to loop over pieces that fit the cache. On sharded data, a loop would gather them."""
    return on_cpu() and (jax.default_backend() != "cpu" or jax.device_count() == 1)


@contextlib.contextmanager
def programs_for(cpu: bool | None) -> Iterator[None]:
    """Trace the programs of a CPU, or of an accelerator, wherever they are to run."""
    token = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def written_for(cpu: bool | None, fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, for that platform and with exact products whenever it is traced.

    A rule for `vmap` traces it again, long after the call that set both has returned.
    """

    def traced(*args: Any) -> Any:
        with programs_for(cpu), jax.default_matmul_precision("highest"):
            return fun(*args)

    return traced


def by_platform(fun: Callable[..., Any], *args: Any) -> Any:
    """`fun(*args)`, as written for the platform that it is compiled for.

    `fun` must close over no traced array, and is not differentiated.
    """
    if chosen_platform() is not None:
        return fun(*args)
    here = jax.default_backend() == "cpu"
    own, other = jax.jit(written_for(here, fun)), written_for(not here, fun)
    # The program that the default device has no use for is traced only if it is lowered.
    if not jax.sharding.get_abstract_mesh().axis_names:
        other = _when_lowered(other, own.eval_shape(*args))
    return lax.platform_dependent(*args, cpu=own if here else other, default=other if here else own)


def _when_lowered(fun: Callable[..., Any], shapes: Any) -> Callable[..., Any]:
    results, structure = flatten(shapes)
    avals = tuple(jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in results)
    wide = jax.enable_x64.value

    def call(*args: Any) -> Any:
        leaves, tree = flatten(args)

        def flat(*leaves: Array) -> list[Array]:
            with jax.enable_x64(wide):
                return jax.tree.leaves(fun(*tree.unflatten(leaves)))

        return structure.unflatten(_untraced.bind(*leaves, fun=flat, avals=avals))

    return call


def _batched(args: Any, axes: Any, *, fun: Any, avals: Any) -> Any:
    size = next(jnp.shape(a)[i] for a, i in zip(args, axes, strict=True) if i is not None)
    avals = tuple(jax.core.ShapedArray((size, *a.shape), a.dtype, a.weak_type) for a in avals)
    return _untraced.bind(*args, fun=jax.vmap(fun, tuple(axes)), avals=avals), [0] * len(avals)


def _call(*args: Any, fun: Any, avals: Any) -> Any:
    return fun(*args)


_untraced = Primitive("etajax_program_for_another_platform")
_untraced.multiple_results = True
_untraced.def_impl(_call)
_untraced.def_abstract_eval(lambda *args, fun, avals: avals)
batching.primitive_batchers[_untraced] = _batched
mlir.register_lowering(_untraced, mlir.lower_fun(_call))
