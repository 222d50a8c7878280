"""Chambolle-Pock and Vu-Condat, which are one iteration."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import inner
from etajax._core.operator import Identity
from etajax._core.pytree import internal, select
from etajax._core.term import Can
from etajax._engine.protocol import Stepped, needs
from etajax._linalg.circulant import filtered
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax.solvers._proximal.curvature import Evaluation, stiffer
from etajax.solvers._splitting.restarts import PATIENCE, Anchor, blurred, rebalanced
from etajax.solvers._splitting.splits import (
    Split,
    has_loss_prox,
    loss_split,
    piece_splits,
    splittable,
    term_split,
)

# Acceleration may assume any share of the strong convexity. This one measured best on images.
_CONVEXITY_SHARE = 0.4
_WEIGHT_RANGE = 1e8  # below the loss's curvature; a lighter weight freezes the duals
# Without restarts, the weight is set from the last fifth of the steps, and leans to the duals: a
# curved loss draws x in by itself.
_RUN_SHARE, _DUAL_SHARE = 4, 1.5
_REACHABLE_TOL, _SMALL = 1e-5, 256  # and the entries of an x on which it reaches any


class _State(NamedTuple):
    x: Array
    duals: tuple[Array, ...]
    weight: Array  # 1/τ, less the loss's curvature
    lipschitz: Array
    carried: Any  # the over-relaxed x; or the point that Halpern iteration steps from
    anchor: Anchor | None


class _PrimalDual(Stepped):
    """For f(x) + g(x) + Σ hᵢ(Kᵢx):

        x′ = prox_τg(x − τ(∇f(x) + Σ Kᵢᵀuᵢ)),     uᵢ′ = prox_σhᵢ*(uᵢ + σᵢKᵢ(x′ + θ(x′ − x)))

    with 1/τ = L + Σ σᵢ‖Kᵢ‖². The ratio of τ to σ adapts at each restart.
    """

    step_size: Any = None
    _norms: Any = internal()
    _least: Any = internal()  # weight

    _block = 20
    _patience = PATIENCE
    max_steps = 100_000
    #: Whether the loss enters by its gradient, rather than by a prox.
    _explicit: ClassVar[bool]

    def _reachable_tol(self, model: Model) -> float:
        # Its error falls only as a power of the steps, until long after that on a large problem.
        return _REACHABLE_TOL if model.pieces and model.origin.size > _SMALL else 0.0

    def _in_prox(self, model: Model) -> bool:
        """Whether the loss shares one prox with the term on x."""
        if self._explicit or not (model.linear and isinstance(model.fit.X, Identity)):
            return False
        loss, term = model.fit, model.term
        return model.bare or (
            loss._quadratic and (model.unweighted or (term._entrywise and term._shrinks))
        )

    def _splits(self, model: Model) -> list[Split]:
        dualised = not (self._explicit or model.loss is None or self._in_prox(model))
        return piece_splits(model) + ([loss_split(model)] if dualised else [])

    def _convexity(self, model: Model) -> Any:
        """A modulus of strong convexity of the primal prox's function that is surely positive."""
        if self._in_prox(model) and model.fit._quadratic and model.unweighted:
            return model.fit.weights.min() + model.term._convexity
        return None

    def prepare(self, model: Model) -> Self:
        added = self._splits(model)[len(model.pieces) :]
        norms = (*model.norms, *(split.operator.norm() for split in added))
        least = jnp.mean(model.diagonal) / _WEIGHT_RANGE if model.linear else 0 * model.size
        return self.replace(
            _norms=tuple(jnp.where(k > 0, k, 1).astype(model.size.dtype) for k in norms),
            _least=least + 1e-30,
        )

    def init(self, model: Model, start: Point) -> _State:
        x, duals = start.x, start.duals
        if len(self._norms) > len(duals):
            duals += (model.fit._gradient(model.fit.X(x)) if model.smooth else start.slope,)
        curvature = model.curvature(x, model.gradient(x))
        weight = curvature if self.step_size is None else 1 / self.step_size
        lipschitz = curvature if self._explicit and model.loss is not None else 0 * curvature
        if self._convexity(model) is not None:
            return _State(
                x, duals, weight / (4 if self.step_size is None else 1), lipschitz, x, None
            )
        return _State(x, duals, weight, lipschitz, (x, duals), Anchor.at((x, duals), x.dtype))

    def _primal(self, model: Model, x: Array, force: Array, duals: Any, tau: Array) -> Array:
        pairs = zip(self._splits(model), duals, strict=True)
        v = x - tau * sum((split.operator.adjoint(u) for split, u in pairs), force)
        if not self._in_prox(model):
            return model.term.prox(v, tau)
        weights = model.fit.weights.ravel()[0] if model.unweighted else model.fit.weights
        v = model.fit._prox(v, tau * weights)
        return model.term.prox(v, tau / (1 + tau * weights))

    def _sigmas(self, weight: Array) -> list[Array]:
        return [weight / (len(self._norms) * k**2) for k in self._norms]

    def _dual(self, model: Model, duals: Any, x: Array, weight: Array) -> tuple[Array, ...]:
        parts = zip(self._splits(model), duals, self._sigmas(weight), strict=True)
        return tuple(s.conjugate_prox(u + sigma * s.operator(x), sigma) for s, u, sigma in parts)

    def _distances(self, weight: Array, here: Any, there: Any) -> tuple[Array, Array]:
        """The squares of those in x and in the duals, in the norm that the steps define."""
        parts = zip(here[1], there[1], self._sigmas(weight), strict=True)
        dual = sum((inner(u - v, u - v) / sigma for u, v, sigma in parts), jnp.zeros_like(weight))
        return weight * inner(here[0] - there[0], here[0] - there[0]), dual

    def _rebalanced(self, weight: Array, here: Any, there: Any, share: float = 1.0) -> Array:
        """A weight nearer to that at which x would have moved `share` times as far as the duals."""
        moves = self._distances(weight, here, there)
        sizes = self._distances(weight, here, (0, (0,) * len(here[1])))
        primal, dual = map(blurred, map(jnp.sqrt, moves), map(jnp.sqrt, sizes))
        return jnp.clip(rebalanced(weight, share * weight * dual, primal), self._least, 1e30)

    def step(self, model: Model, state: _State) -> _State:
        if state.anchor is None:
            # Algorithm 2 of Chambolle and Pock (2011): τ falls like 1/k.
            duals = self._dual(model, state.duals, state.carried, state.weight)
            x = self._primal(model, state.x, jnp.zeros_like(state.x), duals, 1 / state.weight)
            theta = (1 + 2 * _CONVEXITY_SHARE * self._convexity(model) / state.weight) ** -0.5
            ahead = x + theta * (x - state.x)
            return _State(x, duals, state.weight / theta, state.lipschitz, ahead, None)

        (old, old_duals), weight, lipschitz = state.carried, state.weight, state.lipschitz
        base = Evaluation.at(model, old) if self._explicit else None
        force = jnp.zeros_like(old) if base is None else base.gradient(model)
        x = self._primal(model, old, force, old_duals, 1 / (weight + lipschitz))
        duals = self._dual(model, old_duals, 2 * x - old, weight)

        residual = jnp.sqrt(sum(self._distances(weight, (x, duals), state.carried)))
        # With a gradient step in it, the map may be over-relaxed only so far.
        relax = 1.5 if self._explicit else 2.0
        anchor, carried, restart = state.anchor.advance(state.carried, (x, duals), residual, relax)
        if self.step_size is None:
            new = self._rebalanced(weight, (x, duals), state.anchor.point)
            weight = jnp.where(restart, new, weight)
        taken = _State(x, duals, weight, lipschitz, carried, anchor)
        if base is None:
            return taken
        bend = base.bend(Evaluation.at(model, x))
        if not (model.has_lipschitz or model.constant_hessian):
            # The loss may have been far steeper at the start.
            eased = jnp.maximum(lipschitz / 4, jnp.minimum(2 * bend, lipschitz))
            taken = taken._replace(lipschitz=jnp.where(restart, eased, lipschitz))
        return select(bend <= lipschitz, taken, state._replace(lipschitz=stiffer(lipschitz, bend)))

    def _slope(self, model: Model, duals: tuple[Array, ...]) -> Array | None:
        if model.smooth:
            return None
        # If the loss shares the primal prox, the optimality condition gives its slope.
        return duals[-1] if len(duals) > len(model.pieces) else -model.pull(duals)

    def report(self, model: Model, state: _State) -> Point:
        point = Point(state.x, state.duals[: len(model.pieces)], self._slope(model, state.duals))
        return point.replace(_step_size=1 / state.weight)


