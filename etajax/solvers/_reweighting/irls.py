"""Iteratively reweighted least squares: the η-trick as the textbooks have it."""

import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.control import while_loop
from etajax._core.derived import into_dual_ball, tangent_prox
from etajax._core.input import check_choice
from etajax._core.operator import Identity
from etajax._core.pytree import select, static
from etajax._core.root import Root
from etajax._core.term import Can, Piece
from etajax._engine.protocol import Solver, needs
from etajax._model.normal_form import Model, Point
from etajax.solvers._reweighting.ridge_system import Weighing, ridge_step

# The smoothing halves when x moves by less than this share of it. A problem that is not convex
# must settle first, or it loses the path of solutions that the continuation follows.
_SETTLED = {True: 1.0, False: 0.05}


class _State(NamedTuple):
    x: Array
    smoothing: Array  # ε, relative to the largest coefficient
    multipliers: tuple[Array, ...]
    shown: Point  # x with exact zeros; for a problem that is not convex, the best such so far
    objective: Array


class IRLS(Solver):
    """Alternate between η and a weighted ridge regression.

        η = √(x² + ε²)/λ,        x′ = argmin ½ Σ wᵢ(zᵢ − yᵢ)² + ½ Σ xⱼ²/ηⱼ

    That is for the Lasso. In general each term supplies its η, and the loss the weights w of its
    quadratic bound, so any loss combines with any penalty. ε shrinks as the iterates settle, and
    the reported point has exact zeros. It solves the n × n or the p × p system, whichever is
    smaller, and large ones by CG. `Solution.info` holds the last `cg_steps`. Daubechies, DeVore,
    Fornasier and Güntürk (2010) analyse the method with a falling ε.

    Args:
        preconditioner: For total variation on grids and graphs: "multilevel"; "jacobi"; or
            "approx_chol", which runs on the host and needs the extra `etajax[approx-chol]`. "auto"
            factorises small systems, and is otherwise "multilevel".
    """

    preconditioner: str = static(default="auto")

    _block = 5
    _patience = 60  # the error need not fall while ε waits for the iterates to settle
    _relaxes = _factorises = True

    def __post_init__(self) -> None:
        check_choice(
            self.preconditioner, "preconditioner", ("auto", "multilevel", "jacobi", "approx_chol")
        )
        if self.preconditioner == "approx_chol" and not importlib.util.find_spec("approx_chol"):
            raise ImportError("This `preconditioner` needs the extra etajax[approx-chol].")

    def lacks(self, model: Model) -> str | None:
        terms = [model.term, *(p.term for p in model.pieces if not p.term._hard)]
        return needs(
            (model.linear or model.loss is None, "a loss of a prediction"),
            (not (model.loss and model.loss._has_domain), "a loss that is finite everywhere"),
            (all(t._split_ridge()[0].supports(Can.ETA) for t in terms), "an η for each penalty"),
            (not any(t._inequality for t in model.terms), "no constraint but Affine"),
        )

    def _suits(self, model: Model) -> bool:
        return model.linear and not model.fit.convex

    def init(self, model: Model, start: Point) -> _State:
        x = start.x
        shown = start.replace(info={"cg_steps": jnp.int32(0)})
        return _State(x, jnp.full((), 0.5, x.dtype), start.duals, shown, model.objective(x))

    def step(self, model: Model, state: _State) -> _State:
        x, scale = state.x, _scale(model, state.x)
        term, ridge = model.term._split_ridge()
        root = term._root(x, state.smoothing * scale)

        # Each other term becomes a quadratic of its operator's output: a slope and a weighing.
        slopes: list[Array] = []
        parts: list[Weighing] = []
        for piece, k, u in zip(model.pieces, model.norms, state.multipliers, strict=True):
            slope, part = _quadratic(piece, x, state.smoothing * scale * k, u, root)
            slopes, parts = [*slopes, slope], [*parts, part]
        if model.linear:
            z = model.fit.X(x)
            slope, diagonal, times = model.fit._reweighted(z, state.smoothing * _spread(model))
            slopes, parts = [*slopes, slope], [*parts, Weighing(model.fit.X, times, diagonal)]
        if ridge is not None:
            weights = ridge * jnp.ones_like(x)
            slopes, parts = (
                [*slopes, ridge * x],
                [*parts, Weighing(Identity(), weights.__mul__, weights)],
            )

        gradient: Any = sum(p.operator.adjoint(s) for p, s in zip(parts, slopes, strict=True))
        move, cg_steps = ridge_step(model, x, root, gradient, parts, self.preconditioner)
        if model.linear and not model.fit._majorises:
            move *= _damping(model, z, x, move, root, gradient, parts)
        duals = [s + p.times(p.operator(move)) for p, s in zip(parts, slopes, strict=True)]
        x, multipliers = x + move, tuple(duals[: len(model.pieces)])

        shown = Point(
            _exact_zeros(model, term, x, root, state.smoothing),
            tuple(map(into_dual_ball, model.terms[1:], multipliers)),
            None if model.smooth else _feasible_slope(model, duals[len(model.pieces)]),
            info={"cg_steps": cg_steps},
        )
        floor = 4 * epsilon(x) ** 0.85
        settled = jnp.max(jnp.abs(move)) <= _SETTLED[model.convex] * state.smoothing * scale
        smoothing = jnp.where(settled, jnp.maximum(state.smoothing / 2, floor), state.smoothing)
        if model.convex or model.constrained:
            return _State(x, smoothing, multipliers, shown, state.objective)
        # Only the smoothed objective is sure to fall. Should the continuation end above an earlier
        # point, the descent goes on from that one.
        objective = model.objective(shown.x)
        better = objective <= state.objective + 16 * epsilon(x) * jnp.abs(state.objective)
        better |= state.smoothing <= floor
        x = jnp.where((smoothing <= floor) & ~better, state.shown.x, x)
        return _State(x, smoothing, multipliers, *select(better, (shown, objective), state[-2:]))

    def report(self, model: Model, state: _State) -> Point:
        return state.shown


