"""Losses and terms on any table, with an intercept, each beside its twin in CVXPY."""

import contextlib
import warnings

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P

# Each takes X and a real target t to the loss, its target, and its entries in CVXPY.
LOSSES = {
    "squared": (L.Squared, lambda t: t, lambda z, y: cp.square(z - y) / 2),
    "absolute": (L.Absolute, lambda t: t, lambda z, y: cp.abs(z - y)),
    "quantile": (
        lambda X, y, **options: L.Quantile(X, y, 0.9, **options),
        lambda t: t,
        lambda z, y: cp.maximum(0.9 * (y - z), 0.1 * (z - y)),
    ),
    "huber": (L.Huber, lambda t: t / t.std() * 3, lambda z, y: cp.huber(z - y) / 2),
    "hinge": (
        L.Hinge,
        lambda t: np.where(t > np.median(t), 1.0, -1.0),
        lambda z, y: cp.pos(1 - cp.multiply(y, z)),
    ),
    "logistic": (
        L.Logistic,
        lambda t: np.where(t > np.median(t), 1.0, -1.0),
        lambda z, y: cp.logistic(-cp.multiply(y, z)),
    ),
    "poisson": (
        L.Poisson,
        lambda t: np.round(3 * (t - t.min()) / t.std()),
        lambda z, y: cp.exp(z) - cp.multiply(y, z),
    ),
    "square root": (
        L.SquareRoot,
        lambda t: t,
        lambda z, y: cp.norm(cp.vec(z - y, "C")) * len(y) ** 0.5,
    ),
    "multinomial": (
        L.Multinomial,
        lambda t: np.eye(t.shape[1])[np.argmax((t - t.mean(0)) / t.std(0), 1)],
        lambda z, y: cp.log_sum_exp(z, 1) - cp.sum(cp.multiply(y, z), 1),
    ),
}


def overlaps(p):
    return [list(range(j, min(j + 3, p))) for j in range(0, p - 1, 2)]


def ring(p):
    return np.array([(j, (j + step) % p) for j in range(p) for step in (1, 3)])


