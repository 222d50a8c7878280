"""Duality gaps, assembled from the terms' conjugates.

For f(Xx) + g(x) + Σ hᵢ(Kᵢx), take any θ and uᵢ, and let c = −Xᵀθ − Σ Kᵢᵀuᵢ. The objective exceeds
the optimum by at most the sum of the Fenchel-Young gaps of f at (Xx, θ), of g at (x, c) and of each
hᵢ at (Kᵢx, uᵢ). The work is to make them all finite: by scaling (θ, u) into the dual balls, and by
moving it until c vanishes wherever x is unpenalised.

In floating point c is known only to within some e, and a change of e in c can hide ⟨e, x*⟩ of
excess, where x* is a solution. The gap is charged Σ eⱼ|xⱼ| for that. If the charge is too high, θ
and u are moved until c is right to their own rounding, which is far below that of the prediction.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, in_one_pass, inner, ratio
from etajax._core.control import when, while_loop
from etajax._core.operator import Identity
from etajax._core.pytree import Node, static
from etajax._core.term import Can, Term
from etajax._model.dual import Dual, rounding_error
from etajax._model.normal_form import Model
from etajax._model.repair import repair, shift_cost

# An unpenalised entry of c counts as zero within this many times its rounding error.
_ROUNDING_MULTIPLE = 16
# The first repair mends the unpenalised entries. The others mend its rounding errors, the entries
# that it has pushed out of bounds, and the support. More follow while each leaves under this share.
_REPAIRS, _MAX_REPAIRS, _GAIN = 4, 12, 0.75


class Effort(Node):
    """When a certificate may spend linear solves on a repair."""

    due: Any = True  # if it is likely to reach the tolerance
    whole: Any = False  # if there would be no bound without it
    last: Any = False  # if it could help at all
    repairs: bool = static(default=True)  # or else never, and the program holds none
    stepped: Any = True  # whether the point is more than the start
    budget: Any = None  # the most steps of CG that all its repairs may take
    settles: Any = None  # whether residuals may stand in for a gap that is not tight; None if never


def duality_gap(
    model: Model, x: Array, z: Any, dual: Dual, target: Array, effort: Effort
) -> tuple[Array, Array]:
    """A bound on the suboptimality of x, and a figure that falls as x and the dual improve.

    Where a repair is needed and `effort` does not allow it, the trivial dual point 0 stands in.
    """
    found = _bound(model, x, z, dual, jnp.zeros((), x.dtype))
    if model.loss is not None and not model.loss._has_conjugate:
        return found.gap, found.progress
    gap = found.gap
    if model.linear or model.loss is None:
        gap = jnp.fmin(gap, _fenchel_gaps(model, x, z, dual, None))
    if not effort.repairs:
        return gap, found.progress
    promising = (found.estimate <= target) | effort.last
    wanted = (gap > target) & (promising & effort.due | effort.whole)

    def again(s: _Search) -> Array:
        going = (s.made < _REPAIRS) | (s.gained & (s.made < _MAX_REPAIRS))
        return wanted & (s.best > target) & going & (promising | s.strays) & (s.budget > 0)

    def improve(s: _Search) -> _Search:
        limit = jnp.where(effort.whole, jnp.inf, target)
        dual, shift, steps = repair(
            model, x, z, s.dual, s.shift, s.made, promising, limit, s.budget
        )
        after = _bound(model, x, z, dual._replace(refined=True), shift_cost(model, z, dual, shift))
        gained = after.gap < _GAIN * s.best
        best = jnp.fmin(s.best, after.gap)
        return _Search(dual, shift, best, after.strays, gained, s.made + 1, s.budget - steps - 1)

    first = _Search(
        dual._replace(refined=None),
        jnp.zeros_like(x),
        gap,
        found.strays,
        jnp.asarray(True),
        jnp.int32(0),
        jnp.int32(2**30 if effort.budget is None else effort.budget),
    )
    return when(again(first), lambda _: while_loop(again, improve, first).best, gap), found.progress


class _Search(NamedTuple):
    """A run of repairs."""

    dual: Dual
    shift: Array
    best: Array
    strays: Array
    gained: Array  # whether the last one lowered the gap by much
    made: Array
    budget: Array  # what is left of it


class _Bound(NamedTuple):
    gap: Array
    estimate: Array  # of what a repair would leave
    progress: Array  # the gap with c taken at its word, which falls until rounding stops it
    strays: Array  # whether c is clearly not 0 somewhere that it must be


def _bound(model: Model, x: Array, z: Any, dual: Dual, extra: Array) -> _Bound:
    """The gap at a dual point."""
    free, noise = model.term._free(x, dual.c), rounding_error(model, x, z, dual)
    if model.linear and isinstance(model.fit.X, Identity) and not model.fit._by_gradients:
        # θ takes up what must not stay in c, rounding errors and all.
        absorbs = free & (model.fit.weights > 0)
        absorbed, noise = jnp.where(absorbs, dual.c, 0), jnp.where(absorbs, 0, noise)
        dual = dual._replace(theta=dual.theta + absorbed, c=dual.c - absorbed)
    left = jnp.where(free, jnp.abs(dual.c), 0)
    excess, scalable = ratio(left, noise), model.linear or model.loss is None
    # float64 may add the rows in sequence, and loses √n times more if they are sorted by sign.
    rows = len(model.fit.y) if model.linear and x.dtype == "float64" else 0
    allowed = max(_ROUNDING_MULTIPLE, rows**0.5)
    stray = jnp.where(excess > allowed, left, 0)
    margin = 1 if scalable else _ROUNDING_MULTIPLE
    noise *= margin
    # Rounding must not decide the scale: a column 1e4 times larger than the others has that much
    # more of it. The gap pays for the change.
    c = jnp.where(free, 0, model.term._softened(dual.c, noise))
    hidden, curvature = noise * jnp.abs(x), model.diagonal if model.linear else jnp.zeros_like(x)
    # What a repair leaves in the free entries is independent rounding errors, which add in squares.
    unpaid, paid, at_risk, astray, energy, worst, gain = in_one_pass(
        (
            jnp.where(free, jnp.where(dual.refined, hidden**2, hidden), 0),
            jnp.where(free, 0, hidden) - (dual.c - c) * x,
            hidden,
            stray * jnp.abs(x),
            curvature * x * x,
        ),
        # The gain is that of a step in the one worst entry.
        (excess, stray**2 * divide(0.5, curvature, float(model.linear))),
    )
    doubt = (
        jnp.clip(worst / margin, 1, allowed) * jnp.where(dual.refined, jnp.sqrt(unpaid), unpaid)
        + paid
    )
    gap, scale = scaled_gap(model, x, z, dual._replace(c=c), scalable)
    gap += extra
    # A repair would win back what the softening and the rounding of c have cost.
    estimate = jnp.maximum(gap - 2 * at_risk, 0) + gain
    progress = gap + gain + astray
    if model.linear:
        sizes = _parts_of_prediction(model, x, z, energy)
        gap += model.fit._rounding(z, dual.theta, epsilon(x) * sizes)
    # The conjugate of a loss of x itself is known at its gradients only, not at their multiples.
    strays = (worst > allowed) | (not scalable and scale < 1 - 8 * epsilon(x))
    gap = jnp.where(strays, jnp.inf, gap + jnp.maximum(doubt, 0))
    return _Bound(gap, estimate, progress, strays)


def _parts_of_prediction(model: Model, x: Array, z: Array, energy: Array) -> Array:
    """The size of the numbers that each entry of z is a sum of. They may cancel."""
    if isinstance(model.fit.X, Identity):
        return jnp.abs(z)
    mean = divide(energy, jnp.sum(model.fit.weights * jnp.ones_like(z)))
    return jnp.abs(z) + jnp.sqrt(mean) / 2 + model.layout.slack(x) / 2


def scaled_gap(model: Model, x: Array, z: Any, dual: Dual, scalable: bool) -> tuple[Array, Array]:
    """The gap at the best multiple of a dual point, and the largest multiple that is allowed."""
    scale = model.fit._dual_scale(dual.theta) if model.linear else jnp.ones((), x.dtype)
    # A norm's dual must be scaled into its ball. With a ridge beside it, that is one option of two.
    inside, optional = scale, False
    for g, u in zip(model.terms, (dual.c, *dual.duals), strict=True):
        if g.supports(Can.DUAL_NORM):
            limit, finite = 1 / g.dual_norm(u), g.supports(Can.CONJUGATE)
            scale = scale if finite else jnp.minimum(scale, limit)
            inside, optional = jnp.minimum(inside, limit), optional or finite
    scales = [scale, inside] if optional and scalable else [scale]
    return functools.reduce(jnp.fmin, [_fenchel_gaps(model, x, z, dual, s) for s in scales]), scale


def _fenchel_gaps(model: Model, x: Array, z: Any, dual: Dual, scale: Any) -> Array:
    """At that multiple of the dual point; None stands for 0."""
    trivial, scale = scale is None, 0 if scale is None else scale

    def young(term: Term, x: Array, u: Array) -> Array:
        conjugate = term.conjugate(scale * u) if term.supports(Can.CONJUGATE) else 0
        return term._penalty(x) + conjugate - (0 if trivial else scale * inner(u, x))

    total = young(model.term, x, dual.c)
    for piece, u in zip(model.pieces, dual.duals, strict=True):
        total += young(piece.term, piece.operator(x), u)
    if model.linear and (trivial or model.fit._by_gradients):
        # The conjugate is convex, and known at the gradient θ and at 0.
        total += (1 - scale) * model.fit._height(z)
    elif model.linear:
        total += model.fit._fenchel_gap(z, scale * dual.theta)
    return jnp.maximum(total, 0)
