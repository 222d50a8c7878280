"""Cox's regression."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import numpy as np
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data

from etajax import losses
from etajax._api.scores import concordance
from etajax._core.input import read, read_times
from etajax._core.tracing import recent
from etajax.penalties._base import Penalty
from etajax.sklearn._base import (
    DESIGN,
    Estimator,
    Fixed,
    elastic_nets,
    parameters,
)
from etajax.sklearn._input import float_type, read_weights
from etajax.sklearn._tuning import CrossValidated

_concordance = recent(concordance)
_ROUTED = {"offset": True, "strata": True, "start": True}


def _labels(strata: Any, rows: int) -> np.ndarray:
    return np.full(rows, None) if strata is None else np.asarray(strata)


def _read_outcomes(y: Any) -> np.ndarray:
    """A column of times, and one of events."""
    if y is None:
        raise ValueError("Cox's regression requires y to be passed, but the target y is None.")
    y = np.asarray(y)
    if y.dtype.names is not None and len(y.dtype.names) == 2 and y.dtype[0].kind == "b":
        event, time = (y[name] for name in y.dtype.names)
        y = np.column_stack([read_times(time, "y"), event])
    elif y.dtype.names is not None or y.shape[1:] not in ((), (2,)):
        raise ValueError(
            "`y` must be scikit-survival's records of an event and a time; or two columns, the "
            "time and then the event; or times alone, if none is censored."
        )
    y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
    return y if y.ndim == 2 else np.column_stack([y, np.ones(len(y))])


@parameters
class _Cox(Estimator):
    _: KW_ONLY
    l1_ratio: Any = 1.0
    ties: str = "breslow"
    positive: bool = False

    fit_intercept: ClassVar[bool] = False  # type: ignore[misc]
    __metadata_request__fit: ClassVar = _ROUTED
    __metadata_request__score: ClassVar = _ROUTED

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The log hazard, up to a constant: the higher, the sooner the event."""
        return self._linear(X, offset)

    def predict_survival(
        self, X: Any, times: Any, offset: Any = None, strata: Any = None
    ) -> np.ndarray:
        """The chance that each row has had no event by each of `times`, from Breslow's hazard."""
        check_is_fitted(self, "coef_")
        z, times = self._linear(X, offset), np.ravel(read(times, "times"))
        labels = _labels(strata, len(z))
        check_consistent_length(z, labels)
        hazards = np.empty((len(z), len(times)))
        for label in set(labels.tolist()):
            if label not in self._baselines:
                raise ValueError(f"`strata` must hold those of `fit`, {list(self._baselines)}.")
            known, hazard = self._baselines[label]
            hazards[labels == label] = np.r_[0, hazard][np.searchsorted(known, times, "right")]
        return np.exp(-hazards * np.exp(z - self._typical)[:, None])

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        strata: Any = None,
        start: Any = None,
    ) -> float:
        """Harrell's concordance, over the pairs that share a risk set."""
        z, y = self._linear(X, offset).astype(float), _read_outcomes(y)
        check_consistent_length(z, y)
        with jax.enable_x64(True):
            loss = losses.Cox(None, *y.T, strata=strata, start=start)
            return float(_concordance(loss, z, read_weights(sample_weight, len(z))))

    def _fit_hazards(
        self, X: Any, y: Any, sample_weight: Any, rows: dict[str, Any], **splitting: Any
    ) -> Self:
        self._fit(X, y, sample_weight, rows, **splitting)
        z, y = self._linear(X, rows["offset"]).astype(float), _read_outcomes(y)
        self._typical, weights = z.mean(), read_weights(sample_weight, len(z))
        with jax.enable_x64(True):
            loss = losses.Cox(
                None, *y.T, weights=weights, strata=rows["strata"], start=rows["start"]
            )
            hazard = np.asarray(loss.baseline_hazard(z - self._typical))
        labels, self._baselines = _labels(rows["strata"], len(z)), {}
        for label in set(labels.tolist()):
            times, first = np.unique(y[labels == label, 0], return_index=True)
            self._baselines[label] = times, hazard[labels == label][first]
        return self

    def _validate(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        y, X = _read_outcomes(y), validate_data(self, X, **DESIGN)
        check_consistent_length(X, y)
        return X, y

    def _state(self, X: Any, y: np.ndarray, **arguments: Any) -> Any:
        del arguments["intercept"]
        # Times keep their digits, whatever the dtype of X.
        return losses.Cox(X, y[:, 0], y[:, 1].astype(float_type(X)), ties=self.ties, **arguments)

    def _penalties(self) -> list[Penalty]:
        return elastic_nets(self.l1_ratio)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


@parameters
class CoxRegression(_Cox, Fixed):
    """Minimises Cox's negative log partial likelihood over n, plus alpha times an elastic net.

    `y` is scikit-survival's array of records; or two columns, the time and the event; or times
    alone, if none is censored.

    Args:
        l1_ratio: The share of ℓ1 in the penalty, as in `ElasticNet`.
        ties: "breslow", as in glmnet and scikit-survival, or "efron". With the first, a weight is
            the same as repeating a row.

    The other arguments are those of `Lasso`. There is no intercept.
    """

    alpha: float = 0.01

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        check_input: bool = True,
        *,
        offset: Any = None,
        strata: Any = None,
        start: Any = None,
    ) -> Self:
        """Fit to X, which may be sparse, and y. The last three are as for `losses.Cox`."""
        return self._fit_hazards(
            X, y, sample_weight, {"offset": offset, "strata": strata, "start": start}
        )


@parameters
class CoxRegressionCV(_Cox, CrossValidated):
    """`CoxRegression`, tuned as in `ElasticNetCV` by the partial likelihood.

    A number of folds shares out the events evenly.
    """

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        strata: Any = None,
        start: Any = None,
    ) -> Self:
        """Fit to X, which may be sparse, and y. `groups` goes to the splitter `cv`."""
        rows = {"offset": offset, "strata": strata, "start": start}
        return self._fit_hazards(X, y, sample_weight, rows, groups=groups)

    def _classes(self, y: np.ndarray) -> np.ndarray | None:
        return y[:, 1]
