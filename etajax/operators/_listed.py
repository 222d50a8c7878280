"""A working set of a sparse matrix on a CPU. Its products take the time of the columns in use."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.operator import Operator
from etajax._core.pytree import select, static
from etajax._core.scalar import each, get, one_kernel, put


class Listed(Operator):
    """Some columns, whose chunks lie end to end. Column j has those from `starts[j]` to `stops[j]`.

    A product is then one loop with no branch, which reads memory in order.
    """

    values: Array  # chunks × width, as in `SparseLines`
    places: Array  # unsigned, as are the owners, so that XLA checks one bound and not two
    owners: Array
    starts: Array
    stops: Array
    count: Array  # of the columns; the later ones are empty
    used: Array  # of the chunks
    height: int = static()

    @classmethod
    def of(cls, source: Any, starts: Array, stops: Array, count: Array, height: int) -> "Listed":
        """A copy of the source's chunks from `starts[j]` to `stops[j]`, for each j < `count`."""
        arrays = _packed(source.values, source.places, starts, stops, count)
        return cls(*arrays, height)  # type: ignore[call-arg, arg-type]

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.starts.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (self.height,)

    def __call__(self, x: Array) -> Array:
        return _combination(self, x)

    def adjoint(self, y: Array) -> Array:
        return _correlations(self, y)

    def _only(self, kept: Array) -> "Listed":
        stops = jnp.where(kept, self.stops, self.starts)
        return Listed.of(self, self.starts, stops, self.count, self.height)

    def total(self, j: Array, term: Any, zero: Any, wanted: Any = True, read: Any = ()) -> Any:
        """Σ term(row, value) over column j, if that is `wanted`; and `read` as it was.

        What has passed through this loop is known to be read before anything that follows is
        written, which spares XLA a copy of the array that it came from.
        """

        def add(places: Array, values: Array, carry: Any) -> Any:
            terms = [term(places[i], values[i]) for i in range(len(values))]
            kept = select(places[0] >= self.height, jax.tree.map(jnp.zeros_like, read), carry[1])
            return jax.tree.map(lambda a, *more: a + _pairwise(more), carry[0], *terms), kept

        return self._fold(j, add, (zero, read), wanted)

    def added(self, j: Array, weight: Array, z: Array) -> Array:
        """z + weight · column j."""
        step = functools.partial(_with_chunk, weight)
        return self._fold(j, step, z, jnp.any(weight != 0))

    def _fold(self, j: Array, step: Any, first: Any, wanted: Any) -> Any:
        # XLA stores a loop's carry at every turn, so a turn takes a whole chunk.
        start = get(self.starts, j)
        stop = jnp.where(wanted, get(self.stops, j), start)
        return each(
            start, stop, lambda k, c: step(get(self.places, k), get(self.values, k), c), first
        )


def _pairwise(terms: Sequence[Array]) -> Array:
    """Their sum, in an order in which few additions wait for another."""
    half = len(terms) // 2
    return _pairwise(terms[:half]) + _pairwise(terms[half:]) if half else terms[0]


def _with_chunk(weight: Array, places: Array, values: Array, z: Array) -> Array:
    for i in range(len(values)):
        z = put(z, places[i], get(z, places[i]) + values[i] * weight)
    return z


@one_kernel
def _packed(values: Array, places: Array, starts: Array, stops: Array, count: Array) -> Any:
    def column(j: Array, carry: Any) -> Any:
        (chunks, firsts, lasts, used), start, stop = carry, get(starts, j), get(stops, j)

        def copy(k: Array, chunks: Any) -> Any:
            new = get(values, k), get(places, k), j
            return tuple(put(a, used + k - start, b) for a, b in zip(chunks, new, strict=True))

        chunks, end = each(start, stop, copy, chunks), used + stop - start
        return chunks, put(firsts, j, used), put(lasts, j, end), end

    indices = jnp.zeros(places.shape, jnp.uint32), jnp.zeros(len(places), jnp.uint32)
    blank = (jnp.zeros_like(values), *indices), jnp.zeros_like(starts), jnp.zeros_like(stops)
    chunks, firsts, lasts, used = each(0, count, column, (*blank, jnp.int32(0)))
    return *chunks, firsts, lasts, count, used


@one_kernel
def _combination(X: Listed, x: Array) -> Array:
    def add(k: Array, z: Array) -> Array:
        return _with_chunk(get(x, get(X.owners, k)), get(X.places, k), get(X.values, k), z)

    return each(0, X.used, add, jnp.zeros((X.height, *x.shape[1:]), x.dtype))


@one_kernel
def _correlations(X: Listed, y: Array) -> Array:
    def add(k: Array, c: Array) -> Array:
        j, places, values = get(X.owners, k), get(X.places, k), get(X.values, k)
        terms = [values[i] * get(y, places[i]) for i in range(len(values))]
        return put(c, j, get(c, j) + _pairwise(terms))

    return each(0, X.used, add, jnp.zeros((len(X.starts), *y.shape[1:]), y.dtype))
