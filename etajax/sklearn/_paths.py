"""The estimators' `path`, in scikit-learn's layout."""

import numbers
from typing import Any

import jax
import numpy as np
from sklearn.utils import check_array

from etajax import constraints, losses
from etajax._api.path import path
from etajax._model.problem import Problem
from etajax.sklearn._base import DESIGN, elastic_nets, steps_for, warning_as_sklearn
from etajax.sklearn._input import float_type, refuse_masks

_IGNORED = {"precompute", "Xy", "copy_X", "coef_init", "verbose", "check_input", "random_state"}
_IGNORED |= {"selection", "do_screening"}


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: Any = 100,
    n_alphas: int | None = None,
    positive: bool = False,
    return_n_iter: bool = False,
    sample_weight: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    **others: Any,
) -> tuple[Any, ...]:
    """The alphas, falling; the coefficients, with alpha along the last axis; and the duality gaps.

    There is no intercept. A matrix y has the multi-task penalty.
    """
    if unknown := sorted(others.keys() - _IGNORED):
        raise ValueError(f"Unexpected parameters in params: {unknown}.")
    refuse_masks(X=X, y=y)
    X = check_array(X, **DESIGN)
    y = check_array(y, ensure_2d=False, dtype=float_type(X), input_name="y")
    count = n_alphas or (alphas if isinstance(alphas, numbers.Integral) else 100)
    lams = None if np.ndim(alphas) == 0 else np.sort(alphas)[::-1]
    with jax.enable_x64(True), warning_as_sklearn():
        (penalty,) = elastic_nets(l1_ratio, rows=y.ndim == 2)
        constraint = constraints.NonNegative() if positive else None
        problem = Problem(losses.Squared(X, y, weights=sample_weight), penalty, constraint)
        steps = steps_for(max_iter, X.shape[1])
        fits = path(problem, lams, num=int(count), ratio=eps, tol=tol, max_steps=steps)
    found = np.array(fits.lams), np.array(fits.x).T, np.array(fits.gap)
    return (*found, fits.steps.tolist()) if return_n_iter else found


def lasso_path(X: Any, y: Any, **options: Any) -> tuple[Any, ...]:
    """`enet_path`, with no ridge."""
    return enet_path(X, y, l1_ratio=1.0, **options)
