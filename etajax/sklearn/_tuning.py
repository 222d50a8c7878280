"""Estimators that choose their alpha."""

import copy
import dataclasses
import inspect
import numbers
from typing import Any, ClassVar, Self

import jax
import numpy as np
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv

from etajax._api.cross_validation import validated
from etajax._api.folds import read_folds
from etajax._api.request import read_request
from etajax._api.scores import NAMES, HostScore, read_score
from etajax._api.selection import near_miss, warn_of_an_end
from etajax._core.input import as_count
from etajax._engine.solution import Solution
from etajax._model.problem import Problem
from etajax.losses._base import LinearLoss
from etajax.sklearn._base import Data, Estimator, parameters


@parameters
class CrossValidated(Estimator):
    """Chooses alpha, and one of the penalties if there are several, by the held-out loss."""

    _: dataclasses.KW_ONLY
    alphas: Any = 100
    eps: float = 1e-3
    cv: Any = None
    scoring: Any = None

    __metadata_request__fit: ClassVar = {"groups": True}

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Self:
        """Fit to X, which may be sparse, and y. `groups` goes to the splitter `cv`."""
        return self._fit(X, y, sample_weight, {"offset": offset}, groups=groups)

    def _solve(self, problems: list[Problem], given: Data, groups: Any) -> Solution:
        X, y, classes = given.X, given.y, self._classes(given.y)
        splitter = check_cv(self.cv, classes, classifier=classes is not None)
        extra = {} if groups is None else {"groups": groups}
        folds = list(splitter.split(X, y if classes is None else classes, **extra))
        # Resolved against the real rows, so that no index can name a row of padding.
        rows = np.arange(len(y))
        try:
            folds = [(rows[train], rows[test]) for train, test in folds]
        except IndexError as error:
            raise ValueError(f"`cv` must split the {len(y)} rows of X: {error}") from error
        grid, loss = self._grid(), problems[0].loss
        counts, score = read_folds(folds, loss, False, 0), self._score(loss, given, folds)
        calls = (read_request(problem, **self._options())[:2] for problem in problems)
        results = [jax.tree.map(np.array, validated(*call, grid, counts, score)) for call in calls]
        chosen = min(
            range(len(results)),
            key=lambda i: (
                not results[i].solution.error <= near_miss(self.tol, results[i].mean.dtype),
                results[i].mean[np.argmax(results[i].lams == results[i].lam_best)],
            ),
        )
        warn_of_an_end(best := results[chosen], "`eps`", "`alphas`")
        self.alpha_, self.alpha_1se_ = float(best.lam_best), float(best.lam_1se)
        several = len(results) > 1
        self.alphas_ = np.stack([r.lams for r in results]) if several else best.lams
        self.loss_path_ = np.stack([r.losses.T for r in results]) if several else best.losses.T
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = float(np.ravel(self.l1_ratio)[chosen])
        return best.solution

    def _classes(self, y: np.ndarray) -> np.ndarray | None:
        """The labels that a number of folds is stratified by, if any."""
        return y if is_classifier(self) else None

    def _score(self, loss: LinearLoss, given: Data, folds: Any) -> Any:
        if self.scoring is None or (isinstance(self.scoring, str) and self.scoring in NAMES):
            return read_score(self.scoring, loss)
        scorer = get_scorer(self.scoring)

        def losses(xs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
            each = zip((given.on(test) for _, test in folds), xs, intercepts, strict=False)
            return -np.array(
                [
                    [self._judged(scorer, loss, rows, *fit) for fit in zip(*fits, strict=True)]
                    for rows, *fits in each
                ]
            )

        return HostScore(losses)

    def _judged(self, scorer: Any, loss: LinearLoss, rows: Data, x: Any, intercept: Any) -> float:
        """What a scorer of scikit-learn's makes of one fit. It knows nothing of offsets."""
        fitted: Any = copy.copy(self)
        vars(fitted).pop("feature_names_in_", None)
        fitted._keep(x[: self.n_features_in_].T, intercept, loss)
        fitted._linear = lambda X, _=None: type(self)._linear(fitted, X, rows.rows.get("offset"))
        weighs = rows.sample_weight is not None and (
            not inspect.isfunction(scorer)
            or "sample_weight" in inspect.signature(scorer).parameters
        )
        with config_context(enable_metadata_routing=False):
            return scorer(
                fitted, rows.X, rows.y, **{"sample_weight": rows.sample_weight} if weighs else {}
            )

    def _grid(self) -> tuple[Any, int, float]:
        if isinstance(self.alphas, numbers.Integral):
            if not isinstance(self.eps, numbers.Real) or not 0 < float(self.eps) <= 1:
                raise ValueError(f"`eps` must lie in (0, 1], not {self.eps!r}.")
            if not np.all(getattr(self, "l1_ratio", 1)):
                raise ValueError("With `l1_ratio` 0 no alpha zeroes the model. List the `alphas`.")
            return None, as_count(self.alphas, "alphas"), self.eps
        alphas = np.asarray(self.alphas)
        listed = alphas.ndim == 1 and alphas.size and alphas.dtype.kind in "iuf"
        if not listed or not np.all((alphas >= 0) & np.isfinite(alphas)):
            raise ValueError("`alphas` must be a count, or a list of finite numbers of at least 0.")
        return np.sort(alphas)[::-1], len(alphas), 1.0
