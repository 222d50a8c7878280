"""Normal equations, solved in the way that their structure suits: dense, banded, Woodbury or CG.

    (D + Σ KᵀWK) Δx = rhs − Σ Kᵀ pull,        Δu = pull + WKΔx

D is diagonal. Each factorisation is of a matrix that has been shifted to survive rounding, and
serves as the preconditioner of CG on the true one. In float64 one step of CG mostly does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, epsilon, materialise
from etajax._core.operator import Identity, Operator, Product
from etajax._core.pytree import Node, static
from etajax._core.weight import Weight
from etajax._linalg.banded import MAX_BANDWIDTH, banded_solver, bands_of, row_bands
from etajax._linalg.cholesky import least_shifted_inverse
from etajax._linalg.krylov import KRYLOV_BLOCK, cg
from etajax._linalg.laplacian import preconditioner
from etajax._linalg.woodbury import capacitance, woodbury

# Written-out operators and matrices may hold this many entries.
_MAX_ENTRIES = 2**26
# Steps of CG: with a factorisation; with one that rounding has blunted, as second differences do
# in float32; and with none.
_MAX_REFINEMENTS, _MAX_BLUNT_REFINEMENTS, _MAX_ITERATIONS = 30, 300, 1000
# Woodbury's formula cancels digits where the local part is small, so that part gets at least eps
# to this power of the rows' own diagonal.
_WOODBURY_POWER = 0.65

_TYPICAL_STEPS = 10  # which share the cost of a `constant` Hessian
_CORRECTORS = 2  # a third seldom lengthens the step

Solve = Callable[[Array, list[Array], Array], tuple[Array, list[Array]]]


class Summand(NamedTuple):
    """A term KᵀWK."""

    operator: Operator
    times: LinearMap  # W
    diagonal: Array  # of W, or of its diagonal part
    coupled: bool  # whether W is more than that
    weight: Weight | None = None  # W again, if it has that form

    def matvec(self, v: Array) -> Array:
        """KᵀWKv."""
        return self.operator.adjoint(self.times(self.operator(v)))

    @classmethod
    def of(cls, operator: Operator, weight: Weight) -> "Summand":
        """That of a `Weight`."""
        return cls(operator, weight.times, weight.diagonal, weight.groups is not None, weight)


class Plan(Node):
    """How to solve, and at about how many flops a step."""

    kind: str = static()  # "dense", "rows", "dual" or "iterative"
    flops: float = static()
    entries: int = static(default=0)  # of its matrices
    bandwidth: int = static(default=0)
    correctors: int = static(default=0)  # Gondzio's, which pay if a solve is cheap beside a factor
    fixed: bool = static(default=False)  # whether all loops have fixed lengths, at some risk


def is_local(operator: Operator, x: Array) -> bool:
    """Whether each row touches only neighbours in x."""
    return operator._selects or _bandwidth(operator, x) is not None


def _bandwidth(operator: Operator, x: Array) -> int | None:
    width = operator._bandwidth(x.shape)
    return width if width is not None and width <= MAX_BANDWIDTH else None


def plan(terms: list[Summand], x: Array, denoising: bool, constant: bool) -> Plan:
    """The cheapest way: p × p; banded, with or without n × n for other rows; or else CG."""
    size, local = x.size, [t for t in terms if is_local(t.operator, x)]
    others = [t for t in terms if not is_local(t.operator, x)]
    rows = sum(t.diagonal.size for t in others)
    banded = [t for t in local if not t.operator._selects]
    width = max((_bandwidth(t.operator, x) or 0 for t in banded), default=0)
    written = sum(t.diagonal.size for t in others if _is_written_out(t.operator, x))
    plans = [Plan("iterative", math.inf)]
    if size * max(size, written) <= _MAX_ENTRIES:
        once = terms[0].diagonal.size if constant and any(t is terms[0] for t in others) else 0
        each = max(written - once, 0) + min(once, written) / _TYPICAL_STEPS
        plans.append(
            Plan(
                "dense",
                size**2 * (2 * each + size / 3),
                size * (size + written),
                0,
                _CORRECTORS,
            )
        )
    # CG makes up for a coupling that the preconditioner leaves out, if it has rank one.
    blocks = [t for t in local if t.coupled and not _has_rank_one(t)]
    inverted = not banded and len(blocks) == 1 and _is_invertible(blocks[0])
    if (not blocks or inverted) and rows * max(size, rows) <= _MAX_ENTRIES:
        flops = rows**2 * (2 * size + rows / 3) + 50 * size * (rows + 1) * width**2
        alone = denoising and len(banded) == 1 and not others and not any(t.coupled for t in terms)
        kind, entries = "dual" if alone else "rows", rows * (size + rows)
        plans.append(Plan(kind, flops, entries, width, _CORRECTORS * bool(others)))
    return min(plans, key=lambda plan: plan.flops)


def _has_rank_one(term: Summand) -> bool:
    return term.weight is not None and term.weight.coefficient.size == 1


def _is_invertible(term: Summand) -> bool:
    return term.coupled and term.weight is not None and isinstance(term.operator, Identity)


def _is_written_out(operator: Operator, x: Array) -> bool:
    """Whether a dense copy pays. Differences along a graph are cheaper to apply to a basis."""
    inner = operator.outer if isinstance(operator, Product) else operator
    return not is_local(operator, x) and jax.eval_shape(inner._edges) is None


def written_out(plan: Plan, terms: list[Summand], x: Array) -> list[Array | None]:
    """Kᵀ as a matrix, for each term whose operator the plan multiplies by many vectors."""

    def columns(term: Summand) -> Array | None:
        K = term.operator
        if not (_is_written_out(K, x) if plan.kind == "dense" else not is_local(K, x)):
            return None
        if x.ndim == 1 and K._gatherable and (x.size < term.diagonal.size or K._dense):
            return K._columns(jnp.arange(x.size), x.dtype)
        like, fun = (x, K) if x.size < term.diagonal.size else (term.diagonal, K.adjoint)
        basis = jnp.eye(like.size, dtype=x.dtype).reshape(-1, *like.shape)
        matrix = jax.vmap(fun)(basis).reshape(like.size, -1)
        return matrix if like is x else matrix.T

    return [columns(term) if plan.kind in ("dense", "rows") else None for term in terms]


def gram(term: Summand, columns: Array) -> Array:
    """KᵀWK, from Kᵀ."""
    weighed = jax.vmap(lambda c: term.times(c.reshape(term.diagonal.shape)).ravel())(columns)
    return weighed @ columns.T


def factorise_system(
    plan: Plan, terms: list[Summand], columns: list[Any], constant: Any, shift: Array, sizes: Array
) -> Solve:
    """A function from rhs, the pulls and a relative tolerance, to Δx and each Δu.

    `constant` is the first term's matrix, if that never changes. `sizes` weigh the residual.
    """
    if plan.kind == "dual":
        return _dual_solver(plan, terms, shift)
    if plan.kind == "dense":
        inverse = _dense(plan, terms, columns, constant, shift)
    elif plan.kind == "rows":
        inverse = _woodbury(plan, terms, columns, shift)
    else:
        inverse = _approximate(terms, shift)
    # A factorisation leaves a step or two, of which an accelerator should waste few.
    most, block = (
        (_MAX_ITERATIONS, KRYLOV_BLOCK) if plan.kind == "iterative" else (_MAX_REFINEMENTS, 2)
    )

    def pulled(duals: list[Array]) -> Array:
        pairs = zip(terms, duals, strict=True)
        return sum((t.operator.adjoint(u) for t, u in pairs), jnp.zeros_like(shift))

    def matvec(v: Array) -> tuple[Array, list[Array]]:
        duals = [t.times(t.operator(v)) for t in terms]
        return shift * v + pulled(duals), duals

    def solve(rhs: Array, pulls: list[Array], rtol: Array) -> tuple[Array, list[Array]]:
        found = cg(
            matvec,
            rhs - pulled(pulls),
            rtol=rtol,
            max_steps=1 if plan.fixed else most,
            diagonal=sizes**-2,
            precondition=inverse,
            images=pulls,  # a huge W would turn the rounding of the final Δx into an error in Δu
            block=block,
        )
        return found.x, found.images

    return solve


def _diagonal(terms: list[Summand], shift: Array) -> Array:
    return sum((t.operator._diagonal(t.diagonal) for t in terms), shift)


def _dense(
    plan: Plan, terms: list[Summand], columns: list[Any], constant: Any, shift: Array
) -> LinearMap:
    """The p × p matrix."""
    pairs = list(zip(terms, columns, strict=True))[constant is not None :]
    diagonal = [t for t, _ in pairs if t.operator._selects and not t.coupled]
    matrix = jnp.diag(_diagonal(diagonal, shift).ravel()) + (0 if constant is None else constant)
    for term, written in pairs:
        if written is not None:
            matrix += gram(term, written)
        elif term.coupled or not term.operator._selects:
            matrix += materialise(term.matvec, shift)
    return least_shifted_inverse(matrix, retries=not plan.fixed)


def _local_inverse(terms: list[Summand], shift: Array, bandwidth: int) -> LinearMap:
    """The inverse of a banded matrix, or of a diagonal one with a block for each group."""
    if bandwidth:
        plain = [t._replace(times=t.diagonal.__mul__) for t in terms]
        bands = bands_of(lambda v: sum((t.matvec(v) for t in plain), shift * v), shift, bandwidth)
        return banded_solver(bands)
    blocks = sorted(filter(_is_invertible, terms), key=_has_rank_one)[:1]
    diagonal = _diagonal([t for t in terms if not any(t is b for b in blocks)], shift)
    if blocks and blocks[0].weight is not None:
        return blocks[0].weight.shifted(diagonal).solve
    return lambda r: r / diagonal


def _woodbury(plan: Plan, terms: list[Summand], columns: list[Any], shift: Array) -> LinearMap:
    """By Woodbury's formula, with the local terms as B and the other rows as A."""
    pairs = list(zip(terms, columns, strict=True))
    local = [t for t, written in pairs if written is None]
    if len(local) == len(terms):
        return _local_inverse(local, shift, plan.bandwidth)
    A = jnp.hstack([c * jnp.sqrt(t.diagonal.reshape(1, -1)) for t, c in pairs if c is not None])
    least = epsilon(shift) ** _WOODBURY_POWER * jnp.sum(A * A, 1).reshape(shift.shape)
    inverse = _local_inverse(local, shift + least, plan.bandwidth)
    inside = least_shifted_inverse(capacitance(inverse, A, shift.shape), retries=not plan.fixed)
    return woodbury(inverse, lambda u: A @ u, lambda r: r.ravel() @ A, inside)


