"""Newton's method on the face, from where a first-order solver has come to rest.

Such a solver rests once its short steps round to nothing. Along a weak direction it is then still
far off, and may be on the wrong side of a kink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, norm
from etajax._core.control import varying, while_loop
from etajax._core.term import Can
from etajax._engine.condition import Condition
from etajax._engine.system import solve_system
from etajax._model.dual import dual_point, rounding_error
from etajax._model.normal_form import Model, Point

_MAX_FACES = 10
_ROUNDINGS = 4  # by which a point may miss the optimality condition


class _Trial(NamedTuple):
    x: Array  # the minimiser on the last face
    ahead: Array  # a point on the next
    settled: Array
    plausible: Array  # whether the worst of rounding errors could make x optimal
    faces: Array


def can_settle(model: Model) -> bool:
    """Whether all kinks are those of one convex term, whose faces are known."""
    term = model.term
    known = term.supports(Can.PROX) and (term.supports(Can.RESIDUAL) or term.supports(Can.LOCAL))
    alone = model.loss is not None and model.smooth and not model.pieces
    return alone and known and term.convex and not term._differentiable


def settled(model: Model, x: Array, wanted: Array) -> Point:
    """The solution near x on its true face; or x, marked as `_untold` if no face will do."""

    def unfinished(last: _Trial) -> Array:
        return wanted & ~last.settled & (last.faces < _MAX_FACES) & jnp.isfinite(last.ahead).all()

    first = _Trial(x, x, jnp.asarray(False), jnp.asarray(False), jnp.int32(0))
    last = while_loop(unfinished, lambda last: _try(model, last.ahead, last.faces), first)
    # On a first face of many solutions, rounding errors alone may leave the system without one.
    untold = ~last.plausible & (last.faces > 1)
    return Point(jnp.where(last.plausible, last.x, x)).replace(
        _on_face=last.plausible, _untold=untold
    )


def _try(model: Model, x: Array, faces: Array) -> _Trial:
    """Minimise on the face of x, and see where a long prox step leads from there."""
    at, eps = Condition(model, Point(x).replace(_on_face=faces > 0)), epsilon(x)
    x = x if at.sides[0] is None else at.sides[0][0]
    gradient, hessian = jax.linearize(model.gradient, varying(x))
    unit, term = at.unit.reshape(x.shape), model.term
    # A step as long as x keeps every digit of the gradient.
    length = jnp.clip(divide(norm(x / unit), norm(gradient * unit), 1.0), 1, eps**-0.5)
    if term.supports(Can.RESIDUAL):
        residual = term.residual(x, gradient)
    else:
        step = length * unit**2
        residual = (x - term._local(x, -gradient).prox(x - step * gradient, step)) / step
    move = unit * at.J(solve_system(at, at.J(-(unit * residual).ravel()))).reshape(x.shape)
    z = model.fit.X(x) if model.linear else None
    dual = dual_point(model, Point(x), z, gradient)
    # Evaluated afresh, the gradient would show the rounding of x.
    x, gradient = x + move, gradient + hessian(varying(move))
    step = length / term._level(unit**-2)
    ahead = term.prox(x - step * gradient, term._shared(step))

    def within(roundings: int, exact: bool) -> Array:
        noise = eps * (jnp.abs(x) + step * jnp.abs(gradient))
        noise += step * rounding_error(model, x, z, dual, exact)
        return jnp.max(jnp.abs(ahead - x) / step**0.5) <= roundings * jnp.max(noise / step**0.5)

    return _Trial(x, ahead, within(1, True), within(_ROUNDINGS, False), faces + 1)