# Each takes a strength λ, a radius r and the number of features to a penalty and a constraint;
# and the variable, λ and r to the same in CVXPY.
TERMS = {
    "l1": (lambda lam, r, p: (P.L1(lam), None), lambda x, lam, r: (lam * cp.norm1(x), [])),
    "ridge": (
        lambda lam, r, p: (P.Ridge(lam / r), None),
        lambda x, lam, r: (lam / r / 2 * cp.sum_squares(x), []),
    ),
    "l-infinity": (
        lambda lam, r, p: (P.LInf(lam), None),
        lambda x, lam, r: (lam * cp.norm_inf(x), []),
    ),
    "squared l1": (
        lambda lam, r, p: (P.SquaredL1(lam / r), None),
        lambda x, lam, r: (lam / r / 2 * cp.norm1(x) ** 2, []),
    ),
    "groups": (
        lambda lam, r, p: (P.GroupL2(lam, np.arange(p) // 3), None),
        lambda x, lam, r: (lam * sum(cp.norm(x[j : j + 3]) for j in range(0, x.size, 3)), []),
    ),
    "slope": (
        lambda lam, r, p: (P.SLOPE(lam, np.linspace(2, 1, p)), None),
        lambda x, lam, r: (lam * cp.dotsort(cp.abs(x), np.linspace(2, 1, x.size)), []),
    ),
    "overlapping groups": (
        lambda lam, r, p: (P.GroupL2(lam, overlaps(p)), None),
        lambda x, lam, r: (lam * sum(cp.norm(x[g]) for g in overlaps(x.size)), []),
    ),
    "fused": (
        lambda lam, r, p: (P.L1(lam) + P.TotalVariation(lam), None),
        lambda x, lam, r: (lam * (cp.norm1(x) + cp.norm1(cp.diff(x))), []),
    ),
    "graph": (
        lambda lam, r, p: (P.GraphTV(lam, ring(p)), None),
        lambda x, lam, r: (lam * cp.norm1(x[ring(x.size)[:, 0]] - x[ring(x.size)[:, 1]]), []),
    ),
    "box": (
        lambda lam, r, p: (P.L1(lam / 10), C.Box(-r / 10, r)),
        lambda x, lam, r: (lam / 10 * cp.norm1(x), [x >= -r / 10, x <= r]),
    ),
    "capped simplex": (
        lambda lam, r, p: (None, C.Simplex(r) & C.Box(0, r / 2)),
        lambda x, lam, r: (0, [x >= 0, x <= r / 2, cp.sum(x) == r]),
    ),
    "l1 ball": (lambda lam, r, p: (None, C.L1Ball(r)), lambda x, lam, r: (0, [cp.norm1(x) <= r])),
    "l2 ball": (lambda lam, r, p: (None, C.L2Ball(r)), lambda x, lam, r: (0, [cp.norm(x) <= r])),
    "zero sum": (
        lambda lam, r, p: (P.L1(lam), C.Affine(np.ones((1, p)), [0.0])),
        lambda x, lam, r: (lam * cp.norm1(x), [cp.sum(x) == 0]),
    ),
    "monotone": (
        lambda lam, r, p: (P.L1(lam), C.Composed(C.NonNegative(), ops.Differences(p))),
        lambda x, lam, r: (lam * cp.norm1(x), [cp.diff(x) >= 0]),
    ),
    "elastic net": (
        lambda lam, r, p: (P.L1(lam) + P.Ridge(lam / r), None),
        lambda x, lam, r: (lam * cp.norm1(x) + lam / r / 2 * cp.sum_squares(x), []),
    ),
    "lp": (
        lambda lam, r, p: (P.Lp(lam / r**0.5, 1.5), None),
        lambda x, lam, r: (lam / r**0.5 * cp.sum(cp.abs(x) ** 1.5), []),
    ),
    "non-negative": (
        lambda lam, r, p: (P.L1(lam), C.NonNegative()),
        lambda x, lam, r: (lam * cp.norm1(x), [x >= 0]),
    ),
    "simplex": (
        lambda lam, r, p: (None, C.Simplex(r)),
        lambda x, lam, r: (0, [x >= 0, cp.sum(x) == r]),
    ),
    "inequality": (
        lambda lam, r, p: (P.Ridge(lam / r), C.Inequality(np.tri(p), jnp.full(p, r / 10))),
        lambda x, lam, r: (lam / r / 2 * cp.sum_squares(x), [cp.cumsum(x) <= r / 10]),
    ),
    "trend": (
        lambda lam, r, p: (P.TotalVariation(lam, order=2), None),
        lambda x, lam, r: (lam * cp.norm1(cp.diff(x, 2)), []),
    ),
}
# These take a target of several columns.
MATRIX_TERMS = {
    "rows": (
        lambda lam, r, p: (P.GroupL2(lam), None),
        lambda x, lam, r: (lam * cp.sum(cp.norm(x, 2, 1)), []),
    ),
    "nuclear": (
        lambda lam, r, p: (P.Nuclear(lam), None),
        lambda x, lam, r: (lam * cp.normNuc(x), []),
    ),
    "nuclear ball": (
        lambda lam, r, p: (None, C.NuclearBall(r)),
        lambda x, lam, r: (0, [cp.normNuc(x) <= r]),
    ),
}
TERMS |= MATRIX_TERMS
# These scale with their targets.
SCALABLE = ("squared", "absolute", "quantile", "square root")


def state(loss, term, X, y, lam, radius):
    """The problem for etajax."""
    return ex.Problem(
        LOSSES[loss][0](X, y, intercept=True), *TERMS[term][0](lam, radius, X.shape[1])
    )


def settings(loss, X, y, strength):
    """A λ and a radius that bite on a typical column: hard at a strength of 1, lightly below."""
    slope = y.std() if loss in ("squared", "huber", "poisson") else 0.5
    reach = y.std() if loss in (*SCALABLE, "huber") else 1.0
    column = np.median(X.std(0))
    return float(0.2 * strength * slope * column), float(0.1 * reach / column / strength**0.5)


def excess(loss, term, X, y, lam, radius):
    """A function from a solution to its objective above CVXPY's, and the height of that optimum."""
    return twin(loss, term, X, y, lam, radius)[:2]


def twin(loss, term, X, y, lam, radius):
    """`excess`, and CVXPY's coefficients.

    CVXPY gets standardised columns and targets, as it needs them, and the same problem.
    """
    X, y = X.astype(float), y.astype(float)
    unit = y.std() if loss in SCALABLE else 1.0
    weight = unit**2 if loss == "squared" else unit
    typical, spread = unit / np.median(X.std(0)), X.std(0)
    standard, spread = (X - X.mean(0)) / spread, spread.reshape(-1, *[1] * (y.ndim - 1))
    u, b = cp.Variable((X.shape[1], *y.shape[1:])), cp.Variable((1, *y.shape[1:]))
    x = cp.multiply(unit / spread / typical, u)
    penalty, constraints = TERMS[term][1](x, lam * typical / weight, radius / typical)
    entries = LOSSES[loss][2](standard @ u + np.ones((len(y), 1)) @ b, y / unit)
    least = np.sum(y - y * np.log(np.maximum(y, 1e-300))) / len(y) if loss == "poisson" else 0
    problem = cp.Problem(cp.Minimize(cp.sum(entries) / len(y) + penalty - least), constraints)
    best, coefficients = optimum(problem, u)

    def above(solution):
        found = np.asarray(solution.x, float)
        u.value, b.value = (
            found * spread / unit,
            (np.asarray(solution.intercept, float) + X.mean(0) @ found)[None] / unit,
        )
        return weight * (problem.objective.value - best)

    return above, weight * best, coefficients * unit / spread


def optimum(problem, variable):
    """Clarabel's value and that variable, from a run that meets its tolerances if any does.

    Long steps can leave it stuck at the edge of a cone, or well outside a badly scaled constraint.
    """
    runs, tolerances = [], dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    for step in (0.99, 0.8):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            value = problem.solve(
                cp.CLARABEL, warm_start=False, max_step_fraction=step, **tolerances
            )
            # Breaking a constraint a little gains much if a column is large.
            gain = sum(np.sum(np.abs(c.dual_value) * c.residual) for c in problem.constraints)
            runs.append((value + gain, variable.value))
            if problem.status == cp.OPTIMAL:
                return runs[-1]
    assert runs, "Clarabel failed at each step length"
    return runs[0]
