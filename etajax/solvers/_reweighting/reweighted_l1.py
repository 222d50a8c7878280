"""Reweighted ℓ1 minimisation."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._core.pytree import internal, select
from etajax._core.term import Can
from etajax._engine.loop import minimise
from etajax._engine.protocol import Solver, needs
from etajax._model.normal_form import Model, Point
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

    The weights are φ′(|xⱼ|). Where φ′(0) is infinite they are φ′(|xⱼ| + ε), with an ε that soon
    falls to 0. Each Lasso is solved on one of `EtaNewton`'s working sets if it is smooth and that
    solver takes it, or else by `ADMM`. Every step descends.
    """

    _newton: Any = internal()  # prepared, if it takes the Lassos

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

    def prepare(self, model: Model) -> Self:
        lasso = model.replace(term=model.term._tangent(model.origin))
        if not (lasso.linear and lasso.smooth) or EtaNewton().lacks(lasso):
            return self
        return self.replace(_newton=EtaNewton().prepare(lasso))

    def init(self, model: Model, start: Point) -> _State:
        smoothing = 0.0 if model.convex else _FIRST_SMOOTHING
        objective = jnp.where(model.constrained, jnp.inf, model.objective(start.x))
        return _State(start, objective, jnp.asarray(smoothing, start.x.dtype))

    def step(self, model: Model, state: _State) -> _State:
        x = state.point.x
        lasso = model.replace(term=model.term._tangent(x, state.smoothing * jnp.max(jnp.abs(x))))
        point = _improved(lasso, state.point, self._newton)
        objective = model.objective(point.x)
        # Only the exact tangent is sure to descend.
        descends = (objective <= state.objective) | (state.smoothing == 0)
        smoothing = jnp.where(state.smoothing > _LAST_SMOOTHING, state.smoothing / 3, 0)
        point, objective = select(descends, (point, objective), state[:2])
        return _State(point, objective, smoothing)

    def report(self, model: Model, state: _State) -> Point:
        return state.point


def _improved(lasso: Model, start: Point, newton: EtaNewton | None) -> Point:
    """A point near its solution. A proof would cost far more, and the next tangent moves it."""
    tol = jnp.asarray(10 * epsilon(start.x) ** 0.8, start.x.dtype)
    if newton is None:
        return minimise(lasso, ADMM(), start, tol, ADMM.max_steps)
    return start.replace(x=newton._descended(lasso, start, tol))
