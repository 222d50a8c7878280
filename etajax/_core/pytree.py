"""Frozen dataclasses that are pytrees."""

import dataclasses
import sys
import types
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from etajax._core.pairs import complex_dtype


def static(**kwargs: Any) -> Any:
    """Mark a field as part of a node's structure: hashable, and recompiled when it changes."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def internal(**metadata: bool) -> Any:
    """Mark a field that users do not pass. It is None until `replace` sets it."""
    return dataclasses.field(init=False, default_factory=lambda: None, metadata=metadata)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class _Dataclass:
    pass


class Node(_Dataclass):
    """Every subclass becomes a frozen dataclass, registered as a pytree.

    Checks and conversions belong in `__post_init__`. JAX rebuilds nodes around tracers and
    placeholders, so the rebuild, like `replace`, bypasses it.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)
        fixed = tuple(f.name for f in fields if f.metadata.get("static"))
        leaves = tuple(f.name for f in fields if f.name not in fixed)
        keys = tuple(jax.tree_util.GetAttrKey(name) for name in leaves)

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            values = node.__dict__
            return [values[name] for name in leaves], tuple([values[name] for name in fixed])

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(leaves + fixed, (*children, *structure), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not checked."""
        if unknown := changes.keys() - self.__dataclass_fields__.keys():
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)[0]!r}.")
        node = object.__new__(type(self))
        node.__dict__.update(self.__dict__, **changes)
        return node

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the fields that have been added since.
        for field in dataclasses.fields(self):
            if field.name not in state and field.default_factory is not dataclasses.MISSING:
                state[field.name] = field.default_factory()
            elif field.name not in state and field.default is not dataclasses.MISSING:
                state[field.name] = field.default
        self.__dict__.update(state)

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __repr__(self) -> str:
        shown = (
            f"{f.name}={summary(getattr(self, f.name))}"
            for f in dataclasses.fields(self)
            if f.repr and not f.name.startswith("_") and getattr(self, f.name) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def summary(value: Any) -> str:
    """Describe a field in a few characters: a scalar by value, an array by type and shape."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if value.ndim or isinstance(value, jax.core.Tracer):
            return f"{value.dtype}[{', '.join(map(str, value.shape))}]"
        value = value.item()
    if isinstance(value, tuple | list):
        return f"({', '.join(map(summary, value))})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {summary(v)}" for k, v in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.6g}"
    return getattr(value, "__name__", None) or repr(value)


class _Home(str):
    """The name of a public module, under which `sys.modules` finds the private one instead.

    `pickle` writes a class's `__module__`, and `inspect` looks it up to find the class's file.
    """

    source: str

    def __hash__(self) -> int:
        return hash(self.source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and str(other) in (str(self), self.source)

    def __reduce__(self) -> Any:
        return str, (str(self),)


def publish(module: str, *stored: type) -> None:
    """Make a public module the home of its `__all__`, and of the parts `stored` inside those.

    A pickle names its classes by their home, and must outlive any move of the private modules.
    """
    names = vars(sys.modules[module])
    for item in (*(names[name] for name in names["__all__"]), *stored):
        if isinstance(item, type):
            home, line = _Home(module), vars(item).get("__firstlineno__")
            home.source = getattr(item.__module__, "source", item.__module__)
            item.__module__ = home
            if line is not None:  # which Python forgets when a class moves
                item.__firstlineno__ = line  # type: ignore[attr-defined]
        elif not isinstance(item, types.ModuleType):
            item.__module__ = module


def flatten(tree: Any, is_leaf: Any = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose structure type checkers cannot see into."""
    return jax.tree.flatten(tree, is_leaf)


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`jnp.where` on two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def cast(tree: Any, dtype: Any) -> Any:
    """Give every real or complex floating-point leaf the precision of a real dtype."""

    def convert(leaf: Any) -> Any:
        if not jnp.issubdtype(kind := jnp.result_type(leaf), jnp.inexact):
            return leaf
        return jnp.asarray(leaf, complex_dtype(dtype) if kind.kind == "c" else dtype)

    return jax.tree.map(convert, tree)


def zeros_like_result(fun: Any, *args: Any) -> Any:
    """Zeros in the shape of `fun(*args)`: a loop's first carry, at no cost in compile time."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fun, *args))


def at_index(a: Any, index: Any, axis: int = 0) -> Any:
    """a[index] along that axis, for a traced index that is in range."""
    return lax.dynamic_index_in_dim(a, index, axis, keepdims=False, allow_negative_indices=False)


def row(tree: Any, index: Any) -> Any:
    """That entry along the first axis of every leaf."""
    if isinstance(index, int):
        return jax.tree.map(lambda a: lax.index_in_dim(a, index, keepdims=False), tree)
    return jax.tree.map(lambda a: at_index(a, index), tree)


def stacked(tree: Any, count: int = 1) -> Any:
    """So many copies of every leaf, along a new first axis."""
    return jax.tree.map(lambda a: lax.broadcast(a, (count,)), tree)


def each_row(fun: Any, *trees: Any) -> Any:
    """`jax.vmap(fun)(*trees)`. One row is not batched, which would trace every loop anew."""
    if len(jax.tree.leaves(trees)[0]) == 1:
        return stacked(fun(*row(trees, 0)))
    return jax.vmap(fun)(*trees)
