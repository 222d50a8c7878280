"""Where a solve starts, and whether it may."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, inner, norm, probe
from etajax._core.closures import holds_functions
from etajax._core.input import as_numbers, read, working_dtype
from etajax._core.operator import Operator
from etajax._core.pairs import is_complex
from etajax._core.pytree import Node, cast
from etajax._core.term import Fault, all_finite
from etajax._core.variables import variables
from etajax._engine.protocol import Solver
from etajax._engine.solution import Solution
from etajax._model.layout import Layout
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem, check_problem, variable_like
from etajax._model.program import is_program
from etajax.constraints._affine import Affine
from etajax.losses._base import LinearLoss
from etajax.operators._base import Dense
from etajax.operators._design import with_patterns
from etajax.operators._functions import with_lifted_operators
from etajax.operators._sparse import Sparse

_MISMATCH = 1e-4  # of an adjoint, which may compute in float32 whatever it is given


class WarmStart(Node):
    """A user's `start`, read."""

    x: Any
    intercept: Any = None
    duals: Any = None


class Call(NamedTuple):
    """A user's problem, solver and start, as pytrees of arrays that close over nothing."""

    problem: Problem
    solver: Any
    start: WarmStart | None
    fill: Callable[[Any], Any]  # gives x back the leaves of `start` that are not variables

    @classmethod
    def read(
        cls, problem: Problem, solver: Solver | None, start: Any, compute_dtype: str | None = None
    ) -> "Call":
        """Read them. `start` is a point, an earlier `Solution`, or None."""
        check_problem(problem)
        if is_program(problem):
            problem = with_patterns(problem)
        earlier = start if isinstance(start, Solution) else None
        x, fill = start if earlier is None else earlier.x, lambda x: x
        like = problem.loss._variable() if x is not None and problem.loss is not None else None
        if like is not None:
            x = as_numbers(read(x, "start", real=not is_complex(like)), "start")
        elif x is not None:
            x, fill = variables(x, "start")
        rest = () if earlier is None else (earlier.intercept, earlier._duals)
        start = None if x is None else WarmStart(x, *rest)
        if holds_functions((problem, solver)):
            like, x64 = variable_like(problem, x), jax.enable_x64.value
            with jax.enable_x64(x64 or compute_dtype == "float64"):
                if compute_dtype is not None:
                    like = jax.eval_shape(lambda like: cast(like, compute_dtype), like)
                lifted = _lifted(problem, solver, like, fill)
            problem, solver = lifted if x64 or compute_dtype is None else cast(lifted, "float32")
        return cls(problem, solver, start, fill)


def _lifted(problem: Problem, solver: Any, like: Any, fill: Any) -> tuple[Problem, Any]:
    layout, dtype = Layout.of(like), working_dtype(jax.tree.leaves(like)[0].dtype)
    loss, penalty = problem.loss, layout.lifted(problem.penalty, dtype)
    problem = problem.replace(loss=loss and loss._lifted(like, fill), penalty=penalty)
    if isinstance(loss, LinearLoss) and loss.intercept:
        like = like, like.update(shape=like.shape[1:])
    return with_lifted_operators(problem, dtype), solver and solver._lifted(like)


def first_point(model: Model, start: WarmStart | None) -> Point:
    """The start as solvers see it; by default, the origin."""
    if start is None:
        return model.start_at(model.origin)
    x, intercept, duals = cast((start.x, start.intercept, start.duals), model.origin.dtype)
    if isinstance(x, jax.Array) and x.shape != model.layout.shapes[0]:
        raise ValueError(f"`start` has shape {jnp.shape(x)}, but x has {model.layout.shape}.")
    packed = model.layout.pack(x, intercept) + (model.origin if intercept is None else 0)
    return model.start_at(packed, *(duals or ()))


def problem_faults(problem: Problem, model: Model | None, start: WarmStart | None) -> list[Fault]:
    """Every check on the values of a problem and its start."""
    faults = problem._faults()
    if isinstance(loss := problem.loss, LinearLoss):
        if model is not None and model.linear:
            # Without the model, the entries themselves have been checked, if they can be.
            seen = isinstance(loss.X, Dense | Sparse if loss.weights is None else Dense)
            message = f"`X` has numbers whose squares overflow {model.origin.dtype}"
            message += ". Rescale its columns." if seen else ", or holds NaN or inf."
            faults.append((~jnp.all(jnp.isfinite(model.diagonal)), message))
        elif loss.weights is None and isinstance(loss.X, Dense | Sparse):
            faults.append(all_finite(loss.X, "`X`"))
    if model is not None:
        sets = jax.tree.leaves(problem.constraint, is_leaf=lambda node: isinstance(node, Affine))
        faults += [node._conflict() for node in sets if isinstance(node, Affine)]
    for node in jax.tree.leaves(problem, is_leaf=_is_users_operator):
        if _is_users_operator(node) and node.in_shape:
            message = (
                f"The `adjoint` of {type(node).__name__} is not the adjoint of its `__call__`."
            )
            faults.append((_fails_dot_test(lax.stop_gradient(node)), message))
    for leaf in jax.tree.leaves(start and start.x):
        faults.append((~jnp.all(jnp.isfinite(leaf)), "`start` holds NaN or inf."))
    return faults


def _is_users_operator(node: Any) -> bool:
    return isinstance(node, Operator) and not type(node).adjoint.__module__.startswith("etajax.")


def _fails_dot_test(K: Operator) -> Array:
    """Whether ⟨Kx, y⟩ is not ⟨x, Kᵀy⟩, for a random x and a y that is partly random, partly Kx."""
    shapes, K = [shape + (2,) * K._complex for shape in (K.in_shape, K.out_shape)], K._paired()
    n, m = map(math.prod, shapes)
    x, noise = jnp.split(probe((n + m,), K._dtype), [n])
    image = K(x.reshape(shapes[0])).ravel().astype(x.dtype)
    y = noise + image * divide(m**0.5, norm(image))
    back = K.adjoint(y.reshape(shapes[1])).ravel().astype(x.dtype)
    allowed = _MISMATCH * (norm(image) + norm(back)) + 100 * epsilon(x) * inner(image, y)
    return jnp.abs(inner(image, y) - inner(x, back)) > allowed


def is_valid(faults: list[Fault]) -> Array:
    """Whether every check passes."""
    return ~functools.reduce(jnp.logical_or, [bad for bad, _ in faults], jnp.asarray(False))
