"""Folds, as how often each row counts in training and in testing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.input import as_count
from etajax.losses._base import LinearLoss
from etajax.losses._counts import Multinomial
from etajax.losses._cox import Cox
from etajax.losses._logistic import Binary

_FORMS = (
    "a number of folds, a fold label per row, (train, test) pairs of indices, "
    "or a scikit-learn splitter"
)


def read_folds(folds: Any, loss: LinearLoss, stratify: bool, seed: int) -> tuple[Any, Any]:
    """The training and test counts. Each has an axis of folds, then the rows or entries of y."""
    rows = len(loss.y)
    if stratify not in (True, False):
        raise TypeError(f"`stratify` must be True or False, not {stratify!r}.")
    if isinstance(folds, int | np.integer):
        count = as_count(folds, "folds", least=2)
        if count > rows:
            raise ValueError(f"`folds` is {count}, but there are only {rows} rows.")
        shuffle = np.random.default_rng(as_count(seed, "seed", least=0)).permutation(rows)
        return _deal(loss, shuffle.astype(np.int32), count, bool(stratify))
    if stratify:
        raise ValueError("`stratify` applies only when `folds` is a number.")
    if isinstance(folds, jax.core.Tracer):
        raise TypeError(
            "`folds` is traced, but the number of folds fixes a shape. Make it static, or pass "
            "(train, test) pairs of indices, which may be traced."
        )
    if hasattr(folds, "get_n_splits"):
        folds = folds.split(np.empty((rows, 1)), _targets(loss.y))
    elif isinstance(folds, str) or not np.iterable(folds):
        raise TypeError(f"`folds` must be {_FORMS}, not {folds!r}.")
    if not hasattr(folds, "shape"):
        folds = list(folds)
        if not folds:
            raise ValueError("`folds` is empty. If it is a generator, it has been used up.")
        if isinstance(folds[0], tuple | list):
            return _from_pairs(folds, rows)
    return _from_labels(np.asarray(folds), loss.y.shape)


def _deal(loss: LinearLoss, shuffle: np.ndarray, count: int, stratify: bool) -> tuple[Any, Any]:
    """Deal the rows out like cards, so that a run of like rows spreads evenly over the folds."""
    rows, keys = len(shuffle), (loss.y if stratify else None, loss.weights)
    traced = any(isinstance(a, jax.core.Tracer) for a in keys)
    xp: Any = jnp if traced else np
    y, weights = jax.tree.map(lambda a: xp.asarray(a).reshape(rows, -1), keys)
    unobserved = () if weights is None else (~(weights != 0).any(1),)
    places = xp.argsort(xp.lexsort((shuffle, *(y.T if stratify else ()), *unobserved)))
    return _sides((places % count)[None] == xp.arange(count, dtype=places.dtype)[:, None])


def _sides(test: Any) -> tuple[Any, Any]:
    # One dtype for every form of `folds`, so that they all share a compiled program.
    return (~test).astype(np.float32), test.astype(np.float32)


def _targets(y: Array) -> np.ndarray | None:
    """y as a splitter takes it: one-hot rows become labels."""
    if isinstance(y, jax.core.Tracer):
        return None
    values = np.asarray(y)
    if values.ndim == 2 and np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all():
        return values.argmax(1)
    return values


def _from_labels(labels: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if labels.shape not in (shape[:1], shape):
        raise ValueError(
            f"`folds` has shape {labels.shape}, but `y` has shape {shape}. Give {_FORMS}."
        )
    missing = labels != labels
    if missing.any() or (labels.dtype.kind == "O" and None in labels.flat):
        raise ValueError("`folds` has a missing label.")
    names = np.unique(labels)
    if len(names) < 2:
        raise ValueError("`folds` holds one label only, which leaves nothing to train on.")
    test = np.stack([labels == name for name in names])
    return _sides(test)


def _from_pairs(pairs: list[Any], rows: int) -> tuple[Any, Any]:
    train, test = [], []
    for k, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"`folds[{k}]` must be a pair (train, test) of index vectors.")
        train.append(_counts(pair[0], rows, f"folds[{k}][0]"))
        test.append(_counts(pair[1], rows, f"folds[{k}][1]"))
    stack = jnp.stack if any(isinstance(c, jax.Array) for c in train + test) else np.stack
    return stack(train), stack(test)


def _counts(index: Any, rows: int, name: str) -> Any:
    """How often `index` names each row. A bootstrap names some more than once."""
    traced = isinstance(index, jax.core.Tracer)
    index = index if traced else np.asarray(index)
    if index.dtype == bool and index.shape == (rows,):
        return index.astype(np.float32)
    if index.ndim != 1 or index.dtype.kind not in "iu" or not index.size:
        raise ValueError(f"`{name}` must be a non-empty vector of row indices, or a mask of rows.")
    inside = ((index >= 0) & (index < rows)).all()
    if traced:
        return jnp.where(inside, jnp.zeros(rows, jnp.float32).at[index].add(1), jnp.nan)
    if not inside:
        raise ValueError(f"`{name}` holds an index outside 0 to {rows - 1}.")
    return np.bincount(index.astype(np.intp), minlength=rows).astype(np.float32)


def rare_class(loss: LinearLoss) -> str:
    """What would help, should some fold lack a class or an event. Nothing if the loss has none."""
    y = _targets(lax.stop_gradient(loss.y))
    if y is None or y.ndim != 1 or not isinstance(loss, Binary | Multinomial | Cox):
        return ""
    y = y if loss.weights is None else y[np.asarray(lax.stop_gradient(loss.weights)) > 0]
    rows = (
        np.count_nonzero(y) if isinstance(loss, Cox) else np.unique(y, return_counts=True)[1].min()
    )
    if rows <= 1:
        remedy = "" if isinstance(loss, Cox) else " Merge it with another class, or drop that row."
        return f" One outcome has a single row, so any choice of folds has one without it.{remedy}"
    return (
        f" The rarest outcome has {rows} rows. Spread them over at most {rows} folds, with "
        "`stratify=True` or, for an estimator, a stratified `cv`."
    )
