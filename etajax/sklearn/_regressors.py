"""Estimators of a number, or of several."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from etajax import losses, penalties
from etajax.losses._base import LinearLoss
from etajax.penalties._base import Penalty
from etajax.sklearn._base import (
    DESIGN,
    Estimator,
    Fixed,
    elastic_nets,
    parameters,
    read_loss,
)
from etajax.sklearn._glm import link_of
from etajax.sklearn._input import refuse_masks
from etajax.sklearn._paths import enet_path, lasso_path
from etajax.sklearn._tuning import CrossValidated


class BaseRegressor(RegressorMixin, Estimator):
    """Least squares, for a y of one column or several."""

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """X · coef_ᵀ + intercept_ + offset."""
        return self._linear(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The R² of `predict`."""
        refuse_masks(y=y, sample_weight=sample_weight)
        predictions = self.predict(X) if offset is None else self.predict(X, offset)
        return r2_score(y, predictions, sample_weight=sample_weight)

    def _validate(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **DESIGN)
        return X, y.toarray() if scipy.sparse.issparse(y) else y

    def _loss(self) -> Callable[..., Any]:
        return losses.Squared

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class _RegressorCV(BaseRegressor, CrossValidated):
    @property
    def mse_path_(self) -> np.ndarray:
        """The held-out mean squared error, by alpha and fold."""
        if self.scoring is not None:
            raise AttributeError("With `scoring` there is no `mse_path_`. See `loss_path_`.")
        return 2 * self.loss_path_ / np.size(self.intercept_)


class _NetPath:
    path = staticmethod(enet_path)


class _LassoPath:
    path = staticmethod(lasso_path)


