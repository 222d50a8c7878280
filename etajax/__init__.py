"""Sparse, low-rank and non-smooth optimisation in pure JAX, with certificates."""

from etajax import (
    _moved,
    constraints,
    losses,
    models,
    operators,
    optax,
    penalties,
    solvers,
    surrogates,
)
from etajax._api.critical import lambda_max
from etajax._api.cross_validation import cross_validate
from etajax._api.leave_one_out import leave_one_out
from etajax._api.multipliers import multipliers
from etajax._api.path import path
from etajax._api.selection import CrossValidation
from etajax._api.solve import default_solver, solve
from etajax._core.pytree import publish as _publish
from etajax._engine.solution import ConvergenceWarning, History, Solution, Status
from etajax._model.leafwise import Leafwise
from etajax._model.problem import Problem

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Problem",
    "Solution",
    "Status",
    "constraints",
    "cross_validate",
    "default_solver",
    "lambda_max",
    "leave_one_out",
    "losses",
    "models",
    "multipliers",
    "operators",
    "optax",
    "path",
    "penalties",
    "solve",
    "solvers",
    "surrogates",
]


_publish(__name__, History, Leafwise)


_moved.install()
