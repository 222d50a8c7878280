"""Reading what goes with each row or each feature."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_array

from etajax import penalties
from etajax._core.input import as_array
from etajax.penalties._base import Penalty, Sum


def read_offset(offset: Any, rows: int) -> np.ndarray:
    """One offset for each row."""
    offset = np.full(rows, offset) if np.ndim(offset) == 0 else offset
    offset = check_array(offset, ensure_2d=False, dtype=np.float64, input_name="offset")
    if len(offset) != rows:
        raise ValueError(f"`offset` has shape {offset.shape}, but X has {rows} rows.")
    return offset


def read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """One weight for each row."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise ValueError(f"`sample_weight` has shape {weights.shape}, but X has {rows} rows.")
    if (weights < 0).any():
        raise ValueError("`sample_weight` holds a negative number.")
    if not weights.any():
        raise ValueError("`sample_weight` is all zero: some weight must be positive.")
    return weights


def read_rows(name: str, value: Any, rows: int) -> np.ndarray:
    """An argument of `fit` that has an entry for each row."""
    if name == "offset":
        return read_offset(value, rows)
    if np.shape(value) != (rows,):
        raise ValueError(f"`{name}` has shape {np.shape(value)}, but X has {rows} rows.")
    return np.asarray(value)


def weighted(penalty: Penalty, factors: Any) -> Penalty:
    """The penalty, with the weight of each feature or group multiplied by its factor."""
    if isinstance(penalty, Sum):
        return Sum(tuple(weighted(term, factors) for term in penalty.terms))
    if type(penalty) is penalties.Ridge:
        return penalties.ElasticNet(penalty.lam, 0.0, factors)
    if type(penalty) not in (penalties.L1, penalties.ElasticNet, penalties.GroupL2):
        raise TypeError(
            f"`penalty_weights` needs L1, Ridge, ElasticNet or GroupL2, not {penalty!r}."
        )
    own = getattr(penalty, "weights", None)
    return penalty.replace(weights=as_array(factors if own is None else factors * own, "weights"))


def read_factors(factors: Any) -> np.ndarray:
    """Read `penalty_weights`."""
    factors = np.asarray(factors)
    if factors.ndim != 1 or factors.dtype.kind not in "biuf" or not np.all(factors >= 0):
        raise ValueError("`penalty_weights` must be a vector of numbers from 0 to inf.")
    return factors.astype(float)
