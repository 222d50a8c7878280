"""The normal form of a problem, which is all that solvers see."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, epsilon, inner, norm, probe
from etajax._core.closures import coarsest_precision, holds_functions
from etajax._core.lanczos import top_eigenvalue
from etajax._core.operator import Identity, Operator
from etajax._core.pytree import Node, cast, internal, static
from etajax._core.term import Can, Piece, Term
from etajax._linalg.gram import gram_by_blocks, weighted_gram
from etajax._model.layout import Layout
from etajax._model.problem import Problem, variable_like
from etajax._prox.chain import Fused
from etajax._prox.rescaled import Rescaled
from etajax._prox.shrinkage import Shrinkage
from etajax.losses._base import LinearLoss
from etajax.losses._loss import Loss
from etajax.losses._smooth import OfCoefficients
from etajax.operators._base import ByColumns, ScaledColumns
from etajax.operators._held import Held

_PEDESTAL = 1e-2  # a constant that leaves this share of the squares costs the data a digit


class Point(Node):
    """Where a solver stands. Only `x` is required.

    Attributes:
        x: The primal point. It must meet the constraint in `model.term`.
        duals: For each of `model.pieces`, a subgradient of its term, or an estimate of one.
        slope: Likewise for a loss that is not smooth, at the prediction.
        prediction: `model.fit.X(x)`, if the solver has it anyway.
        lower: A bound below the optimum, if the solver keeps one.
        step: The solver's step size. A prox that is not convex has fixed points that depend on it.
        residual: The solver's own relative stationarity measure, for use where there is no gap.
        info: Scalars to pass on as `Solution.info`.
    """

    x: Array
    duals: tuple[Array, ...] = ()
    slope: Any = None
    prediction: Array | None = None
    lower: Array | None = None
    step: Array | None = None
    residual: Array | None = None
    info: dict[str, Array] | None = None
    _verdict: Any = internal()  # a status with which the solver ends the solve, or 0
    _refined: Any = internal()  # whether `slope` owes nothing to the digits of the prediction
    _earlier: Any = internal()  # x, before the last half or more of the steps
    _step_size: Any = internal()  # τ of the primal-dual step that is most like the solver's
    _units: Any = internal()  # of a user's loss near x, if they have been measured


class Model(Node):
    """loss(x) + term(x) + Σ piece.term(piece.operator(x)), for one array x.

    The array holds the intercept and all leaves of a pytree; `layout` converts it.

    Attributes:
        loss: A prepared loss, or None.
        term: The term on x itself: as much of the penalty and constraint as has one prox.
        pieces: The other terms.
        norms: A bound on the norm of each piece's operator.
        origin: Zero coefficients, with their best intercept where that has a closed form.
        diagonal: That of XᵀWX, for a loss of a prediction with weights W.
        size: The loss at the origin, above its infimum if that is known. It sets the level of
            rounding errors.
        units: What x is multiplied by before a user's loss sees it.
        interior: `origin` or, if a user's loss is not finite there, the start.
    """

    loss: Loss | None
    term: Term
    pieces: tuple[Piece, ...]
    norms: tuple[Array, ...]
    layout: Layout
    origin: Array
    diagonal: Any
    size: Array
    constrained: bool = static()
    unweighted: bool = static()
    units: Array | None = None
    interior: Array | None = None

    @classmethod
    def of(cls, problem: Problem, start: Any = None) -> "Model":
        """Lower a problem. `start` gives the shape of x, where the terms do not."""
        loss, diagonal = problem._stated_loss(), None
        x = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), variable_like(problem, start))
        layout = Layout.of(x)
        if isinstance(loss, LinearLoss) and layout.complex_leaves and not loss._quadratic:
            loss = OfCoefficients(loss)  # in pairs, it is no sum over entries
        if isinstance(loss, LinearLoss):
            loss, scale = loss._standardised()
            loss, shift, offset = loss._prepared(
                bool(layout.complex_leaves) and problem.loss.X._complex
            )
            height = loss.X.height if loss.intercept else None
            layout = layout.replace(shift=shift, offset=offset, height=height, scale=scale)
            origin, constant = layout.pack(x), jnp.zeros((), loss.y.dtype)
            if loss.intercept and (best := loss._best_constant()) is not None:
                constant, origin = best[None], origin.at[-1].set(best / layout.height)
            z = jnp.zeros_like(loss.y) + constant
            size = loss._size(z)
            weights = jnp.broadcast_to(loss.weights, loss._weight_shape())
            if problem.loss.weights is None:
                diagonal = column(loss.X._squares(weights) * weights.ravel()[0], origin.ndim)
            else:
                diagonal = loss.X._diagonal(weights)
            diagonal = lax.stop_gradient(diagonal)
        else:
            x = x if loss is None or (own := loss._origin()) is None else own
            origin = layout.pack(x)
            size = jnp.asarray(0 if loss is None else loss.value(x), origin.dtype)
        terms = cast((problem.penalty, problem.constraint), origin.dtype)
        first, *pieces = cast(layout.lower(*terms), origin.dtype)
        if loss is not None and loss._strictly_convex and not first.term._zero:
            first, pieces = Piece(Shrinkage()), [first, *pieces]  # so that each term has its dual
        norms = tuple(lax.stop_gradient(p.operator).norm().astype(origin.dtype) for p in pieces)
        size, constrained = lax.stop_gradient(jnp.abs(size)), problem.constraint is not None
        flags = constrained, not isinstance(loss, LinearLoss) or problem.loss.weights is None
        model = cls(loss, first.term, tuple(pieces), norms, layout, origin, diagonal, size, *flags)
        return model._without_pedestal()

    def _without_pedestal(self) -> Self:
        """The model of x less a constant, if that is most of the data and the term is on a graph.

        Solvers and certificates then have all their digits for what is left. Equal neighbours stay
        equal when the constant is added back, as the zeros of higher differences would not.
        """
        if not (self.linear and self.fit._translation and self.bare and self.graph is not None):
            return self
        if self.fit.intercept or self.layout.complex_leaves or self.fit.X._complex:
            return self
        loss, flat = self.fit, self.fit.X(jnp.ones_like(self.origin))
        weighted = loss.weights * flat
        level = divide(inner(weighted, loss.y), inner(weighted, flat))
        rest, whole = (inner(loss.weights * y, y) for y in (loss.y - level * flat, loss.y))
        level = lax.stop_gradient(jnp.where(rest < _PEDESTAL * whole, level, 0))
        loss = loss.replace(y=loss.y - level * flat)
        size = lax.stop_gradient(jnp.abs(loss._size(jnp.zeros_like(flat))))
        return self.replace(loss=loss, layout=self.layout.replace(level=level), size=size)

    def inside(self, start: Array) -> Self:
        """The model, with its sizes taken at `start` if the origin is outside the loss's domain."""
        if self.loss is None or not (
            holds_functions(self.loss) or self.loss._by_gradients or self.loss._steep
        ):
            return self
        model, start = lax.stop_gradient((self, start))
        fine = jnp.isfinite(model.size + norm(model.gradient(model.origin)))
        size = jnp.where(fine, model.size, jnp.abs(model.value(start)))
        interior = jnp.where(fine, model.origin, start)
        return self.replace(loss=self.loss._finite_at(interior), size=size, interior=interior)

    @property
    def centre(self) -> Array:
        """A point of the loss's domain that owes as little as it can to the start."""
        return self.origin if self.interior is None else self.interior

    @property
    def precision(self) -> float:
        """The epsilon of any half precision that the loss computes in, or 0."""
        return coarsest_precision(self.loss)

    @property
    def linear(self) -> bool:
        """Whether the loss is one of a linear prediction."""
        return isinstance(self.loss, LinearLoss)

    @property
    def fit(self) -> LinearLoss:
        """The loss, given that it is `linear`."""
        assert isinstance(self.loss, LinearLoss)
        return self.loss

    @property
    def columns(self) -> Array:
        """The design as a dense matrix, if it is `gatherable`."""
        X, x = self.fit.X, self.origin
        return X._columns(jnp.arange(len(x)), x.dtype).T if X._matrix is None else X._matrix

    @property
    def shrinks(self) -> bool:
        """Whether `term` is made of ℓ1, a ridge, disjoint groups and non-negativity alone."""
        return isinstance(self.term, Shrinkage)

    @property
    def shrinkage(self) -> Shrinkage:
        """`term`, by its parts, given that it `shrinks`."""
        assert isinstance(self.term, Shrinkage)
        return self.term

    @property
    def has_lipschitz(self) -> bool:
        """Whether the curvature of the loss has a known bound."""
        return self.loss is not None and self.loss._max_curvature is not None

    @property
    def smooth(self) -> bool:
        """Whether the loss has a continuous gradient."""
        return self.loss is None or self.loss.smooth

    @property
    def constant_hessian(self) -> bool:
        """Whether there is a loss, and it is quadratic or linear."""
        return self.loss is not None and self.loss._quadratic

    @property
    def quadratic(self) -> bool:
        """Whether that loss is one of x itself, and not of a prediction."""
        return self.constant_hessian and not self.linear

    @property
    def terms(self) -> tuple[Term, ...]:
        """`term`, and those of the pieces."""
        return (self.term, *(piece.term for piece in self.pieces))

    @property
    def convex(self) -> bool:
        """Whether the whole problem is known to be convex."""
        return (self.loss is None or self.loss.convex) and all(t.convex for t in self.terms)

    @property
    def bare(self) -> bool:
        """Whether `term` is the zero function."""
        return self.term._zero

    @property
    def denoises(self) -> bool:
        """Whether the solution is the prox of all the terms at y."""
        plain = self.linear and self.fit._quadratic and self.unweighted
        return plain and isinstance(self.fit.X, Identity)

    @property
    def one_prox(self) -> bool:
        """Whether it is the prox of `term` alone."""
        alone = self.denoises and not self.pieces
        return alone and self.term.convex and self.term.supports(Can.PROX)

    @property
    def fused(self) -> Fused | None:
        """All terms as one, if they are total variation along lines and a `_uniform` term."""
        return Fused.of(self.term, self.pieces)

    @property
    def gatherable(self) -> bool:
        """Whether this is one term, and a design whose columns are cheap to pick out."""
        return self.linear and not self.pieces and self.fit.X._gatherable

    @property
    def graph(self) -> Operator | None:
        """The operator of the only piece, if it takes differences along a graph on all of x."""
        if len(self.pieces) != 1 or self.pieces[0].operator.in_shape != self.origin.shape:
            return None
        operator = self.pieces[0].operator
        return None if jax.eval_shape(operator._edges) is None else operator

    @property
    def chain(self) -> bool:
        """Whether that graph is a chain."""
        return self.graph is not None and self.graph._chain

    def scaled(self, t: Array) -> Self:
        """The model with the strength of its penalty multiplied by t."""
        pieces = tuple(piece.replace(term=piece.term._scaled(t)) for piece in self.pieces)
        return self.replace(term=self.term._scaled(t), pieces=pieces)

    def rescaled(self, units: Array | None) -> Self:
        """The model of x / units, as far as a first-order solver sees it."""
        if units is None:
            return self
        model = self.replace(term=Rescaled(self.term, units), origin=self.origin / units)
        if not self.linear:
            return model.replace(units=units)
        X, rank = self.fit.X, len(self.fit.X.in_shape) or units.ndim
        rows = units.reshape(*units.shape[:rank], -1)[..., 0]
        diagonal = self.diagonal * column(rows, units.ndim) ** 2
        return model.replace(loss=self.fit.replace(X=ScaledColumns(X, rows)), diagonal=diagonal)

    def without_term(self) -> Self:
        """The model with the zero function in place of `term`."""
        return self.replace(term=Shrinkage())

    def take(self, index: Array | None, X: Any = None, term: Term | None = None) -> Self:
        """The model on the rows `index` of x, or on all.

        Their columns are dense and their term is picked out, unless those are given.
        """
        if index is None:
            if self.fit.X._matrix is not None or self.is_held:
                return self
            columns = self.fit.X._columns(jnp.arange(len(self.origin)), self.origin.dtype)
            return self.replace(loss=self.fit.replace(X=ByColumns(columns)))
        X = X or ByColumns(self.fit.X._columns(index, self.origin.dtype))
        return self.replace(
            loss=self.fit.replace(X=X),
            term=term or self.term._take(index, len(self.origin)),
            origin=self.origin[index],
            interior=None if self.interior is None else self.interior[index],
            diagonal=self.diagonal[index],
        )

    def gram(self, weights: Array) -> Array:
        """Xᵀ diag(weights) X, for dense columns."""
        equal = self.unweighted and self.fit._quadratic
        X = self.fit.X
        if X._dense and X._matrix is None:
            return gram_by_blocks(X._rows, len(self.origin), weights)
        return weighted_gram(self.columns, weights, X._dense, equal)

    @property
    def is_held(self) -> bool:
        """Whether the design is a matrix that is too large to copy."""
        parts = jax.tree.leaves(self.fit.X, is_leaf=lambda part: isinstance(part, Held))
        return self.fit.X._dense and any(isinstance(part, Held) for part in parts)

    def value(self, x: Array) -> Array:
        """The loss."""
        if self.linear:
            return self.fit._total(self.fit.X(x))
        x = x if self.units is None else self.units * x
        value = 0 if self.loss is None else self.loss.value(self.layout.unpack(x))
        return jnp.asarray(value, x.dtype)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """The loss and its gradient, or a subgradient."""
        if not self.linear:
            return jax.value_and_grad(self.value)(x)
        z = self.fit.X(x)
        return self.fit._total(z), self.fit.X.adjoint(self.fit._gradient(z))

    def gradient(self, x: Array) -> Array:
        """The gradient of the loss, or a subgradient."""
        return self.value_and_gradient(x)[1]

    def penalty(self, x: Array) -> Array:
        """All terms but the loss. Constraints count as 0."""
        return sum((p.term._penalty(p.operator(x)) for p in self.pieces), self.term._penalty(x))

    def objective(self, x: Array) -> Array:
        """The loss plus the penalty."""
        return self.value(x) + self.penalty(x)

    def subgradient(self, point: Point) -> Array:
        """The loss's, in x. At a kink, the point's slope says which."""
        return self.gradient(point.x) if self.smooth else self.fit.X.adjoint(point.slope)

    def pull(self, duals: tuple[Array, ...]) -> Array:
        """Σ Kᵀu over the pieces' operators K and their duals u."""
        pairs = zip(self.pieces, duals, strict=True)
        return sum((piece.operator.adjoint(u) for piece, u in pairs), jnp.zeros_like(self.origin))

    def to_user(self, v: Array) -> Any:
        """The variable as a user's code sees it: x or, with an intercept, (x, intercept)."""
        x = self.layout.unpack(v)
        return x if self.layout.height is None else (x, self.layout.intercept(v))

    def from_user(self, x: Any) -> Array:
        """The inverse of `to_user`."""
        v = self.layout.pack(x) if self.layout.height is None else self.layout.pack(*x)
        return v.astype(self.origin.dtype)

    def curvature(self, x: Array, gradient: Array) -> Array:
        """A typical curvature of the loss near x. It is positive, and is not a bound."""
        length = jnp.where(norm(x) > 0, norm(x), 1)
        if self.linear:
            # The distance over which the gradient would use up the whole loss.
            length = jnp.maximum(norm(x), divide(2 * self.size, norm(gradient)))
            z = self.fit.X(x)
            weights = self.fit.weights
            if self.smooth:
                bend = jnp.abs(self.fit._hessian(z)[0]).mean()
            else:
                bend = divide(self.size, jnp.sum(weights * self.fit.y**2)) * weights.mean()
            local = jnp.mean(self.diagonal) * bend / weights.mean()
        elif self.loss is None:
            # The penalty's slope, over the distance to a point that is about feasible.
            near = x
            for piece, k in zip(self.pieces, self.norms, strict=True):
                image = piece.operator(near)
                if piece.term.supports(Can.PROX):
                    move = piece.term.prox(image, jnp.zeros((), x.dtype)) - image
                    near += divide(piece.operator.adjoint(move), k**2)
            local = divide(self.penalty(near), inner(near, near))
        else:
            shift = probe(x.shape, x.dtype)
            shift *= epsilon(x) ** 0.5 * length / norm(shift)
            local = norm(self.gradient(x + shift) - gradient) / norm(shift)
        # A linear loss has no curvature, and its step is set by the size of x instead.
        local = jnp.maximum(
            jnp.where(jnp.isfinite(local), local, 0), divide(norm(gradient), length)
        )
        return jnp.where(local > 0, local, 1)

    def lipschitz(self) -> Array:
        """A bound on the curvature of the loss, if it `has_lipschitz`."""
        X, weights = self.fit.X, self.fit.weights * self.fit._max_curvature
        if isinstance(X, Identity):
            return jnp.max(weights)
        return top_eigenvalue(lambda v: X.adjoint(weights * X(v)), self.origin)

    def sharpened(self, point: Point) -> Point:
        """The point, with exact zeros where a piece such as overlapping groups would put them."""
        if self.loss is not None and self.loss._strictly_convex:
            return point  # which the zeros could take out of the loss's domain
        x = point.x
        for piece, u in zip(self.pieces, point.duals, strict=False):
            if piece.operator._selects and piece.term._shrinks:
                image = piece.operator(point.x)
                step = divide(jnp.max(jnp.abs(image)), jnp.max(jnp.abs(u)))
                zero = piece.term.prox(image + step * u, step) == 0
                x = jnp.where(piece.operator.adjoint(zero.astype(x.dtype)) > 0, 0, x)
        # A constraint or a low rank on x itself takes precedence.
        keep = x is point.x or not self.term._shrinks
        return point if keep else point.replace(x=x, prediction=None)

    def start_at(self, x: Array, duals: Any = None, slope: Any = None) -> Point:
        """A feasible starting point near x, with every dual that this model has."""
        if self.term.supports(Can.PROX) and (self.constrained or self.term._shrinks):
            x = self.term.prox(x, jnp.zeros((), x.dtype))
        zeros = tuple(jnp.zeros_like(piece.operator(x)) for piece in self.pieces)
        if duals is None or [u.shape for u in duals] != [u.shape for u in zeros]:
            duals = zeros
        if self.smooth:
            slope = None
        elif slope is None or slope.shape != self.fit.y.shape:
            slope = jnp.zeros_like(self.fit.y)
        return cast(Point(x, duals, slope), x.dtype)
