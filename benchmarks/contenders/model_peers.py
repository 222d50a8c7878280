"""Peers for the problems in `objectives`: general-purpose solvers, and specialists."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import objectives
from benchmarks.contenders.base import Contender, Run, Timed, decades, start_jax
from benchmarks.task import Task

MANY = 100_000


def clarabel(task: Task) -> Run:
    """Its own time for setting up and solving, without CVXPY's."""
    import cvxpy as cp

    if task.kind == "quadratic":
        return lambda tol: _programs_by_clarabel(task, tol)
    X, y, lam = task.X, task.y, task.lam
    x, constraints = cp.Variable(len(y) if X is None else X.shape[1] + task.intercept), []
    if task.kind == "quantile":
        r = y - X @ x[:-1] - x[-1]
        loss = cp.sum(cp.abs(r) / 2 + (objectives.QUANTILE - 0.5) * r) / len(y)
        objective = loss + lam * cp.norm1(x[:-1])
    elif task.kind == "trend":
        objective = cp.sum_squares(x - y) / 2 + lam * cp.norm1(cp.diff(x, task.group_size))
    else:
        objective = cp.sum_squares(X @ x - y) / (2 * len(y)) + lam * cp.norm1(x)
        objective += lam * cp.norm1(cp.diff(x)) if task.kind == "fused" else 0
        constraints = [cp.sum(x) == 0] if task.kind == "zero_sum" else []
    problem = cp.Problem(cp.Minimize(objective), constraints)

    def run(tol: float) -> Timed:
        problem.solve(cp.CLARABEL, warm_start=False, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return Timed(problem.solver_stats.solve_time, x.value)

    return run


def _programs_by_clarabel(task: Task, tol: float) -> np.ndarray:
    """A reference: the gradient follows from the active set."""
    import clarabel

    settings, answers = clarabel.DefaultSettings(), []
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, tol, tol
    for Q, c, G, h in zip(*objectives.programs(task), strict=True):
        matrices = sparse.csc_matrix(np.triu(Q)), c, sparse.csc_matrix(G), h
        found = clarabel.DefaultSolver(*matrices, [clarabel.NonnegativeConeT(len(h))], settings)
        found = found.solve()
        A = G[np.array(found.z) > np.array(found.s)]
        system = np.block([[Q, A.T], [A, np.zeros((len(A), len(A)))]])
        slope = np.linalg.solve(system, np.r_[-np.ones(len(c)), np.zeros(len(A))])[: len(c)]
        answers.append((found.x, slope))
    return np.array(answers).swapaxes(0, 1)


def highs(task: Task) -> Run:
    from sklearn.linear_model import QuantileRegressor

    def run(tol: float) -> np.ndarray:
        model = QuantileRegressor(quantile=objectives.QUANTILE, alpha=task.lam).fit(task.X, task.y)
        return np.append(model.coef_, model.intercept_)

    return run


def condat(task: Task) -> Run:
    from condat_tv import tv_denoise

    return lambda tol: tv_denoise(task.y, task.lam)


def layer(task: Task, solve: Any) -> Run:
    """A batch of `solve(Q, c, G, h, tol)`, with the gradients of their sums."""
    jax = start_jax(task)
    data = jax.block_until_ready(jax.device_put(objectives.programs(task)))

    @jax.jit(static_argnums=1)
    def both(data: Any, tol: float) -> Any:
        Q, c, G, h = data
        x, pull = jax.vjp(lambda c: jax.vmap(lambda *a: solve(*a, tol))(Q, c, G, h), c)
        return jax.numpy.stack([x, pull(jax.numpy.ones_like(x))[0]])

    return lambda tol: both(data, tol).block_until_ready()


def qpax(task: Task) -> Run:
    import qpax

    def solve(Q: Any, c: Any, G: Any, h: Any, tol: float) -> Any:
        return qpax.solve_qp_primal(Q, c, G[:0], h[:0], G, h, solver_tol=tol, target_kappa=tol)

    return layer(task, solve)


def moreau(task: Task) -> Run:
    import moreau
    from moreau.jax import Solver

    m, p = task.X.shape[1] - task.X.shape[2], task.X.shape[2]
    patterns = [a for k in (p, m) for a in (np.arange(k + 1) * p, np.tile(np.arange(p), k))]

    @functools.cache  # a solver must outlive the program that calls it
    def solver(tol: float) -> Any:
        accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        settings = moreau.Settings(device="cpu", ipm_settings=accuracy)
        return Solver(p, m, *patterns, moreau.Cones(num_nonneg_cones=m), settings)

    def solve(Q: Any, c: Any, G: Any, h: Any, tol: float) -> Any:
        return (
            solver(tol)
            .solve(*(a.astype(float) for a in (Q.ravel(), G.ravel(), c, h)))
            .x.astype(c.dtype)
        )

    run = layer(task, solve)
    start_jax(task).config.update("jax_enable_x64", True)  # it computes in float64 alone
    return run


def skglm(task: Task) -> Run:
    from skglm import CoxEstimator, MCPRegression
    from skglm.experimental import SqrtLasso

    def run(tol: float) -> np.ndarray:
        options = {"tol": tol, "max_iter": 1000}
        if len(task.lams) > 1:
            model = SqrtLasso(fit_intercept=False, **options)
            return model.path(task.X, task.y, task.lams * len(task.y) ** 0.5)[1]
        if task.kind == "mcp":
            model = MCPRegression(task.lam, objectives.GAMMA, fit_intercept=False, **options)
        elif task.kind == "cox":
            model = CoxEstimator(task.lam, l1_ratio=1.0, method="breslow", **options)
        else:
            model = SqrtLasso(task.lam * len(task.y) ** 0.5, fit_intercept=False, **options)
        return model.fit(task.X, task.y).coef_

    return run


def sortedl1(task: Task) -> Run:
    from sortedl1 import Slope

    weights = objectives.slope_weights(task.X.shape[1])
    whole = {"tol_dev_change": 0.0, "tol_dev_ratio": 1.0, "max_clusters": task.X.shape[1]}

    def run(tol: float) -> np.ndarray:
        model = Slope(weights, task.lam, False, tol=tol)
        if len(task.lams) > 1:
            return model.path(task.X, task.y, task.lams, **whole).coefs[:, 0].T
        return model.fit(task.X, task.y).coef_.ravel()

    return run


def glum(task: Task) -> Run:
    import glum

    family = glum.TweedieDistribution(objectives.POWERS[task.kind])
    options = {"alpha": list(task.lams), "alpha_search": True, "l1_ratio": 1, "link": "log"}

    def run(tol: float) -> np.ndarray:
        model = glum.GeneralizedLinearRegressor(family=family, gradient_tol=tol, **options)
        model.fit(task.X, task.y[:, 0], task.y[:, 1])
        return np.c_[model.coef_path_, model.intercept_path_]

    return run


CONTENDERS = [
    Contender("glum", "glum", "glum", glum, decades(-1, -7)),
    Contender("Clarabel", "clarabel", "Clarabel", clarabel, decades(-3, -11)),
    Contender("HiGHS", "scikit-learn", "HiGHS", highs),
    Contender("condat-tv", "condat-tv", "direct", condat),
    Contender("qpax", "qpax", "layer", qpax, decades(-2, -6), compiles=True),
    Contender("Moreau", "moreau", "layer", moreau, decades(-3, -8), compiles=True),
    Contender("skglm model", "skglm", "CD", skglm, decades(-2, -10), compiles=True),
    Contender("sortedl1", "sortedl1", "CD", sortedl1, decades(-2, -9)),
]
