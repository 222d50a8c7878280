"""The strength at which a penalty holds all that it penalises at zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._api.failures import cause
from etajax._api.request import Request, read_request
from etajax._api.solves import Solves, solving
from etajax._core.arrays import column, divide, epsilon, norm
from etajax._core.operator import Operator
from etajax._core.term import Can, Piece, Pinned, Term
from etajax._engine.options import Options, Outcome
from etajax._engine.solution import Status
from etajax._engine.start import is_valid
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax._model.relaxation import with_relaxed_terms
from etajax._prox.shrinkage import Shrinkage
from etajax.solvers._choice import choose


def lambda_max(problem: Problem, *, start: Any = None) -> Array:
    """The least t at which loss + t · penalty has all its penalised coefficients at zero.

    For total variation and other terms of Kx, it is Kx that is zero. It takes account of weights,
    the intercept and the constraint. `start` gives the shape of x for `losses.Smooth`. An invalid
    problem raises, or gives NaN under `jit`.
    """
    problem, request, _ = read_request(problem, start=start)
    value = critical_strength(problem, request)
    if not isinstance(value, jax.core.Tracer) and jnp.isnan(jax.block_until_ready(value)):
        raise ValueError(cause(problem, request, None))
    return value


@solving
def critical_strength(solves: Solves, problem: Problem, request: Request) -> Array:
    """`lambda_max`, once its arguments are read."""
    model = request.model(problem)
    return critical_of(solves, model, is_valid(request.faults(problem, model)))


def critical_of(solves: Solves, model: Model, valid: Array) -> Array:
    """The dual norm of the gradient, at the best point that the penalty is zero at."""
    model = with_relaxed_terms(model)
    critical = [term.supports(Can.CRITICAL) for term in model.terms]
    # A term that is not a norm must be a constraint or a ridge, which only the cone tells apart.
    usable = not model.pieces or all(term.supports(Can.CONE) for term in model.terms)
    if model.loss is None or not (any(critical) and usable):
        raise ValueError(
            "No strength is known at which this penalty sets x to zero, so it has no "
            "`lambda_max`. Pass `lams` to `path`."
        )
    value = (
        _composed(solves, model, critical, valid) if model.pieces else _direct(solves, model, valid)
    )
    return jnp.where(valid, value, jnp.nan)


def _direct(solves: Solves, model: Model, valid: Array) -> Array:
    term, x = model.term, model.origin
    null, point = term._null(x), model.start_at(x)
    intercept = model.layout.height is not None
    # A root has its kink at a perfect fit alone, where the least subgradient is 0.
    sloped = model.smooth or model.fit._root_of_squares
    known = sloped and not (intercept and model.fit._best_constant() is None)
    if null is None and not known:
        null = _all_zero(model)
    if null is None:
        return term._critical(point.x, -model.gradient(point.x))
    point, _ = _accurately(solves, model.replace(term=null), valid)
    return term._critical(point.x, -model.subgradient(point))


def _composed(solves: Solves, model: Model, critical: list[bool], valid: Array) -> Array:
    """With c minus that gradient, 1/t is the least penalty of a direction d with ⟨c, d⟩ = 1."""
    x, (own, *others) = model.origin, critical
    null = (
        (model.term._null(x) or _all_zero(model))
        if own
        else model.term._scaled(jnp.zeros((), x.dtype))
    )
    held = tuple(
        piece.replace(
            term=Pinned(~piece.term._free(image, image) & (image == 0))
            if norm_
            else piece.term._scaled(jnp.zeros((), x.dtype))
        )
        for piece, norm_ in zip(model.pieces, others, strict=True)
        for image in [piece.operator(x)]
    )
    point, solved = _accurately(
        solves, model.replace(term=null, pieces=held, constrained=True), valid
    )
    c = -model.subgradient(point)
    if model.bare and len(held) == 1 and held[0].operator._independent:
        # The dual that holds Kx at zero is unique.
        (piece,), (u,) = model.pieces, point.duals
        return piece.term._critical(jnp.zeros_like(u), u)
    # Along an entry that nothing penalises, c is rounding error, and would buy a direction cheaply.
    c = jnp.where(model.term._free(x, c), model.pull(point.duals), c)
    kept = column(jnp.arange(len(x)) < model.layout.shape[0], x.ndim)
    c = jnp.where(kept & (jnp.abs(c) > epsilon(x) ** 0.75 * jnp.abs(c).max()), c, 0)
    size = lax.stop_gradient(norm(c))
    unit = Piece(Pinned(jnp.asarray(True), jnp.ones(1, x.dtype)), _Along(divide(c, size)))
    cones = tuple(p.replace(term=p.term._cone(p.operator(point.x))) for p in model.pieces)
    cheapest = model.replace(
        loss=None,
        term=model.term._cone(point.x),
        pieces=(*cones, unit),
        norms=(*model.norms, jnp.ones((), x.dtype)),
        origin=jnp.zeros_like(x),
        size=jnp.zeros((), x.dtype),
        constrained=True,
    )
    _, outcome = _accurately(solves, cheapest, valid & (size > 0))
    # The bound below the least penalty errs on the side on which the path does start at zero.
    least = outcome.objective - lax.stop_gradient(outcome.gap)
    value = jnp.where((size > 0) & (outcome.status != Status.INFEASIBLE.value), size / least, 0)
    return jnp.where(solved.status == Status.INFEASIBLE.value, jnp.inf, value)


class _Along(Operator):
    """x ↦ ⟨direction, x⟩, for a direction of length 1."""

    direction: Array

    out_shape = (1,)
    _tight = True

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.direction.shape

    def __call__(self, x: Array) -> Array:
        return jnp.tensordot(self.direction, x, self.direction.ndim)[None]

    def adjoint(self, y: Array) -> Array:
        return jnp.multiply.outer(self.direction, y[0])

    def _diagonal(self, weights: Array) -> Array:
        return jnp.multiply.outer(self.direction**2, weights[0])


def _all_zero(model: Model) -> Term:
    x = model.origin
    return Shrinkage(blocked=column(jnp.arange(len(x)) < model.layout.shape[0], x.ndim))


def _accurately(solves: Solves, model: Model, valid: Array) -> tuple[Point, Outcome]:
    x, choice = model.origin, choose(model, None)
    # The gap of a smooth loss is quadratic in the error of its gradient.
    power = 1.5 if model.loss is not None and model.smooth and not model.pieces else 0.6
    options = Options(
        choice, jnp.asarray(epsilon(x) ** power, x.dtype), jnp.int32(choice.solver.max_steps)
    )
    results = solves(model, options, model.start_at(x), valid, jnp.ones(1, x.dtype))
    return jax.tree.map(lambda a: a[0], results)
