"""The surrogate protocol."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import epsilon, inner, ratio
from etajax._core.term import Can
from etajax._engine import loop
from etajax._engine.protocol import needs
from etajax._model.layout import Layout
from etajax._model.normal_form import Model, Point
from etajax.losses._smooth import Smooth
from etajax.solvers import FISTA, LBFGS, Solver, VuCondat
from etajax.solvers._mm.majoriser import Majoriser

_MAX_INNER_STEPS = 1000  # any decrease in the surrogate is a descent, so a cut does no harm


class Surrogate(Majoriser):
    """The base of all surrogates. A subclass is a frozen dataclass and a pytree.

    It bounds the *loss*; the penalty and the constraint are added as they are. Points are pytrees
    like x or, if the loss has an intercept, pairs (x, intercept). A subclass defines:

    - `build(loss, at)`: whatever the other two need to know about the point `at`, where `loss` is
      the loss as a function. The default returns `at`.
    - `value(x, built)`: the surrogate at x.
    - `minimise(built, prox)`, optionally: the minimiser of the surrogate plus the penalty, over the
      constraint. `prox(v, step)` is the prox of those two. Without this method, or without such a
      prox, an inner solve minimises `value`, which must then be smooth.

    For a loss with kinks, set `smooth = False` and define `minimise`. The solve then stops on the
    decrease that the surrogate promises, relative to the objective, and not on the gradient.
    """

    smooth: ClassVar[bool] = True

    if TYPE_CHECKING:

        def value(self, x: Any, built: Any) -> Array: ...
        def minimise(self, built: Any, prox: Callable[..., Any], **stiffness: Array) -> Any: ...

    def build(self, loss: Callable[[Any], Array], at: Any) -> Any:
        """What `value` and `minimise` need to know about the point `at`."""
        return at

    # The rest works on the solvers' array.

    @property
    def _local(self) -> bool:
        """Whether the bound is only sure to hold at the next iterate."""
        return False

    def _check(self) -> None:
        kind = type(self)
        inherited = kind._value is Surrogate._value and kind._bound is Surrogate._bound
        if inherited and not hasattr(self, "value"):
            raise TypeError(f"`surrogate` {kind.__name__} needs a method `value(x, built)`.")

    def _hides_kinks(self) -> bool:
        return not self.smooth

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        solvable = self._has_minimiser(model, stiffened) or (
            self.smooth and _inner_solver(model) is not None
        )
        return needs(
            (model.loss is not None and model.smooth, "a smooth loss, or `losses.Smooth`"),
            (self.smooth or solvable, "a surrogate whose `minimise` applies, as it is not smooth"),
            (not self.smooth or solvable, "one prox, or convex terms that each have one"),
        )

    def _start(self, model: Model, start: Point) -> tuple[Point, Any]:
        unknown = None if self.smooth else jnp.full((), jnp.inf, start.x.dtype)
        return start.replace(residual=unknown), None

    def _build(self, model: Model, x: Array) -> Any:
        return self.build(lambda v: model.value(model.from_user(v)), model.to_user(x))

    def _value(self, model: Model, v: Array, built: Any) -> Array:
        """The surrogate of the loss."""
        value = jnp.asarray(self.value(model.to_user(v), built), v.dtype)
        if value.ndim:
            raise ValueError(f"The surrogate's `value` must be a scalar, not shape {value.shape}.")
        return value

    def _bound(self, model: Model, v: Array, built: Any) -> Array:
        """The surrogate of the whole objective."""
        return self._value(model, v, built) + model.penalty(v)

    def _step(self, model: Model, point: Point, memory: Any) -> tuple[Point, Any]:
        return self._minimise(model, point, self._build(model, point.x), None), memory

    def _has_minimiser(self, model: Model, stiffened: bool) -> bool:
        if not hasattr(self, "minimise") or model.pieces or not model.term.supports(Can.PROX):
            return False
        return not stiffened or "stiffness" in inspect.signature(self.minimise).parameters

    def _minimise(self, model: Model, start: Point, built: Any, stiffness: Array | None) -> Point:
        """Minimise the surrogate of the objective plus (stiffness/2)‖x − start‖²."""

        def value(v: Array) -> Array:
            tether = 0 if stiffness is None else stiffness / 2 * distance(model, v, start.x)
            return self._value(model, v, built) + tether

        def prox(v: Any, step: Any = 1.0) -> Any:
            x = model.term.prox(model.from_user(v), jnp.asarray(step, start.x.dtype))
            x = model.layout.unpack(x)
            return x if model.layout.height is None else (x, v[1])

        if not self._has_minimiser(model, stiffness is not None):
            return _inner_solve(model, value, start)
        new = self.minimise(built, prox, **({} if stiffness is None else {"stiffness": stiffness}))
        got, wanted = (jax.tree.map(jnp.shape, x) for x in (new, model.to_user(start.x)))
        if got != wanted:
            raise ValueError(f"The surrogate's `minimise` returns shape {got}, but x has {wanted}.")
        x = model.from_user(new)
        if self.smooth:
            return start.replace(x=x)
        objective = model.objective(start.x)
        promised = jnp.abs(objective - value(x) - model.penalty(x))
        floor = 100 * epsilon(x) ** 0.5 * model.size  # lest a perfect fit never count as one
        return start.replace(x=x, residual=ratio(promised, jnp.abs(objective) + floor))


def check_function(fun: Any, name: str) -> None:
    """Raise unless this can be called."""
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function, not {type(fun).__name__}.")


def flat(x: Any) -> Array:
    """The leaves of a pytree, end to end."""
    return ravel_pytree(x)[0]


def distance(model: Model, a: Array, b: Array) -> Array:
    """The squared distance between two of the solvers' arrays, in the user's coordinates."""
    move = flat(model.to_user(a)) - flat(model.to_user(b))
    return inner(move, move)


def _inner_solver(model: Model) -> Solver | None:
    return next((s for s in (LBFGS(), FISTA(), VuCondat()) if s.lacks(model) is None), None)


def _inner_solve(model: Model, value: Callable[[Array], Array], start: Point) -> Point:
    """Minimise a smooth function with the model's terms."""
    x = start.x
    layout = Layout(jax.tree.structure(x), (x.shape,))
    # With x as the origin, the tolerance is relative to the gradient there. That of a stiff
    # surrogate at zero is so large that the inner solve would end before its first step.
    problem = model.replace(loss=Smooth(value), layout=layout, origin=x, diagonal=None)
    solver = _inner_solver(problem)
    assert solver is not None
    # Without a kink or a constraint that gradient tends to zero, and fewer digits of it will do.
    tol = jnp.asarray(epsilon(x) ** (0.5 if isinstance(solver, LBFGS) else 0.75), x.dtype)
    end = loop.minimise(problem, solver, Point(x, start.duals), tol, _MAX_INNER_STEPS)
    return start.replace(x=end.x, duals=end.duals)
