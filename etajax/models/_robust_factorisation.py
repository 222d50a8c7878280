"""Matrix factorisation in the ℓ1 norm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax import solvers, surrogates
from etajax._api.solve import solve
from etajax._core.arrays import divide, epsilon, inner, ratio
from etajax._core.control import fori_loop, while_loop
from etajax._core.input import as_array, as_count, nan_if_masked, per_row
from etajax._core.term import Can, Fault, Term
from etajax._engine.protocol import needs
from etajax._engine.solution import Solution
from etajax._linalg.spectral import spectral_norm
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax._model.stationarity import Reference
from etajax.losses._loss import Loss
from etajax.models._sketch import check_rank, leading, read_factors
from etajax.surrogates._relaxed import next_stiffness

# Dual steps between two gaps, and the most such blocks. The next step goes on from the same dual.
_BLOCK, _MAX_BLOCKS = 10, 10
_MAX_STEPS = 3000
_ACCURACY = 0.5  # the subproblem's gap, as a share of the decrease that it has found
_FIRST_STIFFNESS = 0.25  # of the ρ that bounds everywhere; a null step raises one that is too low
_CLIP = 3.0  # the start ignores what lies beyond this many typical entries
_ROUNDING = 10  # times √ε: a lesser spread, times the default `tol`, is lost in an entry's digits
_FAR = 30  # times the largest entry
_RUNS_OFF = (
    "gave up, as the factors grow without bound: a spare rank fits outliers by sending missing "
    "entries to infinity. Lower `rank`, or pass a small Ridge as `penalty`"
)


def robust_factorisation(
    M: Any,
    rank: int,
    *,
    weights: Any = None,
    penalty: Any = None,
    constraint: Any = None,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise ‖W∘(M − UVᵀ)‖₁ + penalty(U) + penalty(V), which shrugs off gross errors in M.

    Each step of relaxed MM linearises UVᵀ inside the norm (Xu, Lin, Zhao and Zha, 2016). The result
    is a stationary point: `error` bounds the decrease that a majorising surrogate could still give,
    relative to ΣW times the median absolute deviation of M. It works under `jit` and `vmap`, and
    has no derivative.

    A rank that the clean data does not need is spent on outliers. If entries are missing, the
    factors may then grow for ever, and the solve ends `STALLED`. A small `Ridge` prevents that.

    Args:
        M: An m × n matrix. Without `weights`, NaN or a mask marks a missing entry.
        rank: The number of columns of U and V.
        weights: W, one per row or per entry. An entry of weight 0 is missing, and may be NaN.
        penalty: A convex penalty for each factor, or a pair, for U and for V.
        constraint: Likewise. It must share a prox with the penalty.
        start: A pair (U, V), or an earlier `Solution`. The default is a truncated SVD of M with its
            largest entries clipped.
        tol, max_steps, history: As for `solve`, with 3000 steps by default.

    Returns:
        A `Solution` whose x is (U, V).
    """
    M, rank = as_array(nan_if_masked(M), "M"), as_count(rank, "rank")
    check_rank(rank, M.shape, "M")
    if weights is not None:
        weights = per_row(as_array(weights, "weights", M.dtype), M.shape, "weights", "`M`")
    loss = _Misfit.read(M, weights)
    problem = Problem(loss, _pair(penalty, "penalty"), _pair(constraint, "constraint"))
    start = _first_factors(loss, rank) if start is None else read_factors(start, M, rank)
    return solve(
        problem,
        solvers.MM(_Linearised()),
        start=start,
        tol=tol,
        max_steps=_MAX_STEPS if max_steps is None else max_steps,
        history=history,
    )


