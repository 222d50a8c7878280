"""A product of cones, on one vector."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._cones.base import Cone, Scaling
from etajax._cones.linear import Linear


@dataclasses.dataclass(frozen=True)
class Product:
    """So many copies of each cone, end to end."""

    counts: tuple[tuple[Cone, int], ...]

    @property
    def linear(self) -> np.ndarray:
        """Which rows are those of a `Linear` cone."""
        return self._by_row(lambda cone: np.full(cone.dimension, isinstance(cone, Linear))) > 0

    @property
    def curved(self) -> bool:
        """Whether any are not."""
        return not all(isinstance(cone, Linear) for cone, _ in self.counts)

    @property
    def degree(self) -> int:
        """The sum of the cones' degrees."""
        return sum(cone.degree * count for cone, count in self.counts)

    def labels(self) -> np.ndarray:
        """The number of each row's cone."""
        sizes = [cone.dimension for cone, count in self.counts for _ in range(count)]
        return np.repeat(np.arange(len(sizes)), sizes)

    def unit(self) -> np.ndarray:
        """See `Cone`, as for the other methods."""
        return self._by_row(lambda cone: cone.unit())

    def project(self, v: Array) -> Array:
        return _joined([cone.project(part) for cone, part in self._each(v)])

    def central_slack(self, z: Array) -> Array:
        return _joined([cone.central_slack(part) for cone, part in self._each(z)])

    def levelled(self, v: Array) -> Array:
        """For each row, the largest entry of v in its cone."""
        if not self.curved:
            return v
        return _joined(
            [jnp.broadcast_to(a.max(1, keepdims=True), a.shape) for _, a in self._each(v)]
        )

    def scaling(self, s: Array, z: Array) -> Scaling:
        own = [cone.scaling(*parts) for cone, *parts in self._each(s, z)]

        def each(*vectors: Array) -> Iterator[Any]:
            return ((w, *parts) for w, (_, *parts) in zip(own, self._each(*vectors), strict=True))

        return Scaling(
            lambda v: _joined([w.weigh(part) for w, part in each(v)]),
            lambda mu, ds, dz: _joined([w.shift(mu, *parts) for w, *parts in each(ds, dz)]),
            lambda ds, dz: functools.reduce(
                jnp.maximum, [w.inverse_step(*parts) for w, *parts in each(ds, dz)]
            ),
        )

    def _each(self, *vectors: Array) -> Iterator[Any]:
        """Each kind of cone, with its part of each vector."""
        ends = itertools.accumulate(cone.dimension * count for cone, count in self.counts)
        for (cone, count), end in zip(self.counts, ends, strict=True):
            part = slice(end - cone.dimension * count, end)
            yield cone, *(v[part].reshape(count, cone.dimension) for v in vectors)

    def _by_row(self, fun: Callable[[Cone], np.ndarray]) -> np.ndarray:
        return np.concatenate([np.tile(fun(cone), count) for cone, count in self.counts])


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])
