"""The primitive that a solve is: a function that JAX does not open until it is lowered.

Only then is the platform known. And only a closed function can compute in float64 while x64 is off:
`with jax.enable_x64()` breaks as soon as `vmap` or `grad` reads the trace again, outside the block.
So each transformation wraps the function in a new one, which is traced under the same settings.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from etajax._core.platforms import chosen_platform, full_precision, platform, programs_for
from etajax._core.pytree import flatten


def as_primitive(fun: Callable[..., Any], *args: Any, x64: bool = False) -> Any:
    """`fun(*args)` as one operation, within which `x64` turns on float64.

    `fun` must close over no traced array, and its results must have one shape on all platforms.
    It is traced now for the default device, and again if it is lowered for another kind.
    """
    (leaves, tree), structures = flatten(args), []

    def flat(*leaves: Array) -> list[Array]:
        results, structure = flatten(fun(*tree.unflatten(leaves)))
        structures.append(structure)
        return results

    mesh = jax.sharding.get_abstract_mesh()
    results = _bind(flat, leaves, _Settings(x64 or jax.enable_x64.value, chosen_platform(), mesh))
    return structures[0].unflatten(results)


class _Settings(NamedTuple):
    x64: bool
    platform: str | None  # if it has been chosen already
    mesh: Any

    @contextlib.contextmanager
    def applied(self, lowered_for: str) -> Iterator[None]:
        with (
            programs_for(self.platform or lowered_for),
            jax.enable_x64(self.x64),
            jax.default_matmul_precision(full_precision()),
            jax.sharding.use_abstract_mesh(self.mesh),
        ):
            yield


class _Program:
    """A function from arrays of known types to a list of arrays, traced once for each platform."""

    def __init__(self, fun: Callable[..., Any], types: list[Any], settings: _Settings) -> None:
        self.fun, self.types, self.settings = fun, types, settings
        self.traces: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"Program(x64={self.settings.x64})"

    def traced(self) -> Any:
        name = self.settings.platform or platform()
        if name not in self.traces:
            # A new function, since JAX's cache does not know of the platform.
            solve = jax.jit(lambda *args: self.fun(*args))
            with self.settings.applied(name):
                self.traces[name] = jax.make_jaxpr(solve)(*self.types)
        return self.traces[name]

    def __call__(self, *args: Array) -> list[Array]:
        return core.jaxpr_as_fun(self.traced())(*args)


def _bind(fun: Callable[..., Any], args: Sequence[Any], settings: _Settings) -> list[Array]:
    program = _Program(fun, [jax.typeof(a) for a in args], settings)
    return _solve.bind(*args, program=program, jaxpr=program.traced())


def _run(name: str | None, *args: Array, program: _Program, jaxpr: Any) -> list[Array]:
    with program.settings.applied(name or platform()):
        # Without a barrier, XLA spends seconds on folding the constants made of a closed-over X.
        return program(*(lax.optimization_barrier(a) if jnp.ndim(a) else a for a in args))


def _lowered(name: str, context: Any, *args: Any, program: _Program, jaxpr: Any) -> Any:
    with jax.enable_x64(program.settings.x64):
        run = functools.partial(_run, name, program=program, jaxpr=jaxpr)
        return mlir.lower_fun(run)(context, *args)


def _batched(_: Any, args: Any, axes: Any, *, program: _Program, jaxpr: Any) -> Any:
    if all(axis is None for axis in axes):
        return _solve.bind(*args, program=program, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    results = _bind(jax.vmap(program, tuple(axes)), args, program.settings)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, program: _Program, jaxpr: Any) -> Any:
    """The tangents come from a second program, which is linear in those that it is given."""
    moving = [type(tangent) is not ad.Zero for tangent in tangents]
    inexact = [jnp.issubdtype(result.dtype, jnp.inexact) for result in jaxpr.out_avals]

    def push_forward(*args: Array) -> list[Array]:
        primals, tangents = args[: len(moving)], args[len(moving) :]
        fun = _restricted(program, primals, moving, inexact)
        return jax.jvp(fun, _chosen(primals, moving), tangents)[1]

    results = _solve.bind(*primals, program=program, jaxpr=jaxpr)
    changes = _bind(push_forward, (*primals, *_chosen(tangents, moving)), program.settings)
    zeros = [ad.Zero(result.to_tangent_aval()) for result in jaxpr.out_avals]
    return results, _replaced(zeros, inexact, changes)


def _transpose(cotangents: Any, *args: Any, program: _Program, jaxpr: Any) -> list[Any]:
    linear = [ad.is_undefined_primal(a) for a in args]
    used = [type(cotangent) is not ad.Zero for cotangent in cotangents]
    known, fixed = [not flag for flag in linear], len(args) - sum(linear)

    def pull_back(*given: Array) -> tuple[Array, ...]:
        args = _replaced(list(map(ad.zeros_like_aval, program.types)), known, given[:fixed])
        fun = _restricted(program, args, linear, used)
        return jax.linear_transpose(fun, *_chosen(args, linear))(list(given[fixed:]))

    given = (*_chosen(args, known), *_chosen(cotangents, used))
    return _replaced([None] * len(args), linear, _bind(pull_back, given, program.settings))


def _restricted(
    program: _Program, args: Sequence[Any], inputs: list[bool], outputs: list[bool]
) -> Callable[..., list[Array]]:
    """Some of a program's outputs, as a function of some of its inputs."""
    return lambda *free: list(_chosen(program(*_replaced(args, inputs, free)), outputs))


def _chosen(items: Sequence[Any], flags: list[bool]) -> tuple[Any, ...]:
    return tuple(itertools.compress(items, flags))


def _replaced(items: Sequence[Any], flags: list[bool], new: Sequence[Any]) -> list[Any]:
    replacements = iter(new)
    return [next(replacements) if flag else item for item, flag in zip(items, flags, strict=True)]


# Its `jaxpr` is the default device's, for the types of the results and for those who read programs.
_solve = core.Primitive("etajax_solve")
_solve.multiple_results = True
_solve.def_impl(functools.partial(_run, None))
# It lowers its own inside, so JAX need not open it for the high-level operations there.
_solve.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_solve.def_effectful_abstract_eval(lambda *_, program, jaxpr: (jaxpr.out_avals, jaxpr.effects))
batching.fancy_primitive_batchers[_solve] = _batched
ad.primitive_jvps[_solve] = _jvp
ad.primitive_transposes[_solve] = _transpose
mlir.register_lowering(_solve, functools.partial(_lowered, "gpu"))
mlir.register_lowering(_solve, functools.partial(_lowered, "cpu"), platform="cpu")
mlir.register_lowering(_solve, functools.partial(_lowered, "tpu"), platform="tpu")
