"""The normal form of ℓ1, ridge, disjoint groups and non-negativity, and of their sums."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import (
    column,
    divide,
    epsilon,
    infinite_where,
    inner,
    ratio,
    soft_threshold,
    summed,
)
from etajax._core.barrier import Barrier
from etajax._core.control import while_loop
from etajax._core.kink import Kink, ridge_barrier
from etajax._core.operator import Identity
from etajax._core.pairs import for_pairs
from etajax._core.pytree import select, static
from etajax._core.term import Barriers, Can, Shape, Term
from etajax._prox.groups import Groups
from etajax._prox.ridged import Ridged
from etajax._prox.round import GroupNorm

_MAX_ROOT_STEPS = 50  # a cap only: the root of a sparse group norm takes a handful


class Shrinkage(Term):
    """Σ l1ⱼ|xⱼ| + ½ Σ ridgeⱼxⱼ² + Σ strength_g‖x_g‖, with xⱼ ≥ 0 if `positive`, 0 if `blocked`.

    A part that is absent is None, and costs nothing. The arrays are finite, and are scalars or
    broadcast against x. With no part at all, this is the zero function.
    """

    l1: Any = None
    ridge: Any = None
    groups: Groups | None = None
    positive: Any = None
    blocked: Any = None
    leeway: Any = None  # zeros, whose derivative is that of the bound of `positive`
    padded_scalars: bool = static(default=False)

    @property
    def _uniform(self) -> bool:
        return self.padded_scalars or super()._uniform

    @property
    def _zero(self) -> bool:
        return not jax.tree.leaves(self)

    @property
    def _differentiable(self) -> bool:
        return self.replace(ridge=None)._zero

    @property
    def _entrywise(self) -> bool:
        return self.groups is None

    @property
    def _shrinks(self) -> bool:
        return True

    @property
    def _convexity(self) -> Any:
        return 0.0 if self.ridge is None else jnp.min(self.ridge)

    @property
    def _binds(self) -> bool:
        return self.positive is not None or self.blocked is not None

    @property
    def _inequality(self) -> bool:
        return self.positive is not None

    def supports(self, capability: str) -> bool:
        if capability == Can.CRITICAL:
            return self.l1 is not None or self.groups is not None
        return (
            self.ridge is not None
            if capability in (Can.CONJUGATE, Can.LMO)
            else hasattr(self, capability)
        )

    def _clip(self, v: Array) -> Array:
        if self.positive is not None:
            v = jnp.where(self.positive & (v <= 0), 0, v)
        return v if self.blocked is None else jnp.where(self.blocked, 0, v)

    def _shrink(self, v: Array, step: Any) -> Array:
        v = self._clip(v)
        v = v if self.l1 is None else soft_threshold(v, step * self.l1)
        return v if self.groups is None else self.groups.shrink(v, step)

    def threshold(self, x: Array) -> Array:
        """The sum of the ℓ1 and group strengths at each entry."""
        total = jnp.zeros_like(x) if self.l1 is None else jnp.broadcast_to(self.l1, x.shape)
        if self.groups is None:
            return total
        return total + self.groups.spread(self.groups.strength, x.ndim)

    def pull(self, x: Array) -> Array:
        """The typical size of each entry of a subgradient of the ℓ1 and group parts."""
        if self.groups is None:
            return self.threshold(x)
        sizes = self.groups.sum(jnp.ones_like(x))
        shares = self.groups.replace(strength=divide(self.groups.strength, jnp.sqrt(sizes)))
        return self.replace(groups=shares).threshold(x)

    def _level(self, a: Array) -> Array:
        if self.groups is None:
            return a
        means = divide(self.groups.sum(a), self.groups.sum(jnp.ones_like(a)))
        grouped = self.groups.spread(self.groups.strength, a.ndim) > 0
        return jnp.where(grouped, self.groups.spread(means, a.ndim), a)

    def change(self, old: Array, new: Array) -> Array:
        """The value at `new` minus that at `old`, accurate however close they are."""
        squares, total = (new - old) * (new + old), jnp.zeros((), old.dtype)
        if self.l1 is not None:
            total += summed(self.l1 * (jnp.abs(new) - jnp.abs(old)))
        if self.ridge is not None:
            total += summed(self.ridge * squares) / 2
        if self.groups is not None:
            lengths = self.groups.norms(new) + self.groups.norms(old)
            total += inner(self.groups.strength, divide(self.groups.sum(squares), lengths))
        return total

    def _kinked(self, x: Array) -> Array:
        """The entries with a kink of their own at zero."""
        kinked = (
            jnp.zeros(x.shape, bool) if self.l1 is None else jnp.broadcast_to(self.l1 > 0, x.shape)
        )
        return kinked if self.positive is None else kinked | self.positive

    def same_face(self, old: Array, new: Array) -> Array:
        """`new`, with zero for the entries and groups that have passed through their kink."""
        new = jnp.where(self._kinked(old) & (jnp.sign(old) * new <= 0), 0, new)
        if self.groups is None:
            return new
        turned = (self.groups.sum(old * new) <= 0) & (self.groups.strength > 0)
        return jnp.where(self.groups.spread(turned, new.ndim), 0, new)

    def first_kink(self, x: Array, direction: Array) -> Array:
        """The step along `direction` at which `same_face` first sets something to zero."""
        first = jnp.min(jnp.where(self._kinked(x) & (x * direction < 0), -x / direction, jnp.inf))
        if self.groups is None:
            return first
        approach = jnp.where(self.groups.strength > 0, -self.groups.sum(x * direction), 0)
        steps = jnp.where(approach > 0, self.groups.sum(x * x) / approach, jnp.inf)
        return jnp.minimum(first, jnp.min(steps))

    def value(self, x: Array) -> Array:
        return jnp.where(jnp.any(jnp.abs(self._clip(x) - x) > 0), jnp.inf, self._penalty(x))

    def _penalty(self, x: Array) -> Array:
        total = jnp.zeros((), x.dtype)
        if self.l1 is not None:
            total += summed(self.l1 * jnp.abs(x))
        if self.ridge is not None:
            total += summed(self.ridge * x * x) / 2
        if self.groups is not None:
            total += inner(self.groups.strength, self.groups.norms(x))
        return total

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        x = self._shrink(x, step)
        return x if self.ridge is None else x / (1 + step * self.ridge)

    def conjugate(self, u: Array) -> Array:
        excess = self._shrink(u, 1.0)
        outside = infinite_where(jnp.abs(excess) > 8 * epsilon(u) * jnp.abs(u), u)
        return summed(divide(excess**2, 2 * self.ridge, outside))

    def conjugate_prox(self, u: Any, step: Any = 1.0) -> Array:
        if self.l1 is not None and len(jax.tree.leaves(self)) == 1:
            # Moreau's identity would lose the digits of l1 to a large u.
            return jnp.where(jnp.abs(u) < self.l1, u, jnp.sign(u) * self.l1)
        return super().conjugate_prox(u, step)

    def lmo(self, gradient: Array) -> Array:
        return divide(self._shrink(-gradient, 1.0), self.ridge)

    def dual_norm(self, u: Array) -> Array:
        """The least t for which the prox of t times the ℓ1 and group parts sends u to 0."""
        u = jnp.abs(self._clip(u))
        if self.groups is None:
            return _largest_ratio(u, 0.0 if self.l1 is None else self.l1)
        if self.l1 is None:
            return _largest_ratio(self.groups.norms(u), self.groups.strength)
        grouped = self.groups.spread(self.groups.strength, u.ndim) > 0
        alone = _largest_ratio(jnp.where(grouped, 0, u), self.l1)
        return jnp.maximum(
            alone, _sparse_group_norm(jnp.where(grouped, u, 0), self.l1, self.groups)
        )

    def residual(self, x: Array, gradient: Array) -> Array:
        at_zero = self.replace(groups=None)._shrink(-gradient, 1.0)
        slope = gradient if self.l1 is None else gradient + self.l1 * jnp.sign(x)
        slope = slope if self.ridge is None else slope + self.ridge * x
        if self.groups is not None:
            lengths = self.groups.norms(x)
            slope += self.groups.spread(divide(self.groups.strength, lengths), x.ndim) * x
            active = self.groups.spread(lengths, x.ndim) > 0
            at_zero = jnp.where(active, at_zero, self.groups.shrink(at_zero, 1.0))
        return jnp.where(x == 0, -at_zero, slope)

    def eta(self, x: Array, smoothing: Any = 0.0) -> Array:
        """η = |x| / l1 for ℓ1, ‖x_g‖ / strength for a group; in a sum, the reciprocals add."""
        weight = jnp.zeros_like(x) + (0.0 if self.ridge is None else self.ridge)
        if self.l1 is not None:
            weight += ratio(self.l1, jnp.hypot(x, smoothing))
        if self.groups is not None:
            lengths = jnp.hypot(self.groups.norms(x), smoothing)
            weight += self.groups.spread(ratio(self.groups.strength, lengths), x.ndim)
        return 1 / weight if self.blocked is None else jnp.where(self.blocked, 0, 1 / weight)

    def unpenalised(self, x: Array) -> Array:
        """The entries that no part pulls towards zero."""
        free = self.threshold(x) == 0
        free = free if self.ridge is None else free & (self.ridge == 0)
        return free if self.blocked is None else free & ~self.blocked

    def blocking(self, mask: Array) -> Self:
        """The same term, with the entries `mask` held at 0 as well."""
        return self.replace(blocked=mask if self.blocked is None else mask | self.blocked)

    def _take(self, index: Array, rows: int) -> Self:
        taken = jax.tree.map(lambda a: a[index] if jnp.ndim(a) else a, self.replace(groups=None))
        return taken.replace(groups=self.groups and self.groups.take(index))

    def _free(self, x: Array, u: Array) -> Array:
        free = self.unpenalised(x)
        return free if self.positive is None else free & ((x > 0) | (u > 0) | ~self.positive)

    def _violation(self, x: Array) -> Array:
        return jnp.max(jnp.abs(self._clip(x) - x))

    def held(self, x: Array) -> Array:
        """The entries that a kink holds at zero."""
        held = self._kinked(x) & (x == 0)
        if self.groups is not None:
            closed = (self.groups.norms(x) == 0) & (self.groups.strength > 0)
            held |= self.groups.spread(closed, x.ndim)
        return held if self.blocked is None else held | self.blocked

    def _face(self, x: Array) -> tuple[Any, Term]:
        # Rounding must not lift an exact zero off its kink.
        return None, self.replace(blocked=self.held(x))

    def _barriers(self, like: Array) -> Barriers:
        parts: list[Barrier] = []
        if self.l1 is not None or self._binds:
            high = jnp.zeros_like(like) + (0 if self.l1 is None else self.l1)
            low = -high if self.positive is None else jnp.where(self.positive, -jnp.inf, -high)
            if self.blocked is not None:
                low, high = select(self.blocked, (-jnp.inf, jnp.inf), (low, high))
            parts.append(Kink(low, high))
        if self.groups is not None:
            parts.append(GroupNorm(self.groups.strength, self.groups))
        if self.ridge is not None:
            parts.append(ridge_barrier(self.ridge))
        return tuple((part, Identity()) for part in parts)

    def _cone(self, x: Array) -> Term:
        return self.replace(
            ridge=None, positive=None if self.positive is None else self.positive & (x == 0)
        )

    def _tangent(self, x: Array, smoothing: Any = 0.0) -> Term:
        return self

    def _critical(self, x: Array, u: Array) -> Array:
        return self.dual_norm(jnp.where(self.unpenalised(x), 0, u))

    def _null(self, x: Array) -> Term | None:
        if self.blocked is None:  # only weights leave a coefficient unpenalised
            return None
        return Shrinkage(positive=self.positive, blocked=~self.unpenalised(x))

    def _scaled(self, t: Array) -> Self:
        l1, ridge = jax.tree.map(lambda a: t * a, (self.l1, self.ridge))
        groups = self.groups and self.groups.replace(strength=t * self.groups.strength)
        return self.replace(l1=l1, ridge=ridge, groups=groups)

    def _merged(self, other: Term) -> Term | None:
        if not isinstance(other, Shrinkage):
            ridge_alone = self.ridge is not None and len(jax.tree.leaves(self)) == 1
            return Ridged(other, self.ridge) if ridge_alone and other.supports(Can.PROX) else None
        if self.groups and other.groups:
            return None

        def both(name: str, combine: Any) -> Any:
            a, b = getattr(self, name), getattr(other, name)
            return b if a is None else a if b is None else combine(a, b)

        return Shrinkage(
            both("l1", jnp.add),
            both("ridge", jnp.add),
            self.groups or other.groups,
            both("positive", jnp.logical_or),
            both("blocked", jnp.logical_or),
            both("leeway", lambda a, _: a),
        )

    @property
    def _of_moduli(self) -> bool:  # type: ignore[override]
        return self.positive is None

    def _paired(self, shape: Shape) -> Term | None:
        groups = self.groups
        if self.l1 is not None and groups is None and len(shape) == 1:
            groups = Groups(jnp.broadcast_to(self.l1, shape))  # each pair is a row
        elif self.l1 is not None:
            return None
        ridge, blocked = for_pairs((self.ridge, self.blocked))
        return Shrinkage(None, ridge, groups, blocked=blocked) if self._of_moduli else None

    def _stretched(self, scale: Array) -> Self:
        # As a constraint, it holds signs and zeros only.
        return self if self.leeway is None else self.replace(leeway=self.leeway * scale)

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        if self.leeway is None:
            return self._penalty(x)
        push = -u - (0 if old.l1 is None else old.l1)
        return self._penalty(x) - inner(self.leeway, jnp.where(push > 0, push, 0))

    def _padded(self, shape: Shape) -> Self:
        def pad(a: Any) -> Array:
            a = a if jnp.ndim(a) else column(jnp.full(shape[0], a), len(shape))
            return jnp.concatenate([a, jnp.zeros_like(a[:1])])

        padded = jax.tree.map(pad, self.replace(groups=None))
        return padded.replace(
            groups=self.groups and self.groups.padded(), padded_scalars=self._uniform
        )


def _largest_ratio(a: Array, b: Any) -> Array:
    return jnp.max(ratio(a, b)) if jnp.ndim(b) else ratio(jnp.max(a), b)


def _sparse_group_norm(u: Array, l1: Any, groups: Groups) -> Array:
    """The largest root over the groups of φ(t) = ‖(u − t·l1)₊‖ − t·strength.

    φ is convex and decreasing, so Newton's method climbs to the root from below.
    """

    def newton(t: Array, u: Array, l1: Any, groups: Groups) -> Array:
        excess = jnp.maximum(u - groups.spread(t, u.ndim) * l1, 0)
        length = groups.norms(excess)
        slope = divide(groups.sum(excess * l1), length) + groups.strength
        return t + divide(length - t * groups.strength, slope)

    def climbing(carry: tuple[Array, Array, Array]) -> Array:
        t, previous, steps = carry
        return jnp.any(t > previous * (1 + 16 * epsilon(u))) & (steps < _MAX_ROOT_STEPS)

    fixed = lax.stop_gradient((u, l1, groups))
    zero = jnp.zeros(groups.strength.shape, u.dtype)
    first = (zero, zero - 1, jnp.int32(0))
    t = while_loop(climbing, lambda c: (newton(c[0], *fixed), c[0], c[2] + 1), first)[0]
    # Two steps outside the loop carry the root's first and second derivatives.
    return jnp.max(newton(newton(t, u, l1, groups), u, l1, groups))
