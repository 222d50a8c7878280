"""The cascade of working sets: their static sizes, and which rows of x go into one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import column, divide
from .._model import Model
from ..operators._base import Columns

# A working set is used while the support fills no more than this share of it.
_FILL = 0.75
_SMALLEST = 48
# Up to this many features, picking some out costs more than it saves. A small tableau still pays.
NARROW, _SMALL_TABLEAU = 320, 32
# The largest matrix to factorise, and the most entries in a working set's dense columns.
_MAX_FACTOR = 2048
_MAX_COLUMNS = 2**25
# Dense columns of a sparse matrix may hold this many times its entries.
_MAX_FILL_IN = 4
# A sparse working set has this share of the columns, and three times that of the entries.
_SPARSE_SHARE = 32


class Stage(NamedTuple):
    """A working set of `rows` rows of x. Its columns are `dense`, or hold at most `entries`."""

    rows: int
    dense: bool
    entries: int | None = None
    room: int | None = None  # for the support, if that is less than `rows`

    def crowded(self, model: Model, held: Array) -> Array:
        """Whether the rows `held` leave too little room for others."""
        full = held.sum() > _FILL * (self.room or self.rows)
        if self.entries is None:
            return full
        return full | (model.loss.X._entries(held) > _FILL * self.entries)

    def terms(self, model: Model) -> int:
        """The size of `Pivoting`'s tableau: a whole basis, and room for columns to come and go."""
        basis = self.rows if self.rows == len(model.origin) else int(_FILL * self.rows)
        if model.term.ridge is None:
            basis = min(basis, len(model.loss.y))
        return self.room or basis + max(basis // 8, 32)

    def select(self, model: Model, held: Array, scores: Array, copy: bool) -> tuple[Model, Array]:
        """The model on the rows `held` and the best of the rest, and their index.

        Dense columns are picked out only if `copy`.
        """
        scores = jnp.where(held, jnp.inf, scores)
        if self.entries is None:
            index = lax.top_k(scores, self.rows)[1]
            return model.take(index, None if copy else Columns(model.loss.X, index)), index
        features = model.layout.shape[0]
        index = lax.top_k(scores[:features], self.rows)[1]
        X, whole = model.loss.X._restricted(index, self.entries)
        index = jnp.concatenate([index, jnp.arange(features, len(scores), dtype=index.dtype)])
        small = model.take(index, X)
        return small.replace(term=small.term.blocking(column(~whole, model.origin.ndim))), index


def pivots(model: Model) -> bool:
    """Whether the penalty is piecewise quadratic in one vector, so that pivoting solves it."""
    term = model.term
    polyhedral = term.l1 is not None or term.positive is not None
    return polyhedral and term.groups is None and model.origin.ndim == 1


def cascade(model: Model) -> list[Stage]:
    """The stages, from the smallest to one that holds everything. They depend on shapes alone."""
    n, p, term = len(model.loss.y), len(model.origin), model.term
    everything = Stage(p, dense=False)
    if not model.gatherable:
        return [everything]
    if pivots(model):
        # An ℓ1 solution needs no more features than there are rows.
        largest = min((n if term.ridge is None else 4 * n) / _FILL + 8, _MAX_FACTOR)
    else:
        size = 1 if term.groups is None else p / len(term.groups.strength)
        largest = max(size, 4) * n if n <= _MAX_FACTOR else _MAX_FACTOR
    stored: Any = model.loss.X._stored
    room = _MAX_COLUMNS if stored is None else max(min(_MAX_COLUMNS, _MAX_FILL_IN * stored), 2**20)
    largest = max(min(largest, max(room / n, p * (stored is None and p <= _MAX_FACTOR))), _SMALLEST)
    sizes = [p if p <= 1.25 * largest else 8 * int(largest // 8)]
    if term.l1 is None and term.groups is None and term.positive is None:
        return [Stage(p, dense=True) if sizes == [p] else everything]
    while sizes[0] >= 4 * _SMALLEST and len(sizes) < 3:
        sizes.insert(0, 8 * (sizes[0] // 32))
    if len(sizes) == 1 and sizes[0] >= 2 * _SMALLEST and not model.loss._quadratic:
        # A changing curvature is factorised at every strength, which makes a small stage pay.
        sizes.insert(0, 8 * (sizes[0] // 16))
    stages = [Stage(size, dense=True) for size in sizes]
    if len(sizes) > 1 and sizes[-1] == p <= NARROW and pivots(model) and model.loss._quadratic:
        stages = [Stage(p, dense=True, room=_SMALL_TABLEAU), stages[-1]]
    if stored is not None and p // _SPARSE_SHARE > 2 * sizes[-1]:
        stages.append(Stage(p // _SPARSE_SHARE, False, 3 * stored // _SPARSE_SHARE))
    return stages if sizes[-1] == p else [*stages, everything]


def scores(model: Model, correlation: Array) -> Array:
    """The signed distance of each row's correlation from its threshold, in float32.

    Ranking is many times faster in float32, and needs no more.
    """
    term, rows = model.term, len(correlation)
    excess = jnp.abs(correlation)
    if term.positive is not None:
        excess = jnp.where(term.positive, correlation, excess)
    excess = excess if term.l1 is None else excess - term.l1
    lengths = jnp.sqrt(term.level(jnp.broadcast_to(model.diagonal, excess.shape)))
    if term.groups is not None:
        by_group = term.groups.norms(jnp.maximum(excess, 0)) - term.groups.strength
        by_group = term.groups.spread(by_group, excess.ndim)
        excess = by_group if term.l1 is None else jnp.where(excess > 0, by_group, excess + by_group)
    distances = divide(
        excess, lengths * jnp.sqrt(jnp.where(model.size > 0, model.size, 1)), -jnp.inf
    )
    if term.blocked is not None:
        distances = jnp.where(term.blocked, -jnp.inf, distances)
    return distances.reshape(rows, -1).max(1).astype(jnp.float32)
