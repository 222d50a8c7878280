"""Group norms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._core.input import as_count
from etajax._core.operator import Identity, Operator
from etajax._core.pytree import Node, static
from etajax._core.term import Piece, Shape
from etajax._prox.groups import Groups
from etajax._prox.shrinkage import Shrinkage
from etajax.operators._base import Gather
from etajax.penalties._sparse import Weighted


class Grouping(Node):
    """A `groups` argument, read: a `size`, or `labels` of the rows `index` (default: all)."""

    labels: Array | None = None
    index: Array | None = None
    size: int | None = static(default=None)
    count: int | None = static(default=None)
    reach: int = static(default=0)  # one more than the largest index
    overlapping: bool = static(default=False)

    def __repr__(self) -> str:
        return f"{self.count} groups" if self.count else str(self.size)

    @classmethod
    def read(cls, groups: Any, weights: Array | None) -> "Grouping":
        """Read a size, a label per feature, index lists, or None for the rows of x."""
        if groups is None or isinstance(groups, Grouping):
            return groups or cls()
        if isinstance(groups, jax.core.Tracer):
            if groups.ndim != 1 or groups.dtype.kind not in "iu":
                raise TypeError("Traced `groups` must be a vector of integer labels.")
            ranks = jnp.unique(groups, return_inverse=True, size=len(groups))[1]
            count = len(groups if weights is None else weights)
            return cls(jnp.minimum(ranks, count - 1).astype(jnp.int32), count=count)
        if isinstance(groups, str) or not np.iterable(groups):
            return cls(size=as_count(groups, "groups"))
        members = list(np.asarray(groups) if isinstance(groups, jax.Array) else groups)
        if any(np.iterable(m) and not isinstance(m, str) for m in members):
            return cls._from_lists(members)
        if not members or any(m is None or (m == m) not in (True,) for m in map(_plain, members)):
            raise ValueError("`groups` is empty or has a missing label.")
        names, labels = np.unique(members, return_inverse=True)
        return cls(jnp.asarray(labels, jnp.int32), count=len(names))

    @classmethod
    def _from_lists(cls, members: list[Any]) -> "Grouping":
        lists = [np.asarray(list(m) if np.iterable(m) else m) for m in members]
        for number, m in enumerate(lists):
            if m.ndim != 1 or m.dtype.kind not in "iu" or m.min() < 0 or len(set(m)) < len(m):
                raise ValueError(
                    f"`groups[{number}]` must be a non-empty list of distinct indices from 0 up."
                )
        index = np.concatenate(lists)
        labels = np.repeat(np.arange(len(lists)), [len(m) for m in lists])
        return cls(
            jnp.asarray(labels, jnp.int32),
            jnp.asarray(index, jnp.int32),
            count=len(lists),
            reach=int(index.max()) + 1,
            overlapping=len(np.unique(index)) < len(index),
        )

    def lower(self, shape: Shape, weights: Array | None, lam: Any) -> tuple[Groups, Operator]:
        """Disjoint groups, with their weights as strengths, of the rows of an operator's output."""
        rows, labels, count = shape[0], self.labels, self.count or shape[0]
        if self.size is not None:
            if rows % self.size:
                raise ValueError(f"`groups` of size {self.size} do not divide {rows} features.")
            count = rows // self.size
        elif self.reach > rows:
            raise ValueError(f"`groups` holds the index {self.reach - 1}, but x has {rows} rows.")
        elif labels is not None and self.index is None and len(labels) != rows:
            raise ValueError(f"`groups` has {len(labels)} labels, but there are {rows} features.")
        if weights is not None and weights.shape != (count,):
            raise ValueError(f"`weights` has shape {weights.shape}, but there are {count} groups.")
        weights = jnp.ones(count, jnp.result_type(lam)) if weights is None else weights
        if self.size is not None:
            return Groups.consecutive(weights, self.size, rows), Identity()
        if self.index is None:
            return Groups(weights, labels), Identity()
        if self.overlapping:
            return Groups(weights, labels), Gather(self.index, rows)
        # Rows in no list form one more group, of weight 0.
        labels = jnp.full(rows, count, jnp.int32).at[self.index].set(labels)
        return Groups(jnp.pad(weights, (0, 1)), labels), Identity()


def _plain(label: Any) -> Any:
    """pandas' missing value refuses to be compared; make it None."""
    return None if type(label).__name__ == "NAType" else label


class GroupL2(Weighted):
    """λ Σ c_g‖x_g‖₂, the group Lasso's penalty.

    Args:
        lam: The strength λ.
        groups: A size, for consecutive groups; a label per feature; or lists of indices, which
            may overlap, and leave the features in no list unpenalised. None groups the rows of a
            matrix, as in the multi-task Lasso.
        weights: The c_g, 1 by default, in the order of the lists or of the sorted labels. 0
            leaves a group unpenalised, and inf holds it at zero.

    >>> from etajax import penalties
    >>> float(penalties.GroupL2(1.0, ["a", "b", "a"]).value([3.0, 2.0, 4.0]))
    7.0
    """

    lam: Any = 1.0
    groups: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(groups=Grouping.read(self.groups, self.weights))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        groups, operator = self.groups.lower(shape, self.weights, self.lam)
        strength, infinite = self._strengths(groups.strength)
        complete = self.weights is None and self.groups.index is None
        blocked = None if complete else groups.spread(infinite, len(shape))
        term = Shrinkage(groups=groups.replace(strength=strength), blocked=blocked)
        return (Piece(term, operator),)
