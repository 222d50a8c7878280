"""The one mechanism: read the data, state a problem, solve it, and keep NumPy arrays.

An estimator joins a task (`BaseRegressor` or `BaseClassifier`), which reads y and predicts, to a
way of setting alpha (`Fixed` or `CrossValidated`), and names its penalty.
"""

import contextlib
import dataclasses
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np
import scipy.sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted, validate_data

from etajax import constraints, penalties
from etajax._api.failures import warning_class
from etajax._api.path import path
from etajax._core.input import as_count
from etajax._engine.solution import ConvergenceWarning, Solution
from etajax._model.problem import Problem
from etajax.losses._base import LinearLoss
from etajax.penalties._base import Penalty
from etajax.sklearn._input import (
    float_type,
    read_factors,
    read_offset,
    read_rows,
    read_weights,
    refuse_masks,
    weighted,
)
from etajax.sklearn._padding import ignores_zero_columns, pad
from etajax.sklearn._per_target import Counts, Gaps

#: How scikit-learn is to read X.
DESIGN: dict[str, Any] = {
    "accept_sparse": ("csr", "csc", "coo"),
    "dtype": (np.float64, np.float32, np.int8, np.uint8, np.bool_),
}

_Class = TypeVar("_Class", bound=type)


@dataclass_transform(eq_default=False)
def parameters(cls: _Class) -> _Class:
    """Write the `__init__` that scikit-learn asks for, which only stores its arguments."""
    return dataclasses.dataclass(repr=False, eq=False)(cls)  # type: ignore[return-value]


class Data(NamedTuple):
    """The arguments of `fit`, read but not padded."""

    X: Any
    y: np.ndarray
    sample_weight: Any
    rows: dict[str, np.ndarray]

    def on(self, index: np.ndarray) -> "Data":
        """Some of the rows."""
        X = self.X.tocsr() if scipy.sparse.issparse(self.X) else self.X
        weights = self.sample_weight
        weights = None if weights is None else read_weights(weights, len(self.y))[index]
        return Data(X[index], self.y[index], weights, {k: a[index] for k, a in self.rows.items()})


