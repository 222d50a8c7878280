"""The working sets of `EtaNewton`: their static sizes, and which rows of x go into one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide
from etajax._core.capacities import FILL, MAX_COLUMNS, NEWTON, NEWTON_REFACTORISED, whole_vectors
from etajax._core.platforms import on_cpu
from etajax._model.normal_form import Model
from etajax._prox.shrinkage import Shrinkage
from etajax.operators._base import Columns
from etajax.solvers._eta_newton.structure import (
    CACHED_ENTRIES,
    NARROW,
    is_small_lasso,
    keeps_gram,
    least_squares,
    outputs,
    pivots,
    polyhedral,
    shares_matrix,
)

# With a ridge or groups the support can exceed n. It seldom exceeds this many times n or, where
# several outputs share a matrix, is worth a working set beyond the second.
_SUPPORT_PER_ROW, _SHARED_SUPPORT = 4, 12
_MAX_WORKING_SET = 2048  # the largest matrix to factorise
_NEARLY_ALL = 1.25  # a working set within this factor of all features takes them all
_SPARE_SHARE, _MIN_SPARE = 8, 32  # terms of a tableau for exchanges: an eighth of its basis
# Dense columns of a sparse matrix may hold this many times its entries, or this many in all.
_MAX_FILL_IN, _ALWAYS_AFFORDABLE = 4, 2**20
_WORTH_PIVOTING = 2**16  # such entries; beyond, coordinate descent is the faster where it applies
_LISTED = 3  # times the columns that are due to be in the support, are in a list


class Stage(NamedTuple):
    """A working set of `rows` rows of x. Its columns are `dense`, `listed`, or left in place.

    Listed columns are stored as those of X are: sparse, or in its narrow dtype.
    """

    rows: int
    dense: bool
    listed: bool = False
    tableau: int | None = None  # the terms of `Pivoting`'s, if the support is to stay below `rows`

    def holds_all(self, model: Model, dense: bool = False) -> bool:
        """Whether it has every row of x and, if that is asked, dense columns."""
        return self.rows == len(model.origin) and self.dense >= dense and not self.listed

    @property
    def largest_support(self) -> float:
        """Beyond this, too few other features could enter."""
        return FILL * (self.tableau or self.rows)

    def terms(self, model: Model) -> int:
        """The size of `Pivoting`'s tableau: a whole basis, and some columns that come and go."""
        basis = self.rows if self.rows == len(model.origin) else int(FILL * self.rows)
        if model.shrinkage.ridge is None:
            basis = min(basis, len(model.fit.y))
        return self.tableau or basis + max(basis // _SPARE_SHARE, _MIN_SPARE)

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
        count = jnp.minimum(_LISTED * due + NEWTON.smallest, len(index)).astype(jnp.int32)
        X = model.fit.X._listed(index, count)
        index = jnp.concatenate([index, jnp.arange(features, len(scores), dtype=index.dtype)])
        return model.take(index, X), index


def stages(model: Model, strengths: int) -> list[Stage]:
    """Those for a window, from the smallest to one that holds a solution whatever the data."""
    n, p, term = len(model.fit.y), len(model.origin), model.shrinkage
    if is_small_lasso(model, strengths):
        return [Stage(p, dense=True)]
    if not model.gatherable:
        return [Stage(p, dense=False)]
    if _prefers_coordinates(model):
        return _without_dense_columns(model, 0)
    largest = _largest_dense(model)
    if term.l1 is None and term.groups is None and term.positive is None:  # no entry stays at 0
        return [Stage(p, dense=largest == p)]
    dense = _dense_stages(model, largest, strengths)
    # Pivoting ends on a basis. Damped steps spread over all copies of a column, however many.
    if largest == p or (pivots(model) and term.ridge is None and largest >= n / FILL):
        return dense
    return dense + _without_dense_columns(model, largest)


def is_narrow(model: Model) -> bool:
    """Whether every stage pivots on the one Gram matrix of all features."""
    whole = all(stage.holds_all(model, dense=True) for stage in stages(model, 1))
    return whole and pivots(model) and keeps_gram(model) and model.smooth


def _wanted(model: Model) -> float:
    """The size of a working set for any usual support."""
    n, term = len(model.fit.y), model.shrinkage
    if pivots(model):  # an ℓ1 solution needs no more features than there are rows
        return min((n if term.ridge is None else _SUPPORT_PER_ROW * n) / FILL + 8, _MAX_WORKING_SET)
    if n > _MAX_WORKING_SET:
        return _MAX_WORKING_SET
    group = 1 if term.groups is None else len(model.origin) / len(term.groups.strength)
    entries = group * outputs(model)
    if shares_matrix(model, len(model.origin)):
        entries = min(entries, _SHARED_SUPPORT)
    return n * max(entries, _SUPPORT_PER_ROW)


def _largest_dense(model: Model) -> int:
    """That size, as far as dense columns are affordable."""
    n, p, stored = len(model.fit.y), len(model.origin), model.fit.X._stored
    if stored is None:
        affordable = max(MAX_COLUMNS / n, p if p <= _MAX_WORKING_SET else 0)
    else:
        affordable = max(min(MAX_COLUMNS, _MAX_FILL_IN * stored), _ALWAYS_AFFORDABLE) / n
    largest = max(min(_wanted(model), affordable), NEWTON.smallest)
    return p if p <= _NEARLY_ALL * largest else whole_vectors(largest)


def _prefers_coordinates(model: Model) -> bool:
    """Whether X is so sparse that dense columns would cost more than coordinate descent."""
    if (stored := model.fit.X._stored) is None or not (polyhedral(model) and on_cpu()):
        return False
    entries = len(model.fit.y) * min(_wanted(model), len(model.origin))
    return entries > max(_MAX_FILL_IN * stored, _WORTH_PIVOTING)


def _dense_stages(model: Model, largest: int, strengths: int) -> list[Stage]:
    """A ladder up to that size, unless smaller stages would not repay their compile time."""
    entries, whole = largest * len(model.fit.y) * outputs(model), Stage(largest, dense=True)
    sizes = NEWTON.up_to(largest)
    shared = shares_matrix(model, largest) and entries >= CACHED_ENTRIES
    if shared or (len(sizes) == 1 and not least_squares(model)):
        sizes = NEWTON_REFACTORISED.up_to(largest)
    if largest == len(model.origin) <= NARROW and pivots(model):
        if strengths > 1:
            return [whole]  # along a path, a feature missed costs more than all of them do
        if len(sizes) > 1 and least_squares(model):
            return [whole._replace(tableau=_MIN_SPARE), whole]
    cheap = CACHED_ENTRIES // 3 if model.origin.ndim > 1 else (strengths == 1) * CACHED_ENTRIES // 8
    # On an accelerator these stages are the last resort.
    if entries <= cheap or not on_cpu():
        return [whole]
    return [Stage(size, dense=True) for size in sizes]


def _without_dense_columns(model: Model, beyond: int) -> list[Stage]:
    """The stages for a support that is `beyond` the dense ones."""
    n, p, ratio = len(model.fit.y), len(model.origin), int(NEWTON.ratio)
    if model.fit.X._stored is not None and on_cpu():
        # Only the vectors of a sparse list cost what its capacity is, so one smaller size will do.
        sizes = [2 * n, p] if p > ratio * n else [p]
        return [Stage(size, dense=False, listed=True) for size in sizes]
    listed = model.is_held and 2 * ratio * beyond <= p
    return [Stage(ratio * beyond, dense=False, listed=True)] * listed + [Stage(p, dense=False)]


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
