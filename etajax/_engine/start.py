"""Where a solve starts, and whether it may."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.input import as_array
from etajax._core.pytree import Node, cast
from etajax._core.term import Fault
from etajax._engine.solution import Solution
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax.losses._base import LinearLoss


class WarmStart(Node):
    """A user's `start`, read."""

    x: Any
    intercept: Any = None
    duals: Any = None


def read_start(problem: Problem, start: Any) -> WarmStart | None:
    """Read a point, an earlier `Solution`, or None."""
    if start is None:
        return None
    if isinstance(start, Solution):
        return WarmStart(start.x, start.intercept, start._duals)
    if isinstance(problem.loss, LinearLoss):
        return WarmStart(as_array(start, "start"))
    return WarmStart(jax.tree.map(lambda leaf: as_array(leaf, "start"), start))


def first_point(model: Model, start: WarmStart | None) -> Point:
    """The start as solvers see it; by default, the origin."""
    if start is None:
        return model.start_at(model.origin)
    x, intercept, duals = cast((start.x, start.intercept, start.duals), model.origin.dtype)
    if model.linear and jnp.shape(x) != model.layout.shape:
        raise ValueError(f"`start` has shape {jnp.shape(x)}, but x has {model.layout.shape}.")
    packed = model.layout.pack(x, intercept) + (model.origin if intercept is None else 0)
    return model.start_at(packed, *(duals or ()))


def problem_faults(problem: Problem, model: Model, start: WarmStart | None) -> list[Fault]:
    """Every check on the values of a problem and its start."""
    faults = problem._faults()
    if model.linear:
        message = "`X` holds NaN or inf, or numbers whose squares overflow."
        faults.append((~jnp.all(jnp.isfinite(model.diagonal)), message))
    for leaf in jax.tree.leaves(start and start.x):
        faults.append((~jnp.all(jnp.isfinite(leaf)), "`start` holds NaN or inf."))
    return faults


def is_valid(faults: list[Fault]) -> Array:
    """Whether every check passes."""
    return ~functools.reduce(jnp.logical_or, [bad for bad, _ in faults], jnp.asarray(False))