def _approximate(terms: list[Summand], shift: Array) -> LinearMap:
    """Jacobi's preconditioner, or the multilevel one if a term is a graph's Laplacian."""
    for term in terms:
        K = term.operator
        if K.in_shape == shift.shape and jax.eval_shape(K._edges) is not None:
            rest = _diagonal([t for t in terms if t is not term], shift)
            return preconditioner(K, rest, term.diagonal)
    return _local_inverse(terms, shift, 0)


def _dual_solver(plan: Plan, terms: list[Summand], shift: Array) -> Solve:
    """Eliminates Δx, and solves (η + KB⁻¹Kᵀ)Δu for the one banded term. This bears any η."""
    (place,) = (i for i, t in enumerate(terms) if not t.operator._selects)
    K, weights = terms[place].operator, terms[place].diagonal
    diagonal, live = _diagonal(terms[:place] + terms[place + 1 :], shift), weights > 0
    eta = divide(1, weights, 1.0)

    def matvec(u: Array) -> Array:
        return eta * u + jnp.where(live, K(K.adjoint(jnp.where(live, u, 0)) / diagonal), 0)

    bands = row_bands(K, 1 / diagonal, live.astype(eta.dtype), eta, plan.bandwidth)
    inverse = banded_solver(bands)

    def solve(rhs: Array, pulls: list[Array], rtol: Array) -> tuple[Array, list[Array]]:
        for i, (term, pull) in enumerate(zip(terms, pulls, strict=True)):
            rhs -= 0 if i == place else term.operator.adjoint(pull)
        right = jnp.where(live, eta * pulls[place] + K(rhs / diagonal), 0)
        found = cg(
            lambda u: (matvec(u), K.adjoint(u)),
            right,
            rtol=rtol,
            max_steps=_MAX_BLUNT_REFINEMENTS,
            diagonal=bands[0].reshape(weights.shape),
            precondition=inverse,
            images=jnp.zeros_like(rhs),
        )
        dx, du = (rhs - found.images) / diagonal, found.x
        duals = [pull + t.times(t.operator(dx)) for t, pull in zip(terms, pulls, strict=True)]
        return dx, [*duals[:place], du, *duals[place + 1 :]]

    return solve
