"""The scaling of a problem: how much its loss bends along each entry of x, and units from that.

First-order solvers, the interior-point method, the residuals and the derivative all take their
sizes from here, and so are blind to the scale of a column. Units are positive, with a geometric
mean of 1.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, norm, probe
from etajax._core.control import while_loop
from etajax._model.normal_form import Model

_PROBES = 4  # gradients in a sweep. One alone could cancel by chance in some entry
_MAX_SWEEPS = 12  # each halves the logarithm of the imbalance
_BALANCED = 2.0  # the ratio to the typical row at which the sweeps end
# A solver copes with units that differ by this factor, and is left alone.
_TOLERABLE = 16.0
_RANGE = 2.0**30  # whose square is well within the range of float32


def column_units(model: Model) -> Array:
    """Those of a loss of a prediction, from the lengths of its columns."""
    curvatures = jnp.broadcast_to(model.diagonal, model.origin.shape)
    if all(term._differentiable for term in model.terms):
        curvatures += jax.grad(model.penalty)(jnp.ones_like(curvatures))
    rank = len(model.fit.X.in_shape) or curvatures.ndim
    shared = jnp.mean(curvatures, tuple(range(rank, curvatures.ndim)), keepdims=True)
    return normalised(divide(1, jnp.sqrt(jnp.broadcast_to(shared, curvatures.shape))))


def measured_units(model: Model, x: Array, units: Array) -> Array:
    """Those of a user's loss near x, by Ruiz's equilibration of its Hessian, from a first guess.

    The Hessian enters by differences of gradients, since a loss need have no second derivative.
    """
    gradient = model.gradient
    if all(term._differentiable for term in model.terms):
        gradient = jax.grad(model.objective)
    eps, here = epsilon(x), gradient(x)
    probes = probe((_PROBES, *x.shape), x.dtype)
    probes += 2 * jnp.sign(probes)

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        units, stretch, _, count = carry
        length = norm(x / units) / x.size**0.5
        length = eps**0.5 * stretch * jnp.where(length > 0, length, 1)
        changes = jax.vmap(lambda z: units * (gradient(x + length * units * z) - here))(probes)
        rows = jnp.abs(changes).mean(0)
        # The probes may have left the loss's domain, or have moved its gradient by next to nothing.
        outside, faint = ~jnp.isfinite(rows).all(), rows.max() < eps**0.75 * abs(units * here).max()
        stretch *= jnp.where(outside, 1e-2, jnp.where(faint, 1e3, 1))
        rows = jnp.where(outside | faint, 1, normalised(rows))
        balanced = ~outside & ~faint & jnp.all(jnp.abs(jnp.log(rows)) < math.log(_BALANCED))
        return normalised(units / jnp.sqrt(rows)), stretch, balanced, count + 1

    first = units, jnp.ones((), x.dtype), jnp.asarray(False), jnp.int32(0)
    return while_loop(lambda c: ~c[2] & (c[3] < _MAX_SWEEPS), sweep, first)[0]


def curvatures(model: Model, x: Array) -> Array:
    """About the diagonal of the loss's Hessian at x or, if it has kinks, of a quadratic like it."""
    if model.linear:
        loss = model.fit
        bend = loss._hessian(loss.X(x))[0].mean() if model.smooth else kink_curvature(model, x)
        return bend / loss.weights.mean() * model.diagonal
    if model.loss is not None and model.quadratic:
        units = normalised(lax.rsqrt(model.loss._hessian_diagonal(x)))
    else:
        units = measured_units(model, x, jnp.ones_like(x))
    return model.rescaled(units).curvature(x / units, units * model.gradient(x)) / units**2


def kink_curvature(model: Model, x: Array) -> Array:
    """For a loss with kinks, its mean slope over the mean residual: the 1/η of IRLS."""
    loss, z = model.fit, model.fit.X(x)
    slope = loss.weights.mean() * jnp.mean(jnp.abs(loss._slope(z)))
    residual = jnp.mean(jnp.abs(z - loss.y)) + epsilon(z) ** 0.5 * jnp.mean(jnp.abs(z))
    return jnp.where(slope * residual > 0, divide(slope, residual), 1)


def entry_sizes(model: Model, x: Array) -> Array:
    """|x|, and for an entry at zero the typical size of the others, in the units of its column."""
    if model.linear:
        units = column_units(model)
        return jnp.abs(x) + units * norm(x / units) / x.size**0.5
    # A program's entries have any units, and some may run far off at no cost.
    mean = norm(x) / x.size**0.5
    typical = geometric_mean(jnp.where(jnp.abs(x) > epsilon(x) ** 0.5 * mean, jnp.abs(x), 0))
    return jnp.abs(x) + (jnp.minimum(mean, typical) if model.quadratic else mean)


def levelled(model: Model, units: Array) -> Array:
    """The units, made equal wherever the prox of `model.term` needs one step."""
    return jnp.broadcast_to(lax.rsqrt(model.term._level(units**-2)), units.shape)


def may_rescale(model: Model) -> bool:
    """Whether the terms allow a solver other units, and the loss could need them."""
    if model.loss is None or model.pieces or (model.linear and model.fit.X._tight):
        return False
    return jax.eval_shape(model.term._level, model.origin).ndim > 0


def solver_units(model: Model, units: Array | None) -> Array:
    """The units that a solver works in: powers of 2, so that converting loses no digit."""
    if units is None:
        return jnp.ones_like(model.origin)
    units = levelled(model, units)
    powers = jnp.ldexp(jnp.ones_like(units), jnp.frexp(units)[1])
    return jnp.where(differ(units, jnp.ones_like(units)), powers, 1)


def differ(these: Array, those: Array) -> Array:
    """Whether a solver in one set of units would gain by changing to the other."""
    return jnp.max(these / those) > _TOLERABLE * jnp.min(these / those)


def geometric_mean(a: Array) -> Array:
    """About that of the entries that are positive and finite, or 1 if there is none.

    The bits of a float, read as an integer, are its logarithm to within 6 %. A true one takes
    ten times the code.
    """
    known, kind = (a > 0) & jnp.isfinite(a), jnp.dtype(f"int{8 * a.dtype.itemsize}")
    one = np.ones((), a.dtype).view(kind)
    logs = (lax.bitcast_convert_type(lax.stop_gradient(a), kind) - one).astype(a.dtype)
    mean = divide(jnp.where(known, logs, 0).sum(), known.sum(dtype=a.dtype))
    return lax.bitcast_convert_type(mean.astype(kind) + one, a.dtype)


def normalised(a: Array) -> Array:
    """`a` over its geometric mean, with 1 for the entries that are not positive and finite."""
    shares = jnp.where((a > 0) & jnp.isfinite(a), a / geometric_mean(a), 1)
    return jnp.clip(shares, 1 / _RANGE, _RANGE)
