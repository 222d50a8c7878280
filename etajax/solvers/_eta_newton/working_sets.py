"""The cascade of working sets: their static sizes, and which rows of x go into one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide
from etajax._core.platforms import on_cpu, on_one_cpu
from etajax._model.normal_form import Model
from etajax._prox.shrinkage import Shrinkage
from etajax.operators._base import Columns

# A working set is used while the support fills no more than this share of it.
_FILL = 0.75
_SMALLEST = 48  # a smaller working set costs as much: kernel launches dominate
_LANES = 8  # sizes are multiples of this, so that kernels vectorise
# Each stage is this many times the one before. Each compiles anew, so there are few.
_STAGE_RATIO, _MAX_DENSE_STAGES = 4, 3
# With a ridge or groups the support can exceed n, and seldom exceeds this many times n.
_SUPPORT_PER_ROW = 4
_ROWS_PER_OUTPUT = 32  # beyond, an n × n matrix costs more than the steps of CG that it saves
# Its steps cost what a working set has room for, so those are closer in size, and smaller.
_SHARED_RATIO, _SHARED_SUPPORT = 2, 12
_NEARLY_ALL = 1.25  # a working set within this factor of all features takes them all
_SPARE_SHARE, _MIN_SPARE = 8, 32  # a tableau's room for exchanges: an eighth of its basis
# Up to this many features, picking some out costs more than it saves. A small tableau still pays.
NARROW, _SMALL_TABLEAU = 320, 32
_SMALL_GRAM = 2**24  # products, which take no longer than the rest of one solve
# The largest matrix to factorise, and the most entries in a working set's dense columns.
_MAX_WORKING_SET = 2048
MAX_COLUMNS = 2**25
# Dense columns of a sparse matrix may hold this many times its entries, or this many in all.
_MAX_FILL_IN, _ALWAYS_AFFORDABLE = 4, 2**20
# Beyond so many, coordinate descent on the sparse columns is the faster, where it applies.
_WORTH_PIVOTING = 2**16
# A list of sparse columns holds this many times those that are due to be in the support.
_LISTED = 3
# Columns of so many entries stay in a CPU's cache. With an eighth of that, a product with them
# takes no longer than its launch.
CACHED_ENTRIES = 2**18


class Stage(NamedTuple):
    """A working set of `rows` rows of x. Its columns are `dense`, `listed`, or left in place."""

    rows: int
    dense: bool
    listed: bool = False
    room: int | None = None  # for the support, if that is less than `rows`

    def holds_all(self, model: Model, dense: bool = False) -> bool:
        """Whether it has every row of x and, if that is asked, dense columns."""
        return self.rows == len(model.origin) and self.dense >= dense and not self.listed

    def crowded(self, support: Array) -> Array:
        """Whether these rows leave too little room for others."""
        return support.sum() > int(_FILL * (self.room or self.rows))

    def terms(self, model: Model) -> int:
        """The size of `Pivoting`'s tableau: a whole basis, and room for columns to come and go."""
        basis = self.rows if self.rows == len(model.origin) else int(_FILL * self.rows)
        if model.shrinkage.ridge is None:
            basis = min(basis, len(model.fit.y))
        return self.room or basis + max(basis // _SPARE_SHARE, _MIN_SPARE)

    def select(self, model: Model, scores: Array, copy: bool) -> tuple[Model, Array]:
        """The model on the rows with the best scores, and their index.

        Dense columns are picked out only if `copy`.
        """
        if not self.listed:
            index, term = _best(model, scores, self.rows)
            return model.take(index, None if copy else Columns(model.fit.X, index), term), index
        features = model.layout.shape[0]
        best, index = lax.top_k(scores[:features], self.rows - len(scores) + features)
        due = jnp.sum(best >= 0, dtype=jnp.float32)
        count = jnp.minimum(_LISTED * due + _SMALLEST, len(index)).astype(jnp.int32)
        X = model.fit.X._listed(index, count)
        index = jnp.concatenate([index, jnp.arange(features, len(scores), dtype=index.dtype)])
        return model.take(index, X), index


def _best(model: Model, scores: Array, rows: int) -> tuple[Array, Shrinkage | None]:
    """About so many rows with the best scores, and their term if its groups are whole.

    On a CPU, where scatters are dear, groups of one size stay so.
    """
    term, features = model.shrinkage, model.layout.shape[0]
    groups = term.groups if on_cpu() else None
    if groups is None or groups.size is None or term.l1 is not None or groups.size > rows:
        return lax.top_k(scores, rows)[1], None
    index, whole = groups.best(scores[:features], rows)
    index = jnp.append(index, jnp.arange(features, len(scores), dtype=index.dtype))
    whole = whole.padded() if len(scores) > features else whole
    return index, term.replace(groups=None)._take(index, len(scores)).replace(groups=whole)


def polyhedral(model: Model) -> bool:
    """Whether the penalty is piecewise quadratic, entry by entry."""
    term = model.shrinkage
    return (term.l1 is not None or term.positive is not None) and term.groups is None


def pivots(model: Model) -> bool:
    """Whether it is so in one vector, so that pivoting solves it."""
    return polyhedral(model) and model.origin.ndim == 1


def least_squares(model: Model) -> bool:
    """Whether the loss on a working set is quadratic."""
    return model.fit._quadratic or model.fit._root_of_squares


def keeps_gram(model: Model) -> bool:
    """Whether the Hessian is one constant matrix, and the cheaper way to multiply by it."""
    loss, rows = model.fit, len(model.origin)
    shared = least_squares(model) and loss.weights.size == len(loss.y)
    return shared and (pivots(model) or rows <= 2 * len(loss.y))


def is_narrow(model: Model) -> bool:
    """Whether every stage pivots on the one Gram matrix of all features."""
    whole = all(stage.holds_all(model, dense=True) for stage in cascade(model, 1))
    return whole and pivots(model) and keeps_gram(model) and model.smooth


def shares_matrix(model: Model, rows: int) -> bool:
    """Whether several outputs share an n × n matrix on so many rows of x, and it pays."""
    term, loss, outputs = model.shrinkage, model.fit, model.origin.size // len(model.origin)
    by_rows = term.groups is not None and term.groups.labels is None
    plain = by_rows and term.l1 is None and term.positive is None and model.origin.ndim == 2
    shared = least_squares(model) and loss.weights.size == len(loss.y)
    return plain and shared and len(loss.y) <= min(rows, _ROWS_PER_OUTPUT * outputs)


def steers_in_float32(model: Model, rows: int) -> bool:
    """Whether products with so many columns take the time, and a rough copy would save half."""
    entries = rows * len(model.fit.y) * (model.origin.size // len(model.origin))
    return model.origin.dtype == "float64" and not pivots(model) and entries >= CACHED_ENTRIES


def cascade(model: Model, strengths: int) -> list[Stage]:
    """The stages for a window, from the smallest to one that holds a solution whatever the data."""
    n, p, term = len(model.fit.y), len(model.origin), model.shrinkage
    everything = Stage(p, dense=False)
    if not model.gatherable:
        return [everything]
    if strengths == 1 and on_one_cpu() and pivots(model) and model.fit._quadratic:
        small = n * p * p <= _SMALL_GRAM or p <= min(NARROW, n / _FILL)
        if small and keeps_gram(model) and model.fit.X._stored is None:
            return [Stage(p, dense=True)]  # for `solve_small`
    if pivots(model):
        # An ℓ1 solution needs no more features than there are rows.
        largest = min(
            (n if term.ridge is None else _SUPPORT_PER_ROW * n) / _FILL + _LANES, _MAX_WORKING_SET
        )
    else:
        size = 1 if term.groups is None else p / len(term.groups.strength)
        size *= model.origin.size // p
        size = min(size, _SHARED_SUPPORT) if shares_matrix(model, p) else size
        largest = max(size, _SUPPORT_PER_ROW) * n if n <= _MAX_WORKING_SET else _MAX_WORKING_SET
    stored: Any = model.fit.X._stored
    room = (
        MAX_COLUMNS
        if stored is None
        else max(min(MAX_COLUMNS, _MAX_FILL_IN * stored), _ALWAYS_AFFORDABLE)
    )
    lists = stored is not None and on_cpu()
    if (
        lists
        and polyhedral(model)
        and n * min(largest, p) > max(_MAX_FILL_IN * stored, _WORTH_PIVOTING)
    ):
        return _lists(n, p)
    largest = max(
        min(largest, max(room / n, p * (stored is None and p <= _MAX_WORKING_SET))), _SMALLEST
    )
    sizes = [p if p <= _NEARLY_ALL * largest else _whole_lanes(largest)]
    if term.l1 is None and term.groups is None and term.positive is None:
        return [Stage(p, dense=True) if sizes == [p] else everything]
    entries = sizes[0] * n * (model.origin.size // p)
    dear = shares_matrix(model, sizes[0]) and entries >= CACHED_ENTRIES
    ratio = _SHARED_RATIO if dear else _STAGE_RATIO
    while sizes[0] >= ratio * _SMALLEST and len(sizes) < _MAX_DENSE_STAGES:
        sizes.insert(0, _whole_lanes(sizes[0] / ratio))
    if len(sizes) == 1 and sizes[0] >= 2 * _SMALLEST and not least_squares(model):
        # A changing curvature is factorised at every strength, which makes a small stage pay.
        sizes.insert(0, _whole_lanes(sizes[0] / 2))
    stages = [Stage(size, dense=True) for size in sizes]
    narrow = sizes[-1] == p <= NARROW and pivots(model)
    if narrow and strengths > 1:
        stages = stages[-1:]  # along a path, a feature missed costs more than all of them do
    elif narrow and len(sizes) > 1 and least_squares(model):
        stages = [Stage(p, dense=True, room=_SMALL_TABLEAU), stages[-1]]
    elif not on_cpu():
        stages = stages[-1:]  # it is the last resort there, and each stage is long to compile
    elif (strengths == 1 and entries <= CACHED_ENTRIES // 8) or (
        model.origin.ndim > 1 and entries <= CACHED_ENTRIES // 3
    ):
        stages = stages[-1:]
    # Pivoting ends on a basis. Damped steps spread over all copies of a column, however many.
    if sizes[-1] == p or (pivots(model) and term.ridge is None and sizes[-1] >= n / _FILL):
        return stages
    return [*stages, *(_lists(n, p) if lists else [everything])]


def _lists(n: int, p: int) -> list[Stage]:
    """Only the vectors of a list cost what it has room for, so one smaller size is enough."""
    sizes = [2 * n, p] if p > _STAGE_RATIO * n else [p]
    return [Stage(size, dense=False, listed=True) for size in sizes]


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
