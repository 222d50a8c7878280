"""The weighted ridge regression that each reweighting step solves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, epsilon, materialise
from etajax._core.root import Root
from etajax._linalg.cholesky import cholesky, cholesky_solve, definite
from etajax._linalg.krylov import cg
from etajax._linalg.laplacian import preconditioner
from etajax._linalg.woodbury import capacitance, woodbury
from etajax._model.normal_form import Model

# Every step factorises anew, which beats CG up to this many unknowns. The n × n form is one
# product with X to write out, and so pays for longer, while a scaled copy of X fits in memory.
_MAX_FRESH_FACTOR, _MAX_ROW_FACTOR, _MAX_SCALED_ENTRIES = 600, 2400, 2**27
_MAX_RIDGE_STEPS = 500  # of CG; the next reweighting corrects what is left


class Weighing(NamedTuple):
    """A positive semi-definite matrix on an operator's output: its product, and its diagonal."""

    operator: Any
    times: LinearMap
    diagonal: Array

    @classmethod
    def inverse_of(cls, operator: Any, root: Root, like: Array) -> "Weighing":
        """η⁻¹."""
        transpose = jax.linear_transpose(root.solve, like)
        diagonal = jnp.ones_like(like) if root.diagonal is None else divide(1, root.diagonal)
        return cls(operator, lambda v: transpose(root.solve(v))[0], diagonal)


def ridge_step(
    model: Model, x: Array, root: Root, gradient: Array, parts: list[Weighing], kind: str
) -> tuple[Array, Array]:
    """The d that minimises ⟨gradient, d⟩ + ½ Σ ⟨Kd, W Kd⟩ + ½‖R⁻¹(x + d)‖², and the CG steps taken.

    With d = Rq the matrix is I + RᵀHR, which is safe at η = 0. Solving for a move, not for the new
    point, lets each step correct the rounding errors of the last.
    """
    none = jnp.int32(0)
    transpose = jax.linear_transpose(root.times, x)
    rhs = -transpose(gradient)[0] - root.solve(x)
    diagonals = [p.operator._diagonal(p.diagonal) + jnp.zeros_like(x) for p in parts]
    if _by_rows(model, root, parts):
        return _solve_by_rows(model, root, parts[0], rhs), none

    def matvec(q: Array) -> Array:
        d = root.times(q)
        image = sum((p.operator.adjoint(p.times(p.operator(d))) for p in parts), jnp.zeros_like(d))
        return jnp.where(root.free, 0, q) + transpose(image)[0]

    graph = model.graph is not None and root.diagonal is not None
    if x.size <= _MAX_FRESH_FACTOR and not (graph and (model.chain or kind != "auto")):
        # The shift is a proximal term, and so moves no fixed point.
        factor = cholesky(definite(materialise(matvec, x)))
        return root.times(cholesky_solve(factor, rhs)), none

    own: Any = 1.0  # the diagonal of the matrix
    if root.diagonal is None:
        mean = jnp.mean(sum(diagonals))
        inverse = root.shifted(mean) if root.shifted else None
    else:
        roots = root.times(jnp.ones_like(x))
        diagonal = sum(diagonals[graph:], divide(1, root.diagonal))
        own = roots**2 * sum(diagonals, divide(1, root.diagonal))
        # The pieces come first in `parts`.
        within = preconditioner(model.graph, diagonal, parts[0].diagonal if graph else None, kind)
        inverse = lambda r: divide(within(divide(r, roots)), roots)  # noqa: E731
    result = cg(
        matvec, rhs, rtol=1e-4, max_steps=_MAX_RIDGE_STEPS, diagonal=own, precondition=inverse
    )
    return root.times(result.x), result.steps


def _by_rows(model: Model, root: Root, parts: list[Weighing]) -> bool:
    """Whether the n × n form applies, and is the smaller."""
    if not (model.gatherable and len(parts) == 1 and root.diagonal is not None):
        return False
    n, x = len(model.fit.y), model.origin
    return x.ndim == 1 and n < len(x) and n <= _MAX_ROW_FACTOR and n * len(x) <= _MAX_SCALED_ENTRIES


def _solve_by_rows(model: Model, root: Root, loss: Weighing, rhs: Array) -> Array:
    """By Woodbury's formula for I + BᵀB, where B = √W X R."""
    X, weights = model.columns, loss.diagonal * jnp.ones_like(model.fit.y)
    # A free coefficient gets a large η about its current value instead of an infinite one about 0.
    softest = jnp.min(jnp.where(weights > 0, weights / model.fit.weights, jnp.inf))
    loose = divide(1, epsilon(rhs) ** 0.4 * softest * model.diagonal)
    roots = jnp.where(root.free, jnp.sqrt(loose), root.times(jnp.ones_like(rhs)))
    rhs = jnp.where(root.free, roots * rhs, rhs)
    B = jnp.sqrt(weights)[:, None] * X * roots[None]
    factor = cholesky(definite(capacitance(lambda r: r, B.T, rhs.shape)))
    solve = woodbury(
        lambda r: r, lambda u: u @ B, lambda r: B @ r, lambda u: cholesky_solve(factor, u)
    )
    # The subtraction cancels where η is large, and one refinement restores those digits.
    q = solve(rhs)
    return roots * (q + solve(rhs - q - (B @ q) @ B))
