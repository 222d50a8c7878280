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
from jax.extend import core

from etajax._core.control import Invariant, varying, varying_like
from etajax._core.pytree import Node, cast, flatten, static

Signature = tuple[Any, ...]  # the arguments, as pytrees of `jax.ShapeDtypeStruct`
_Holder = TypeVar("_Holder", bound=Node)


class HoldsFunctions(Node):
    """A node with a user's functions in static fields, which it calls as `fun(..., *args)`."""


def holds_functions(tree: Any) -> bool:
    """Whether any part of `tree` has something to lift."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, HoldsFunctions))
    return any(isinstance(leaf, HoldsFunctions) for leaf in leaves)


def lift(
    node: _Holder, args: Any, dtype: Any, **functions: tuple[Any, Sequence[Signature]]
) -> _Holder:
    """`node`, with each named field replaced by a function that closes over nothing.

    Each is given with the signatures at which it will be called. Only the first must work.
    The floating-point arrays in `args` take `dtype`, unless that is None.
    """
    table = []
    if dtype is not None:
        args = jax.tree.map(lambda a: cast(a, dtype) if is_array(a) else a, args)
    for fun, (first, *others) in functions.values():
        traces = [_trace(fun, first, args)]
        for signature in others:
            with contextlib.suppress(TypeError, ValueError):
                traces.append(_trace(fun, signature, args))
        table.append(tuple(traces))
    calls = {name: _Call(place) for place, name in enumerate(functions)}
    return node.replace(**calls, args=(tuple(table),))


def is_array(leaf: Any) -> bool:
    """Whether a leaf can be an argument of a compiled program."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


@dataclasses.dataclass(frozen=True)
class _Program:
    structure: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    shapes: tuple[tuple[int, ...], ...]  # of the inputs
    outputs: Any


class _Lifted(Invariant):
    data: tuple[Array, ...]
    program: _Program = static()

    def __call__(self, *inputs: Any) -> Any:
        jaxpr, values = self.program.jaxpr, [*self.data, *varying(jax.tree.leaves(inputs))]
        for i, (value, var) in enumerate(zip(values, jaxpr.invars, strict=True)):
            if jnp.issubdtype(var.aval.dtype, jnp.floating):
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


def _trace(fun: Callable[..., Any], signature: Signature, args: Any) -> _Lifted:
    try:
        return _trace_with(fun, signature, args, (int, float))
    except TypeError:
        # A model's numbers may be settings, such as a width or a flag, that Python must read.
        return _trace_with(fun, signature, args, ())


def _trace_with(fun: Callable[..., Any], signature: Signature, args: Any, numbers: Any) -> _Lifted:
    leaves, tree = flatten(args)
    places = [i for i, leaf in enumerate(leaves) if is_array(leaf) or isinstance(leaf, numbers)]
    given = varying([leaves[i] for i in places])

    def call(given: list[Array], inputs: Signature) -> Any:
        filled = dict(enumerate(leaves)) | dict(zip(places, given, strict=True))
        with jax.default_matmul_precision("highest"):
            return fun(*inputs, *tree.unflatten(filled.values()))

    inputs = varying_like(signature)
    closed, outputs = jax.make_jaxpr(call, return_shape=True)(given, inputs)
    jaxpr, literals = _without_literals(closed.jaxpr)
    data = tuple(map(jnp.asarray, (*literals, *closed.consts, *given)))
    shapes = tuple(a.shape for a in jax.tree.leaves(signature))
    structure = _structure(jaxpr)
    if _has_rules(jaxpr):
        structure = structure, _rules(jaxpr, fun)
    return _Lifted(data, _Program(structure, jaxpr, shapes, jax.tree.structure(outputs)))


def _without_literals(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The program with its literal numbers and its constants as first inputs, and those numbers."""
    variables, values = [], []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        kind: Any = atom.aval
        if not (kind.shape or jnp.issubdtype(kind.dtype, jnp.inexact)):
            return atom
        variables.append(core.Var(kind))
        values.append(np.asarray(atom.val, kind.dtype))
        return variables[-1]

    equations = [e.replace(invars=list(map(lifted, e.invars))) for e in jaxpr.eqns]
    inputs = [*variables, *jaxpr.constvars, *jaxpr.invars]
    info = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    return core.Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, info), values


def _is_rule(equation: Any) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap"))


def _has_rules(jaxpr: Any) -> bool:
    inner = (part for e in jaxpr.eqns for part in core.jaxprs_in_params(e.params))
    return any(map(_is_rule, jaxpr.eqns)) or any(map(_has_rules, inner))


def _rules(jaxpr: Any, fun: Any) -> Hashable:
    """Custom derivatives are Python functions, which compare only by what they compute."""

    def pull_back(*inputs: Any) -> Any:
        outputs, pull = jax.vjp(lambda *a: jax.core.eval_jaxpr(jaxpr, (), *a), *inputs)
        return pull(outputs)

    try:
        return _structure(jax.make_jaxpr(pull_back)(*(var.aval for var in jaxpr.invars)))
    except Exception:  # JAX has no one exception for what it cannot differentiate
        return _Identity(fun)


def _structure(value: Any) -> Hashable:
    """Equal for two programs, or two of their parameters, only if those compute the same."""
    if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
        return _structure(value.jaxpr), _structure(value.consts)
    if isinstance(value, core.Jaxpr):
        return _wiring(value), _structure(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_structure, value))
    if isinstance(value, jax.Array):
        return _Identity(value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _wiring(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(these: Sequence[Any]) -> Hashable:
        return tuple(
            (a.aval, np.asarray(a.val).tobytes())
            if isinstance(a, core.Literal)
            else (a.aval, numbers.setdefault(a, len(numbers)))
            for a in these
        )

    def equation(e: Any) -> Hashable:
        params = list(core.jaxprs_in_params(e.params)) if _is_rule(e) else sorted(e.params.items())
        return e.primitive, _structure(params), atoms(e.invars), atoms(e.outvars)

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(equation, jaxpr.eqns)), atoms(jaxpr.outvars)


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """Compares an object by identity, and keeps it alive so that its address is not reused."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
