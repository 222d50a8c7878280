"""A working set of a sparse matrix on a CPU. Its products take the time of the columns in use."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.operator import Operator
from etajax._core.pytree import select, static
from etajax._core.scalar import each, get, one_kernel, put


class Listed(Operator):
    """Column j is the chunks from `starts[j]` to `stops[j]`. From `count` on, those are equal."""

    values: Array  # chunks × width, as in `SparseLines`
    places: Array
    starts: Array
    stops: Array
    count: Array
    height: int = static()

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
        return self.replace(stops=jnp.where(kept, self.stops, self.starts))

    def total(self, j: Array, term: Any, zero: Any, wanted: Any = True, read: Any = ()) -> Any:
        """Σ term(row, value) over column j, if that is `wanted`; and `read` as it was.

        What has passed through this loop is known to be read before anything that follows is
        written, which spares XLA a copy of the array that it came from.
        """

        def add(places: Array, values: Array, carry: Any) -> Any:
            terms = [term(places[i], values[i]) for i in range(len(values))]
            kept = select(places[0] < 0, jax.tree.map(jnp.zeros_like, read), carry[1])
            return jax.tree.map(lambda a, *more: a + _pairwise(more), carry[0], *terms), kept

        return self._fold(j, add, (zero, read), wanted)

    def added(self, j: Array, weight: Array, z: Array) -> Array:
        """z + weight · column j."""

        def add(places: Array, values: Array, z: Array) -> Array:
            for i in range(len(values)):
                z = put(z, places[i], get(z, places[i]) + values[i] * weight)
            return z

        return self._fold(j, add, z, jnp.any(weight != 0))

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


@one_kernel
def _combination(X: Listed, x: Array) -> Array:
    blank = jnp.zeros((X.height, *x.shape[1:]), x.dtype)
    return each(0, X.count, lambda j, z: X.added(j, get(x, j), z), blank)


@one_kernel
def _correlations(X: Listed, y: Array) -> Array:
    def correlate(j: Array, c: Array) -> Array:
        return put(c, j, X.total(j, lambda i, a: a * get(y, i), jnp.zeros_like(y[0]))[0])

    return each(0, X.count, correlate, jnp.zeros((len(X.starts), *y.shape[1:]), y.dtype))