@parameters
class Estimator(BaseEstimator):
    """What all the estimators share."""

    _: dataclasses.KW_ONLY
    fit_intercept: bool = True
    max_iter: int | None = None
    tol: float | None = None
    standardize: bool = False
    penalty_weights: Any = None
    # scikit-learn's settings for coordinate descent, which have no effect here.
    precompute: Any = False
    copy_X: bool = True
    selection: str = "cyclic"
    random_state: Any = None
    n_jobs: int | None = None
    verbose: Any = 0

    #: Whether scikit-learn's estimator of this name fits each column of y on its own.
    _by_target: ClassVar[bool] = False
    #: With metadata routing, an offset goes wherever it is taken.
    __metadata_request__fit: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    _has_offset = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters that have been added since.
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        super().__setstate__({field.name: field.default for field in fields} | state)

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix."""
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _fit(self, X: Any, y: Any, sample_weight: Any, rows: Any, **splitting: Any) -> Self:
        """`rows` are the loss's further arguments that have an entry for each row, or are None."""
        if self.fit_intercept not in (True, False):
            raise TypeError(f"`fit_intercept` must be True or False, not {self.fit_intercept!r}.")
        if self.max_iter is not None:
            as_count(self.max_iter, "max_iter")
        refuse_masks(X=X, y=y)
        X, y = self._validate(X, y)
        checked_weights = read_weights(sample_weight, len(y))
        targets, weights = self._encode(y, checked_weights)
        rows = {
            name: read_rows(name, a, targets.shape) for name, a in rows.items() if a is not None
        }
        given = Data(X, y, None if sample_weight is None else checked_weights, rows)
        with jax.enable_x64(True), warning_as_sklearn():
            candidates, constraint = self._candidates(), self._constraint()
            columns = ignores_zero_columns(candidates[0], constraint)
            design, targets, weights = pad(X, targets, weights, columns)
            # A loss of the user's is given only the arguments that are in use.
            extra = {name: a[np.arange(len(targets)) % len(y)] for name, a in rows.items()}
            extra |= {"standardize": self.standardize} if self.standardize else {}
            loss = self._state(
                design, targets, weights=weights, intercept=self.fit_intercept, **extra
            )
            if not isinstance(loss, LinearLoss):
                raise TypeError(f"`loss` must build a loss of a prediction, not {loss!r}.")
            problems = [Problem(loss, penalty, constraint) for penalty in candidates]
            self._has_offset = "offset" in rows and bool(rows["offset"].any())
            solution = jax.tree.map(np.array, self._solve(problems, given, **splitting))
        self._keep(solution.x[: X.shape[1]].T.copy(), solution.intercept[()], loss)
        self.n_iter_ = int(solution.steps)
        self.dual_gap_: float = np.float64(solution.gap)
        if self._by_target and y.ndim == 2 and y.shape[1] > 1:
            self.n_iter_ = Counts.of(self.n_iter_, y.shape[1])
            self.dual_gap_ = Gaps.of(self.dual_gap_, y.shape[1])
        return self

    def _linear(self, X: Any, offset: Any = None) -> np.ndarray:
        check_is_fitted(self, "coef_")
        refuse_masks(X=X)
        z = validate_data(self, X, reset=False, **DESIGN) @ self.coef_.T + self.intercept_
        if offset is None and self._has_offset:
            warnings.warn(
                "This model was fitted with an offset, and is now used without one. Pass `offset`, "
                "or 0 if none is meant. In a search, use the estimator's own `score`, and turn on "
                "`sklearn.set_config(enable_metadata_routing=True)`.",
                stacklevel=3,
            )
        return z if offset is None else (z.T + read_offset(offset, z.shape).T).T

    def _state(self, X: Any, y: np.ndarray, **arguments: Any) -> Any:
        """The loss."""
        return self._loss()(X, y.astype(float_type(X)), **arguments)

    def _candidates(self) -> list[Penalty]:
        """`_penalties`, with `penalty_weights`."""
        if self.penalty_weights is None:
            return self._penalties()
        factors = read_factors(self.penalty_weights)
        if len(factors) != self.n_features_in_ and not self._grouped():
            raise ValueError(
                f"`penalty_weights` has {len(factors)} entries, but X has {self.n_features_in_} "
                "features."
            )
        return [weighted(penalty, factors) for penalty in self._penalties()]

    def _grouped(self) -> bool:
        groups = getattr(self._penalties()[0], "groups", None)
        return groups is not None and bool(groups.count or groups.size)

    def _validate(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        return validate_data(self, X, y, **DESIGN)

    def _encode(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The targets and weights that the loss takes."""
        return y, weights

    def _constraint(self) -> Any:
        return constraints.NonNegative() if getattr(self, "positive", False) else None

    def _options(self) -> dict[str, Any]:
        solver = getattr(self, "solver", None)
        steps = steps_for(self.max_iter, self.n_features_in_) if solver is None else self.max_iter
        return {"solver": solver, "tol": self.tol, "max_steps": steps}

    def _keep(self, coef: np.ndarray, intercept: Any, loss: LinearLoss) -> None:
        self.coef_, self.intercept_ = coef, intercept

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


@parameters
class Fixed(Estimator):
    """Solves at the given `alpha`."""

    alpha: float = 1.0
    _: dataclasses.KW_ONLY
    warm_start: bool = False

    __metadata_request__fit: ClassVar = {"check_input": UNUSED}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        check_input: bool = True,
        offset: Any = None,
    ) -> Self:
        """Fit to X, which may be sparse, and y. float32 X gives float32 coefficients.

        `offset` is a known part of the linear prediction. The input is always checked.
        """
        return self._fit(X, y, sample_weight, {"offset": offset})

    def _solve(self, problems: list[Problem], given: Data) -> Solution:
        if not isinstance(self.alpha, numbers.Real) or not 0 <= self.alpha < np.inf:
            raise ValueError(f"`alpha` must be a finite number of at least 0, not {self.alpha!r}.")
        if len(problems) > 1:
            raise ValueError("`l1_ratio` must be one number. The CV estimators take several.")
        start = self._start(problems[0].loss, given.X.shape[1])
        fits = path(problems[0], [float(self.alpha)], start=start, **self._options())
        return jax.tree.map(lambda a: np.asarray(a)[0], fits)

    def _start(self, loss: LinearLoss, features: int) -> np.ndarray | None:
        """The last coefficients, padded, if they are wanted and still fit the data."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        start = np.zeros(loss._coefficient_shape(), loss.y.dtype)
        head = start[:features]
        if self.coef_.shape[-1] != features or self.coef_.size != head.size:
            return None
        head[:] = self.coef_.T.reshape(head.shape)
        return start


class _ConvergenceWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """One that filters for either library catch."""


@contextlib.contextmanager
def warning_as_sklearn() -> Iterator[None]:
    """Within this, a solve that falls short warns with scikit-learn's class too."""
    token = warning_class.set(_ConvergenceWarning)
    try:
        yield
    finally:
        warning_class.reset(token)


def elastic_nets(l1_ratio: Any, rows: bool = False) -> list[Penalty]:
    """The penalty for each ratio, of entries or else of `rows`. One with no ridge is quicker."""
    ratios = np.ravel(l1_ratio)
    if not ratios.size or ratios.dtype.kind not in "iuf" or not all((ratios >= 0) & (ratios <= 1)):
        raise ValueError(f"`l1_ratio` must lie between 0 and 1, not {l1_ratio!r}.")
    if ratios.tolist() == [1]:
        return [penalties.GroupL2() if rows else penalties.L1()]
    if rows:
        return [penalties.GroupL2(ratio) + penalties.Ridge(1 - ratio) for ratio in ratios]
    return [penalties.ElasticNet(1.0, ratio) for ratio in ratios]


def steps_for(max_iter: int | None, features: int) -> int | None:
    """One of scikit-learn's iterations visits every feature, and a step here may add only one."""
    return max_iter and max_iter * features


def read_loss(loss: Any) -> Callable[..., Any]:
    """Check a `loss` parameter."""
    if not callable(loss):
        raise TypeError(
            "`loss` must be a class from `etajax.losses`, such as `losses.Huber`, or a "
            f"`functools.partial` of one, not {loss!r}."
        )
    return loss
