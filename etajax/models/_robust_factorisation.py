"""Matrix factorisation in the ℓ1 norm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax import solvers, surrogates
from etajax._api.solve import solve
from etajax._core.arrays import divide, epsilon, inner, ratio
from etajax._core.control import fori_loop, while_loop
from etajax._core.input import as_array, as_count, per_row
from etajax._core.term import Can, Fault, Term
from etajax._engine.protocol import needs
from etajax._engine.solution import Solution
from etajax._linalg.spectral import spectral_norm
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax._model.stationarity import Reference
from etajax.losses._loss import Loss
from etajax.models._sketch import check_rank, leading, read_factors

# Dual steps between two gaps, and the most such blocks. The next step goes on from the same dual.
_BLOCK, _MAX_BLOCKS = 10, 10
_MAX_STEPS = 3000
_ACCURACY = 0.5  # the subproblem's gap, as a share of the decrease that it has found
_CLIP = 3.0  # the start ignores what lies beyond this many typical entries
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
    relative to ΣW times the median |M|. It works under `jit` and `vmap`, and has no derivative.

    A rank that the clean data does not need is spent on outliers. If entries are missing, the
    factors may then grow for ever, and the solve ends `STALLED`. A small `Ridge` prevents that.

    Args:
        M: An m × n matrix. Without `weights`, NaN marks a missing entry.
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
    M, rank = as_array(M, "M"), as_count(rank, "rank")
    check_rank(rank, M.shape, "M")
    if weights is not None:
        weights = per_row(as_array(weights, "weights", M.dtype), M.shape, "weights", "`M`")
    loss = _Misfit.read(M, weights)
    problem = Problem(loss, _pair(penalty, "penalty"), _pair(constraint, "constraint"))
    start = _first_factors(loss, rank) if start is None else read_factors(start, M, rank)
    solver = solvers.MM(surrogates.Relaxed(_Linearised()))
    return solve(
        problem,
        solver,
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

    convex = False

    @classmethod
    @jax.jit(static_argnums=0)
    def read(cls, M: Array, weights: Array | None) -> "_Misfit":
        weights = (~jnp.isnan(M)).astype(M.dtype) if weights is None else weights
        M = jnp.where(weights == 0, 0, M)
        typical = jnp.nanmedian(jnp.where(M == 0, jnp.nan, jnp.abs(M)))
        return cls(M, jnp.broadcast_to(weights, M.shape), jnp.where(typical > 0, typical, 1))

    @property
    def scale(self) -> Array:
        """The loss at zero, had M no outliers."""
        return self.weights.sum() * self.typical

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


class _Linearised(surrogates.Surrogate):
    """‖W∘(r + J(v − x))‖₁, minimised through its dual, which a point carries as its `slope`."""

    smooth = False

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        simple = not model.pieces and model.term.convex and model.term.supports(Can.PROX)
        return needs((simple, "a convex `penalty` that shares one prox with the `constraint`"))

    def _start(self, model: Model, start: Point) -> tuple[Point, Any]:
        return start.replace(slope=jnp.zeros_like(_misfit(model).M)), None

    def _build(self, model: Model, x: Array) -> _Tangent:
        U, V = model.layout.unpack(x)
        return _Tangent(x, U, V, U @ V.T - _misfit(model).M)

    def _value(self, model: Model, v: Array, built: _Tangent) -> Array:
        return inner(_misfit(model).weights, jnp.abs(built.at(model, v)))

    def _minimise(self, model: Model, start: Point, built: _Tangent, stiffness: Any) -> Point:
        """Accelerated ascent on the dual, over |Y| ≤ W. It is smooth, since ρ > 0."""
        weights, noise = _misfit(model).weights, epsilon(start.x) ** 0.75 * _misfit(model).scale
        step = divide(stiffness, spectral_norm(built.U) ** 2 + spectral_norm(built.V) ** 2, 1.0)

        def ascend(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            dual, previous, age = carry
            ahead = dual + age / (age + 3) * (dual - previous)
            slope = built.at(model, built.primal(model, ahead, stiffness))
            new = jnp.clip(ahead + step * slope, -weights, weights)
            return new, dual, jnp.where(inner(new - ahead, new - dual) < 0, 0, age + 1)

        def block(carry: Any) -> Any:
            ascent = fori_loop(_BLOCK, ascend, carry[0])
            return ascent, built.judge(model, ascent[0], stiffness), carry[2] + 1

        def rough(carry: Any) -> Array:
            _, (_, decrease, gap), count = carry
            return (gap > _ACCURACY * jnp.maximum(decrease, noise)) & (count < _MAX_BLOCKS)

        zero = jnp.zeros_like(noise)
        first = (start.slope, start.slope, zero), (start.x, zero, zero + jnp.inf), jnp.int32(0)
        (dual, _, _), (v, decrease, _), _ = while_loop(rough, block, first)
        # Without a decrease x stays, and the next step goes on from this dual.
        goes_on = (decrease > 0) & ~(
            _misfit(model).runs_off(built.U, built.V) & (model.penalty(v) == 0)
        )
        return start.replace(x=jnp.where(goes_on, v, start.x), slope=dual)

    def _residual(self, model: Model, point: Point, reference: Reference) -> Array:
        # With ρ ≥ ‖W‖₂ the surrogate is a bound everywhere, and by weak duality this sum is at
        # least the decrease at its minimiser. Unlike the ρ in use, that one cannot flatter x.
        assert point.slope is not None
        weights = _misfit(model).weights
        stiffness = jnp.sqrt(weights.sum(0).max() * weights.sum(1).max())
        _, decrease, gap = self._build(model, point.x).judge(model, point.slope, stiffness)
        return ratio(jnp.maximum(decrease + gap, 0), _misfit(model).scale)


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
