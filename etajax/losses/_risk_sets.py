"""Who is at risk when: the order of survival data, from which Cox's sums are running ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._core.input import read_times


def read_spans(time: Any, start: Any) -> tuple[Any, Any]:
    """The times and the starts, or None, as numbers on one scale."""
    if start is None:
        return read_times(time, "time"), None
    if np.shape(start) != np.shape(time) or np.ndim(time) != 1:
        raise ValueError(f"`start` has shape {np.shape(start)}, but `time` has {np.shape(time)}.")
    if any(isinstance(a, jax.Array) for a in jax.tree.leaves((time, start))):
        return read_times(time, "time"), read_times(start, "start")
    try:
        both = read_times(np.stack([np.asarray(time), np.asarray(start)]), "time` or `start")
    except TypeError as error:
        raise TypeError("`time` and `start` must both be numbers, dates or durations.") from error
    return both[0], both[1]


def read_strata(strata: Any, shape: tuple[int, ...]) -> Any:
    """Labels of any kind, as numbers."""
    if np.shape(strata) != shape:
        raise ValueError(f"`strata` has shape {np.shape(strata)}, but `time` has {shape}.")
    if isinstance(strata, jax.core.Tracer):
        return strata
    try:
        if np.all((labels := np.asarray(strata)) == labels):
            return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        pass
    raise ValueError("`strata` has a missing label, or labels of several kinds.")


def in_order(time: Any, start: Any, strata: Any) -> tuple[Array, Array, Array | None, Array | None]:
    """The rows by stratum, from the last time to the first; and three arrays in that order.

    They hold the last row with the same time; the number of the stratum; and, given `start`, the
    first row at whose time this one has not entered yet.
    """
    traced = any(isinstance(a, jax.core.Tracer) for a in (time, start, strata))
    xp: Any = jnp if traced else np
    time, n = xp.asarray(time), len(time)
    labels = xp.zeros(n, "int32") if strata is None else xp.asarray(strata)
    order = xp.lexsort((time, labels))[::-1]
    time, labels = time[order], labels[order]
    entered = xp.pad(labels[1:] != labels[:-1], (1, 0))
    ties, numbers = xp.cumsum(entered | xp.pad(time[1:] != time[:-1], (1, 0))), xp.cumsum(entered)
    last, stops = xp.searchsorted(ties, ties, side="right") - 1, None
    if start is not None:
        start = xp.asarray(start)[order]
        kind = np.result_type(time.dtype, start.dtype)
        marks = xp.concatenate([time.astype(kind), start.astype(kind)])
        # The sort is stable, so in reverse a start comes before the times that equal it.
        merged = xp.lexsort((marks, xp.tile(labels, 2)))[::-1]
        stops = xp.cumsum(merged < n)[xp.argsort(merged)[n:]]
    found = order, last, None if strata is None else numbers, stops
    return jax.device_put(jax.tree.map(lambda a: a.astype("int32"), found))