class _Misfit(Loss):
    """‖W∘(M − UVᵀ)‖₁. It passes for smooth, as its surrogate does all the work."""

    M: Array
    weights: Array
    typical: Array  # the size of an entry, whatever the outliers
    spread: Array  # likewise, but about the medians of its column and its row

    convex = False

    @classmethod
    @jax.jit(static_argnums=0)
    def read(cls, M: Array, weights: Array | None) -> "_Misfit":
        weights = (~jnp.isnan(M)).astype(M.dtype) if weights is None else weights
        M = jnp.where(weights == 0, 0, M)
        typical = jnp.nanmedian(jnp.where(M == 0, jnp.nan, jnp.abs(M)))
        typical, rest = jnp.where(typical > 0, typical, 1), jnp.where(weights == 0, jnp.nan, M)
        for axis in (0, 1):  # a sweep of Tukey's median polish
            rest -= jnp.nanmedian(rest, axis, keepdims=True)
        spread = jnp.nanmedian(jnp.where(rest == 0, jnp.nan, jnp.abs(rest)))
        spread = jnp.clip(jnp.nan_to_num(spread), _ROUNDING * epsilon(M) ** 0.5 * typical, typical)
        return cls(M, jnp.broadcast_to(weights, M.shape), typical, spread)

    @property
    def scale(self) -> Array:
        """The loss at the best constants, had M no outliers."""
        return self.weights.sum() * self.spread

    @property
    def stiffest(self) -> Array:
        """A ρ ≥ ‖W‖₂, with which the surrogate is a bound everywhere."""
        return jnp.sqrt(self.weights.sum(0).max() * self.weights.sum(1).max())

    def value(self, x: tuple[Array, Array]) -> Array:
        return inner(self.weights, jnp.abs(x[0] @ x[1].T - self.M))

    def runs_off(self, U: Array, V: Array) -> Array:
        """Whether the fit of a missing entry is far beyond all that is observed."""
        return jnp.abs(U @ V.T).max() > _FAR * jnp.abs(self.M).max()

    def _diagnosis(self, x: Any) -> str | None:
        return _RUNS_OFF if self.runs_off(*x) else None

    def _faults(self) -> list[Fault]:
        fine = jnp.all(jnp.isfinite(self.weights) & (self.weights >= 0))
        return [
            (~fine, "The `weights` hold a negative number, NaN or inf."),
            (~jnp.all(jnp.isfinite(self.M)), "`M` holds inf, or NaN where its weight is not 0."),
            (~jnp.any(self.weights > 0), "`M` has no observed entry."),
        ]


def _misfit(model: Model) -> _Misfit:
    assert isinstance(model.loss, _Misfit)
    return model.loss


