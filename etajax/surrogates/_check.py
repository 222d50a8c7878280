"""Testing a surrogate against the three conditions that MM rests on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, epsilon, finite, norm, probe
from etajax._core.control import scan
from etajax._core.input import as_scalar
from etajax._core.pytree import Node, cast
from etajax._engine.start import Call, WarmStart, first_point, is_valid, problem_faults
from etajax._model.normal_form import Model
from etajax._model.problem import Problem
from etajax.solvers import MM
from etajax.solvers._choice import choose
from etajax.surrogates._base import Surrogate

_STARTS, _CLIMBS = 64, 40  # 16 spheres a decade, and the power steps on each
_NEAREST = 1e-4  # as a share of the radius


class Report(Node):
    """The result of `check`. It is true if no condition fails.

    Attributes:
        majorises: Whether the surrogate was never found below the objective. None if it claims
            to be a bound only at the next iterate, as `Relaxed` does.
        touches: Whether the two are equal at the point where the surrogate was built.
        matches_gradient: Whether their gradients are equal there.
        point: Where the surrogate falls furthest below; else the point where it was built.
        shortfall: The objective minus the surrogate at `point`.
    """

    majorises: Array | None
    touches: Array
    matches_gradient: Array
    point: Any
    shortfall: Array

    def __bool__(self) -> bool:
        above = self.majorises is None or bool(self.majorises)
        return above and bool(self.touches) and bool(self.matches_gradient)


def check(surrogate: Surrogate, problem: Problem, at: Any, *, radius: Any = None) -> Report:
    """Test whether a surrogate, built at the point `at`, majorises, touches and has the gradient.

    It looks for a feasible point at which the surrogate lies below the objective, by climbing their
    difference on spheres of many sizes about `at`. A failure is a proof; a pass is only evidence.

    Args:
        surrogate: The surrogate to test.
        problem: The problem that it is meant for.
        at: A point or a `Solution`, away from any kink.
        radius: How far to look. The default is 10·max(‖at‖, 1).

    Returns:
        `majorises`, `touches`, `matches_gradient`, a `point` at which one fails, and the
        `shortfall` of the surrogate there. The result is true if none fails.
    """
    if at is None:
        raise TypeError("`at` is None, where a point is needed.")
    radius = None if radius is None else as_scalar(radius, "radius")
    if isinstance(radius, float) and not 0 < radius < float("inf"):
        raise ValueError(f"`radius` must be positive and finite, not {radius}.")
    problem, solver, start, _ = Call.read(problem, MM(surrogate), at)
    report, faults = _check(problem, solver, start, radius)
    if not isinstance(faults, jax.core.Tracer) and faults:
        checks = problem_faults(problem, Model.of(problem, start and start.x), start)
        raise ValueError(next(text for bad, text in checks + solver._faults() if bad))
    return report


@jax.jit
def _check(problem: Problem, solver: MM, start: WarmStart, radius: Any) -> tuple[Report, Array]:
    with jax.default_matmul_precision("highest"):
        model = Model.of(problem, start.x)
        x, eps = first_point(model, start).x, epsilon(model.origin)
        surrogate = cast(choose(model, solver).solver, x.dtype).prepare(model).surrogate
        built = surrogate._build(model, x)

        def bound(v: Array) -> Array:
            return surrogate._bound(model, v, built)

        def compare(v: Array) -> tuple[Array, Array, Array]:
            """The shortfall at v, its gradient, and the rounding error in it."""
            (f, df), (g, dg) = (jax.value_and_grad(h)(v) for h in (model.objective, bound))
            return f - g, df - dg, eps**0.75 * (abs(f) + abs(finite(g)) + model.size)

        def climb(move: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            v = model.start_at(x + move).x
            short, slope, noise = compare(v)
            # A surrogate that is NaN where the objective is finite is no bound there.
            excess = jnp.where(jnp.isnan(short), jnp.inf, short - noise)
            inside = jnp.isfinite(model.objective(v))
            for piece in model.pieces:
                inside &= piece.term._violation(piece.operator(v)) <= eps**0.75 * norm(v)
            # On a quadratic difference, this is a shifted power iteration.
            turned = divide(move, norm(move)) + divide(finite(slope), 2 * norm(finite(slope)))
            turned *= divide(norm(move), norm(turned))
            return turned, (v, short, jnp.where(inside, excess, -jnp.inf))

        def worst(found: tuple[Array, Array, Array]) -> tuple[Array, ...]:
            return tuple(a[jnp.argmax(found[2])] for a in found)

        short, slope, noise = compare(x)
        gradient = model.gradient(x)
        size = norm(gradient) + norm(jax.grad(model.penalty)(x))
        size += eps**0.25 * model.curvature(x, gradient) * norm(x)
        touches, matches = abs(short) <= noise, norm(slope) <= eps**0.5 * size
        majorises, point = None, x
        if not surrogate._local:
            radius = 10 * jnp.maximum(norm(x), 1) if radius is None else radius
            lengths = (radius * jnp.geomspace(_NEAREST, 1, _STARTS)).astype(x.dtype)
            moves = probe((_STARTS, *x.shape), x.dtype)
            moves *= column(lengths / jax.vmap(norm)(moves), moves.ndim)
            each = lax.map(lambda move: worst(scan(climb, move, length=_CLIMBS)[1]), moves)
            v, lowest, excess = worst(each)
            majorises = excess <= 0
            point, short = jnp.where(majorises, x, v), jnp.where(majorises, short, lowest)
        report = Report(majorises, touches, matches, model.to_user(point), short)
        return report, ~is_valid(problem_faults(problem, model, start) + solver._faults())
