"""Douglas-Rachford splitting."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, finite, materialise, norm
from etajax._core.operator import Identity
from etajax._core.pytree import internal, select
from etajax._core.term import Piece
from etajax._engine.protocol import Solver, Stepped, needs
from etajax._linalg.krylov import cg
from etajax._model.normal_form import Model, Point
from etajax.solvers._proximal.curvature import proximal_pieces
from etajax.solvers._splitting.admm import ADMM
from etajax.solvers._splitting.restarts import rebalanced
from etajax.solvers._splitting.splits import has_loss_prox, splittable

_RELAXATION = 1.6  # α: near 2 is fastest on smooth problems, and 2 itself need not converge
# The step is set from a sample of the entries, every few iterations, and at last stays as it is.
_SAMPLE, _PERIOD, _LAST_CHANGE = 4096, 4, 400
_STEP_RANGE = 1e7  # about the first step, beyond which one of the proxes is lost in rounding
# A squared loss's prox is by one eigendecomposition, which serves every step size, up to this
# many unknowns. Beyond, it is by CG from the last one, whose error then dies out with the steps.
_MAX_EIGENVALUES, _PROX_RTOL, _MAX_PROX_STEPS = 1024, 1e-3, 100


class _State(NamedTuple):
    s: Array
    x: Array  # g's prox at s
    other: Array  # f's last prox
    duals: tuple[Any, Any]  # of f and of g, each on the output of its operator
    step: Array
    first: Array  # step
    taken: Array
    earlier: tuple[Array, Array]  # samples of x and of its subgradient, when the step was last set


class DouglasRachford(Stepped):
    """Douglas-Rachford splitting, for a sum f + g of two terms that each have a prox in x.

        x = prox_tg(s),     s′ = s + α(prox_tf(2x − s) − x)

    This is the relaxed form of Eckstein and Bertsekas (1992).

    f is the loss or, without one, the second term, as in basis pursuit. It is the default for
    matrix completion. With more than two proxes it runs as `ADMM` with ρ = 1/t, which is the same
    method in a product space.

    Args:
        step_size: t, which is then fixed. By default it adapts, so that x and t times its
            subgradient travel alike.
    """

    step_size: Any = None
    _spectrum: Any = internal()

    max_steps = ADMM.max_steps

    def lacks(self, model: Model) -> str | None:
        direct = has_loss_prox(model) and (model.fit._quadratic or model.fit.X._tight)
        return needs(
            (model.loss is None or direct, "a loss with a prox in x: Squared, or one with X=None"),
            (proximal_pieces(model) is not None, "terms with a prox in x"),
            splittable(model),
        )

    def _suits(self, model: Model) -> bool:
        pointwise = model.linear and model.smooth and isinstance(model.fit.X, Identity)
        if not pointwise or model.pieces or model.origin.ndim < 2:
            return False
        return not (model.fit._quadratic and model.unweighted)  # which one prox step solves

    def _variant(self, model: Model) -> Solver:
        if len(_terms(model)) + model.linear == 2:
            return self
        return ADMM().replace(rho=None if self.step_size is None else 1 / self.step_size)

    def prepare(self, model: Model) -> Self:
        if not model.linear or model.fit.X._tight or model.origin.size > _MAX_EIGENVALUES:
            return self
        hessian = materialise(functools.partial(_hessian, model), model.origin)
        return self.replace(_spectrum=tuple(jnp.linalg.eigh(finite(hessian))))

    def init(self, model: Model, start: Point) -> _State:
        x, g = start.x, _terms(model)[0]
        if model.linear:
            dual = model.fit._gradient(model.fit.X(x)) if model.smooth else start.slope
            force = model.fit.X.adjoint(dual)
        else:
            dual = start.duals[-1]
            force = model.pieces[-1].operator.adjoint(dual)
        step = _first_step(model, x) if self.step_size is None else self.step_size
        # The first iteration then lands on a gradient step, and a solution stays where it is.
        s, duals = x - step * force, (dual, jnp.zeros_like(g.operator(x)))
        return _State(s, x, x, duals, step, step, jnp.int32(0), (_sample(x), -_sample(force)))

    def step(self, model: Model, state: _State) -> _State:
        s, x, _, _, step, first, taken, earlier = state
        if self.step_size is None:
            now = _sample(x), (_sample(s) - _sample(x)) / step
            primal, dual = (norm(a - b) for a, b in zip(now, earlier, strict=True))
            # A step below the reciprocal of a smooth loss's curvature is never better.
            least = first / (4 if model.linear and model.has_lipschitz else _STEP_RANGE)
            better = jnp.clip(rebalanced(step, primal, dual), least, first * _STEP_RANGE)
            due = (taken % _PERIOD == 1) & (taken < _LAST_CHANGE)
            step, earlier = select(due, (better, now), (step, earlier))
        offset = divide(step, state.step) * (s - x)
        other, f_dual = self._prox(model, x - offset, step, state.other)
        s = x + offset + jnp.where(taken > 0, _RELAXATION, 0) * (other - x)
        x, g_dual = _terms(model)[0].prox(s, step)
        return _State(s, x, other, (f_dual, g_dual), step, first, taken + 1, earlier)

    def _prox(self, model: Model, v: Array, step: Array, last: Array) -> tuple[Array, Array]:
        """f's prox, and the dual that it implies."""
        if not model.linear:
            return model.pieces[-1].prox(v, step)
        loss = model.fit
        if loss.X._tight:
            z = loss._prox(loss.X(v), step * loss.weights)
            x = z if isinstance(loss.X, Identity) else v + loss.X.adjoint(z - loss.X(v))
            return x, (loss.X(v) - z) / step
        # Newton's step from the last prox, which also corrects that one's errors.
        rhs = v - last - step * model.gradient(last)
        if self._spectrum is None:
            move = cg(
                lambda d: d + step * _hessian(model, d),
                rhs,
                rtol=_PROX_RTOL,
                max_steps=_MAX_PROX_STEPS,
                diagonal=1 + step * model.diagonal,
            ).x
        else:
            values, vectors = self._spectrum
            move = vectors @ (rhs.ravel() @ vectors / (1 + step * jnp.maximum(values, 0)))
        return last + move.reshape(v.shape), jnp.zeros_like(loss.y)

    def report(self, model: Model, state: _State) -> Point:
        f_dual, g_dual = state.duals
        if model.linear:
            # The prox's dual has the rounding errors of x over the step; the gradient has them all.
            own = not model.smooth or model.fit.X._tight
            point = Point(state.x, (g_dual,) * len(model.pieces), f_dual if own else None)
        else:
            point = Point(state.x, (g_dual, f_dual)[-len(model.pieces) :])
        return point.replace(_step_size=state.step)


def _terms(model: Model) -> tuple[Piece, ...]:
    return proximal_pieces(model) or ()


def _hessian(model: Model, v: Array) -> Array:
    return model.fit.X.adjoint(model.fit.weights * model.fit.X(v))


def _first_step(model: Model, x: Array) -> Array:
    bounded = model.has_lipschitz
    return divide(1, model.lipschitz() if bounded else model.curvature(x, model.gradient(x)), 1)


def _sample(a: Array) -> Array:
    stride = a.size // _SAMPLE + 1
    while math.gcd(stride, a.size) > 1:  # or it could miss whole columns
        stride += 1
    return a.ravel()[::stride]
