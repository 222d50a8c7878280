"""The derivative of a large first-order solve, by its own step (Griewank and Faure, 2003).

A solution is a fixed point z = T(z, model) of the solver's step at a constant step size. So when
the model changes, the solution moves by the fixed point of the linearised step

    ż ← ∂T/∂z · ż + ∂T/∂model · (the change).

That iteration has the solver's preconditioner and about its rate, and so has its transpose. Like
the solver, it is slowest along the directions that are hardly determined, and so does not magnify
what a point that is only near the solution gets wrong there. A solver that factorises has its own
`inverses` for the same fixed point.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import epsilon, norm, ratio
from etajax._core.control import fori_loop, varying, while_loop
from etajax._core.pytree import select
from etajax._engine.active_set import Iteration
from etajax._model.normal_form import Model, Point

_FIRST_STEPS = 20
# A solve ends at a step that suits its last digits, and the derivative starts on its first. Of 1,
# 4 and 16 times that step, this took the fewest steps on deblurring and inpainting.
_LONGER = 4
_LOOSEST_TOL = 1e-2


class _Run(NamedTuple):
    z: Any
    limit: Any  # z, less its drift if it has not come to rest
    steps: Array
    change: Array  # in the x of that, relative to its size
    floor: Array  # a size of x that is negligible


def move(model: Model, point: Point, iteration: Iteration, jvp: Any) -> Point:
    """The change in the point. `jvp(f)` is the change in `f(model)`."""
    solver = iteration.solver
    if iteration.step_size is not None:
        step_size = jnp.where(iteration.step_size > 0, _LONGER * iteration.step_size, 1)
        solver = solver.replace(step_size=step_size)
    prepared = solver.prepare(model)
    z = varying(prepared.init(model, point))
    linearised = jax.linearize(lambda z: prepared.step(model, z), z)[1]

    def matvec(dz: Any) -> Any:
        return jax.tree.map(jnp.subtract, dz, linearised(varying(dz)))

    # The gap is quadratic in the error of x, which the derivative cannot do better than.
    tol = jnp.minimum(jnp.sqrt(iteration.error + 16 * epsilon(point.x)), _LOOSEST_TOL)
    solves = [functools.partial(_fixed_point, tol, solver.max_steps)] * 2
    if solver._factorises:  # and so has a quicker way than to iterate
        solves = prepared.inverses(*lax.stop_gradient((model, z)))

    push = jvp(lambda new: solver.prepare(new).step(new, z))
    # JAX transposes a solve only if every part of its right-hand side depends on the change.
    zero = 0 * sum(part.ravel()[0] for part in jax.tree.leaves(push))
    push = jax.tree.map(lambda part: part + zero, push)
    dz = lax.custom_linear_solve(matvec, push, *solves) if jax.tree.leaves(z) else z
    through_z = jax.jvp(lambda z: prepared.report(model, z), (z,), (varying(dz),))[1]
    return jax.tree.map(jnp.add, through_z, jvp(lambda new: solver.prepare(new).report(new, z)))


def _fixed_point(tol: Array, max_steps: int, matvec: Any, rhs: Any) -> Any:
    """The limit of z ← z + rhs − matvec(z), or NaN if not even two digits of it are known.

    It ends once the last third of the steps has changed x, which is z's first part, by under `tol`.
    Where the solution is not unique, z drifts for ever at a steady rate (Pazy, 1971), and the limit
    is that of z less its drift.
    """

    def step(_: Array, z: Any) -> Any:
        return jax.tree.map(lambda z, b, Az: z + (b - Az), z, rhs, matvec(z))

    def unfinished(run: _Run) -> Array:
        return (run.change > tol) & (run.steps < max_steps)

    def go_on(run: _Run) -> _Run:
        more = jnp.maximum(run.steps // 2, _FIRST_STEPS)
        z = fori_loop(more, step, run.z)
        stretches = run.steps.astype(tol.dtype) / more.astype(tol.dtype)
        steady = jax.tree.map(lambda new, old: old - stretches * (new - old), z, run.z)
        # The limit of x may be 0, as at a vertex.
        floor = jnp.where(run.steps == 1, tol * jnp.maximum(norm(z[0]), norm(rhs[0])), run.floor)
        plain = ratio(norm(z[0] - run.z[0]), norm(z[0]) + floor)
        undrifted = ratio(norm(steady[0] - run.limit[0]), norm(steady[0]) + floor)
        drifts = (undrifted < plain) & (run.steps > _FIRST_STEPS)
        least = jnp.where(drifts, undrifted, plain)
        return _Run(z, select(plain <= tol, z, steady), run.steps + more, least, floor)

    first = _Run(rhs, rhs, jnp.int32(1), jnp.full_like(tol, jnp.inf), 0 * tol)
    end = while_loop(unfinished, go_on, first)
    return jax.tree.map(lambda a: jnp.where(end.change <= _LOOSEST_TOL, a, jnp.nan), end.limit)
