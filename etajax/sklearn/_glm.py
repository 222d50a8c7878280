"""Generalised linear models."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.special
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import validate_data

from etajax import losses
from etajax._core.tracing import recent
from etajax.losses._base import LinearLoss
from etajax.penalties._base import Penalty
from etajax.sklearn._base import (
    DESIGN,
    Estimator,
    Fixed,
    elastic_nets,
    parameters,
)
from etajax.sklearn._input import read_offset, read_weights, refuse_masks
from etajax.sklearn._tuning import CrossValidated

# Each family's loss, the parameter of the estimator that it takes, and its link.
FAMILIES: dict[str, tuple[Any, str | None, str]] = {
    "gaussian": (losses.Squared, None, "identity"),
    "binomial": (losses.Logistic, None, "logit"),
    "poisson": (losses.Poisson, None, "log"),
    "gamma": (losses.Gamma, None, "log"),
    "tweedie": (losses.Tweedie, "power", "log"),
    "negative_binomial": (losses.NegativeBinomial, "dispersion", "log"),
}
MEANS: dict[str, Any] = {"identity": np.asarray, "logit": scipy.special.expit, "log": np.exp}


def link_of(loss: LinearLoss) -> str:
    """That of the loss's family, or else the identity."""
    return next((link for kind, _, link in FAMILIES.values() if isinstance(loss, kind)), "identity")


@parameters
class _GLM(RegressorMixin, Estimator):
    _: KW_ONLY
    family: Any = "gaussian"
    power: float = 1.5
    dispersion: float = 1.0
    l1_ratio: Any = 1.0
    positive: bool = False

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean of y."""
        linear = self._linear(X, offset)
        return MEANS[self.link_](linear)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D²: the share of the deviance that X explains, beside an intercept and the offset."""
        refuse_masks(y=y)
        z = self._linear(X, offset).astype(float)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=float, input_name="y"))
        check_consistent_length(z, y)
        base = read_offset(0.0 if offset is None else offset, y.shape)
        with jax.enable_x64(True):
            loss = self._loss()(None, y, weights=read_weights(sample_weight, len(y)))
            for bad, message in loss._faults():
                if bad:
                    raise ValueError(message)
            middle = np.mean(z - base)
            null = scipy.optimize.minimize_scalar(
                lambda c: float(_deviance(loss, base + c)), (middle - 1, middle), tol=1e-12
            )
            return 1 - float(np.divide(float(_deviance(loss, z)), null.fun))

    def _validate(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        return validate_data(self, X, y, y_numeric=True, **DESIGN)

    def _loss(self) -> Callable[..., Any]:
        if callable(self.family):
            return self.family
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise ValueError(
                f"`family` must be one of {tuple(FAMILIES)} or a class from `etajax.losses`, not "
                f"{self.family!r}."
            )
        kind, setting, _ = FAMILIES[self.family]
        return functools.partial(kind, **{setting: getattr(self, setting)} if setting else {})

    def _penalties(self) -> list[Penalty]:
        return elastic_nets(self.l1_ratio)

    def _keep(self, coef: np.ndarray, intercept: Any, loss: LinearLoss) -> None:
        super()._keep(coef, intercept, loss)
        self.link_ = link_of(loss)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags


@recent
def _deviance(loss: LinearLoss, z: Any) -> Any:
    return loss._weighted()._height(z)


@parameters
class GLM(_GLM, Fixed):
    """Minimises half the mean deviance of a family, plus alpha times an elastic net.

    Args:
        family: "gaussian"; "binomial", for labels or proportions; or "poisson", "gamma", "tweedie"
            or "negative_binomial", which have a log link. Or a class from `etajax.losses`.
        power: That of "tweedie".
        dispersion: That of "negative_binomial".
        l1_ratio: The share of ℓ1 in the penalty, as in `ElasticNet`.

    The other arguments are those of `Lasso`.

    Attributes:
        link_: "identity", "logit" or "log".
    """

    alpha: float = 0.01


@parameters
class GLMCV(_GLM, CrossValidated):
    """`GLM`, tuned as in `ElasticNetCV` by the held-out deviance."""
