"""The figures after every step, found by taking each round again, cut short.

The solve itself is then the same with a history as without one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide
from etajax._core.control import while_loop
from etajax._engine.options import Outcome
from etajax._engine.solution import History
from etajax._model.certificate import Certificate

#: From a strength's place in the window, and a number of steps into the round, to a certificate.
Replay = Callable[[Array, Array], Certificate]


def blank(strengths: int, length: int, dtype: Any) -> History | None:
    """A record with nothing in it, or None if none is wanted."""
    nan = jnp.full((strengths, length), jnp.nan, dtype)
    return History(nan, nan, nan) if length else None


def extended(
    record: History, replay: Replay, rows: Array, before: Array, after: Array, bounded: bool
) -> History:
    """The record with a round in which each strength has gone from `before` steps to `after`.

    It ends at the first `after` below 0. A solver that is `bounded` keeps its best lower bound.
    """
    after, firsts = jnp.append(after, -1), jnp.append(before + (before > 0).astype(before.dtype), 0)

    def entry(carry: tuple[Array, Array, History]) -> tuple[Array, Array, History]:
        i, k, record = carry
        seen = replay(i, k - before[i])
        if bounded:
            lower = (record.objective - record.gap)[rows[i], jnp.maximum(k - 1, 0)]
            gap = jnp.fmin(seen.gap, jnp.maximum(seen.objective - lower, 0))
            error = jnp.where(gap < seen.gap, seen.error * divide(gap, seen.gap), seen.error)
            seen = seen._replace(gap=gap, error=jnp.where(jnp.isnan(error), seen.error, error))
        row = jnp.where(k <= after[i], rows[i], len(record.gap))
        record = jax.tree.map(
            lambda a, b: a.at[row, k].set(b, mode="drop"), record, History(*seen[:3])
        )
        i, k = jnp.where(k < after[i], i, i + 1), jnp.where(k < after[i], k + 1, firsts[i + 1])
        return i, k, record

    return while_loop(lambda c: after[c[0]] >= 0, entry, (jnp.int32(0), firsts[0], record))[2]


def closed(record: History, outcome: Outcome, nan_free: bool) -> History:
    """The record, ending in the returned figures. Past them it is NaN or, if not that, repeats."""
    places, steps = jnp.arange(record.gap.shape[1], dtype=jnp.int32)[None], outcome.steps[:, None]
    ends = History(outcome.objective[:, None], outcome.gap[:, None], outcome.error[:, None])
    # With a lower bound from every step, the record may know a smaller gap than the result does.
    tighter = record.gap < (1 - 1e-3) * ends.gap

    def ending(entries: Array, end: Array, keep: Any) -> Array:
        last = jnp.where(keep, entries, end)
        past = end if nan_free else jnp.nan
        return jnp.where(places < steps, entries, jnp.where(places == steps, last, past))

    return jax.tree.map(ending, record, ends, History(jnp.zeros_like(tighter), tighter, tighter))
