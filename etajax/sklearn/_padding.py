"""Padding data up to a few shapes, since each new shape takes seconds to compile."""

from typing import Any

import numpy as np
import scipy.sparse

from etajax import constraints, penalties
from etajax.operators._sparse import Sparse
from etajax.sklearn._input import float_type

# All data that fits in this shape is solved in it: the spare work costs less than a dispatch.
_SMALL_ROWS, _SMALL_COLUMNS = 256, 32
# Larger sizes keep this many leading bits, which adds at most an eighth.
_BITS = 4
# Empty columns and spare entries of a sparse matrix cost little, and vary more from fold to fold.
_SPARSE_BITS = 2


def ignores_zero_columns(penalty: Any, constraint: Any) -> bool:
    """Whether the terms take any number of features, and treat each apart from the others."""
    if not isinstance(constraint, constraints.NonNegative | None):
        return False
    if type(penalty) is penalties.GroupL2:
        return penalty.weights is None and not (penalty.groups.count or penalty.groups.size)
    if type(penalty) in (penalties.L1, penalties.ElasticNet):
        return penalty.weights is None
    return type(penalty) is penalties.Ridge


def pad(
    X: Any, y: np.ndarray, weights: np.ndarray, columns: bool
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Add rows of weight 0 and, if `columns` allows, columns of zeros."""
    n, p = X.shape
    small = n <= _SMALL_ROWS and p <= _SMALL_COLUMNS
    rows = _SMALL_ROWS if small else _round_up(n)
    # Copies of real rows hold valid labels, and keep the columns' means, on which centring relies.
    index = np.arange(rows) % n
    if small:
        X = X.toarray() if scipy.sparse.issparse(X) else X
        X = np.pad(X[index], ((0, 0), (0, _SMALL_COLUMNS - p if columns else 0)))
    elif scipy.sparse.issparse(X):
        X = scipy.sparse.coo_array(X, dtype=float_type(X), copy=True)
        X.resize(rows, _round_up(p, _SPARSE_BITS) if columns else p)
        X = Sparse.with_room(X, _round_up(max(int(X.nnz), 1), _SPARSE_BITS))
    elif (rows, width := _round_up(p) if columns else p) != (n, p):
        padded = np.zeros((rows, width), X.dtype)
        padded[:n, :p], padded[n:, :p] = X, X[index[n:]]
        X = padded
    return X, y[index], np.pad(weights, (0, rows - n))


def _round_up(size: int, bits: int = _BITS) -> int:
    step = 1 << max(size.bit_length() - bits, 0)
    return -(-size // step) * step