class ChambollePock(_PrimalDual):
    """The primal-dual method of Chambolle and Pock (2011), by proxes and products alone.

    It is accelerated when the loss is strongly convex, as in denoising. Otherwise it restarts,
    which draws a linear rate from a ridge or a polyhedral term without being told of either.

    Args:
        step_size: The primal step τ, which then does not adapt.
    """

    _explicit = False

    def lacks(self, model: Model) -> str | None:
        loss = (model.loss is None or has_loss_prox(model), "a convex loss that has a prox")
        return needs(loss, splittable(model))

    def _variant(self, model: Model) -> _PrimalDual:
        curved = model.linear and (model.smooth or model.fit._has_domain)
        if curved and model.pieces and self._convexity(model) is None:
            return _OverRelaxed().replace(step_size=self.step_size)
        spectral = not (model.pieces or model.term.supports(Can.BARRIER))
        if spectral and model.linear and not model.smooth and model.fit.X._tight:
            return _TwoProxes().replace(step_size=self.step_size)
        return self


class _Relaxing(NamedTuple):
    last: tuple[Array, tuple[Array, ...]]  # x and the duals
    carried: tuple[Array, tuple[Array, ...]]  # which the next step is taken from
    anchor: tuple[Array, tuple[Array, ...]]  # when the weight was last set
    weight: Array
    blocks: Array
    due: Array


