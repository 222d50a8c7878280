"""Padding data up to a few shapes, since each new shape takes seconds to compile."""

from typing import Any

import numpy as np
import scipy.sparse

from etajax import constraints, penalties

# All data that fits in this shape is solved in it: the spare work costs less than a dispatch.
_SMALL_ROWS, _SMALL_COLUMNS = 256, 32
# Larger sizes keep this many leading bits, which adds at most an eighth.
_BITS = 4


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
    # A sparse matrix always gets a spare row, to hold its spare entries.
    rows = _SMALL_ROWS if small else _round_up(n + scipy.sparse.issparse(X))
    # Copies of real rows hold valid labels, and keep the columns' means, on which centring relies.
    index = np.arange(rows) % n
    if small:
        X = X.toarray() if scipy.sparse.issparse(X) else X
        X = np.pad(X[index], ((0, 0), (0, _SMALL_COLUMNS - p if columns else 0)))
    elif scipy.sparse.issparse(X):
        X = _pad_sparse(X, rows)
    elif rows > n:
        X = X[index]
    return X, y[index], np.pad(weights, (0, rows - n))


def _round_up(size: int) -> int:
    step = 1 << max(size.bit_length() - _BITS, 0)
    return -(-size // step) * step


def _pad_sparse(X: Any, rows: int) -> Any:
    """The number of stored entries is a shape too, so the new rows store some zeros."""
    X = scipy.sparse.coo_array(X)
    n, p = X.shape
    spare = np.arange(min(_round_up(int(X.nnz)) - X.nnz, (rows - n) * p))
    places = np.concatenate([X.row, n + spare // p]), np.concatenate([X.col, spare % p])
    return scipy.sparse.coo_array((np.pad(X.data, (0, len(spare))), places), shape=(rows, p))