class _Tangent(NamedTuple):
    """The residual UVᵀ − M near x, as r + J(v − x)."""

    x: Array
    U: Array
    V: Array
    residual: Array

    def at(self, model: Model, v: Array) -> Array:
        dU, dV = model.layout.unpack(v - self.x)
        return self.residual + dU @ self.V.T + self.U @ dV.T

    def primal(self, model: Model, dual: Array, stiffness: Array) -> Array:
        """The v that minimises ⟨dual, Jv⟩ + term(v) + (ρ/2)‖v − x‖²."""
        pull = model.layout.pack((dual @ self.V, dual.T @ self.U))
        return model.term.prox(self.x - pull / stiffness, 1 / stiffness)

    def judge(self, model: Model, dual: Array, stiffness: Array) -> tuple[Array, Array, Array]:
        """That v, the decrease in the surrogate that it gives, and the duality gap."""
        v, weights = self.primal(model, dual, stiffness), _misfit(model).weights
        residual = self.at(model, v)
        decrease = inner(weights, jnp.abs(self.residual) - jnp.abs(residual))
        decrease += model.penalty(self.x) - model.penalty(v)
        decrease -= stiffness / 2 * inner(v - self.x, v - self.x)
        return v, decrease, jnp.sum(weights * jnp.abs(residual) - dual * residual)

    def needed(self, model: Model, v: Array) -> Array:
        """The least ρ for which the surrogate lies above the loss at v."""
        (dU, dV), linear = model.layout.unpack(v - self.x), self.at(model, v)
        short = inner(_misfit(model).weights, jnp.abs(linear + dU @ dV.T) - jnp.abs(linear))
        return divide(2 * short, inner(v - self.x, v - self.x))

    def ascend(self, model: Model, ascent: Any, stiffness: Array) -> tuple[Any, Any]:
        """Accelerated ascent on the dual, over |Y| ≤ W. It is smooth, since ρ > 0.

        Takes Y, the Y before it and the momentum's age. Returns those, and what `judge` says.
        """
        weights = _misfit(model).weights
        step = divide(stiffness, spectral_norm(self.U) ** 2 + spectral_norm(self.V) ** 2, 1.0)

        def climb(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            dual, previous, age = carry
            ahead = dual + age / (age + 3) * (dual - previous)
            slope = self.at(model, self.primal(model, ahead, stiffness))
            new = jnp.clip(ahead + step * slope, -weights, weights)
            return new, dual, jnp.where(inner(new - ahead, new - dual) < 0, 0, age + 1)

        def block(carry: Any) -> Any:
            ascent = fori_loop(_BLOCK, climb, carry[0])
            return ascent, self.judge(model, ascent[0], stiffness), carry[2] + 1

        def rough(carry: Any) -> Array:
            _, (_, decrease, gap), count = carry
            return (gap > _ACCURACY * decrease) & (count < _MAX_BLOCKS)

        zero = jnp.zeros_like(stiffness)
        return while_loop(rough, block, (ascent, (self.x, zero, zero + jnp.inf), jnp.int32(0)))[:2]


class _Memory(NamedTuple):
    stiffness: Array
    previous: Array  # the dual before the point's own
    age: Array  # of the momentum, which outlasts the steps that leave x where it is


class _Linearised(surrogates.Surrogate):
    """‖W∘(r + J(v − x))‖₁ + (ρ/2)‖v − x‖², through its dual, which a point carries as `slope`."""

    smooth = False

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        simple = not model.pieces and model.term.convex and model.term.supports(Can.PROX)
        return needs((simple, "a convex `penalty` that shares one prox with the `constraint`"))

    def _start(self, model: Model, start: Point) -> tuple[Point, _Memory]:
        loss = _misfit(model)
        dual, rho = jnp.zeros_like(loss.M), _FIRST_STIFFNESS * loss.stiffest
        return start.replace(slope=dual), _Memory(rho, dual, jnp.zeros_like(rho))

    def _build(self, model: Model, x: Array) -> _Tangent:
        U, V = model.layout.unpack(x)
        return _Tangent(x, U, V, U @ V.T - _misfit(model).M)

    def _value(self, model: Model, v: Array, built: _Tangent) -> Array:
        return inner(_misfit(model).weights, jnp.abs(built.at(model, v)))

    def _step(self, model: Model, point: Point, memory: _Memory) -> tuple[Point, _Memory]:
        """A serious or a null step, as in a proximal bundle method (Kiwiel, 1990)."""
        loss, built, rho = _misfit(model), self._build(model, point.x), memory.stiffness
        (dual, previous, age), (v, decrease, gap) = built.ascend(
            model, (point.slope, memory.previous, memory.age), rho
        )
        needed = built.needed(model, v)
        hopeless = loss.runs_off(built.U, built.V) & (model.penalty(v) == 0)
        serious = (decrease > 0) & (needed <= rho) & ~hopeless
        # A lower ρ makes the dual harder, so it falls only once the ascent keeps up.
        lowest = jnp.where(gap <= _ACCURACY * decrease, epsilon(rho) * loss.stiffest, rho)
        rho = jnp.where(decrease > 0, jnp.maximum(next_stiffness(rho, needed), lowest), rho)
        # Once x is held, the dual only has to judge it, which it does soonest at the stiffest ρ.
        rho = jnp.where(hopeless, loss.stiffest, rho)
        new = point.replace(x=jnp.where(serious, v, point.x), slope=dual)
        return new, _Memory(rho, previous, jnp.where(serious, 0, age))

    def _residual(self, model: Model, point: Point, reference: Reference) -> Array:
        # By weak duality this sum is at least the decrease at the minimiser of a true bound.
        # Unlike the ρ in use, the stiffest cannot flatter x.
        assert point.slope is not None
        loss = _misfit(model)
        _, decrease, gap = self._build(model, point.x).judge(model, point.slope, loss.stiffest)
        return ratio(jnp.maximum(decrease + gap, 0), loss.scale)


def _pair(terms: Any, name: str) -> Any:
    if terms is None or isinstance(terms, Term):
        return terms and (terms, terms)
    if not isinstance(terms, tuple | list) or len(terms) != 2:
        raise TypeError(f"`{name}` must be one term, or a pair for U and V, not {terms!r}.")
    return tuple(terms)


@jax.jit(static_argnums=1)
def _first_factors(loss: _Misfit, rank: int) -> tuple[Array, Array]:
    limit = _CLIP * loss.typical
    filled = divide(jnp.clip(loss.M, -limit, limit), jnp.mean(loss.weights > 0, dtype=limit.dtype))
    left, values, right = leading(filled, rank)
    return left * jnp.sqrt(values)[None], right * jnp.sqrt(values)[None]
