"""Lifting whatever a user's function closes over into arguments.

A function in a static field is invisible to JAX: a tracer inside it gets no derivative, and a
global that is rebound gets a stale program. So each call of `solve` traces the function afresh. Its
data become leaves, and what is left is a program that compares by its structure.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._core.control import Invariant, varying, varying_like
from etajax._core.jaxprs import fingerprint, half_precision, without_constants
from etajax._core.linen import no_new_parameters
from etajax._core.pytree import Node, cast, flatten, static

Signature = tuple[Any, ...]  # the arguments, as pytrees of `jax.ShapeDtypeStruct`
_Holder = TypeVar("_Holder", bound=Node)


class HoldsFunctions(Node):
    """A node with a user's functions in static fields, which it calls as `fun(..., *args)`."""


class CallsBack(Node):
    """A node that runs a user's code on the host."""


def holds_functions(tree: Any) -> bool:
    """Whether any part of `tree` has something to lift."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, HoldsFunctions))
    return any(isinstance(leaf, HoldsFunctions) for leaf in leaves)


def holds_users_code(tree: Any) -> bool:
    """Whether any part of `tree` runs a user's function or class, which may assume its dtype."""

    def is_users(node: Any) -> bool:
        foreign = isinstance(node, Node) and type(node).__module__.split(".")[0] != "etajax"
        return foreign or isinstance(node, HoldsFunctions | CallsBack)

    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


def lift(
    node: _Holder, args: Any, dtype: Any, **functions: tuple[Any, Sequence[Signature]]
) -> _Holder:
    """`node`, with each named field replaced by a function that closes over nothing.

    Each is given with the signatures at which it will be called. Only the first must work.
    The floating-point arrays in `args` take `dtype`, unless that is None.
    """
    table = []
    for fun, (first, *others) in functions.values():
        traces = [_trace(fun, first, args, dtype)]
        for signature in others:
            with contextlib.suppress(TypeError, ValueError):
                traces.append(_trace(fun, signature, args, dtype))
        table.append(tuple(traces))
    calls = {name: _Call(place) for place, name in enumerate(functions)}
    return node.replace(**calls, args=(tuple(table),))


def coarsest_precision(tree: Any) -> float:
    """The epsilon of any half precision that the lifted functions in `tree` compute in, or 0."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, _Lifted))
    return max((n.program.precision for n in nodes if isinstance(n, _Lifted)), default=0.0)


def is_array(leaf: Any) -> bool:
    """Whether a leaf can be an argument of a compiled program."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


@dataclasses.dataclass(frozen=True)
class _Program:
    structure: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    shapes: tuple[tuple[int, ...], ...]  # of the inputs
    outputs: Any
    precision: float  # see `half_precision`


class _Lifted(Invariant):
    data: tuple[Array, ...]
    program: _Program = static()

    def __call__(self, *inputs: Any) -> Any:
        jaxpr, values = self.program.jaxpr, [*self.data, *varying(jax.tree.leaves(inputs))]
        for i, (value, var) in enumerate(zip(values, jaxpr.invars, strict=True)):
            if jnp.issubdtype(var.aval.dtype, jnp.inexact):
                values[i] = jnp.asarray(value, var.aval.dtype)
        return self.program.outputs.unflatten(jax.core.eval_jaxpr(jaxpr, (), *values))


@dataclasses.dataclass(frozen=True)
class _Call:
    place: int

    def __call__(self, *arguments: Any) -> Any:
        *inputs, table = arguments
        shapes = tuple(map(jnp.shape, jax.tree.leaves(inputs)))
        for lifted in table[self.place]:
            if lifted.program.shapes == shapes:
                return lifted(*inputs)
        raise TypeError(f"A function of this problem does not take arguments of shapes {shapes}.")


def _trace(fun: Callable[..., Any], signature: Signature, args: Any, dtype: Any) -> _Lifted:
    with no_new_parameters():
        with contextlib.suppress(TypeError, ValueError, IndexError):
            return _trace_with(
                fun, signature, args, dtype, lambda a: is_array(a) or isinstance(a, int | float)
            )
        # A model's numbers may be settings, such as a width or a flag, that Python must read.
        return _trace_with(
            fun, signature, args, dtype, lambda a: isinstance(a, jax.Array | np.ndarray)
        )


def _trace_with(
    fun: Callable[..., Any], signature: Signature, args: Any, dtype: Any, is_data: Any
) -> _Lifted:
    leaves, tree = flatten(args)
    places = [i for i, leaf in enumerate(leaves) if is_data(leaf)]
    given = varying([leaves[i] for i in places])

    def call(given: list[Array], inputs: Signature) -> Any:
        filled = dict(enumerate(leaves)) | dict(zip(places, given, strict=True))
        if dtype is not None:
            filled |= {i: cast(filled[i], dtype) for i in places if is_array(leaves[i])}
        with jax.default_matmul_precision("highest"):
            return fun(*inputs, *tree.unflatten(filled.values()))

    inputs = varying_like(signature)
    closed, outputs = jax.make_jaxpr(call, return_shape=True)(given, inputs)
    jaxpr, constants = without_constants(closed)
    data = tuple(map(jnp.asarray, (*constants, *given)))
    shapes = tuple(a.shape for a in jax.tree.leaves(signature))
    precision = half_precision(jaxpr, jaxpr.invars[len(data) :])
    outputs = jax.tree.structure(outputs)
    return _Lifted(data, _Program(fingerprint(jaxpr, fun), jaxpr, shapes, outputs, precision))
