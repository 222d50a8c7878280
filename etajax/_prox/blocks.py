"""Terms on parts of x: on the leaves of a pytree, or on all but the intercept."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.derived import conjugate, has_conjugate
from etajax._core.operator import Block, compose
from etajax._core.root import Root
from etajax._core.term import Barriers, Can, Pinned, Shape, Term
from etajax._prox.moduli import on_pairs


class Blocks(Term):
    """A sum of terms on disjoint blocks of x. What no block covers is free."""

    terms: tuple[Term, ...]
    blocks: tuple[Block, ...]

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    @property
    def _differentiable(self) -> bool:
        return all(term._differentiable for term in self.terms)

    @property
    def _entrywise(self) -> bool:
        return all(term._entrywise for term in self.terms)

    @property
    def _binds(self) -> bool:
        return any(term._binds for term in self.terms)

    def supports(self, capability: str) -> bool:
        each = [term.supports(capability) for term in self.terms]
        if capability in (Can.AWAY, Can.TAKE):
            return each == [True]
        if capability in (Can.CONJUGATE, Can.DUAL_NORM):
            return any(each) and all(map(has_conjugate, self.terms))
        return hasattr(self, capability) and all(each)

    def _each(self, fun: Any, *arrays: Array) -> list[Any]:
        pairs = zip(self.terms, self.blocks, strict=True)
        return [fun(term, *map(block, arrays)) for term, block in pairs]

    def _assemble(self, rest: Array, fun: Any, *arrays: Array) -> Array:
        for block, part in zip(self.blocks, self._each(fun, *arrays), strict=True):
            part = jnp.broadcast_to(part, block.out_shape).reshape(-1, *rest.shape[1:])
            rest = rest.at[block.start : block.stop].set(part)
        return rest

    def value(self, x: Array) -> Array:
        return jnp.asarray(sum(self._each(lambda g, x: g.value(x), x)))

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        if jnp.ndim(step):
            return self._assemble(x, lambda g, x, step: g.prox(x, g._shared(step)), x, step)
        return self._assemble(x, lambda g, x: g.prox(x, step), x)

    def _level(self, a: Array) -> Array:
        return self._assemble(a, lambda g, a: g._level(a), a)

    def conjugate(self, u: Array) -> Array:
        return jnp.asarray(sum(self._each(conjugate, u)))

    def dual_norm(self, u: Array) -> Array:
        norms = self._each(lambda g, u: g.dual_norm(u) if g.supports(Can.DUAL_NORM) else 0.0, u)
        return jnp.max(jnp.array(norms))

    def eta(self, x: Array, smoothing: Any = 0.0) -> Array:
        """η, if that of every block is diagonal."""
        return self._assemble(jnp.full_like(x, jnp.inf), lambda g, x: g.eta(x, smoothing), x)

    def _away(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        (block,), ((vertex, weight),) = (
            self.blocks,
            self._each(lambda g, *a: g._away(*a), x, gradient),
        )
        return block.adjoint(vertex), weight

    def lmo(self, gradient: Array) -> Array:
        """The oracle on the blocks, and 0 in the free entries, where there is none."""
        return self._assemble(jnp.zeros_like(gradient), lambda g, d: g.lmo(d), gradient)

    def residual(self, x: Array, gradient: Array) -> Array:
        return self._assemble(gradient, lambda g, x, d: g.residual(x, d), x, gradient)

    @property
    def _inequality(self) -> bool:
        return any(term._inequality for term in self.terms)

    def _barriers(self, like: Array) -> Barriers:
        each = zip(self._each(lambda g, x: g._barriers(x), like), self.blocks, strict=True)
        return tuple((b, compose(K, block)) for parts, block in each for b, K in parts)

    def _cone(self, x: Array) -> Term:
        return self.replace(terms=tuple(self._each(lambda g, x: g._cone(x), x)))

    def _local(self, x: Array, u: Array) -> Term:
        return self.replace(terms=tuple(self._each(lambda g, x, u: g._local(x, u), x, u)))

    def _take(self, index: Array, rows: int) -> Term:
        (term,), size = self.terms, len(index) - 1
        return Blocks((term._take(index[:-1], rows - 1),), (Block(0, size, (size + 1,), (size,)),))

    def _paired(self, shape: Shape) -> Term | None:
        terms = [on_pairs(g, b.out_shape) for g, b in zip(self.terms, self.blocks, strict=True)]
        blocks = (
            b.replace(in_shape=(*b.in_shape, 2), out_shape=(*b.out_shape, 2)) for b in self.blocks
        )
        return self.replace(terms=tuple(terms), blocks=tuple(blocks)) if all(terms) else None

    def _relaxed(self, typical: Array) -> Term:
        return self.replace(terms=tuple(self._each(lambda g, x: g._relaxed(x), typical)))

    def _root(self, x: Array, smoothing: Array) -> Root:
        each = self._each(lambda g, x: g._root(x, smoothing), x)
        roots = self.replace(terms=each)
        if all(root.diagonal is not None for root in each):
            return Root.of(self.eta(x, smoothing))
        return Root(
            lambda q: roots._assemble(q, lambda root, q: root.times(q), q),
            lambda v: roots._assemble(jnp.zeros_like(v), lambda root, v: root.solve(v), v),
            roots._assemble(jnp.ones(x.shape, bool), lambda root: root.free),
        )

    def _null(self, x: Array) -> Term:
        nulls = self._each(lambda g, x: g._null(x), x)
        return self.replace(terms=tuple(null or Pinned(jnp.asarray(True)) for null in nulls))

    def _critical(self, x: Array, u: Array) -> Array:
        return jnp.max(jnp.array(self._each(lambda g, x, u: g._critical(x, u), x, u)))

    def _scaled(self, t: Array) -> Self:
        return self.replace(terms=tuple(term._scaled(t) for term in self.terms))

    def _free(self, x: Array, u: Array) -> Array:
        return self._assemble(jnp.ones(x.shape, bool), lambda g, x, u: g._free(x, u), x, u)

    def _softened(self, u: Array, by: Array) -> Array:
        return self._assemble(u, lambda g, u, by: g._softened(u, by), u, by)

    def _violation(self, x: Array) -> Array:
        return jnp.max(jnp.array(self._each(lambda g, x: g._violation(x), x)))

    def _penalty(self, x: Array) -> Array:
        return jnp.asarray(sum(self._each(lambda g, x: g._penalty(x), x)))

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        parts = zip(self.terms, old.terms, self.blocks, strict=True)
        return jnp.asarray(sum(g._envelope(b(x), b(u), before) for g, before, b in parts))

    def _split_ridge(self) -> tuple[Term, Any]:
        terms, ridges = zip(*(term._split_ridge() for term in self.terms), strict=True)
        pairs = [(r, b) for r, b in zip(ridges, self.blocks, strict=True) if r is not None]
        spread = sum(b.adjoint(jnp.full(b.out_shape, r)) for r, b in pairs) if pairs else None
        return self.replace(terms=terms), spread

    def _face(self, x: Array) -> tuple[Any, Term]:
        functions, terms = zip(*self._each(lambda g, x: g._face(x), x), strict=True)
        smooth = [(f, block) for f, block in zip(functions, self.blocks, strict=True) if f]
        total = (lambda v: sum(f(block(v)) for f, block in smooth)) if smooth else None
        return total, self.replace(terms=terms)
