"""What the terms and shapes of a problem allow on a working set."""

from etajax._core.capacities import FILL
from etajax._core.platforms import on_one_cpu
from etajax._model.normal_form import Model

#: Up to this many features, picking some out costs more than it saves.
NARROW = 320
#: Columns of so many entries stay in a CPU's cache.
CACHED_ENTRIES = 2**18
_SMALL_GRAM = 2**24  # products, which take no longer than the rest of one solve
_ROWS_PER_OUTPUT = 32  # beyond, an n × n matrix costs more than the steps of CG that it saves


def outputs(model: Model) -> int:
    """The entries in each row of x."""
    return model.origin.size // len(model.origin)


def polyhedral(model: Model) -> bool:
    """Whether the penalty is piecewise quadratic, entry by entry."""
    term = model.shrinkage
    return (term.l1 is not None or term.positive is not None) and term.groups is None


def pivots(model: Model) -> bool:
    """Whether it is so in one vector, so that pivoting solves it."""
    return polyhedral(model) and model.origin.ndim == 1


def least_squares(model: Model) -> bool:
    """Whether the loss on a working set is quadratic, with one weight for each row."""
    loss = model.fit
    return (loss._quadratic or loss._root_of_squares) and loss.weights.size == len(loss.y)


def keeps_gram(model: Model) -> bool:
    """Whether the Hessian is one constant matrix, and the cheaper way to multiply by it."""
    return least_squares(model) and (pivots(model) or len(model.origin) <= 2 * len(model.fit.y))


def is_small_lasso(model: Model, strengths: int) -> bool:
    """Whether this is one Lasso whose whole Gram matrix is cheap, for `SmallLasso`."""
    n, p, X = len(model.fit.y), len(model.origin), model.fit.X
    lasso = pivots(model) and model.smooth and keeps_gram(model)
    small = n * p * p <= _SMALL_GRAM or p <= min(NARROW, n / FILL)
    dense = X._gatherable and X._stored is None
    return strengths == 1 and lasso and small and dense and on_one_cpu()


def shares_matrix(model: Model, rows: int) -> bool:
    """Whether several outputs share an n × n matrix on so many rows of x, and it pays."""
    term, n = model.shrinkage, len(model.fit.y)
    by_rows = term.groups is not None and term.groups.labels is None
    plain = by_rows and term.l1 is None and term.positive is None and model.origin.ndim == 2
    return plain and least_squares(model) and n <= min(rows, _ROWS_PER_OUTPUT * outputs(model))


def steers_in_float32(model: Model, rows: int) -> bool:
    """Whether products with so many columns take the time, and a rough copy would save half."""
    entries = rows * len(model.fit.y) * outputs(model)
    return model.origin.dtype == "float64" and not pivots(model) and entries >= CACHED_ENTRIES
