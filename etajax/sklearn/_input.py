"""Reading what goes with each row or each feature."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from etajax import penalties
from etajax._core.input import as_array
from etajax.operators._design import map_dtypes
from etajax.penalties._base import Penalty, Sum


def refuse_masks(**arrays: Any) -> None:
    """scikit-learn's checks drop a mask, and keep the numbers behind it."""
    for name, value in arrays.items():
        if np.ma.is_masked(value):
            raise ValueError(f"`{name}` has masked entries. Fill them in, or drop their rows.")


def float_type(X: Any) -> Any:
    """That of a fit to X, which may hold small integers."""
    return np.float32 if np.float32 in map_dtypes(X) else np.float64


def _by_row(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """One number for all rows, for each row, or for each entry of an array of `shape`."""
    refuse_masks(**{name: value})
    value = np.full(shape[0], value) if np.asarray(value).ndim == 0 else value
    value = check_array(value, ensure_2d=False, dtype=np.float64, input_name=name)
    if value.shape not in (shape, shape[:1], (shape[0], 1)):
        outputs = f", and the model {shape[1]} outputs" if len(shape) > 1 else ""
        raise ValueError(f"`{name}` has shape {value.shape}, but X has {shape[0]} rows{outputs}.")
    return value if value.shape == shape else value.ravel()


def read_offset(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    """One offset for each row, or for each entry of a prediction of `shape`."""
    return _by_row(offset, "offset", shape)


def read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """One weight for each row."""
    weights = _by_row(1.0 if sample_weight is None else sample_weight, "sample_weight", (rows,))
    if (weights < 0).any():
        raise ValueError("`sample_weight` holds a negative number.")
    if not weights.any():
        raise ValueError("`sample_weight` is all zero: some weight must be positive.")
    return weights


def read_rows(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An argument of `fit` that has an entry for each row of a prediction of `shape`."""
    if name == "offset":
        return read_offset(value, shape)
    refuse_masks(**{name: value})
    if np.shape(value) not in (shape[:1], (shape[0], 1)):
        raise ValueError(f"`{name}` has shape {np.shape(value)}, but X has {shape[0]} rows.")
    return np.ravel(value)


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
