"""Estimators of a class."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from etajax import losses, penalties
from etajax.losses._base import LinearLoss
from etajax.penalties._base import Penalty
from etajax.sklearn._base import (
    Estimator,
    Fixed,
    elastic_nets,
    parameters,
    read_loss,
)
from etajax.sklearn._tuning import CrossValidated


def _has_probabilities(estimator: "BaseClassifier") -> bool:
    return estimator._one_against_rest() in (None, losses.Logistic)


@parameters
class BaseClassifier(ClassifierMixin, Estimator):
    """Logistic regression for two classes, and multinomial regression for more."""

    _: KW_ONLY
    class_weight: Any = None

    __metadata_request__decision_function: ClassVar = {"offset": True}
    __metadata_request__predict_proba: ClassVar = {"offset": True}
    __metadata_request__predict_log_proba: ClassVar = {"offset": True}

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The score of each class or, if there are two, that of the second."""
        scores = self._linear(X, offset)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The class with the highest score."""
        best = self._scores(X, offset).argmax(1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy of `predict`."""
        predictions = self.predict(X) if offset is None else self.predict(X, offset)
        return accuracy_score(y, predictions, sample_weight=sample_weight)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        scores = self._scores(X, offset)
        multinomial = len(self.classes_) > 2 and self._one_against_rest() is None
        return log_softmax(scores if multinomial else log_expit(scores), axis=1)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X, offset))

    def _scores(self, X: Any, offset: Any = None) -> np.ndarray:
        scores = self._linear(X, offset)
        return np.hstack([-scores, scores]) if len(self.classes_) == 2 else scores

    def _one_against_rest(self) -> Callable[..., Any] | None:
        """The loss to fit to labels of −1 and +1, however many classes there are, if any."""
        return None

    def _encode(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        totals = np.bincount(labels, weights)
        if np.count_nonzero(totals) < 2:
            raise ValueError("`y` holds only one class of positive weight, and two are needed.")
        if self.class_weight == "balanced":
            weights = weights / np.where(totals > 0, totals, 1)[labels]
        else:
            by_class = compute_class_weight(self.class_weight, classes=classes, y=y)
            weights = weights * by_class[labels]
        self.classes_ = classes
        if len(classes) == 2:
            return 2 * labels - 1, weights
        one_hot = labels[:, None] == np.arange(len(classes))
        return one_hot if self._one_against_rest() is None else 2 * one_hot - 1, weights

    def _loss(self) -> Callable[..., Any]:
        default = losses.Logistic if len(self.classes_) == 2 else losses.Multinomial
        return self._one_against_rest() or default

    def _keep(self, coef: np.ndarray, intercept: Any, loss: LinearLoss) -> None:
        if isinstance(loss, losses.Multinomial):
            # The loss ignores a shift of all the intercepts; centring makes them unique.
            intercept = intercept - intercept.mean()
        super()._keep(np.atleast_2d(coef), np.atleast_1d(intercept), loss)


class _SparseLogistic(BaseClassifier):
    @property
    def penalty(self) -> str:
        """The penalty, by the name that `SelectFromModel` looks for."""
        ratio: Any = getattr(self, "l1_ratio_", self.l1_ratio)
        return "l1" if np.all(np.equal(ratio, 1)) else "elasticnet"

    def _penalties(self) -> list[Penalty]:
        return elastic_nets(self.l1_ratio)


@parameters
class SparseLogisticRegression(_SparseLogistic, Fixed):
    """Minimises the mean logistic or multinomial loss plus alpha times an elastic net.

    This is scikit-learn's `LogisticRegression` with C = 1 / (alpha · Σ sample_weight).

    Args:
        l1_ratio: The share of ℓ1 in the penalty, as in `ElasticNet`.
        class_weight: A dictionary of weights by class, or "balanced".

    The other arguments are those of `Lasso`.

    Attributes:
        classes_: The sorted labels.
        coef_: A row per class or, if there are two, one row for the second.
    """

    # On standardised features, any alpha above ½ zeroes the model.
    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 1.0


@parameters
class SparseLogisticRegressionCV(_SparseLogistic, CrossValidated):
    """`SparseLogisticRegression`, tuned as in `ElasticNetCV` by the held-out log loss.

    A number of folds is stratified.
    """

    _: KW_ONLY
    l1_ratio: Any = 1.0


@parameters
class Classifier(BaseClassifier, Fixed):
    """Classifies by any loss of a prediction plus alpha times any penalty.

    By default, or with `losses.Multinomial`, the loss is that of `SparseLogisticRegression`. Any
    other is fitted to labels of −1 and +1, with a column per class if there are more than two.
    Of those, only `losses.Logistic` gives probabilities. The arguments are those of `Regressor`,
    and `class_weight`.
    """

    alpha: float = 0.01
    _: KW_ONLY
    loss: Any = None
    penalty: Any = None
    constraint: Any = None
    solver: Any = None

    def _one_against_rest(self) -> Callable[..., Any] | None:
        if self.loss is None or self.loss is losses.Multinomial:
            return None
        return read_loss(self.loss)

    def _penalties(self) -> list[Penalty]:
        return [penalties.L1() if self.penalty is None else self.penalty]

    def _constraint(self) -> Any:
        return self.constraint
