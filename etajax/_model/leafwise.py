"""Terms that differ from leaf to leaf of a pytree."""

from typing import Any

import jax

from etajax._core.pytree import Node, summary
from etajax._core.term import Fault, Term


def is_term(node: Any) -> bool:
    """Whether `node` is a leaf of a pytree of terms."""
    return node is None or isinstance(node, Term)


def is_tree_of(tree: Any, kind: type) -> bool:
    """Whether `tree` is a container that holds only Nones and instances of `kind`."""
    return all(isinstance(leaf, kind | None) for leaf in jax.tree.leaves(tree, is_leaf=is_term))


class Leafwise(Node):
    """A pytree of terms and Nones. Each applies to the subtree of x in its place."""

    tree: Any

    def __repr__(self) -> str:
        return summary(self.tree)

    def _faults(self) -> list[Fault]:
        terms = jax.tree.leaves(self.tree, is_leaf=is_term)
        return [fault for term in terms if term is not None for fault in term._faults()]
