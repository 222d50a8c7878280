"""Evaluating a small JAX function with NumPy, so that nothing compiles."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from etajax._core.pytree import flatten


def _spread(a: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    others = tuple(set(range(len(shape))) - set(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(a, others), shape)


def _taken(a: Any, indices: Any, dimension_numbers: Any, **_: Any) -> Any:
    entries = a.ndim == 1 and not dimension_numbers.offset_dims
    return a.take(indices[..., 0], mode="clip") if entries else None


def _cholesky(a: Any) -> Any:
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return np.full_like(a, np.nan)


_ALIKE = "abs add sqrt exp log sign"
_RENAMED = {"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal", "gt": "greater"}
_RENAMED |= {"ge": "greater_equal", "and": "bitwise_and", "or": "bitwise_or", "not": "invert"}
_RENAMED |= {"sub": "subtract", "mul": "multiply", "neg": "negative", "is_finite": "isfinite"}
_RENAMED |= {"max": "maximum", "min": "minimum", "stop_gradient": "asarray"}
_REDUCTIONS = {"or": "any", "and": "all", "sum": "sum", "max": "max", "min": "min"}


def _ufunc(name: str) -> Callable[..., Any]:
    return lambda *a, **_: getattr(np, name)(*a)


def _reduction(name: str) -> Callable[..., Any]:
    return lambda a, axes, **_: getattr(np, name)(a, tuple(axes))


_RULES = {name: _ufunc(_RENAMED.get(name, name)) for name in (*_ALIKE.split(), *_RENAMED)}
_RULES |= {f"reduce_{name}": _reduction(theirs) for name, theirs in _REDUCTIONS.items()}
_RULES |= {
    "broadcast_in_dim": _spread,
    "cholesky": _cholesky,
    "concatenate": lambda *a, dimension: np.concatenate(a, dimension),
    "convert_element_type": lambda a, **_: a,
    "div": lambda a, b: a / b,
    "gather": _taken,
    "integer_pow": lambda a, y: a**y,
    "iota": lambda shape, dimension, **_: _spread(np.arange(shape[dimension]), shape, [dimension]),
    "pad": lambda a, fill, padding_config: np.pad(
        a, [(low, high) for low, high, _ in padding_config], constant_values=fill
    ),
    "reshape": lambda a, new_sizes, **_: np.reshape(a, new_sizes),
    "select_n": lambda which, *cases: np.choose(which, cases),
    "slice": lambda a, start_indices, limit_indices, strides: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
    "squeeze": lambda a, dimensions: np.squeeze(a, tuple(dimensions)),
    "transpose": lambda a, permutation: np.transpose(a, permutation),
}


def on_the_host(fun: Callable[..., list[Any]], *args: Any) -> list[Any]:
    """The arrays `fun(*args)`, with None for those that take an operation that is not known here.

    So they are all None if `args` lie on the devices of several processes.
    """
    leaves, tree = flatten(args)
    values = [np.asarray(a) if getattr(a, "is_fully_addressable", True) else None for a in leaves]
    kinds = (
        jax.ShapeDtypeStruct(a.shape, a.dtype) if isinstance(a, jax.Array) else a for a in leaves
    )
    program = jax.make_jaxpr(lambda *leaves: fun(*tree.unflatten(leaves)))(*kinds)
    with np.errstate(all="ignore"):
        return _evaluate(program, values)


def _evaluate(program: Any, args: list[Any]) -> list[Any]:
    variables = [*program.jaxpr.constvars, *program.jaxpr.invars]
    known = dict(zip(variables, [*program.consts, *args], strict=True))

    def read(atom: Any) -> Any:
        value = atom.val if hasattr(atom, "val") else known.get(atom)
        plain = isinstance(atom.aval.dtype, np.dtype)  # which a random key is not
        return np.asarray(value, atom.aval.dtype) if value is not None and plain else None

    for equation in program.jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(read, equation.invars))
        if name == "jit":
            results = _evaluate(equation.params["jaxpr"], inputs)
            known.update(zip(equation.outvars, results, strict=True))
        elif name in _RULES and all(a is not None for a in inputs):
            known[equation.outvars[0]] = _RULES[name](*inputs, **equation.params)
    return list(map(read, program.jaxpr.outvars))
