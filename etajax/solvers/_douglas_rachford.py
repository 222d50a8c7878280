"""Douglas-Rachford splitting."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import divide, norm
from .._model import Model, Point
from .._pytree import select
from ..operators._base import Identity
from ._admm import ADMM
from ._base import Solver, needs
from ._curvature import proximal_pieces
from ._splitting import has_loss_prox, rebalanced, splittable

_RELAXATION = 1.6
# The step is set from a sample of the entries, every few iterations, and at last stays as it is.
_SAMPLE, _PERIOD, _LAST_CHANGE = 4096, 4, 400
_STEP_RANGE = 1e7


class _State(NamedTuple):
    s: Array
    x: Array  # the prox of s
    step: Array
    taken: Array
    earlier: tuple[Array, Array]  # samples of x and of its subgradient, when the step was last set


class DouglasRachford(Solver):
    """Douglas-Rachford splitting, for a loss and terms that each have a prox in x.

        x = prox_tg(s),     s′ = s + α(prox_tf(2x − s) − x)

    It is the default for matrix completion. With a design, with several terms or with a loss other
    than `Squared`, it runs as `ADMM` with ρ = 1/t, which is the same method in a product space.

    Args:
        step_size: t, which is then fixed. By default it adapts, so that x and t times its
            subgradient travel alike.
    """

    step_size: Any = None

    max_steps = ADMM.max_steps

    def lacks(self, model: Model) -> str | None:
        direct = has_loss_prox(model) and (model.loss._quadratic or model.loss.X._tight)
        return needs(
            (model.loss is None or direct, "a loss with a prox in x: Squared, or one with X=None"),
            (proximal_pieces(model) is not None, "terms with a prox in x"),
            splittable(model),
        )

    def _suits(self, model: Model) -> bool:
        return _entrywise(model) and model.origin.ndim > 1 and not model.unweighted

    def prepare(self, model: Model) -> Any:
        if _entrywise(model):
            return self
        rho = None if self.step_size is None else 1 / self.step_size
        return ADMM().replace(rho=rho).prepare(model)

    def init(self, model: Model, start: Point) -> _State:
        x = start.x
        step = 1 / model.lipschitz() if self.step_size is None else self.step_size
        # The first iteration then lands on a gradient step, and a solution stays where it is.
        s = x - step * model.gradient(x)
        return _State(s, x, step, jnp.int32(0), (_sample(x), _sample(s - x) / step))

    def step(self, model: Model, state: _State) -> _State:
        s, x, step, taken, earlier = state
        if self.step_size is None:
            now = _sample(x), (_sample(s) - _sample(x)) / step
            primal, dual = (norm(a - b) for a, b in zip(now, earlier, strict=True))
            first = 1 / model.lipschitz()
            better = jnp.clip(rebalanced(step, primal, dual), first / 4, first * _STEP_RANGE)
            due = (taken % _PERIOD == 1) & (taken < _LAST_CHANGE)
            step, earlier = select(due, (better, now), (step, earlier))
        offset = divide(step, state.step) * (s - x)
        reflected = model.loss._prox(x - offset, step * model.loss.weights)
        s = x + offset + jnp.where(taken > 0, _RELAXATION, 0) * (reflected - x)
        return _State(s, model.term.prox(s, step), step, taken + 1, earlier)


def _entrywise(model: Model) -> bool:
    """Whether this is one term and a weighted distance to a point."""
    squared = model.linear and model.loss._quadratic
    return squared and isinstance(model.loss.X, Identity) and not model.pieces


def _sample(a: Array) -> Array:
    stride = a.size // _SAMPLE + 1
    while math.gcd(stride, a.size) > 1:  # or it could miss whole columns
        stride += 1
    return a.ravel()[::stride]