class _MultiTask(BaseRegressor):
    def _validate(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        X, y = super()._validate(X, y)
        if y.ndim != 2:
            raise ValueError("`y` needs a column per task. For one task, use Lasso.")
        return X, y

    def _penalties(self) -> list[Penalty]:
        return elastic_nets(getattr(self, "l1_ratio", 1), rows=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags


@parameters
class Lasso(_NetPath, BaseRegressor, Fixed):
    """Minimises ‖y − Xw − b‖²/2n + alpha · ‖w‖₁.

    Args:
        alpha: The strength of the penalty.
        fit_intercept: Whether to fit b, which is never penalised.
        max_iter: The most steps of the solver, for each feature.
        tol: The relative duality gap to reach: by default 1e-8, or 1e-6 for float32 X.
        warm_start: Whether to start from the last fit's coefficients.
        positive: Whether to keep w non-negative.
        standardize: Whether the penalty sees w times each column's standard deviation.
        penalty_weights: A factor for each feature's penalty, or each group's. 0 leaves a feature
            unpenalised, and inf leaves it out.
        precompute, copy_X, selection, random_state, n_jobs, verbose: Have no effect.

    Attributes:
        coef_: w, with a row per column of y if y is a matrix.
        intercept_: b.
        dual_gap_: A bound above the objective minus its optimum.
        n_iter_: The number of the solver's steps.
    """

    _by_target = True

    _: KW_ONLY
    positive: bool = False

    def _penalties(self) -> list[Penalty]:
        return [penalties.L1()]


@parameters
class LassoCV(_LassoPath, _RegressorCV):
    """`Lasso`, with alpha chosen by cross-validation.

    Args:
        alphas: The alphas to try, or how many to take from the least that zeroes w downwards.
        eps: The ratio of the last of those to the first.
        cv: A number of folds (5 by default), a splitter, or (train, test) pairs.
        scoring: What to choose by, in place of the loss: a name that `cross_validate` takes as
            `score`, or else a scorer of scikit-learn's or its name.

    Attributes:
        alpha_: The alpha with the least held-out loss, at which the model is refitted.
        alpha_1se_: The largest alpha within one standard error of that loss.
        alphas_: The alphas tried, falling.
        loss_path_: The held-out loss, by alpha and fold. With `scoring`, minus a scorer's value, or
            one minus a score of `cross_validate`'s.
    """

    _: KW_ONLY
    positive: bool = False

    def _penalties(self) -> list[Penalty]:
        return [penalties.L1()]


@parameters
class ElasticNet(_NetPath, BaseRegressor, Fixed):
    """`Lasso`, with the penalty l1_ratio · ‖w‖₁ + (1 − l1_ratio) · ‖w‖²/2."""

    _by_target = True

    _: KW_ONLY
    l1_ratio: float = 0.5
    positive: bool = False

    def _penalties(self) -> list[Penalty]:
        return elastic_nets(self.l1_ratio)


@parameters
class ElasticNetCV(_NetPath, _RegressorCV):
    """`ElasticNet`, with alpha chosen as in `LassoCV`.

    Given several values of `l1_ratio`, it also chooses `l1_ratio_`, and `alphas_`, `loss_path_`
    and `mse_path_` gain a leading axis.
    """

    _: KW_ONLY
    l1_ratio: Any = 0.5
    positive: bool = False

    def _penalties(self) -> list[Penalty]:
        return elastic_nets(self.l1_ratio)


@parameters
class GroupLasso(BaseRegressor, Fixed):
    """`Lasso`, with the penalty Σ c_g‖w_g‖₂.

    Args:
        groups: A size, a label per feature, or lists of indices, as in `penalties.GroupL2`. By
            default each feature is a group.
        weights: The c_g, 1 by default.
    """

    _: KW_ONLY
    groups: Any = None
    weights: Any = None
    positive: bool = False

    def _penalties(self) -> list[Penalty]:
        return [penalties.GroupL2(1.0, self.groups, self.weights)]


@parameters
class GroupLassoCV(_RegressorCV):
    """`GroupLasso`, with alpha chosen as in `LassoCV`."""

    _: KW_ONLY
    groups: Any = None
    weights: Any = None
    positive: bool = False

    def _penalties(self) -> list[Penalty]:
        return [penalties.GroupL2(1.0, self.groups, self.weights)]


@parameters
class MultiTaskLasso(_NetPath, _MultiTask, Fixed):
    """`Lasso` for a matrix y, penalising the ℓ2 norm of each feature's coefficients."""


@parameters
class MultiTaskLassoCV(_LassoPath, _MultiTask, _RegressorCV):
    """`MultiTaskLasso`, with alpha chosen as in `LassoCV`."""


@parameters
class MultiTaskElasticNet(_NetPath, _MultiTask, Fixed):
    """`MultiTaskLasso`, with the share 1 − l1_ratio of the penalty given to ‖W‖²/2."""

    _: KW_ONLY
    l1_ratio: float = 0.5


@parameters
class MultiTaskElasticNetCV(_NetPath, _MultiTask, _RegressorCV):
    """`MultiTaskElasticNet`, tuned as in `ElasticNetCV`. Listed `alphas` stay one row."""

    _: KW_ONLY
    l1_ratio: Any = 0.5

    def _solve(self, *args: Any, **options: Any) -> Any:
        solution = super()._solve(*args, **options)
        if np.ndim(self.alphas):
            self.alphas_ = np.atleast_2d(self.alphas_)[0]
        return solution


@parameters
class QuantileRegressor(BaseRegressor, Fixed):
    """Minimises the mean pinball loss at `quantile`, plus alpha · ‖w‖₁.

    `solver` and `solver_options` have no effect. The other arguments are those of `Lasso`.
    """

    _: KW_ONLY
    quantile: float = 0.5
    solver: Any = "highs"
    solver_options: Any = None

    def _loss(self) -> Callable[..., Any]:
        return functools.partial(losses.Quantile, quantile=self.quantile)

    def _penalties(self) -> list[Penalty]:
        return [penalties.L1()]

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"solver": None}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the default alpha zeroes a standardised model
        return tags


@parameters
class Regressor(BaseRegressor, Fixed):
    """Minimises any loss of a prediction plus alpha times any penalty.

    Args:
        loss: A class from `etajax.losses`, or a `functools.partial` of one. `Squared` by default.
        penalty: One of `etajax.penalties`, or a sum of them. `L1()` by default.
        constraint: One of `etajax.constraints`, or None.
        solver: One of `etajax.solvers`. By default, the best one for the terms.

    The other arguments are those of `Lasso`.

    Attributes:
        link_: "log" for `losses.Poisson` and other families with that link, or else "identity".
    """

    _: KW_ONLY
    loss: Any = None
    penalty: Any = None
    constraint: Any = None
    solver: Any = None

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """X · coef_ᵀ + intercept_, or its exponential if the link is "log"."""
        linear = self._linear(X, offset)
        return np.exp(linear) if self.link_ == "log" else linear

    def _loss(self) -> Callable[..., Any]:
        return losses.Squared if self.loss is None else read_loss(self.loss)

    def _penalties(self) -> list[Penalty]:
        return [penalties.L1() if self.penalty is None else self.penalty]

    def _constraint(self) -> Any:
        return self.constraint

    def _keep(self, coef: np.ndarray, intercept: Any, loss: LinearLoss) -> None:
        super()._keep(coef, intercept, loss)
        self.link_ = "log" if link_of(loss) == "log" else "identity"
