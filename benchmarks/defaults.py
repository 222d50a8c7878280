"""Times single features at default settings: `python -m benchmarks.defaults [NAME ...]`.

Each time is the least of three calls after the first.
"""

import argparse
import itertools
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from sklearn.covariance import graphical_lasso

import etajax as ex
from benchmarks import datasets, images
from benchmarks.programs import timed
from etajax import constraints, losses, operators, penalties


def deblurring_gradient(rng: np.random.Generator, folder: Path | None) -> None:
    """In the strength, of 128 × 128 pixels in float32."""
    task, truth = images.blurred("camera", folder, side=128), images._picture("camera", 128)

    def error(lam: float) -> jax.Array:
        blur = operators.Convolution(task.X, truth.shape, "circular")
        loss = losses.Squared(blur, task.y, reduction="sum")
        x = ex.solve(ex.Problem(loss, penalties.TotalVariation(lam, True))).x
        return jnp.sum((x - truth) ** 2)

    with jax.enable_x64(False):
        for name, run in (("solve", jax.jit(error)), ("gradient", jax.jit(jax.grad(error)))):
            timed(name, lambda run=run: run(task.lam))


def gram(rng: np.random.Generator, folder: Path | None) -> None:
    """Pruning the 400 inputs of a layer with 400 outputs, from 4000 rows."""
    X = rng.normal(size=(4000, 60)) @ rng.normal(size=(60, 400)) / 4 + rng.normal(size=(4000, 400))
    Y = X @ (rng.normal(size=(400, 400)) * rng.exponential(size=(400, 1)))
    penalty = penalties.GroupL2(np.linalg.norm(X.T @ Y, axis=1).max() / 10)
    for loss in (losses.Quadratic(X.T @ X, -X.T @ Y), losses.Squared(X, Y, reduction="sum")):
        timed(type(loss).__name__, lambda loss=loss: ex.solve(ex.Problem(loss, penalty)))


def concave_bootstraps(rng: np.random.Generator, folder: Path | None) -> None:
    """100 of them, of Lorenz's three derivatives on the monomials of 2000 states."""

    def lorenz(_: float, s: np.ndarray) -> np.ndarray:
        return np.array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])

    states = solve_ivp(lorenz, (0, 20), [-8, 7, 27], t_eval=np.linspace(0, 20, 2000), rtol=1e-9).y
    powers = (p for p in itertools.product(range(6), repeat=3) if 0 < sum(p) <= 5)
    X = np.stack([np.prod(states.T ** np.array(p), 1) for p in powers], 1)
    Y = lorenz(0, states).T + rng.normal(size=(2000, 3))
    counts = jnp.asarray(rng.multinomial(2000, np.full(2000, 1 / 2000), 100), float)
    for penalty in (penalties.MCP(0.1), penalties.L1(0.1)):

        def fit(weights: jax.Array, penalty: penalties.Penalty = penalty) -> ex.Solution:
            loss = losses.Squared(X, Y, weights=weights, intercept=True, standardize=True)
            return ex.solve(ex.Problem(loss, penalty))

        batch = jax.jit(jax.vmap(fit))
        timed(type(penalty).__name__, lambda batch=batch: batch(counts))


def banded_trend(rng: np.random.Generator, folder: Path | None) -> None:
    """A trend filter on hc1, whose second differences are a sparse matrix."""
    y = datasets.load("hc1", folder).y
    y, x = (y - y.mean()) / y.std(), cp.Variable(len(y))
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(len(y) - 2, len(y)))
    loss = losses.Squared(None, y, reduction="sum")
    problem = ex.Problem(loss, penalties.Composed(penalties.L1(500.0), D))
    ours = timed("etajax", lambda: ex.solve(problem))
    theirs = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 500 * cp.norm1(D @ x)))
    theirs.solve(cp.CLARABEL)
    print(f"  {'Clarabel':32} {theirs.solver_stats.solve_time:8.4f} s")
    print(f"    the objectives differ by {abs(ours.objective / theirs.value - 1):.0e}")


def precision_matrix(rng: np.random.Generator, folder: Path | None) -> None:
    """The graphical Lasso on the 200 most variable genes of singh, to an absolute gap of 1e-6."""
    X = datasets.load("singh", folder).X
    S = np.corrcoef(X[:, np.argsort(-X.var(0))[:200]].T)
    problem = ex.Problem(losses.LogDet(S), penalties.L1(0.5, 1 - np.eye(200)))
    ours = timed("etajax", lambda: ex.solve(problem, tol=1e-9))
    theirs = timed("scikit-learn", lambda: graphical_lasso(S, 0.5, tol=1e-6, enet_tol=1e-8))[1]
    above = problem.loss.value(theirs) + problem.penalty.value(theirs) - ours.objective
    print(f"    etajax's gap is {ours.gap:.0e}, and scikit-learn's objective {above:.0e} above")


def transport(rng: np.random.Generator, folder: Path | None) -> None:
    """Between 100 and 100 points in the plane, until the marginals are within 1e-8."""
    cost = np.sum((rng.normal(size=(100, 1, 2)) - rng.normal(size=(100, 2))) ** 2, 2)
    marginals = constraints.Simplex(0.01, axis=1) & constraints.Simplex(0.01, axis=0)
    problem = ex.Problem(losses.Quadratic(None, cost), penalties.Entropy(0.1), marginals)
    kernel = jnp.exp(-cost / 0.1)

    @jax.jit
    def sinkhorn(kernel: jax.Array) -> jax.Array:
        def step(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            v = 0.01 / (carry[0] @ kernel)
            return 0.01 / (kernel @ v), carry[0], v

        first = jnp.ones(100), jnp.zeros(100), jnp.ones(100)
        u, _, v = jax.lax.while_loop(lambda c: abs(c[1] / c[0] - 1).max() > 1e-8, step, first)
        return u[:, None] * kernel * v

    ours = timed("etajax", lambda: ex.solve(problem).x)
    theirs = timed("Sinkhorn in JAX", lambda: sinkhorn(kernel))
    print(f"    the plans differ by {abs(ours - theirs).sum():.0e}")


def soft_top_k(rng: np.random.Generator, folder: Path | None) -> None:
    """Of 1000 rows of 1000 scores, with k = 10."""
    scores = jnp.asarray(rng.normal(size=(1000, 1000)))

    def bisection(v: jax.Array) -> jax.Array:
        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            over = jnp.clip(v - middle, 0, 1).sum() > 10
            return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

        return jnp.clip(v - jax.lax.fori_loop(0, 50, halve, (v.min() - 1, v.max()))[0], 0, 1)

    project = (constraints.Simplex(10) & constraints.Box(0, 1)).project
    for name, fun in (("etajax", project), ("bisection in JAX", bisection)):
        batch = jax.jit(jax.vmap(fun))
        timed(name, lambda batch=batch: batch(scores))


ROWS = (
    *(deblurring_gradient, gram, concave_bootstraps, banded_trend),
    *(precision_matrix, transport, soft_top_k),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for row in ROWS:
        if row.__name__ in (arguments.names or [row.__name__]):
            print(row.__name__)
            row(np.random.default_rng(0), arguments.data)
