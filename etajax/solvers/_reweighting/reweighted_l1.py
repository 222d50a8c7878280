"""Reweighted ℓ1 minimisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._core.platforms import on_cpu
from etajax._core.pytree import select
from etajax._core.term import Can
from etajax._engine.loop import minimise
from etajax._engine.protocol import Solver, needs
from etajax._model.normal_form import Model, Point
from etajax.solvers._eta_newton.at_once import AllAtOnce
from etajax.solvers._eta_newton.condensed import condensed
from etajax.solvers._eta_newton.solver import EtaNewton
from etajax.solvers._splitting.admm import ADMM

# The smoothing starts at this share of the largest coefficient, and is dropped below the next.
_FIRST_SMOOTHING, _LAST_SMOOTHING = 0.1, 1e-3


class _State(NamedTuple):
    point: Point
    objective: Array
    smoothing: Array


class ReweightedL1(Solver):
    """Majorise a concave penalty Σ φ(|xⱼ|) by its tangent, and solve that weighted Lasso.

    The weights are φ′(|xⱼ| + ε), with an ε that soon falls to 0. The Lassos are solved by
    `EtaNewton` if they are smooth and it takes them, or else by `ADMM`. Every step descends.
    """

    _block = 1
    max_steps = 1000
    _patience = 3
    _relaxes = _factorises = True

    def lacks(self, model: Model) -> str | None:
        tangent = model.term.supports(Can.TANGENT) and not (model.convex and model.pieces)
        rest = model.without_term()
        return needs(
            (tangent, "one of Lp, LogSum, MCP and SCAD, or else L1 or GroupL2 alone"),
            (rest.convex and ADMM().lacks(rest) is None, "the rest of the problem to be convex"),
        )

    def _suits(self, model: Model) -> bool:
        return not model.convex and not model.pieces and model.smooth

    def _condensed(self, model: Model, strengths: int) -> Model:
        return condensed(model) if model.linear else model

    def init(self, model: Model, start: Point) -> _State:
        smoothing = 0.0 if model.convex else _FIRST_SMOOTHING
        objective = jnp.where(model.constrained, jnp.inf, model.objective(start.x))
        return _State(start, objective, jnp.asarray(smoothing, start.x.dtype))

    def step(self, model: Model, state: _State) -> _State:
        x = state.point.x
        lasso = model.replace(term=model.term._tangent(x, state.smoothing * jnp.max(jnp.abs(x))))
        point = _improved(lasso, state.point)
        objective = model.objective(point.x)
        # Only the exact tangent is sure to descend.
        descends = (objective <= state.objective) | (state.smoothing == 0)
        smoothing = jnp.where(state.smoothing > _LAST_SMOOTHING, state.smoothing / 3, 0)
        point, objective = select(descends, (point, objective), state[:2])
        return _State(point, objective, smoothing)

    def report(self, model: Model, state: _State) -> Point:
        return state.point


def _improved(lasso: Model, start: Point) -> Point:
    """Its solution. On an accelerator, one round comes near, and a proof would cost many more."""
    smooth_fit = lasso.linear and lasso.smooth
    solver: Any = EtaNewton() if smooth_fit and not EtaNewton().lacks(lasso) else ADMM()
    tol = jnp.asarray(10 * epsilon(start.x) ** 0.8, start.x.dtype)
    if isinstance(solver, EtaNewton) and not on_cpu():
        schedule = solver._schedule(lasso, 1)
        if isinstance(schedule, AllAtOnce):
            return start.replace(x=schedule.one_round(lasso, start, tol))
    return minimise(lasso, solver, start, tol, solver.max_steps)
