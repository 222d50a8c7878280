"""The cascade of working sets: their static sizes, and which rows of x go into one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide
from etajax._model.normal_form import Model
from etajax.operators._base import Columns

# A working set is used while the support fills no more than this share of it.
_FILL = 0.75
_SMALLEST = 48  # a smaller working set costs as much: kernel launches dominate
_LANES = 8  # sizes are multiples of this, so that kernels vectorise
# Each stage is this many times the one before. Each compiles anew, so there are few.
_STAGE_RATIO, _MAX_DENSE_STAGES = 4, 3
# With a ridge or groups the support can exceed n, and seldom exceeds this many times n.
_SUPPORT_PER_ROW = 4
_NEARLY_ALL = 1.25  # a working set within this factor of all features takes them all
_SPARE_SHARE, _MIN_SPARE = 8, 32  # a tableau's room for exchanges: an eighth of its basis
# Up to this many features, picking some out costs more than it saves. A small tableau still pays.
NARROW, _SMALL_TABLEAU = 320, 32
# The largest matrix to factorise, and the most entries in a working set's dense columns.
_MAX_WORKING_SET = 2048
MAX_COLUMNS = 2**25
# Dense columns of a sparse matrix may hold this many times its entries, or this many in all.
_MAX_FILL_IN, _ALWAYS_AFFORDABLE = 4, 2**20
# A sparse working set has this share of the columns, which may be this many times the average.
_SPARSE_SHARE, _SPARSE_DENSITY = 32, 3


class Stage(NamedTuple):
    """A working set of `rows` rows of x. Its columns are `dense`, or hold at most `entries`."""

    rows: int
    dense: bool
    entries: int | None = None
    room: int | None = None  # for the support, if that is less than `rows`

    def crowded(self, model: Model, held: Array) -> Array:
        """Whether the rows `held` leave too little room for others."""
        full = held.sum() > int(_FILL * (self.room or self.rows))
        if self.entries is None:
            return full
        return full | (model.fit.X._entries(held) > int(_FILL * self.entries))

    def terms(self, model: Model) -> int:
        """The size of `Pivoting`'s tableau: a whole basis, and room for columns to come and go."""
        basis = self.rows if self.rows == len(model.origin) else int(_FILL * self.rows)
        if model.shrinkage.ridge is None:
            basis = min(basis, len(model.fit.y))
        return self.room or basis + max(basis // _SPARE_SHARE, _MIN_SPARE)

    def select(self, model: Model, held: Array, scores: Array, copy: bool) -> tuple[Model, Array]:
        """The model on the rows `held` and the best of the rest, and their index.

        Dense columns are picked out only if `copy`.
        """
        scores = jnp.where(held, jnp.inf, scores)
        if self.entries is None:
            index = lax.top_k(scores, self.rows)[1]
            return model.take(index, None if copy else Columns(model.fit.X, index)), index
        features = model.layout.shape[0]
        index = lax.top_k(scores[:features], self.rows)[1]
        X, whole = model.fit.X._restricted(index, self.entries)
        index = jnp.concatenate([index, jnp.arange(features, len(scores), dtype=index.dtype)])
        small = model.take(index, X)
        return small.replace(
            term=small.shrinkage.blocking(column(~whole, model.origin.ndim))
        ), index


def pivots(model: Model) -> bool:
    """Whether the penalty is piecewise quadratic in one vector, so that pivoting solves it."""
    term = model.shrinkage
    polyhedral = term.l1 is not None or term.positive is not None
    return polyhedral and term.groups is None and model.origin.ndim == 1


def cascade(model: Model) -> list[Stage]:
    """The stages, from the smallest to one that holds everything. They depend on shapes alone."""
    n, p, term = len(model.fit.y), len(model.origin), model.shrinkage
    everything = Stage(p, dense=False)
    if not model.gatherable:
        return [everything]
    if pivots(model):
        # An ℓ1 solution needs no more features than there are rows.
        largest = min(
            (n if term.ridge is None else _SUPPORT_PER_ROW * n) / _FILL + _LANES, _MAX_WORKING_SET
        )
    else:
        size = 1 if term.groups is None else p / len(term.groups.strength)
        size *= model.origin.size // p
        largest = max(size, _SUPPORT_PER_ROW) * n if n <= _MAX_WORKING_SET else _MAX_WORKING_SET
    stored: Any = model.fit.X._stored
    room = (
        MAX_COLUMNS
        if stored is None
        else max(min(MAX_COLUMNS, _MAX_FILL_IN * stored), _ALWAYS_AFFORDABLE)
    )
    largest = max(
        min(largest, max(room / n, p * (stored is None and p <= _MAX_WORKING_SET))), _SMALLEST
    )
    sizes = [p if p <= _NEARLY_ALL * largest else _whole_lanes(largest)]
    if term.l1 is None and term.groups is None and term.positive is None:
        return [Stage(p, dense=True) if sizes == [p] else everything]
    while sizes[0] >= _STAGE_RATIO * _SMALLEST and len(sizes) < _MAX_DENSE_STAGES:
        sizes.insert(0, _whole_lanes(sizes[0] / _STAGE_RATIO))
    if len(sizes) == 1 and sizes[0] >= 2 * _SMALLEST and not model.fit._quadratic:
        # A changing curvature is factorised at every strength, which makes a small stage pay.
        sizes.insert(0, _whole_lanes(sizes[0] / 2))
    stages = [Stage(size, dense=True) for size in sizes]
    if len(sizes) > 1 and sizes[-1] == p <= NARROW and pivots(model) and model.fit._quadratic:
        stages = [Stage(p, dense=True, room=_SMALL_TABLEAU), stages[-1]]
    if stored is not None and p // _SPARSE_SHARE > 2 * sizes[-1]:
        stages.append(Stage(p // _SPARSE_SHARE, False, _SPARSE_DENSITY * stored // _SPARSE_SHARE))
    return stages if sizes[-1] == p else [*stages, everything]


def _whole_lanes(size: float) -> int:
    return _LANES * int(size // _LANES)


def scores(model: Model, correlation: Array) -> Array:
    """The signed distance of each row's correlation from its threshold, in float32.

    Ranking is many times faster in float32, and needs no more.
    """
    term, rows = model.shrinkage, len(correlation)
    excess = jnp.abs(correlation)
    if term.positive is not None:
        excess = jnp.where(term.positive, correlation, excess)
    excess = excess if term.l1 is None else excess - term.l1
    lengths = jnp.sqrt(term._level(jnp.broadcast_to(model.diagonal, excess.shape)))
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
