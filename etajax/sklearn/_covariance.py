"""The graphical Lasso, as scikit-learn has it."""

import dataclasses
import numbers
from typing import Any, Self

import jax
import numpy as np
from sklearn.covariance import EmpiricalCovariance, empirical_covariance, log_likelihood
from sklearn.model_selection import check_cv, cross_val_score
from sklearn.utils.validation import validate_data

from etajax import losses, penalties
from etajax._api.path import path
from etajax._core.input import as_count
from etajax._engine.solution import Solution
from etajax._model.problem import Problem
from etajax.sklearn._base import parameters, warning_as_sklearn
from etajax.sklearn._input import refuse_masks

_RANGE = 1e-2  # of the first grid of alphas


@parameters
class _Graphical(EmpiricalCovariance):
    _: dataclasses.KW_ONLY
    tol: float | None = None
    max_iter: int | None = None
    assume_centered: bool = False
    # scikit-learn's settings for coordinate descent, which have no effect here.
    mode: str = "cd"
    enet_tol: float = 1e-4
    eps: float = float(np.finfo(float).eps)
    verbose: Any = False

    store_precision = True

    def _read(self, X: Any) -> np.ndarray:
        refuse_masks(X=X)
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2, ensure_min_features=2)
        self.location_ = np.zeros(X.shape[1]) if self.assume_centered else X.mean(0)
        return X

    def _covariance(self, X: np.ndarray) -> np.ndarray:
        return empirical_covariance(X, assume_centered=self.assume_centered)

    def _path(self, S: np.ndarray, alphas: Any) -> Solution:
        steps = None if self.max_iter is None else as_count(self.max_iter, "max_iter", least=0)
        with jax.enable_x64(True), warning_as_sklearn():
            problem = Problem(losses.LogDet(S), penalties.L1(1.0, 1 - np.eye(len(S))))
            return jax.tree.map(np.array, path(problem, alphas, tol=self.tol, max_steps=steps))

    def _keep(self, S: np.ndarray, alpha: float) -> Self:
        fits = self._path(S, [alpha])
        self.precision_, self.n_iter_ = fits.x[0], int(fits.steps[0])
        self.covariance_ = np.linalg.inv(self.precision_)
        # scikit-learn's objective has this constant.
        self.costs_ = [(fits.objective[0] + 2 * len(S) * np.log(2 * np.pi), fits.gap[0])]
        return self


@parameters
class GraphicalLasso(_Graphical):
    """A sparse precision matrix, by `losses.LogDet` with `alpha` times ℓ1 off the diagonal.

    With `covariance="precomputed"`, X is the covariance matrix. `costs_` holds the last objective
    and its duality gap.
    """

    alpha: float = 0.01
    _: dataclasses.KW_ONLY
    covariance: str | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the rows of X."""
        if not isinstance(self.alpha, numbers.Real) or not 0 <= self.alpha < np.inf:
            raise ValueError(f"`alpha` must be a finite number of at least 0, not {self.alpha!r}.")
        if self.covariance not in (None, "precomputed"):
            raise ValueError(f"`covariance` is None or 'precomputed', not {self.covariance!r}.")
        X = self._read(X)
        if self.covariance is None:
            return self._keep(self._covariance(X), float(self.alpha))
        self.location_ = np.zeros(X.shape[1])
        return self._keep(X, float(self.alpha))


@parameters
class GraphicalLassoCV(_Graphical):
    """`GraphicalLasso`, with the alpha whose held-out likelihood is best.

    `alphas` is a list, or the size of a grid that narrows around its best `n_refinements` times.
    """

    _: dataclasses.KW_ONLY
    alphas: Any = 4
    n_refinements: int = 4
    cv: Any = None
    n_jobs: int | None = None

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fit to the rows of X. `groups` goes to the splitter `cv`."""
        X = self._read(X)
        S, splits = self._covariance(X), list(check_cv(self.cv).split(X, y, groups))
        folds = [(self._covariance(X[train]), self._covariance(X[test])) for train, test in splits]
        grid, rounds = self._grid(S)
        tried: list[tuple[float, np.ndarray]] = []
        for _ in range(rounds):
            held_out = np.transpose([self._scores(*fold, grid) for fold in folds])
            tried = sorted([*tried, *zip(grid, held_out, strict=True)], key=lambda row: -row[0])
            alphas, scores = zip(*tried, strict=True)
            best, last = int(np.argmax(np.mean(scores, 1))), len(alphas) - 1
            below = _RANGE * alphas[best] if best == last else alphas[best + 1]
            above = alphas[best if best in (0, last) else best - 1]
            if rounds > 1:
                grid = np.geomspace(above, below, len(grid) + 2)[1:-1]
        # As in scikit-learn, the table ends with the empirical covariance, which is never chosen.
        table = np.array([*scores, cross_val_score(EmpiricalCovariance(), X, cv=splits)])
        self.alpha_ = float(alphas[best])
        self.cv_results_ = {
            "alphas": np.array([*alphas, 0]),
            **{f"split{k}_test_score": column for k, column in enumerate(table.T)},
            "mean_test_score": table.mean(1),
            "std_test_score": table.std(1),
        }
        return self._keep(S, self.alpha_)

    def _scores(self, train: np.ndarray, test: np.ndarray, alphas: np.ndarray) -> list[float]:
        return [log_likelihood(test, precision) for precision in self._path(train, alphas).x]

    def _grid(self, S: np.ndarray) -> tuple[np.ndarray, int]:
        """The first alphas, and the number of rounds."""
        if isinstance(self.alphas, numbers.Integral):
            top = np.abs(S - np.diag(np.diag(S))).max() or 1.0
            grid = top * np.geomspace(1, _RANGE, as_count(self.alphas, "alphas", least=2))
            return grid, as_count(self.n_refinements, "n_refinements")
        alphas = np.asarray(self.alphas)
        listed = alphas.ndim == 1 and alphas.size and alphas.dtype.kind in "iuf"
        if not listed or not np.all((alphas >= 0) & np.isfinite(alphas)):
            raise ValueError("`alphas` must be a count, or a list of finite numbers of at least 0.")
        return alphas.astype(float), 1
