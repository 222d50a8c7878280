"""How each row's prediction moves when that row is left out: one Newton step on the active set.

Let θ and D be the loss's gradient and Hessian in the prediction, P the penalty's Hessian on the
support S, and H = X_S (X_SᵀDX_S + P)⁻¹ X_Sᵀ. Without row i, its prediction moves by

    (I − H_ii D_i)⁻¹ (H_ii θ_i − s_i (Hθ)_i),

which Rahnama Rad and Maleki (2020) give for s = 0. Here the other rows take over row i's share s_i
of the weight, as in a fold. That weakens the penalty, and P with it, by the factor 1 − s_i.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide
from etajax._core.capacities import LEVERAGE, level_for, on_rung
from etajax._core.control import varying, when
from etajax._linalg.cholesky import cholesky, definite, factorise
from etajax._model.normal_form import Model
from etajax._prox.hessian import as_matrix, penalty_hessian

#: A leverage at which the step is ten times the row's own pull, and is not to be trusted.
NEAR_ONE = 0.9
_MAX_ENTRIES = 2**26  # of the columns that are written out
_SERIES = 4  # terms, in how far a row's share is from the mean


class Moves(NamedTuple):
    """For each row: the move of its prediction, and about the top eigenvalue of H_ii D_i."""

    move: Array
    leverage: Array


class _Features(NamedTuple):
    """m features of n rows with k outputs, and the penalty's Hessian on them."""

    columns: Array  # m × n × k
    hessian: Array | None


def left_out(model: Model, x: Array, z: Array) -> Moves:
    """At a solution and its prediction, for a term that `shrinks`. NaN for too large a support."""
    loss = model.fit
    (n, p), k = (len(z), len(x)), z.size // len(z)
    theta, times = jax.linearize(loss._gradient, varying(z))
    basis = jnp.broadcast_to(jnp.eye(k, dtype=x.dtype)[:, None], (k, n, k)).reshape(k, *z.shape)
    bend = jax.vmap(times)(varying(basis)).reshape(k, n, k).transpose(1, 0, 2)
    shares = loss.weights.reshape(n, -1).sum(1) / loss.weights.sum()
    support = ~model.shrinkage.held(x).reshape(p, -1).all(1)

    def moves(features: _Features) -> Moves:
        return _moves(model, features, theta.reshape(n, k), bend, shares)

    curved = model.shrinkage.ridge is not None or model.shrinkage.groups is not None
    # With no curvature, the leverages add up to the size of the support.
    most = min(
        p, 2 * n if curved else math.ceil(NEAR_ONE * n * k), _MAX_ENTRIES // (n * k * k) or 1
    )
    sizes = LEVERAGE.up_to(most)

    def on_support(size: int, _: Moves) -> Moves:
        return moves(_gathered(model, x, lax.top_k(support.astype(jnp.float32), size)[1]))

    unknown = Moves(jnp.full((n, k), jnp.nan, x.dtype), jnp.full(n, jnp.nan, x.dtype))
    result = on_rung(level_for(support.sum(), sizes), sizes, on_support, unknown)
    if curved and most < p and z.size * x.size <= _MAX_ENTRIES:
        result = when(support.sum() > most, lambda _: moves(_condensed(model, x)), result)
    return result._replace(move=result.move.reshape(z.shape))


def _columns(model: Model, x: Array, index: Array, free: Array) -> Array:
    """One feature for each entry of the rows `index` of x, which is 0 unless that is `free`."""
    columns, k = model.fit.X._columns(index, x.dtype), x.size // len(x)
    outputs = jnp.eye(k, dtype=x.dtype)
    if model.fit._shift_free:  # so that a direction which no row sees has no feature either
        outputs -= 1 / k
    columns = (columns[:, None, :, None] * outputs[None, :, None, :]).reshape(free.size, -1, k)
    return jnp.where(free.reshape(-1, 1, 1), columns, 0)


def _gathered(model: Model, x: Array, index: Array) -> _Features:
    """The entries of some rows of x."""
    term, free = model.shrinkage._take(index, len(x)), ~model.shrinkage.held(x)[index].ravel()
    columns = _columns(model, x, index, free)
    if term.ridge is None and term.groups is None:
        return _Features(columns, None)
    return _Features(columns, as_matrix(penalty_hessian(term, x[index])))


def _condensed(model: Model, x: Array) -> _Features:
    """Features with the same H, twice as many as y has entries, for a support of any size.

    Those along which the penalty bends enter H only by X P⁻¹ Xᵀ, for which its root stands in.
    """
    free, term = ~model.shrinkage.held(x).ravel(), model.shrinkage
    columns = _columns(model, x, jnp.arange(len(x)), free)
    shape, columns = columns.shape[1:], columns.reshape(x.size, -1)
    hessian = penalty_hessian(term, x)
    bend = hessian.diagonal.ravel()
    if (groups := term.groups) is not None:
        # By Sherman and Morrison, a group adds one feature: along its own direction.
        along = divide(hessian.v, hessian.diagonal)
        added = jax.vmap(lambda row: groups.sum(along * row.reshape(x.shape)), 1, 1)(columns)
        columns = jnp.concatenate([columns, added])
        free = jnp.concatenate([free, groups.sum(hessian.v**2) > 0])
        bend = jnp.concatenate([bend, hessian.denominator])
    kernel = (divide(1, bend)[:, None] * columns).T @ columns
    size = len(kernel)
    root = cholesky(definite(kernel)).T
    flat = free & (bend == 0)
    index = lax.top_k(flat.astype(jnp.float32), min(size, len(flat)))[1]
    rest = jnp.where(flat[index][:, None], columns[index], 0)
    bends = jnp.pad(jnp.ones(size, x.dtype), (0, len(index)))
    return _Features(jnp.concatenate([root, rest]).reshape(-1, *shape), jnp.diag(bends))


def _moves(model: Model, features: _Features, theta: Array, bend: Array, shares: Array) -> Moves:
    (columns, penalty), (n, k) = features, theta.shape
    flat, weighed = columns.reshape(-1, n * k), jnp.sum(columns[..., None] * bend[None], 2)
    matrix = weighed.reshape(flat.shape) @ flat.T
    matrix = definite(matrix if penalty is None else matrix + (1 - 1 / n) * penalty)
    whitened = solved = factorise(matrix, flat)[1]
    if penalty is not None and not model.unweighted:
        inverse = factorise(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))[1]
        excess, relative = (shares - 1 / n).repeat(k)[None], inverse @ penalty @ inverse.T
        for _ in range(_SERIES - 1):
            solved = whitened + excess * (relative @ solved)
    pull = ((whitened @ theta.ravel()) @ solved).reshape(n, k)
    left, right = (a.reshape(-1, n, k) for a in (whitened, solved))
    hat = jnp.sum(left[..., None] * right[..., None, :], 0)
    smoother = jnp.sum(hat[..., None] * bend[:, None], 2)
    force = jnp.sum(hat * theta[:, None], 2) - shares[:, None] * pull
    rest = jnp.eye(k, dtype=hat.dtype)[None] - smoother
    if k == 1:
        return Moves(divide(force, rest[..., 0]), smoother[:, 0, 0])
    # One minus the leverage is the least eigenvalue of `rest`, which its inverse's trace bounds.
    undone = jnp.linalg.inv(rest)
    leverage = 1 - 1 / (jnp.trace(undone, axis1=1, axis2=2) - (k - 1))
    return Moves(jnp.sum(undone * force[:, None], 2), leverage)
