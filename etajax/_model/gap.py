"""The duality gap: a bound on how far the objective lies above its optimum.

Let P(x) = f(Xx) + g(x) + Σ hᵢ(Kᵢx), with a minimiser x*. Take any θ, uᵢ and c̃, and write

    G(x) = [f(Xx) + f*(θ) − ⟨θ, Xx⟩] + [g(x) + g*(c̃) − ⟨c̃, x⟩] + Σ [hᵢ(Kᵢx) + hᵢ*(uᵢ) − ⟨uᵢ, Kᵢx⟩].

Each bracket is a Fenchel-Young gap, and so at least 0. With c = −Xᵀθ − Σ Kᵢᵀuᵢ, it follows that

    P(x) − P(x*)  =  G(x) − G(x*) + ⟨c̃ − c, x − x*⟩  ≤  G(x) + ⟨c̃ − c, x⟩ + Σ |c̃ⱼ − cⱼ| |x*ⱼ|.

In exact arithmetic c̃ = c, and the bound is the usual G(x). Here c is known only to within its
rounding error e. So c̃ is c moved by at most e towards the domain of g*, and is 0 where x is
unpenalised. In the last sum, x stands in for x*.

G must also be finite. For that (θ, u) is scaled into the dual balls of the norms and, if c is
clearly not 0 on an unpenalised entry, moved until it is: see `repair`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column, divide, epsilon, in_one_pass, inner, ratio
from etajax._core.control import when, while_loop
from etajax._core.operator import Identity
from etajax._core.term import Can, Term
from etajax._model.dual import Dual, rounding_error
from etajax._model.normal_form import Model
from etajax._model.plan import Occasion, Plan
from etajax._model.repair import repair, shift_cost

# An unpenalised entry of c counts as zero within this many times its rounding error.
_ROUNDING_MULTIPLE = 16
# The first repair mends the unpenalised entries. The others mend its rounding errors, the entries
# that it has pushed out of bounds, and the support. More follow while each leaves under this share.
_REPAIRS, _MAX_REPAIRS, _GAIN = 4, 12, 0.75


class _Bound(NamedTuple):
    gap: Array  # the right-hand side of the inequality; inf if the dual point is infeasible
    infeasible: Array
    estimate: Array  # of the gap that a repair would leave
    progress: Array  # the gap with no allowance for rounding, and finite at any dual point


class _Repairs(NamedTuple):
    """The state of a run of repairs."""

    dual: Dual
    shift: Array  # the sum of their Newton steps in x
    gap: Array  # the least so far
    infeasible: Array
    gained: Array  # whether the last one lowered the gap by much
    made: Array
    budget: Array  # the steps of CG that are left


def duality_gap(
    model: Model, x: Array, z: Any, dual: Dual, target: Array, plan: Plan, occasion: Occasion
) -> tuple[Array, Array]:
    """A bound on the suboptimality of x, and a figure that falls as x and the dual improve.

    If the dual point is infeasible and is not repaired, the trivial one, 0, stands in.
    """
    first = _bound(model, x, z, dual)
    gap = first.gap
    if model.loss is None or (model.linear and model.loss._has_conjugate):
        gap = jnp.fmin(gap, _fenchel_young(model, x, z, dual, None))
    if not plan.repairs:
        return gap, first.progress
    promising = (first.estimate <= target) | occasion.stalled
    wanted = promising & occasion.due | occasion.final

    def unfinished(s: _Repairs) -> Array:
        useful = (s.made < _REPAIRS) | (s.gained & (s.made < _MAX_REPAIRS))
        return wanted & (s.gap > target) & useful & (promising | s.infeasible) & (s.budget > 0)

    def improve(s: _Repairs) -> _Repairs:
        limit = jnp.where(occasion.final, jnp.inf, target)
        dual, shift, steps = repair(
            model, x, z, s.dual, s.shift, s.made, promising, limit, s.budget
        )
        new = _bound(model, x, z, dual._replace(refined=True))
        gap = new.gap + shift_cost(model, z, dual, shift)
        least, gained = jnp.fmin(s.gap, gap), gap < _GAIN * s.gap
        budget = s.budget - steps - 1
        return _Repairs(dual, shift, least, new.infeasible, gained, s.made + 1, budget)

    start = _Repairs(
        dual=dual._replace(refined=None),
        shift=jnp.zeros_like(x),
        gap=gap,
        infeasible=first.infeasible,
        gained=jnp.asarray(True),
        made=jnp.int32(0),
        budget=jnp.int32(2**30 if plan.spare_steps is None else plan.spare_steps + occasion.steps),
    )
    gap = when(unfinished(start), lambda _: while_loop(unfinished, improve, start).gap, gap)
    return gap, first.progress


def _bound(model: Model, x: Array, z: Any, dual: Dual) -> _Bound:
    """The inequality above, at one dual point."""
    free, error = model.term._free(x, dual.c), rounding_error(model, x, z, dual)
    if model.linear and isinstance(model.fit.X, Identity) and not model.fit._by_gradients:
        # With X = I, θ can cancel those entries of c exactly.
        exact = free & (model.fit.weights > 0)
        moved, error = jnp.where(exact, dual.c, 0), jnp.where(exact, 0, error)
        dual = dual._replace(theta=dual.theta + moved, c=dual.c - moved)

    # The dual residual, which should be 0, and how many times its rounding error it may be. A CPU
    # adds the rows in sequence in float64, which loses √n times more if they are sorted by sign.
    residual = jnp.where(free, jnp.abs(dual.c), 0)
    multiples = ratio(residual, error)
    rows = len(model.fit.y) if model.linear and x.dtype == "float64" else 0
    allowed = max(_ROUNDING_MULTIPLE, rows**0.5)
    if rows and model.fit.intercept and not model.fit._by_gradients:
        # θ is balanced, so the intercept's entry is rounding error alone. Equal terms all round the
        # same way, up to the worst case for a sum that rises and falls (Higham, 2002, §4.2).
        last = column(jnp.arange(len(x)) >= model.layout.shape[0], x.ndim)
        excused = last & (multiples <= rows / 4)
        multiples = jnp.where(excused, jnp.minimum(multiples, allowed), multiples)
    violation = jnp.where(multiples > allowed, residual, 0)

    # The conjugate of a loss of x itself is known at its gradients only, not at their multiples.
    # Such a dual point cannot be scaled, and gets a wider margin.
    scalable = model.linear or model.loss is None
    margin = 1 if scalable else _ROUNDING_MULTIPLE
    c_tilde = jnp.where(free, 0, model.term._softened(dual.c, margin * error))
    fenchel_young, scale = scaled_gap(model, x, z, dual._replace(c=c_tilde), scalable)

    allowances = margin * error * jnp.abs(x)
    curvature = model.diagonal if model.linear else jnp.zeros_like(x)
    of_free, of_penalised, of_all, violated, energy, worst, decrease = in_one_pass(
        sums=(
            # What a repair leaves in the free entries is independent errors, which add in squares.
            jnp.where(free, jnp.where(dual.refined, allowances**2, allowances), 0),
            jnp.where(free, 0, allowances) + (c_tilde - dual.c) * x,
            allowances,
            violation * jnp.abs(x),
            curvature * x * x,
        ),
        # The second is the decrease of the objective by a Newton step in the worst entry.
        maxima=(multiples, violation**2 * divide(0.5, curvature, float(model.linear))),
    )
    of_free = jnp.where(dual.refined, jnp.sqrt(of_free), of_free)
    of_free *= jnp.clip(worst / margin, 1, allowed)
    gap = fenchel_young + jnp.maximum(of_free + of_penalised, 0)
    if model.linear:  # z is rounded too
        sizes = _parts_of_prediction(model, x, z, energy)
        gap += model.fit._rounding(z, dual.theta, epsilon(x) * sizes)

    infeasible = (worst > allowed) | (not scalable and scale < 1 - 8 * epsilon(x))
    return _Bound(
        gap=jnp.where(infeasible, jnp.inf, gap),
        infeasible=infeasible,
        estimate=jnp.maximum(fenchel_young - 2 * of_all, 0) + decrease,
        progress=fenchel_young + decrease + violated,
    )


def _parts_of_prediction(model: Model, x: Array, z: Array, energy: Array) -> Array:
    """The size of the numbers that each entry of z is a sum of. They may cancel."""
    if isinstance(model.fit.X, Identity):
        return jnp.abs(z)
    mean = divide(energy, jnp.sum(model.fit.weights * jnp.ones_like(z)))
    return jnp.abs(z) + jnp.sqrt(mean) / 2 + model.layout.slack(x) / 2


def scaled_gap(model: Model, x: Array, z: Any, dual: Dual, scalable: bool) -> tuple[Array, Array]:
    """G(x) at the best multiple of a dual point, and the largest multiple that is allowed."""
    scale = model.fit._dual_scale(dual.theta) if model.linear else jnp.ones((), x.dtype)
    # A norm's dual must be scaled into its ball. With a ridge beside it, that is one option of two.
    inside, optional = scale, False
    for g, u in zip(model.terms, (dual.c, *dual.duals), strict=True):
        if g.supports(Can.DUAL_NORM):
            limit, finite = 1 / g.dual_norm(u), g.supports(Can.CONJUGATE)
            scale = scale if finite else jnp.minimum(scale, limit)
            inside, optional = jnp.minimum(inside, limit), optional or finite
    scales = [scale, inside] if optional and scalable else [scale]
    return functools.reduce(jnp.fmin, [_fenchel_young(model, x, z, dual, s) for s in scales]), scale


def _fenchel_young(model: Model, x: Array, z: Any, dual: Dual, scale: Any) -> Array:
    """G(x) at that multiple of the dual point; None stands for 0."""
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
