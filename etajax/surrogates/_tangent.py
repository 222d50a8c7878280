"""Surrogates that replace a concave function by its tangent."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, finite, inner, ratio
from etajax._core.closures import HoldsFunctions, lift
from etajax._core.pytree import static
from etajax._core.term import Term
from etajax._engine.protocol import needs
from etajax._linalg.spectral import svd
from etajax._model.certificate import certify
from etajax._model.normal_form import Model, Point
from etajax._model.plan import Occasion, Plan
from etajax._model.stationarity import Reference
from etajax._prox.blocks import Blocks
from etajax.penalties import Penalty, Schatten, Subquadratic
from etajax.surrogates._base import Surrogate, check_function, flat
from etajax.surrogates._quadratic import Lipschitz


class ConvexConcave(Surrogate, HoldsFunctions):
    """The convex-concave procedure: for a loss f + h with h concave,

        f(x) + h(a) + ⟨∇h(a), x − a⟩

    The gradient is by autodiff, and an inner solve minimises the convex function that is left
    (Yuille and Rangarajan, 2003).

    Args:
        concave: h, as `concave(x, *args)`. It may have kinks. The rest of the loss is f.
        *args: Pytrees of arrays.
    """

    concave: Callable[..., Array] = static()
    args: tuple[Any, ...]

    def __init__(self, concave: Callable[..., Array], *args: Any) -> None:
        check_function(concave, "concave")
        self._set(concave=concave, args=args)

    def build(self, loss: Callable[[Any], Array], at: Any) -> Any:
        """The loss, and the tangent of its concave part."""
        value, gradient = jax.value_and_grad(self.concave)(at, *self.args)
        return loss, flat(at), value, flat(gradient)

    def value(self, x: Any, built: Any) -> Array:
        """The surrogate at x."""
        loss, at, value, gradient = built
        return loss(x) - self.concave(x, *self.args) + value + inner(gradient, flat(x) - at)

    def _lifted(self, like: Any) -> Self:
        return lift(
            self, self.args, jax.tree.leaves(like)[0].dtype, concave=(self.concave, [(like,)])
        )


class SingularValues(Surrogate):
    """For a smooth loss and a penalty Σ h(σᵢ) with h concave and increasing,

        h(σᵢ(x)) ≤ h(σᵢ(a)) + wᵢ(σᵢ(x) − σᵢ(a)),        wᵢ = h′(σᵢ(a))

    The loss gets the `Lipschitz` bound, by backtracking. The weights grow as the singular values
    fall, so thresholding each by its own weight is the exact minimiser (Lu et al., 2014).

    The penalty is `Schatten` with p ≤ 1, or a subclass of `Penalty` with `convex = False` and just
    a `value`. Autodiff finds h′ from its value on a 1 × 1 matrix.
    """

    @property
    def _local(self) -> bool:
        return True

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        term = model.term
        terms = term.terms if isinstance(term, Blocks) else (term,)
        shapes = [b.out_shape for b in term.blocks] if isinstance(term, Blocks) else None
        matrices = all(len(shape) == 2 for shape in shapes or [model.origin.shape])
        return needs(
            (model.loss is not None and model.smooth, "a smooth loss"),
            (
                matrices and all(map(_concave, terms)) and not model.pieces,
                "no term but a concave penalty on the singular values of a matrix",
            ),
        )

    def _start(self, model: Model, start: Point) -> tuple[Point, Any]:
        return Lipschitz()._start(model, start)

    def _build(self, model: Model, x: Array) -> Model:
        return model.replace(term=_tangent(model.term, x))

    def _bound(self, model: Model, v: Array, built: Model) -> Array:
        return built.objective(v)

    def _step(self, model: Model, point: Point, memory: Array) -> tuple[Point, Array]:
        return Lipschitz()._step(self._build(model, point.x), point, memory)

    def _residual(self, model: Model, point: Point, reference: Reference) -> Array:
        x, tangent = point.x, self._build(model, point.x)
        error = certify(tangent, point, reference, jnp.zeros_like(model.size), Plan(), Occasion(1))
        # A penalty that is not a sum over singular values must not pass for one.
        mismatch = ratio(jnp.abs(tangent.penalty(x) - model.penalty(x)), abs(model.penalty(x)))
        return error.error + jnp.where(mismatch > epsilon(x) ** 0.25, mismatch, 0)


class _WeightedNuclear(Term):
    """Σ wᵢσᵢ + offset, for weights that grow as the singular values fall."""

    weights: Array
    offset: Array

    convex = False

    def value(self, x: Array) -> Array:
        return inner(self.weights, _singular_values(x)) + self.offset

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        left, values, right = svd(x)
        return (left * jnp.maximum(values - step * self.weights, 0)[None]) @ right.T


def _concave(term: Term) -> bool:
    if isinstance(term, Schatten):
        return term.p <= 1
    return isinstance(term, Penalty) and not term.convex and not isinstance(term, Subquadratic)


def _singular_values(x: Array) -> Array:
    """In falling order, with those at rounding level set to 0."""
    values = jnp.linalg.svd(finite(x), compute_uv=False)
    return jnp.where(values <= 64 * epsilon(x) * values[0], 0, values)


def _tangent(term: Term, x: Array) -> Term:
    if isinstance(term, Blocks):
        return term.replace(terms=tuple(term._each(_tangent, x)))
    values = _singular_values(x)
    # Just above 0, since autodiff finds no slope at a kink.
    lifted = jnp.maximum(values, jnp.finfo(x.dtype).tiny ** 0.25)[:, None, None]
    weights = jax.vmap(jax.grad(term.value))(lifted).ravel()
    heights = jax.vmap(term.value)(values[:, None, None])
    return _WeightedNuclear(weights, jnp.sum(heights - weights * values))