def _spread(model: Model) -> Array:
    """The typical size of the targets."""
    spread = jnp.mean(model.fit._mean(jnp.abs(model.fit.y)))
    return jnp.where(spread > 0, spread, 1)


def _scale(model: Model, x: Array) -> Array:
    """The largest coefficient or, at zero, a guess at it."""
    if model.linear:
        guess = _spread(model) * jnp.sqrt(
            divide(model.fit.weights.sum(), model.diagonal.max(), 1.0)
        )
        guess = _spread(model) if isinstance(model.fit.X, Identity) else guess
    else:
        guess = jnp.max(jnp.abs(model.pieces[0].prox(x, jnp.ones((), x.dtype))[0]))
    largest = jnp.max(jnp.abs(x))
    return jnp.where(largest > 0, largest, jnp.where(guess > 0, guess, 1))


def _quadratic(piece: Piece, x: Array, smoothing: Array, multiplier: Array, own: Root) -> Any:
    image, eps = piece.operator(x), epsilon(x)
    if piece.term._hard:
        # An equation has η = 0. It gets a large weight instead, and a multiplier for the rest.
        widest = jnp.max(jnp.where(own.free, 0, own.times(own.times(jnp.ones_like(x)))))
        weight = jnp.full_like(image, divide(1, eps**0.75 * widest, 1.0))
        slope = multiplier + weight * (image - piece.term.prox(image))
        return slope, Weighing(piece.operator, weight.__mul__, weight)
    term, ridge = piece.term._split_ridge()
    root = term._root(image, smoothing)
    if root.diagonal is not None:
        stiffest = eps * jnp.max(jnp.where(root.free, 0, root.diagonal))
        root = Root.of(jnp.maximum(root.diagonal, stiffest))
    part = Weighing.inverse_of(piece.operator, root, image)
    if ridge is not None:
        plain = part.times
        part = Weighing(piece.operator, lambda v: plain(v) + ridge * v, part.diagonal + ridge)
    return part.times(image), part


def _damping(
    model: Model,
    z: Array,
    x: Array,
    move: Array,
    root: Root,
    gradient: Array,
    parts: list[Weighing],
) -> Array:
    """A step length that descends, for a loss whose curvature is no bound."""
    loss, dz, q = model.fit, model.fit.X(move), root.solve(move)
    slope = inner(gradient, move) + inner(root.solve(x), q)
    others = [p for p in parts if p.operator is not loss.X]
    bend = sum((inner(p.operator(move), p.times(p.operator(move))) for p in others), inner(q, q))
    value, along = loss._total(z), inner(loss._gradient(z), dz)

    def too_long(t: Array) -> Array:
        change = loss._total(z + t * dz) - value + t * (slope - along) + t**2 * bend / 2
        return ~(change <= t * slope / 10 + 16 * epsilon(x) * jnp.abs(value)) & (t > 1e-20)

    return while_loop(too_long, lambda t: t / 2, jnp.ones((), x.dtype))


def _exact_zeros(model: Model, term: Any, x: Array, root: Root, smoothing: Array) -> Array:
    """x, less the entries or singular values that a proximal gradient step would remove.

    At the ridge solution, the gradient of everything else is −x/η.
    """
    pull = jax.linear_transpose(root.solve, x)(root.solve(x))[0]
    step = 1 / model.curvature(x, pull)
    if model.loss is None:
        # The dual of basis pursuit is not unique, and may settle on a zero entry's threshold.
        dust = jnp.minimum(100 * smoothing, 10 * epsilon(x) ** 0.5) * jnp.max(jnp.abs(x))
        x = jnp.where(jnp.abs(x) <= dust, 0, x)
    if root.diagonal is not None:
        return jnp.where(tangent_prox(term, x, x + step * pull, step) == 0, 0, x)
    step /= x.size  # short enough to be safe
    return term.prox(x + step * pull, step) if term.supports(Can.PROX) else x


def _feasible_slope(model: Model, theta: Array) -> Array:
    slopes, weights = model.fit._slopes(), model.fit.weights
    return theta if slopes is None else jnp.clip(theta, weights * slopes[0], weights * slopes[1])
