"""What the primal-dual methods and ADMM share: terms taken by their proxes."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from etajax._core.operator import Identity, Operator
from etajax._core.term import Can
from etajax._model.normal_form import Model


class Split(NamedTuple):
    """h(Kx), by the prox of h and of its conjugate."""

    operator: Operator
    prox: Callable[[Array, Array], Array]
    conjugate_prox: Callable[[Array, Array], Array]


def piece_splits(model: Model) -> list[Split]:
    """The model's pieces."""
    return [Split(p.operator, p.term.prox, p.term.conjugate_prox) for p in model.pieces]


def term_split(model: Model) -> Split:
    """The term on x itself."""
    return Split(Identity(), model.term.prox, model.term.conjugate_prox)


def loss_split(model: Model) -> Split:
    """A loss of a prediction."""

    def prox(z: Array, step: Array) -> Array:
        return model.fit._prox(z, step * model.fit.weights)

    return Split(model.fit.X, prox, lambda u, step: u - step * prox(u / step, 1 / step))


def splittable(model: Model) -> tuple[bool, str]:
    """The condition that every splitting method puts on the terms."""
    fine = all(term.convex and term.supports(Can.PROX) for term in model.terms)
    return fine, "convex terms that each have a prox"


def has_loss_prox(model: Model) -> bool:
    """Whether the loss is convex, and has a prox in its prediction."""
    return model.linear and model.fit.convex and model.fit._has_prox
