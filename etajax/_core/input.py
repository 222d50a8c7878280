"""The one place where users' arrays are read."""

import dataclasses
import datetime
from collections.abc import Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from etajax._core.pairs import complex_dtype


def read(value: Any, name: str, real: bool = True) -> Any:
    """Return `value` as a NumPy or JAX array, or say what is wrong with it."""
    if not isinstance(value, jax.Array):
        value = _read_on_host(value, name)
    if real and value.dtype.kind == "c":
        raise TypeError(f"`{name}` is complex, where only real numbers have a meaning.")
    return value


def _read_on_host(value: Any, name: str) -> Any:
    if value is None:
        raise TypeError(f"`{name}` is None, where numbers are needed.")
    if scipy.sparse.issparse(value):
        raise TypeError(f"`{name}` cannot be a sparse matrix. Pass `{name}.toarray()`.")
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them in, or drop them.")
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    ):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged: its rows differ in length.") from error
    if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    # Mixed and nullable pandas columns arrive as objects, and so do decimals.
    if array.dtype.kind == "O" and not (_holds_text(array) or _holds_times(array)):
        try:
            if hasattr(value, "to_numpy"):
                return value.to_numpy(dtype=float, na_value=np.nan)
            return array.astype(float)
        except (TypeError, ValueError):
            pass
    holds = _holds_times if _holds_times(array) else _holds_text
    columns = [c for c in getattr(value, "columns", ()) if holds(np.asarray(value[c]))]
    where = f" in the columns {columns}" if columns else ""
    if holds is _holds_times:
        raise TypeError(
            f"`{name}` holds dates or durations{where}, and their unit matters. Divide a duration "
            'by one, as in `d / np.timedelta64(1, "D")`; from dates, first subtract the earliest.'
        )
    raise TypeError(f"`{name}` holds text or other non-numbers{where}. Encode them as numbers.")


def nan_if_masked(value: Any) -> Any:
    """`value`, with NaN for the entries that NumPy masks."""
    return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value


def read_times(value: Any, name: str) -> Any:
    """`read`, for values of which only the order counts. Dates and durations become days."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return read(value, name)
    if not _holds_times(array := np.asarray(value)):
        return read(value, name)
    known = np.array([v is not None and v == v for v in array.flat], bool).reshape(array.shape)
    times, days = array[known], np.full(array.shape, np.nan)
    if times.size and not isinstance(times[0], datetime.timedelta | np.timedelta64):
        times = times - times[[times.argmin()]]
    days[known] = times.astype("timedelta64[us]") / np.timedelta64(1, "D")
    return days


def _holds_times(array: np.ndarray) -> bool:
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return array.dtype.kind in "mM" or (
        array.dtype.kind == "O" and any(isinstance(v, kinds) for v in array.flat)
    )


def _holds_text(array: np.ndarray) -> bool:
    return array.dtype.kind in "OUS" and any(isinstance(v, str | bytes) for v in array.flat)


def working_dtype(*dtypes: Any) -> Any:
    """The widest real precision among `dtypes`, at least float32; JAX's default if none has one."""
    widths = [d.itemsize >> (d.kind == "c") for d in map(np.dtype, dtypes) if d.kind in "fVc"]
    return jax.dtypes.canonicalize_dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def as_array(value: Any, name: str, dtype: Any = None) -> Array:
    """Read `value` as a real floating-point JAX array."""
    return as_numbers(read(value, name), name, dtype)


def as_numbers(value: Any, name: str, dtype: Any = None, narrow: bool = False) -> Array:
    """Read a real or complex array, at the precision of `dtype`.

    With `narrow`, booleans and integers become float32, and so do not widen a problem's dtype.
    """
    value = read(value, name, real=False)
    whole = narrow and value.dtype.kind in "biu"
    dtype = dtype or working_dtype(np.float32 if whole else value.dtype)
    return on_device(value, complex_dtype(dtype) if value.dtype.kind == "c" else dtype)


def on_device(value: Any, dtype: Any) -> Array:
    """What `read` has returned, as a JAX array of that dtype."""
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype else value.astype(dtype)
    # A copy: on CPU, JAX may share the memory of an array that its owner later overwrites.
    return jax.device_put(np.array(value, dtype, order="C"))


def as_matrix(x: Any, owner: str) -> Array:
    """Read the x of a term of singular values."""
    x = as_array(x, "x")
    check_matrix(x.shape, owner)
    return x


def check_matrix(shape: tuple[int, ...], owner: str) -> None:
    """Raise unless that is the shape of a matrix."""
    if len(shape) != 2:
        raise ValueError(f"{owner} needs a matrix x, but x has shape {shape}.")


def as_scalar(value: Any, name: str) -> Any:
    """Read one number. Host values become Python floats, so that their type never recompiles."""
    if type(value) is float:
        return value
    value = read(value, name)
    if value.ndim:
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {value.shape}. Use `path` or `jax.vmap` "
            "for many values, and `weights` for one value per feature."
        )
    return as_array(value, name) if isinstance(value, jax.Array) else float(value)


def scalar_fields(node: Any, skip: Container[str]) -> dict[str, Any]:
    """Read as numbers all the fields of a node that are neither static nor in `skip`."""
    names = [f.name for f in dataclasses.fields(node) if not f.metadata and f.name not in skip]
    return {name: as_scalar(getattr(node, name), name) for name in names}


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Read a whole number that fixes a shape."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a Python integer of at least {least}, not {value!r}.")
    return int(value)


def as_shape(value: Any, name: str) -> tuple[int, ...]:
    """Read a shape, or a length."""
    return tuple(as_count(n, name) for n in (value if np.iterable(value) else (value,)))


def per_row(weights: Array, shape: tuple[int, ...], name: str, owner: str) -> Array:
    """Make `weights`, one per row or one per entry, broadcast against an array of `shape`."""
    if weights.shape == shape:
        return weights
    if shape and weights.shape in (shape[:1], (shape[0], 1)):
        return weights.reshape(shape[:1] + (1,) * (len(shape) - 1))
    raise ValueError(
        f"`{name}` has shape {weights.shape}, but {owner} has shape {shape}. "
        "Give one per row or one per entry."
    )


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    """Raise unless a setting is one of `choices`."""
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, not {value!r}.")


def as_axes(value: Any, name: str) -> tuple[int, ...] | None:
    """Read an axis, several, or None."""
    axes = None if value is None else tuple(value) if np.iterable(value) else (value,)
    if axes is not None and not (axes and all(isinstance(a, int | np.integer) for a in axes)):
        raise ValueError(f"`{name}` must be an integer or a tuple of them, not {value!r}.")
    return axes and tuple(map(int, axes))


def axes_of(axes: tuple[int, ...] | None, shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """Those axes of an x of `shape`, counted from 0. None means all."""
    rank = len(shape)
    found = (
        tuple(range(rank)) if axes is None else tuple(a % rank for a in axes if -rank <= a < rank)
    )
    if axes is not None and len(set(found)) < len(axes):
        raise ValueError(
            f"`{name}` is {axes}, which repeats an axis or does not fit shape {shape}."
        )
    return found
