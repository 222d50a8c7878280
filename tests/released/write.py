"""Writes the fixtures of `test_released`. Run it with a release on the path, never with main.

PYTHONPATH=RELEASE python tests/released/write.py tests/released/NAME
"""

import functools
import importlib
import inspect
import operator
import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import etajax as ex
import etajax.sklearn
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax import solvers as S
from etajax import surrogates as G

MODULES = ["", "constraints", "losses", "models", "operators", "penalties", "solvers"]
MODULES += ["surrogates", "sklearn", "plot"]
X, y = 2 * np.eye(4), np.array([6.0, -2, 1, 0])


def exported():
    """Every public class and function."""
    for name in MODULES:
        module = importlib.import_module(f"etajax.{name}".rstrip("."))
        items = (getattr(module, item) for item in module.__all__)
        yield from ((f"{module.__name__}.{i.__name__}", i) for i in items if callable(i))


def signature(item):
    try:
        parameters = inspect.signature(item).parameters.values()
    except ValueError:
        return []
    return [(p.name, p.kind.name, p.default is p.empty) for p in parameters]


def objects():
    lasso = ex.Problem(L.Squared(X, y), P.L1(0.75))
    penalty = P.GroupL2(1.0, [[0, 1], [2, 3]]) + P.Ridge(0.0)
    sparse = ex.Problem(
        L.Squared(scipy.sparse.csr_array(X), [6, -8, 0, 0]), penalty, C.NonNegative()
    )
    program = ex.Problem(L.Quadratic(np.eye(4), -y), None, C.Inequality(np.eye(4), [1, 0, 2, 1]))
    robust = functools.partial(L.Huber, delta=100.0)
    return {
        "lasso": lasso,
        "sparse": sparse,
        "leafwise": ex.Problem(L.Smooth(operator.matmul, y), [P.Ridge()]),
        "solution": ex.solve(lasso, S.ADMM(), history=True, max_steps=60),
        "cv": ex.cross_validate(lasso, [1.0, 0.75], folds=2),
        "report": G.check(G.Lipschitz(2.0), lasso, y),
        "estimator": ex.sklearn.Regressor(0.75, loss=robust, fit_intercept=False).fit(X, y),
        "penalties": [
            P.TotalVariation(2.0),
            P.Composed(P.L1(2.0), ops.Differences(4)),
            P.GraphTV(2.0, [[0, 1], [1, 2], [2, 3]]),
        ],
        "constraints": [C.L2Ball(1.0), C.L1Ball(1.0), C.Simplex(), C.Affine(X[:1], [2.0])],
        "solvers": [S.EtaNewton(), S.DouglasRachford(), S.MM(G.Relaxed(G.Quadratic(np.ones(4))))],
        "others": [ex.Status.STALLED, S.Point(y), ops.Identity(), ex.ConvergenceWarning("late")],
        "cox": ex.Problem(L.Cox(X, [1, 2, 3, 4], np.ones(4)), P.L1(0.1)),
        "interior": (S.EtaInteriorPoint(), ex.solve(lasso, S.EtaInteriorPoint())),
        "program": (program, ex.solve(program)),
        "exported": {name: (item, signature(item)) for name, item in exported()},
    }


if __name__ == "__main__":
    Path(sys.argv[1]).with_suffix(".pkl").write_bytes(pickle.dumps(objects()))
