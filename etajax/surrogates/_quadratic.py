"""Surrogates that add a quadratic to the tangent of the loss."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.closures import HoldsFunctions, lift
from etajax._core.input import as_array, as_scalar
from etajax._core.pytree import static
from etajax._core.term import Fault, positive
from etajax._engine.protocol import needs
from etajax._linalg.cholesky import cholesky, cholesky_solve, definite
from etajax._model.normal_form import Model, Point
from etajax.solvers._proximal.curvature import (
    STEP_GROWTH,
    Evaluation,
    first_step,
    forward_backward,
    proximal_pieces,
)
from etajax.surrogates._base import Surrogate, flat


class Lipschitz(Surrogate):
    """f(a) + ⟨∇f(a), x − a⟩ + (L/2)‖x − a‖², whose minimiser is a proximal gradient step.

    Args:
        constant: L, a Lipschitz constant of ∇f.
        backtrack: Whether to adapt L, so that the bound holds at each next iterate. That is the
            default without a `constant`. With neither, L is computed from the loss's design.
    """

    constant: Any = None
    backtrack: bool | None = static(default=None)

    def __post_init__(self) -> None:
        if self.backtrack is None:
            self._set(backtrack=self.constant is None)
        if self.constant is not None:
            self._set(constant=as_scalar(self.constant, "constant"))

    @property
    def _local(self) -> bool:
        return bool(self.backtrack)

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        known = self.constant is not None or model.has_lipschitz
        return needs(
            (model.loss is not None and model.smooth, "a smooth loss"),
            (len(proximal_pieces(model) or ()) == 1, "one prox for the penalty and constraint"),
            (self.backtrack or known, "a `constant`, or `backtrack`, for this loss"),
        )

    def _faults(self) -> list[Fault]:
        return [] if self.constant is None else [positive(self.constant, "constant")]

    def _prepare(self, model: Model) -> Self:
        if self.backtrack or self.constant is not None:
            return self
        return self.replace(constant=model.lipschitz())

    def _start(self, model: Model, start: Point) -> tuple[Point, Any]:
        given = None if self.constant is None else divide(1, self.constant, 1.0)
        step = first_step(model, Evaluation.at(model, start.x), given)
        return start.replace(step=step), step

    def _build(self, model: Model, x: Array) -> Any:
        return x, *model.value_and_gradient(x)

    def _value(self, model: Model, v: Array, built: Any) -> Array:
        x, value, gradient = built
        constant = 0.0 if self.constant is None else self.constant
        return value + inner(gradient + constant / 2 * (v - x), v - x)

    def _step(self, model: Model, point: Point, memory: Array) -> tuple[Point, Array]:
        at = Evaluation.at(model, point.x)
        new, duals, used, _, _ = forward_backward(
            model, at, at.gradient(model), memory, lambda *_: not self.backtrack
        )
        grows = bool(self.backtrack) & jnp.any(new.x != at.x)
        return Point(new.x, duals, step=used), jnp.where(grows, STEP_GROWTH * used, used)


class _Expansion(NamedTuple):
    at: Array
    value: Array
    gradient: Array
    matrix: Array


class Quadratic(Surrogate, HoldsFunctions):
    """f(a) + ⟨∇f(a), x − a⟩ + ½(x − a)ᵀH(x − a). With no other term, the step is a − H⁻¹∇f(a).

    Args:
        H: A symmetric matrix that bounds the Hessian everywhere, or its diagonal; or a function
            `H(a, *args)` that returns one. It acts on the leaves of x laid end to end.
        *args: Pytrees of arrays for that function.
    """

    matrix: Any
    fun: Any = static()
    args: tuple[Any, ...]
    _factor: Any

    def __init__(self, H: Any, *args: Any) -> None:
        matrix, fun = (None, H) if callable(H) else (as_array(H, "H"), None)
        if args and fun is None:
            raise TypeError("`args` are for an `H` that is a function, but this one is an array.")
        self._set(matrix=matrix, fun=fun, args=args, _factor=None)

    def build(self, loss: Callable[[Any], Array], at: Any) -> _Expansion:
        """The value, the gradient and H at the point."""
        value, gradient = jax.value_and_grad(loss)(at)
        x = flat(at)
        matrix = self.matrix if self.fun is None else self.fun(at, *self.args)
        matrix = as_array(matrix, "H", x.dtype)
        if matrix.shape not in (x.shape, x.shape * 2):
            raise ValueError(f"`H` has shape {matrix.shape}, but there are {x.size} unknowns.")
        return _Expansion(x, value, flat(gradient), matrix)

    def value(self, x: Any, built: _Expansion) -> Array:
        """The surrogate at x."""
        move, matrix = flat(x) - built.at, built.matrix
        image = matrix @ move if matrix.ndim == 2 else matrix * move
        return built.value + inner(built.gradient + image / 2, move)

    def _lifted(self, like: Any) -> Self:
        if self.fun is None:
            return self
        return lift(
            self,
            self.args,
            jax.tree.leaves(like)[0].dtype,
            fun=(lambda *a: as_array(self.fun(*a), "H"), [(like,)]),
        )

    def _faults(self) -> list[Fault]:
        if self.matrix is None or not _square(self.matrix):
            return []
        fine = jnp.all(_factorise(self.matrix, 0.0) ** 2 < jnp.inf)
        skew = jnp.max(jnp.abs(self.matrix - self.matrix.T))
        fine &= skew <= epsilon(self.matrix) ** 0.5 * jnp.max(jnp.abs(self.matrix))
        return [(~fine, "`H` must be symmetric and positive semi-definite.")]

    def _prepare(self, model: Model) -> Self:
        if self.matrix is None or not _square(self.matrix):
            return self
        return self.replace(_factor=_factorise(self.matrix, 0.0))

    def _minimise(self, model: Model, start: Point, built: Any, stiffness: Array | None) -> Point:
        if model.pieces or not model.bare:
            return super()._minimise(model, start, built, stiffness)
        factor = self._factor
        if factor is None or stiffness is not None:
            factor = _factorise(built.matrix, 0.0 if stiffness is None else stiffness)
        gradient = built.gradient
        move = cholesky_solve(factor, gradient) if factor.ndim == 2 else gradient / factor**2
        unravel = ravel_pytree(model.to_user(start.x))[1]
        return start.replace(x=model.from_user(unravel(built.at - move)))


def _square(matrix: Array) -> bool:
    return matrix.ndim == 1 or matrix.shape == matrix.shape[:1] * 2


def _factorise(matrix: Array, shift: Any) -> Array:
    """The Cholesky factor of H + shift·I, or its diagonal. A singular H is nudged upwards."""
    if matrix.ndim == 1:
        return jnp.sqrt(jnp.where(matrix + shift == 0, 1, matrix + shift))
    return cholesky(definite(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)))
