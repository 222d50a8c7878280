"""Times cone programs and structured programs: `python -m benchmarks.programs [NAME ...]`.

Each time is the least of three calls after the first, in float64 and at default settings.
"""

import sys
import timeit
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import etajax as ex
from etajax.constraints import Affine, Box, Inequality, NonNegative
from etajax.cvxpy import Layer

LANES = 1000


def timed(name: str, run: Callable[[], Any]) -> Any:
    start = timeit.default_timer()
    result = jax.block_until_ready(run())
    first = timeit.default_timer() - start
    warm = min(timeit.repeat(lambda: jax.block_until_ready(run()), number=1, repeat=3))
    print(f"  {name:32} {warm:8.4f} s, first call {first:5.1f} s", flush=True)
    return result


def layers(problem: Any, parameters: list[Any], variable: Any, batch: list[np.ndarray]) -> None:
    """The solutions of a batch, and the gradients of their sums of squares."""
    from cvxpylayers.jax import CvxpyLayer

    def with_gradients(layer: Any) -> Any:
        def total(values: list[Any]) -> Any:
            (x,) = layer(*values)
            return jnp.sum(x**2), x

        return jax.grad(total, has_aux=True)

    values = [jnp.asarray(a) for a in batch]
    ours = jax.jit(with_gradients(jax.vmap(Layer(problem, parameters, [variable]))))
    slopes, x = timed("etajax", lambda: ours(values))
    for solver in ("MOREAU", "DIFFCP"):
        peer = with_gradients(CvxpyLayer(problem, parameters, [variable], solver=solver))
        try:
            theirs, y = timed(f"cvxpylayers on {solver}", lambda peer=peer: peer(values))
        except jax.errors.JaxRuntimeError as error:
            print(f"  cvxpylayers on {solver} fails: {str(error).splitlines()[-1][:70]}")
            continue
        apart = np.median(np.abs(slopes[0] - theirs[0]).reshape(LANES, -1).max(1))
        print(f"    x differs by at most {np.abs(x - y).max():.0e}; gradients by {apart:.0e}")


def portfolios(rng: np.random.Generator, assets: int = 20) -> None:
    w, mean, root = cp.Variable(assets), cp.Parameter(assets), cp.Parameter((assets, assets))
    problem = cp.Problem(cp.Maximize(mean @ w - cp.norm(root @ w)), [cp.sum(w) == 1, w >= 0])
    batch = [rng.standard_normal((LANES, *p.shape)) / 10 for p in (mean, root)]
    layers(problem, [mean, root], w, batch)


def entropic_transports(rng: np.random.Generator, side: int = 8) -> None:
    plan, cost = cp.Variable((side, side)), cp.Parameter((side, side))
    objective = cp.Minimize(cp.sum(cp.multiply(cost, plan)) - cp.sum(cp.entr(plan)) / 10)
    problem = cp.Problem(objective, [cp.sum(plan, axis) == 1 / side for axis in (0, 1)])
    layers(problem, [cost], plan, [rng.uniform(size=(LANES, side, side))])


def control(rng: np.random.Generator, states: int = 12, inputs: int = 4) -> None:
    """With the states as unknowns and, over the shortest horizon, with them eliminated."""
    A = 0.98 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    B, first = rng.standard_normal((states, inputs)) / 3, 2 * rng.standard_normal(states)
    solve = jax.jit(ex.solve)
    for horizon in (20, 80, 320):
        each = sp.eye_array(horizon)
        of_states = sp.eye_array(states * horizon) - sp.kron(sp.eye_array(horizon, k=-1), A)
        of_inputs, b = sp.kron(each, B), np.r_[A @ first, np.zeros(states * (horizon - 1))]
        top = np.r_[np.full(states * horizon, 10.0), np.full(inputs * horizon, 0.5)]
        limits = Affine(sp.hstack([of_states, -of_inputs]).tocsr(), b) & Box(-top, top)
        staged = ex.Problem(ex.losses.Quadratic(sp.eye_array(len(top)).tocsr()), None, limits)
        solution = timed(f"staged, {horizon} steps", lambda staged=staged: solve(staged))
        assert solution.converged
        if horizon == 20:
            G, free = (np.linalg.solve(of_states.toarray(), a) for a in (of_inputs.toarray(), b))
            limits = Inequality(np.r_[G, -G], np.r_[10 - free, 10 + free]) & Box(-0.5, 0.5)
            cost = ex.losses.Quadratic(G.T @ G + np.eye(G.shape[1]), G.T @ free)
            problem = ex.Problem(cost, None, limits)
            condensed = timed("condensed", lambda problem=problem: solve(problem))
            print(f"    apart by {np.abs(condensed.x - solution.x[len(b) :]).max():.0e}")


def ridge_transport(rng: np.random.Generator, side: int = 100) -> None:
    import clarabel

    sources, sinks = rng.standard_normal((2, side, 2))
    cost = np.sum((sources[:, None] - sinks) ** 2, 2).ravel()
    ones, each, identity = np.ones((1, side)), sp.eye_array(side), sp.eye_array(side**2)
    A = sp.vstack([sp.kron(each, ones), sp.kron(ones, each)]).tocsr()
    b, Q = np.full(2 * side, 1 / side), 10.0 * identity.tocsr()
    problem = ex.Problem(ex.losses.Quadratic(Q, cost), None, Affine(A, b) & NonNegative())
    solve = jax.jit(ex.solve)
    ours = timed("etajax", lambda: solve(problem))

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(side**2)]
    data = sp.csc_matrix(Q), cost, sp.csc_matrix(sp.vstack([A, -identity])), np.r_[b, 0 * cost]
    theirs = timed("Clarabel", lambda: clarabel.DefaultSolver(*data, cones, settings).solve())
    print(f"    the objectives differ by {abs(ours.objective / theirs.obj_val - 1):.0e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for row in (portfolios, entropic_transports, control, ridge_transport):
        if row.__name__ in (sys.argv[1:] or [row.__name__]):
            print(row.__name__)
            row(np.random.default_rng(0))
