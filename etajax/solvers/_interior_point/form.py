"""A model as the interior-point method sees it: a smooth part, and barriers of maps of x."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, norm, probe
from etajax._core.barrier import Barrier
from etajax._core.control import varying
from etajax._core.operator import Identity, Operator, compose
from etajax._core.term import Piece
from etajax._linalg.normal import Summand
from etajax._model.normal_form import Model
from etajax._model.units import curvatures, geometric_mean, normalised


class Part(NamedTuple):
    """A barrier of `image(x)`, which belongs to the piece `owner`, the term or the loss."""

    barrier: Barrier
    operator: Operator  # `within` after the piece's own
    owner: int
    within: Operator
    offset: Any = 0.0

    def image(self, x: Array) -> Array:
        """The barrier's r."""
        return self.operator(x) - self.offset


TERM, LOSS = -1, -2


def has_kinks(model: Model) -> bool:
    """Whether the loss enters as a barrier. Huber's does, since its curvature jumps."""
    return model.linear and bool(model.fit._barriers())


def parts_of(model: Model) -> list[Part]:
    """The barriers of all terms, and last that of the loss."""
    parts, x = [], model.origin
    for owner, piece in enumerate((Piece(model.term), *model.pieces), TERM):
        for barrier, within in piece.term._barriers(piece.operator(x)):
            parts.append(Part(barrier, compose(within, piece.operator), owner, within))
    for barrier, within in model.fit._barriers() if model.linear else ():
        parts.append(Part(barrier, compose(within, model.fit.X), LOSS, within, within(model.fit.y)))
    return parts


def smooth_part(model: Model, x: Array) -> tuple[Array, list[Summand]]:
    """The gradient and the Hessian of the loss, unless it enters as a barrier."""
    if model.loss is None or has_kinks(model):
        return jnp.zeros_like(x), []
    if model.linear:
        loss, z = model.fit, model.fit.X(x)
        diagonal, times = loss._hessian(z)
        hessian = Summand(loss.X, times, jnp.broadcast_to(diagonal, z.shape), loss._coupled)
        return loss.X.adjoint(loss._gradient(z)), [hessian]
    if model.quadratic:
        hessian = Summand(
            Identity(), model.loss._hessian_times, model.loss._hessian_diagonal(x), True
        )
        return model.gradient(x), [hessian]
    gradient, product = jax.linearize(model.gradient, x)
    return gradient, [
        Summand(Identity(), lambda v: product(varying(v)), curvatures(model, x), True)
    ]


class Scales(NamedTuple):
    """The sizes of things, from which the start and the floors of η follow in any units."""

    x: Array  # of each entry of a solution, at a guess
    rows: tuple[Array, ...]  # of each part's image of such an x
    energy: Array  # of the objective
    # The multipliers' estimated growth, when a constraint couples variables of very unlike scale.
    stiffness: Array

    @classmethod
    def of(cls, model: Model, parts: list[Part]) -> "Scales":
        """Those of a model, whatever its strength."""
        x = model.centre
        gradient, hessian = smooth_part(model, x)
        if model.linear:
            curvature, fall = curvatures(model, x) * jnp.ones_like(x), 2 * model.size
        else:
            curvature = hessian[0].diagonal if hessian else jnp.zeros_like(x)
            fall = jnp.sum(divide(gradient**2, curvature))
        # The constraints' columns give units to a problem with no curvature.
        mixing = (p.operator for p in parts if not p.operator._selects)
        columns = sum((K._diagonal(jnp.ones_like(K(x))) for K in mixing), jnp.zeros_like(x))
        curved = jnp.any(curvature > 0)
        units = normalised(lax.rsqrt(jnp.where(curved, curvature, columns)))
        length = jnp.sqrt(divide(fall, jnp.sum(curvature * units**2)))

        rows = tuple(_positive(part.operator._row_sizes(units)) for part in parts)
        outside, edges = [jnp.zeros(1, x.dtype)], [jnp.zeros(1, x.dtype)]
        for part, row in zip(parts, rows, strict=True):
            beyond, inside = part.barrier.distances(part.image(x))
            outside.append((beyond / row).ravel())
            edges.append((jnp.where(beyond > 0, 0, inside) / row).ravel())
        length = jnp.maximum(length, jnp.concatenate(outside).max())
        length = jnp.where(length > 0, length, geometric_mean(jnp.concatenate(edges)))
        linear = jnp.where(curvature > 0, 0, jnp.abs(gradient))
        if model.quadratic:
            # With no curvature to stop it, an entry runs on to a wall.
            edge = geometric_mean(jnp.concatenate(edges))
            length = jnp.where(jnp.any(linear > 0), jnp.maximum(length, edge), length)
        size = length * units
        energy = jnp.sum(curvature * size**2 / 2 + linear * size)
        energy = jnp.where(energy > 0, energy, model.penalty(size * probe(x.shape, x.dtype)))
        stiffness, least = jnp.ones_like(energy), units.min() * jnp.ones_like(x)
        for part, row in zip(parts, rows, strict=True):
            if part.owner != LOSS and not part.operator._selects:
                walled = part.barrier.recession(row)[1] - part.barrier.recession(-row)[1]
                stiffness = jnp.maximum(
                    stiffness, divide(walled, part.operator._row_sizes(least)).max()
                )
        energy = jnp.where(energy > 0, energy, 1)
        return cls(size, tuple(length * row for row in rows), energy, stiffness)

    def growth(self, x: Array) -> Array:
        """The size of x, relative to the guess."""
        return norm(x / self.x) / x.size**0.5

    @property
    def share(self) -> Array:
        """The energy of one entry of x."""
        return self.energy / self.x.size


def _positive(sizes: Array) -> Array:
    return jnp.where(sizes > 0, sizes, geometric_mean(sizes))
