"""Coefficients that are a pytree, such as a network."""

import functools
from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from etajax._core.closures import is_array
from etajax._core.input import as_numbers
from etajax._core.pytree import flatten


def variables(x: Any, name: str) -> tuple[Any, Callable[[Any], Any]]:
    """x with None for each leaf that is not to be optimised, and the way back.

    Those are leaves that are not numbers, such as a model's activations, flags and random keys.
    Beside them, Python numbers and integer arrays are settings and counters, and stay too.
    """

    def is_number(leaf: Any) -> bool:
        if is_array(leaf):
            return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return hasattr(leaf, "__array__") or (isinstance(leaf, Number) and type(leaf) is not bool)

    leaves, tree = flatten(x)
    chosen = [True] * len(leaves)
    if not all(map(is_number, leaves)):
        chosen = [is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]
    if not any(chosen):
        raise TypeError(f"`{name}` holds no array of floats to optimise.")

    def fill(x: Any) -> Any:
        new = iter(jax.tree.leaves(x))
        return tree.unflatten([next(new) if c else a for a, c in zip(leaves, chosen, strict=True)])

    pairs = zip(leaves, chosen, strict=True)
    return tree.unflatten([as_numbers(a, name) if c else None for a, c in pairs]), fill


def taking_pytrees(method: Callable[..., Any]) -> Callable[..., Any]:
    """A term's method of an array x, which then takes a pytree as `solve` does.

    One leaf keeps its shape, and several are laid end to end. A result like x is a pytree again.
    """

    @functools.wraps(method)
    def general(self: Any, *args: Any, **options: Any) -> Any:
        if not (args and _is_pytree(args[0])):
            return method(self, *args, **options)
        tree, fill = variables(args[0], "x")
        leaves, structure = flatten(tree)
        x, unravel = leaves[0], lambda x: structure.unflatten([x])
        if len(leaves) > 1 or not x.ndim:
            x, unravel = ravel_pytree(tree)
        result = method(self._on_leaves(jax.eval_shape(lambda: tree)), x, *args[1:], **options)
        return result if method.__name__ == "value" else fill(unravel(result))

    return general


def _is_pytree(x: Any) -> bool:
    """Nested lists of plain numbers are one array."""
    if isinstance(x, list | tuple):
        return any(_is_pytree(part) or (is_array(part) and part.ndim > 0) for part in x)
    return x is not None and not jax.tree_util.all_leaves([x])
