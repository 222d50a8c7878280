"""Newton's method with a line search."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, epsilon, materialise, norm
from etajax._core.control import while_loop
from etajax._core.input import check_choice
from etajax._core.pytree import static
from etajax._engine.protocol import Solver
from etajax._linalg.cholesky import cholesky, cholesky_solve
from etajax._linalg.krylov import cg
from etajax._model.normal_form import Model, Point
from etajax.solvers._dual.function import has_smooth_dual
from etajax.solvers._dual.solver import OnDual
from etajax.solvers._smooth.line_search import Sample, SmoothSolver, line_search, rounding

# Writing the Hessian out takes a product for each unknown, which CG undercuts beyond this many.
_MAX_DENSE_HESSIAN = 256
_MAX_HESSIAN_PRODUCTS = 1000  # in one step; a truncated direction still descends
_MAX_SHIFTS = 30  # each four times the last, which spans any dtype's digits
_SLOPE_TOL = 0.9  # loose, so that the whole step is nearly always taken


class _State(NamedTuple):
    at: Sample
    curvature: Array  # a typical one, for where the Hessian shows none
    first_gradient: Array  # its norm


class Newton(SmoothSolver):
    """x ← x − t(∇²f + μD)⁻¹∇f, where t meets the strong Wolfe conditions.

    D is the size of the Hessian's diagonal, and μ grows until the matrix is positive definite.
    Large problems never form it: CG on Hessian-vector products stops early while the gradient is
    large, and on negative curvature (Nocedal and Wright, 2006, algorithms 3.3 and 7.1).

    With `LogDet`, or with `Entropy` and a linear loss, it runs on the dual. It then takes any
    convex terms that have a prox.

    Args:
        linear_solver: "cholesky", "cg", or "auto", which factorises up to 256 unknowns.
    """

    linear_solver: str = static(default="auto")

    _block = 1
    max_steps = 1000

    _factorises = True

    def __post_init__(self) -> None:
        check_choice(self.linear_solver, "linear_solver", ("auto", "cholesky", "cg"))

    def lacks(self, model: Model) -> str | None:
        return None if has_smooth_dual(model) else super().lacks(model)

    def _variant(self, model: Model) -> Solver:
        return OnDual() if has_smooth_dual(model) else self

    def init(self, model: Model, start: Point) -> _State:
        at = Sample.of(model, start.x)
        return _State(at, model.curvature(at.x, model.gradient(at.x)), norm(at.gradient))

    def step(self, model: Model, state: _State) -> _State:
        at, evaluate = state.at, functools.partial(Sample.of, model)
        hessian = jax.linearize(lambda x: evaluate(x).gradient, at.x)[1]
        small = self.linear_solver == "auto" and at.x.size <= _MAX_DENSE_HESSIAN
        solve = _by_cholesky if small or self.linear_solver == "cholesky" else _by_cg
        direction = solve(hessian, state)
        usable = jnp.isfinite(norm(direction)) & (norm(direction) > 0)
        direction = jnp.where(usable, direction, -at.gradient / state.curvature)
        noise = rounding(model, at.value)
        new, _ = line_search(evaluate, at, direction, 1.0, _SLOPE_TOL, noise).best
        return state._replace(at=new)


def _by_cholesky(hessian: LinearMap, state: _State) -> Array:
    gradient = state.at.gradient
    matrix = materialise(hessian, gradient)
    sizes = jnp.abs(jnp.diag(matrix))
    sizes = jnp.where(sizes > 0, sizes, state.curvature)

    def factorise(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, shift, tries = carry
        return cholesky(matrix + jnp.diag(shift * sizes)), jnp.maximum(4 * shift, 1e-3), tries + 1

    def failed(carry: tuple[Array, Array, Array]) -> Array:
        return ~jnp.all(jnp.diag(carry[0]) > 0) & (carry[2] < _MAX_SHIFTS)

    # The first shift keeps rounding errors from driving x along the null space of the Hessian.
    shift = jnp.asarray(epsilon(matrix) ** 0.75, matrix.dtype)
    factor = while_loop(failed, factorise, (jnp.zeros_like(matrix), shift, jnp.int32(0)))[0]
    return -cholesky_solve(factor, gradient)


def _by_cg(hessian: LinearMap, state: _State) -> Array:
    gradient = state.at.gradient
    # A tolerance that falls with the gradient keeps the convergence superlinear.
    forcing = jnp.minimum(0.1, jnp.sqrt(divide(norm(gradient), state.first_gradient)))
    steps = min(_MAX_HESSIAN_PRODUCTS, 10 * gradient.size)
    return cg(hessian, -gradient, rtol=forcing, max_steps=steps).x
