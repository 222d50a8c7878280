"""Sparse, low-rank and non-smooth optimisation in pure JAX, with certificates."""

from . import constraints, losses, models, operators, penalties, solvers, surrogates
from ._cross_validation import CrossValidation, cross_validate
from ._path import lambda_max, path
from ._problem import Problem
from ._solution import ConvergenceWarning, Solution, Status
from ._solve import solve

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Problem",
    "Solution",
    "Status",
    "constraints",
    "cross_validate",
    "lambda_max",
    "losses",
    "models",
    "operators",
    "path",
    "penalties",
    "solve",
    "solvers",
    "surrogates",
]
