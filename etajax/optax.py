"""Penalties and constraints for training by minibatches, with any of optax's optimisers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.pytree import cast
from etajax._core.term import Can, Term, merge
from etajax._core.variables import taking_pytrees
from etajax._model.leafwise import is_term, is_tree_of
from etajax.constraints._base import Constraint
from etajax.penalties._base import Penalty

__all__ = ["proximal"]


class ProximalState(NamedTuple):
    """The steps taken, which a schedule reads."""

    steps: Array


def proximal(learning_rate: Any, penalty: Any = None, constraint: Any = None) -> Any:
    """An optax transformation that applies a prox to the updated parameters. It goes last.

        parameters ← prox(parameters + updates, learning_rate)

    After plain SGD that is the proximal gradient method. An optimiser that normalises its updates,
    as Adam does, weighs the penalty against those, so that it needs a strength of its own.

    Args:
        learning_rate: That of the optimiser before it: a number, or a schedule.
        penalty: One that has a `prox`; or a pytree of penalties and Nones that is a prefix of the
            parameters. A term of several leaves sees them laid end to end.
        constraint: Likewise, one that has a `project`.

    >>> import jax.numpy as jnp, optax, etajax as ex
    >>> optimiser = optax.chain(optax.sgd(0.5), ex.optax.proximal(0.5, ex.penalties.L1(1.0)))
    >>> parameters = {"w": jnp.array([2.0, 0.25])}
    >>> updates, _ = optimiser.update({"w": jnp.zeros(2)}, optimiser.init(parameters), parameters)
    >>> optax.apply_updates(parameters, updates)["w"].tolist()
    [1.5, 0.0]
    """
    import optax  # slow to import, and most solves never need it

    _check(penalty, "penalty", Penalty)
    _check(constraint, "constraint", Constraint)

    def init(params: Any) -> ProximalState:
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(updates: Any, state: ProximalState, params: Any = None) -> tuple[Any, ProximalState]:
        if params is None:
            raise ValueError("`proximal` needs `params`: call `update(grads, state, params)`.")
        rate = learning_rate(state.steps) if callable(learning_rate) else learning_rate

        def where_updated(fun: Any, *trees: Any) -> Any:
            # Equinox gives no update for a leaf that is not trained.
            def each(update: Any, *leaves: Any) -> Any:
                return None if update is None else fun(update, *leaves)

            return jax.tree.map(each, updates, *trees, is_leaf=lambda leaf: leaf is None)

        moved = where_updated(lambda update, old: old + update, params)
        nearer = _prox(penalty, constraint, moved, rate)
        changes = where_updated(lambda _, new, old: new.astype(old.dtype) - old, nearer, params)
        return changes, ProximalState(optax.safe_increment(state.steps))

    return optax.GradientTransformation(init, update)


def _check(terms: Any, name: str, kind: type) -> None:
    if not is_tree_of(terms, kind):
        raise TypeError(f"`{name}` must be a {kind.__name__}, or a pytree of those and Nones.")
    for term in filter(None, jax.tree.leaves(terms, is_leaf=is_term)):
        if not term.supports(Can.PROX):
            raise TypeError(f"{term!r} has no prox, so only `solve` takes it.")
        for bad, message in term._faults():
            if not isinstance(bad, jax.core.Tracer) and bad:
                raise ValueError(message)


def _prox(penalty: Any, constraint: Any, x: Any, step: Any) -> Any:
    """That of both pytrees of terms, each of which is a prefix of x."""
    if (penalty is None and constraint is None) or not jax.tree.leaves(x):
        return x
    if is_term(penalty) and is_term(constraint):
        if penalty is None or constraint is None:
            return (penalty or constraint).prox(x, step)
        return _Both(penalty, constraint).prox(x, step)
    children, node = _children(x)
    each = (_for_children(terms, list(children)) for terms in (penalty, constraint))
    parts = zip(*each, children.values(), strict=True)
    return node.unflatten([_prox(pen, con, child, step) for pen, con, child in parts])


def _children(tree: Any) -> tuple[dict[str, Any], Any]:
    """Those of a pytree's root, by name, and the root. An array is its own child, with no name."""
    found, node = jax.tree.flatten_with_path(tree, is_leaf=lambda child: child is not tree)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in found}, node


def _for_children(terms: Any, names: list[str]) -> list[Any]:
    """The terms of those children of the parameters. Any container with their names will do."""
    if is_term(terms):
        pieces = () if terms is None or len(names) == 1 else terms._pieces((1,))
        if not all(piece.direct and piece.term._entrywise for piece in pieces):
            raise TypeError(f"{terms!r} couples leaves that have different terms, and has no prox.")
        return [terms] * len(names)
    given = _children(terms)[0]
    if names == [""] and list(given) == ["value"]:  # Flax's optimisers unwrap their variables
        return [given["value"]]
    if set(given) != set(names):
        raise ValueError(
            f"A pytree of terms is no prefix of the parameters: it has {list(given)} for {names}."
        )
    return [given[name] for name in names]


class _Both(Term):
    """A penalty within a constraint."""

    penalty: Penalty
    constraint: Constraint

    def _on_leaves(self, like: Any) -> "_Both":
        return _Both(self.penalty._on_leaves(like), self.constraint._on_leaves(like))

    @taking_pytrees
    def prox(self, x: Array, step: Any = 1.0) -> Array:
        pieces = self.constraint._pieces(x.shape) + self.penalty._pieces(x.shape)
        first, *rest = cast(merge(pieces), x.dtype)
        if rest or not first.direct:
            raise TypeError(f"{self.penalty!r} within {self.constraint!r} has no known prox.")
        return first.term.prox(x, jnp.asarray(step, x.dtype))
