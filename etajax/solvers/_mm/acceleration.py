"""Extrapolating a fixed-point iteration x ↦ T(x). The caller judges what comes of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column, divide, epsilon, norm
from etajax._linalg.cholesky import cholesky, cholesky_solve, definite

_MEMORY = 6  # iterates to extrapolate from; older ones only make the system singular


class Record(NamedTuple):
    """The last few x and T(x), newest first. Only the first `length` are meaningful."""

    inputs: Array
    outputs: Array
    length: Array

    @classmethod
    def empty(cls, x: Array) -> "Record":
        blank = jnp.zeros((_MEMORY, *x.shape), x.dtype)
        return cls(blank, blank, jnp.int32(0))

    def add(self, x: Array, image: Array) -> "Record":
        inputs = jnp.concatenate([x[None], self.inputs[:-1]])
        return Record(inputs, jnp.concatenate([image[None], self.outputs[:-1]]), self.length + 1)


def anderson(record: Record) -> tuple[Array, Array]:
    """Σ aᵢT(xᵢ), for the a with sum 1 that minimises ‖Σ aᵢ(T(xᵢ) − xᵢ)‖ (Walker and Ni, 2011).

    Also returns whether the record was long enough.
    """
    residuals = (record.outputs - record.inputs).reshape(_MEMORY, -1)
    known = column(jnp.arange(1, _MEMORY, dtype=jnp.int32) < record.length, 2)
    changes = jnp.where(known, residuals[:1] - residuals[1:], 0)
    gram = changes @ changes.T
    # The changes line up as the iteration settles, and the ridge keeps their weights finite.
    factor = cholesky(definite(gram, epsilon(gram) ** 0.7))
    weights = cholesky_solve(factor, changes @ residuals[0])
    newest = record.outputs[0]
    return newest - jnp.tensordot(weights, newest[None] - record.outputs[1:], 1), record.length > 1


def squarem(record: Record) -> tuple[Array, Array]:
    """x + 2ar + a²v, with r = T(x) − x, v = T²(x) − T(x) − r, and a = ‖r‖/‖v‖.

    Also returns whether it is due: after every two plain steps (Varadhan and Roland, 2008).
    """
    x, once, twice = record.inputs[1], record.outputs[1], record.outputs[0]
    r, v = once - x, twice - 2 * once + x
    a = jnp.maximum(divide(norm(r), norm(v)), 1)
    return x + 2 * a * r + a**2 * v, record.length % 3 == 2