class _OverRelaxed(_PrimalDual):
    """The iteration with over-relaxation (Condat, 2013), and its steps balanced between blocks.

    A curved loss damps the spirals that restarts are for, so a step needs no sum. Where XᴴX is
    diagonal in Fourier space, the loss's prox is two FFTs, and the term on x is dualised.
    """

    _fourier: Any = internal()  # the loss's curvature at each frequency, and its pull at 0

    _explicit = False
    _relaxation: ClassVar[float] = 1.9  # of the 2 that is the limit

    def _splits(self, model: Model) -> list[Split]:
        if self._fourier is None:
            return super()._splits(model)
        return piece_splits(model) + ([] if model.bare else [term_split(model)])

    def prepare(self, model: Model) -> Self:
        loss: Any = model.loss
        squares = model.linear and loss._quadratic and model.unweighted
        if not squares or (gains := loss.X._spectrum()) is None:
            return super().prepare(model)
        gains = gains.astype(model.size.dtype) * loss.weights.ravel()[0]
        return _PrimalDual.prepare(
            self.replace(_fourier=(gains, -model.gradient(model.origin))), model
        )

    def init(self, model: Model, start: Point) -> Any:
        first = super().init(model, start)
        point = first.x, first.duals
        if self._fourier is not None and not model.bare:
            force = -model.gradient(start.x) - model.pull(start.duals)
            sigma = self._sigmas(first.weight)[-1]
            dual = model.term.conjugate_prox(force + sigma * start.x, sigma)
            point = start.x, (*start.duals, dual)
        return _Relaxing(point, point, point, first.weight, jnp.int32(0), jnp.int32(1))

    def _primal(self, model: Model, x: Array, force: Array, duals: Any, tau: Array) -> Array:
        if self._fourier is None:
            return super()._primal(model, x, force, duals, tau)
        (gains, pull), pairs = self._fourier, zip(self._splits(model), duals, strict=True)
        v = x + tau * (pull - sum(split.operator.adjoint(u) for split, u in pairs))
        return filtered(v, 1 / (1 + tau * gains), bool(model.layout.complex_leaves))

    def step(self, model: Model, state: Any) -> Any:
        old, old_duals = state.carried
        x = self._primal(model, old, jnp.zeros_like(old), old_duals, 1 / state.weight)
        last = x, self._dual(model, old_duals, 2 * x - old, state.weight)
        carried = jax.tree.map(lambda a, b: a + self._relaxation * (b - a), state.carried, last)
        return state._replace(last=last, carried=carried)

    def _observe(self, state: Any, seen: Certificate) -> Any:
        if self.step_size is not None:
            return state
        due = state.blocks >= state.due
        weight = self._rebalanced(state.weight, state.last, state.anchor, _DUAL_SHARE)
        new = state.last, weight, state.blocks + 1 + state.blocks // _RUN_SHARE
        anchor, weight, due = select(due, new, (state.anchor, state.weight, state.due))
        return state._replace(anchor=anchor, weight=weight, blocks=state.blocks + 1, due=due)

    def report(self, model: Model, state: Any) -> Point:
        x, duals = state.last
        return self._point(model, x, duals, state.weight).replace(_step_size=1 / state.weight)

    def _point(self, model: Model, x: Array, duals: tuple[Array, ...], weight: Array) -> Point:
        if self._fourier is not None and not model.bare:
            sigma = self._sigmas(weight)[-1]
            x = model.term.prox(x + duals[-1] / sigma, 1 / sigma)
        return Point(x, duals[: len(model.pieces)], self._slope(model, duals))


class _TwoProxes(_OverRelaxed):
    """For robust PCA and the like, where a step is a decomposition and a few dozen suffice.

    The term's curvature damps less than that of a loss.
    """

    _block, _relaxation = 10, 1.5


class VuCondat(_PrimalDual):
    """The primal-dual method of Vu and Condat (2013), which takes gradient steps on the loss.

    Args:
        step_size: The primal step τ before the loss's curvature shortens it, then fixed.
    """

    _explicit = True

    def lacks(self, model: Model) -> str | None:
        return needs((model.smooth, "a smooth loss"), splittable(model))
