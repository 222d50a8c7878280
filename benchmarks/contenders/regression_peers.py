"""Peers for regression paths and single fits. Paths come back as one row per strength."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.contenders.base import Contender, Run, decades
from benchmarks.task import Task

# Caps on iterations are lifted, so that only the tolerance or the time limit stops a peer.
MANY = 1_000_000
MANY_OUTER = 1000


def _centred(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """How estimators fit an intercept on dense data; their path functions leave it to us."""
    if not task.intercept:
        return task.X, task.y
    return task.X - task.X.mean(axis=0), task.y - task.y.mean(axis=0)


def adelie(threads: int, task: Task) -> Run:
    import adelie as ad

    starts, outputs = np.arange(0, task.X.shape[1], task.group_size), task.y[0].size
    kind = ad.matrix.sparse if sparse.issparse(task.X) else ad.matrix.dense
    X = kind(task.X, n_threads=threads)
    if task.kind == "cox":
        glm = partial(ad.glm.cox, 0 * task.y[:, 0], *task.y.T.copy())
        outputs = 1
    elif outputs > 1:
        glm = partial(ad.glm.multinomial if task.logistic else ad.glm.multigaussian, task.y)
    elif task.logistic:
        glm = partial(ad.glm.binomial, (task.y > 0).astype(task.dtype))
    else:
        glm = partial(ad.glm.gaussian, task.y)

    def run(tol: float) -> Any:
        betas = ad.grpnet(
            X,
            glm(),
            groups=starts,
            penalty=np.ones(len(starts), task.dtype),
            lmda_path=task.lams / outputs,  # its loss is a mean over the outputs too
            tol=tol,
            irls_tol=tol,
            max_iters=100 * MANY,
            # The default for the solve within a group is below float32's rounding.
            newton_tol=1e-12 if task.dtype == "float64" else 1e-5,
            intercept=task.intercept,
            early_exit=False,
            progress_bar=False,
            n_threads=threads,
        ).betas
        return betas.toarray().squeeze() if task.kind == "cox" else betas

    return run


def celer(task: Task) -> Run:
    from celer import celer_path

    if task.y.ndim == 2:
        from celer.homotopy import mtl_path

        settings = {"alphas": task.lams, "max_iter": MANY_OUTER}
        return lambda tol: mtl_path(*_centred(task), tol=tol, **settings)[1].transpose(2, 1, 0)
    options: dict[str, Any] = {"pb": "lasso", "alphas": task.lams}
    if task.logistic:  # celer sums this loss over the rows.
        options = {"pb": "logreg", "alphas": task.lams * len(task.y), "use_PN": True}
    elif task.group_size > 1:
        options |= {"pb": "grouplasso", "groups": task.group_size}

    def run(tol: float) -> np.ndarray:
        return celer_path(*_centred(task), tol=tol, max_iter=MANY_OUTER, prune=True, **options)[1].T

    return run


def skglm(task: Task) -> Run:
    from skglm import datafits, penalties, solvers
    from skglm.utils.data import grp_converter

    n, p = task.X.shape
    if task.group_size > 1:
        indices, pointers = grp_converter(task.group_size, p)
        method, datafit = solvers.GroupBCD, datafits.QuadraticGroup(pointers, indices)
        penalty = penalties.WeightedGroupL2(1.0, np.ones(len(pointers) - 1), pointers, indices)
    elif task.logistic:
        method, datafit, penalty = solvers.ProxNewton, datafits.Logistic(), penalties.L1(1.0)
    else:
        method, datafit, penalty = solvers.AndersonCD, datafits.Quadratic(), penalties.L1(1.0)

    def run(tol: float) -> np.ndarray:
        # Only one of the three solvers has a `path`, and it is this loop.
        X, y = _centred(task)
        solver = method(tol=tol, max_iter=MANY_OUTER, fit_intercept=False)
        w, predictions = np.zeros(p, task.dtype), np.zeros(n, task.dtype)
        fits = np.empty((len(task.lams), p), task.dtype)
        for index, lam in enumerate(task.lams):
            penalty.alpha = float(lam)
            w = solver.solve(X, y, datafit, penalty, w, predictions, run_checks=False)[0]
            fits[index] = w
        return fits

    return run


def coordinate_descent(task: Task) -> Run:
    from sklearn.linear_model import lasso_path

    tall = task.X.shape[0] > task.X.shape[1] and not sparse.issparse(task.X)

    def run(tol: float) -> np.ndarray:
        X, y = _centred(task)
        # Left to itself it checks the Gram matrix against X at every strength, at many times the
        # cost of solving.
        gram = {"precompute": X.T @ X, "Xy": X.T @ y} if tall else {"precompute": False}
        options = {"tol": tol, "max_iter": MANY, "check_input": False, **gram}
        return lasso_path(X, y, alphas=task.lams, **options)[1].T

    return run


def lars(task: Task) -> Run:
    from sklearn.linear_model import lars_path, lars_path_gram

    n, p = task.X.shape
    # It allocates a square factor of side min(max_iter, p), so the cap must not be huge.
    options = {"method": "lasso", "alpha_min": task.lams[-1], "max_iter": 5 * min(n, p) + 50}

    def run(tol: float) -> np.ndarray:
        X, y = _centred(task)
        if n > p:
            knots, _, fits = lars_path_gram(X.T @ y, X.T @ X, n_samples=n, **options)
        else:
            knots, _, fits = lars_path(X, y, **options)
        # The path is linear between knots, so interpolation is exact.
        position = np.interp(-task.lams, -knots, np.arange(len(knots)))
        left = np.minimum(position.astype(int), len(knots) - 2)
        share = (position - left)[:, None]
        return (1 - share) * fits.T[left] + share * fits.T[left + 1]

    return run


def _estimator(module: str, max_iter: int) -> Callable[[Task], Run]:
    def prepare(task: Task) -> Run:
        lasso = import_module(module).Lasso
        options = {"alpha": task.lam, "fit_intercept": task.intercept, "max_iter": max_iter}
        return lambda tol: lasso(tol=tol, **options).fit(task.X, task.y).coef_

    return prepare


TOLERANCES = decades(-2, -12)
CONTENDERS = [
    # adelie's tolerance bounds a squared step, so it needs twice the digits.
    Contender("adelie", "adelie", "CD", partial(adelie, 1), decades(-5, -22)),
    Contender("adelie, 2 threads", "adelie", "CD", partial(adelie, 2), decades(-5, -22)),
    Contender("celer", "celer", "CD", celer, TOLERANCES),
    Contender("skglm", "skglm", "CD", skglm, TOLERANCES, compiles=True),
    Contender("scikit-learn CD", "scikit-learn", "CD", coordinate_descent, TOLERANCES),
    Contender("scikit-learn LARS", "scikit-learn", "LARS", lars),
    Contender("celer fit", "celer", "CD", _estimator("celer", MANY_OUTER), TOLERANCES),
    Contender("skglm fit", "skglm", "CD", _estimator("skglm", MANY_OUTER), TOLERANCES, True),
    Contender(
        "scikit-learn fit",
        "scikit-learn",
        "CD",
        _estimator("sklearn.linear_model", MANY),
        TOLERANCES,
    ),
]
