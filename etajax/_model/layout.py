"""Between a user's coefficients and the one array that solvers work on."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column
from etajax._core.operator import Block, compose
from etajax._core.pairs import as_pairs, from_pairs, is_complex, times_i
from etajax._core.pytree import Node, flatten, static
from etajax._core.term import Piece, Shape, merge
from etajax._model.leafwise import Leafwise, is_term
from etajax._prox.blocks import Blocks
from etajax._prox.moduli import paired_piece
from etajax._prox.shrinkage import Shrinkage
from etajax.operators._base import ScaledColumns


class Layout(Node):
    """x is a pytree with leaves of `shapes`. Several leaves are laid end to end in a vector.

    An intercept is one more row. It is that of the centred data, `shift` having been taken from
    the columns of X and `offset` from y, and is in units of `height`. If the columns have been
    standardised, solvers and penalties see x times their `scale`. A `level` that no term minds is
    taken from all of x.

    If any leaf is among the `complex_leaves`, the whole array is one of pairs.
    """

    tree: Any = static()
    shapes: tuple[Shape, ...] = static()
    shift: Array | None = None
    offset: Array | None = None
    height: Any = None
    scale: Array | None = None
    complex_leaves: tuple[int, ...] = static(default=())
    level: Array | None = None

    @classmethod
    def of(cls, x: Any) -> "Layout":
        """That of a pytree of arrays, or of their shapes and dtypes."""
        leaves, tree = flatten(x)
        places = tuple(i for i, leaf in enumerate(leaves) if is_complex(leaf))
        return cls(tree, tuple(leaf.shape for leaf in leaves), complex_leaves=places)

    @property
    def shape(self) -> Shape:
        """The shape of the solvers' array, less the intercept and the axis of pairs."""
        return self.shapes[0] if self._whole else (sum(map(math.prod, self.shapes)),)

    @property
    def _whole(self) -> bool:
        return len(self.shapes) == 1 and self.shapes[0] != ()

    def pack(self, x: Any, intercept: Any = None) -> Array:
        """The solvers' array. Without `intercept`, that of the centred data is 0."""
        leaves = jax.tree.leaves(x)
        leaves = leaves if self._whole else [jnp.ravel(a) for a in leaves]
        if self.complex_leaves:
            leaves, intercept = jax.tree.map(as_pairs, (leaves, intercept))
        v = leaves[0] if self._whole else jnp.concatenate(leaves)
        v = v if self.scale is None else v * column(self.scale, v.ndim)
        if self.height is None:
            return v if self.level is None else v - self.level
        last = 0 if intercept is None else (intercept - self._uncentring(v)) / self.height
        return jnp.concatenate([v, jnp.broadcast_to(last, v[:1].shape).astype(v.dtype)])

    def unpack(self, v: Array) -> Any:
        """The user's x."""
        v = v if self.height is None else v[:-1]
        v = v if self.level is None else v + self.level
        v = v if self.scale is None else v / column(self.scale, v.ndim)
        parts = [v] if self._whole else [v[a:b] for a, b in self._spans()]
        if self.complex_leaves:
            numbered = enumerate(parts)
            parts = [from_pairs(a) if i in self.complex_leaves else a[..., 0] for i, a in numbered]
        return self.tree.unflatten(map(jnp.reshape, parts, self.shapes))

    def intercept(self, v: Array) -> Array:
        """The user's intercept, given that there is one."""
        intercept = self.height * v[-1] + self._uncentring(v[:-1])
        return from_pairs(intercept) if self.complex_leaves else intercept

    def slack(self, v: Array) -> Any:
        """The size of the numbers that the user's intercept is made of, and so of its rounding."""
        if self.shift is None:
            return 0.0
        offset = 0 if self.offset is None else jnp.abs(self.offset)
        return (offset + jnp.sum(jnp.abs(self._shifted(v[:-1])), 0))[None]

    def _uncentring(self, x: Array) -> Array:
        return (0 if self.offset is None else self.offset) - jnp.sum(self._shifted(x), 0)

    def _shifted(self, x: Array) -> Array:
        assert self.shift is not None
        shift = column(self.shift, x.ndim)
        return shift.real * x + shift.imag * times_i(x) if is_complex(shift) else shift * x

    def _spans(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))]))

    def lower(self, penalty: Any, constraint: Any) -> tuple[Piece, ...]:
        """The normal form on the solvers' array. The first piece acts on that array itself.

        That piece holds the constraint if it can, since its prox comes last in every solver.
        """
        shape = (self.shape[0] + (self.height is not None), *self.shape[1:])
        pieces, paired = self._pieces(penalty, constraint), bool(self.complex_leaves)
        pieces = tuple(paired_piece(piece, shape, paired, penalty) for piece in pieces)
        # A term with complex data is not one of a real x itself.
        return pieces if pieces[0].direct else (Piece(Shrinkage()), *pieces)

    def _pieces(self, penalty: Any, constraint: Any) -> tuple[Piece, ...]:
        by_span: dict[tuple[int, int], tuple[Piece, ...]] = {}
        for name, terms in (("constraint", constraint), ("penalty", penalty)):
            for term, span in self._placed(terms, name):
                own = term._pieces(shape := self._block(span).out_shape)
                for piece in own:  # so that a refusal names the term
                    paired_piece(piece, shape, bool(self.complex_leaves), term)
                if name == "constraint" and self.scale is not None:
                    own = tuple(map(self._in_users_units, own))
                by_span[span] = by_span.get(span, ()) + own
        whole = merge(by_span.pop((0, len(self.shapes)), ()))
        whole = tuple(whole[0].term._beside(piece, self.shape) for piece in whole)
        blocks: list[Block] = []
        pieces, terms = [], []
        for span, lowered in by_span.items():
            block = self._block(span)
            for piece in merge(lowered):
                taken = any(b.start < block.stop and block.start < b.stop for b in blocks)
                if piece.direct and not taken:
                    terms.append(piece.term)
                    blocks.append(block)
                else:
                    pieces.append(Piece(piece.term, compose(piece.operator, block)))
        by_leaf = [Piece(Blocks(tuple(terms), tuple(blocks)))] if terms else []
        first = [*by_leaf, *whole] if isinstance(constraint, Leafwise) else [*whole, *by_leaf]
        pieces = sorted(first + pieces, key=lambda piece: not piece.direct)
        if not pieces or not pieces[0].direct:
            pieces.insert(0, Piece(Shrinkage()))
        if self.height is None:
            return tuple(pieces)
        rows = Block(0, self.shape[0], (self.shape[0] + 1,), self.shape[:1])
        rest = (Piece(p.term, compose(p.operator, rows)) for p in pieces[1:])
        term = pieces[0].term
        block = Block(0, self.shape[0], (self.shape[0] + 1, *self.shape[1:]), self.shape)
        return (Piece(term._padded(self.shape) or Blocks((term,), (block,))), *rest)

    def _in_users_units(self, piece: Piece) -> Piece:
        assert self.scale is not None
        scale = column(self.scale, len(self.shape)) * jnp.ones(self.shape, self.scale.dtype)
        if piece.direct and (term := piece.term._stretched(scale)) is not None:
            return Piece(term)
        return Piece(piece.term, ScaledColumns(piece.operator, 1 / scale))

    def lifted(self, penalty: Any, dtype: Any) -> Any:
        """The penalty with its closures lifted, each for the part of x that it applies to."""
        placed = self._placed(penalty, "penalty")
        shapes = (jax.ShapeDtypeStruct(self._block(span).out_shape, dtype) for _, span in placed)
        terms = [term._lifted(like) for (term, _), like in zip(placed, shapes, strict=True)]
        if not isinstance(penalty, Leafwise):
            return terms[0] if terms else None

        def next_term(term: Any, leaves: Any) -> Any:
            return terms.pop(0) if term and jax.tree.leaves(leaves) else None

        x = self.tree.unflatten(range(len(self.shapes)))
        return Leafwise(jax.tree.map(next_term, penalty.tree, x, is_leaf=is_term))

    def _placed(self, terms: Any, name: str) -> list[tuple[Any, tuple[int, int]]]:
        """Each term, with the range of leaves that it applies to."""

        def like(numbers: Any) -> Any:
            return jax.tree.map(lambda i: jax.ShapeDtypeStruct(self.shapes[i], float), numbers)

        whole = self.tree.unflatten(range(len(self.shapes)))
        if not isinstance(terms, Leafwise):
            return [] if terms is None else [(terms._on_leaves(like(whole)), (0, len(self.shapes)))]
        each, prefix = flatten(terms.tree, is_leaf=is_term)
        try:
            subtrees = prefix.flatten_up_to(whole)
        except ValueError as error:
            raise ValueError(f"The pytree `{name}` is not a prefix of x: {error}") from None
        placed = zip(each, subtrees, map(jax.tree.leaves, subtrees), strict=True)
        return [(t._on_leaves(like(part)), (n[0], n[-1] + 1)) for t, part, n in placed if t and n]

    def _block(self, span: tuple[int, int]) -> Block:
        if self._whole:
            return Block(0, self.shape[0], self.shape, self.shape)
        start, stop = self._spans()[span[0]][0], self._spans()[span[1] - 1][1]
        shape = self.shapes[span[0]] if span[1] - span[0] == 1 else ()
        return Block(start, stop, self.shape, shape or (stop - start,))
