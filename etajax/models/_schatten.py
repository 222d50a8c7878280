"""Schatten-p minimisation in factored form."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax import penalties, solvers
from etajax._api.solve import solve
from etajax._core.arrays import divide, inner, matmul
from etajax._core.input import as_array, as_count
from etajax._core.term import Fault
from etajax._engine.solution import Solution
from etajax._model.problem import Problem, check_problem
from etajax.losses._base import LinearLoss
from etajax.losses._loss import Loss
from etajax.models._sketch import check_rank, leading
from etajax.operators._functions import with_lifted_operators


def factored_schatten(
    problem: Problem,
    rank: int,
    solver: solvers.Solver | None = None,
    *,
    exponents: Sequence[float] | None = None,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise loss(X) + λ‖X‖ₚᵖ over X = X₁⋯X_I of at most `rank`, with no SVD of X.

    For 1/p = Σ 1/pᵢ, the Schatten norms satisfy (Xu, Lin and Zha, 2017)

        ‖X‖ₚᵖ/p = min Σ ‖Xᵢ‖_pᵢ^pᵢ/pᵢ        over all such products,

    so the penalty on each thin factor can be convex though p < 1, and is a ridge if pᵢ = 2. The
    result is a stationary point, at which `objective` is that of `problem` at the product.

    Args:
        problem: A smooth loss of a matrix, and `Schatten` with p ≤ 1 or `Nuclear`.
        rank: The inner dimension of the factors.
        solver: As for `solve`. The default is `LBFGS` if every pᵢ is 2, and otherwise `FISTA`.
        exponents: The pᵢ, each in (0, 2]. The default is ⌊2/p⌋ equal ones, which lie in (1, 2].
        start: The factors, or an earlier `Solution`. `losses.Smooth` needs it, for the shape.
        tol, max_steps, history: As for `solve`.

    Returns:
        A `Solution` whose x is the tuple of factors: m × rank, then rank × rank, and last rank × n.
    """
    check_problem(problem)
    loss, penalty, rank = problem.loss, problem.penalty, as_count(rank, "rank")
    if not isinstance(penalty, penalties.Schatten) or penalty.p > 1:
        raise TypeError(f"The penalty of `problem` must be Schatten with p ≤ 1, not {penalty!r}.")
    if loss is None or not loss.smooth or getattr(loss, "intercept", False) or problem.constraint:
        raise TypeError("`problem` needs a smooth loss, with no intercept and no constraint.")
    if getattr(loss, "standardize", False):
        raise TypeError("`factored_schatten` does not take `standardize`.")
    exponents = _read_exponents(exponents, penalty.p)
    start = _read_start(start, loss, rank, exponents)
    each = tuple(
        penalties.Ridge(penalty.lam * penalty.p)
        if q == 2
        else penalties.Schatten(penalty.lam * penalty.p / q, q)
        for q in exponents
    )
    factored = Problem(_OfProduct(loss, penalty), each)
    return solve(factored, solver, start=start, tol=tol, max_steps=max_steps, history=history)


class _OfProduct(Loss):
    """A loss of a matrix, as one of its factors."""

    loss: Any
    penalty: Any  # only to name it in a fault

    convex = False

    def value(self, factors: tuple[Array, ...]) -> Array:
        return self.loss.value(functools.reduce(matmul, factors))

    def _lifted(self, like: Any, fill: Any) -> Self:
        product = jax.eval_shape(functools.partial(functools.reduce, matmul), like)
        return self.replace(loss=self.loss._lifted(product, lambda x: x))

    def _faults(self) -> list[Fault]:
        return [*self.loss._faults(), *self.penalty._faults()]


def _read_exponents(exponents: Any, p: float) -> tuple[float, ...]:
    if exponents is None:
        count = math.floor(2 / p + 1e-9)
        return (2.0 if math.isclose(count * p, 2) else count * p,) * count
    exponents = tuple(map(float, exponents))
    if len(exponents) < 2 or not all(0 < q <= 2 for q in exponents):
        raise ValueError(f"`exponents` must be two or more numbers in (0, 2], not {exponents}.")
    if not math.isclose(total := sum(1 / q for q in exponents), 1 / p):
        raise ValueError(f"The reciprocals of `exponents` add up to {total}, but 1/p is {1 / p}.")
    return exponents


def _read_start(start: Any, loss: Any, rank: int, exponents: tuple[float, ...]) -> Any:
    shape = loss._coefficient_shape() if isinstance(loss, LinearLoss) else None
    if shape is not None and len(shape) != 2:
        raise ValueError(f"The loss of `problem` must be one of a matrix, but x has shape {shape}.")
    if start is None:
        if shape is None:
            raise ValueError("`start` is needed: nothing else gives the shape of the factors.")
        check_rank(rank, shape)
        return _first_factors(
            lax.stop_gradient(with_lifted_operators(loss, loss.y.dtype)), rank, exponents
        )
    start = start.x if isinstance(start, Solution) else start
    start = tuple(as_array(factor, "start", shape and loss.y.dtype) for factor in start)
    shapes = [factor.shape for factor in start]
    m, n = shape or ((shapes[0][:1] + shapes[-1][-1:]) if shapes else (0, 0))
    wanted = [(m, rank), *[(rank, rank)] * (len(exponents) - 2), (rank, n)]
    if shapes != wanted:
        raise ValueError(f"`start` must hold factors of shapes {wanted}, not {shapes}.")
    return start


@jax.jit(static_argnums=(1, 2))
def _first_factors(loss: Any, rank: int, exponents: tuple[float, ...]) -> tuple[Array, ...]:
    """A step from zero along the leading part of the gradient. Zero itself is stationary."""
    zero, loss = jnp.zeros(loss._coefficient_shape(), loss.y.dtype), loss._weighted()
    z = loss.X(zero)
    left, values, right = leading(-loss.X.adjoint(loss._gradient(z)), rank)
    image = loss.X(matmul(left * values[None], right.T))
    slope, bend = inner(values, values), inner(image, loss._reweighted(z, 0.0)[2](image))
    # Short of the minimum of the loss, since the tolerance is relative to the gradient here.
    values *= 0.9 * divide(slope, bend)
    first, *middle, last = (values ** (1 / q / sum(1 / e for e in exponents)) for q in exponents)
    return left * first[None], *map(jnp.diag, middle), last[:, None] * right.T
