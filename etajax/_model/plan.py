"""How the points of a solve are certified. That is settled once, when the solve is traced."""

import math
from typing import Any, NamedTuple

import jax

from etajax._core.operator import Identity
from etajax._core.pytree import Node, static
from etajax._core.term import Can
from etajax._model.normal_form import Model
from etajax.operators._design import WithIntercept

# Repairs may always read so many entries; and those of a fit this small, any number.
_FREE_ENTRIES, _SMALL = 2**27, 2**16


class Plan(Node):
    """What a certificate may do about a dual point that is not feasible.

    Attributes:
        repairs: Whether it may solve for a feasible one, by CG.
        spare_steps: How many more steps of CG it may take than the solver has; None for any number.
        residuals: When the residuals of the optimality conditions stand in for a gap that is still
            loose: "never", "at once", or "after a wait" as long as they took to meet `tol`.
    """

    repairs: bool = static(default=True)
    spare_steps: int | None = static(default=None)
    residuals: str = static(default="never")

    @classmethod
    def of(cls, model: Model, certify: bool | None, feasible_duals: bool) -> "Plan":
        """For a user's `certify`, and a solver that may be known to give `feasible_duals`."""
        if feasible_duals or (model.loss is not None and not model.loss._has_conjugate):
            return cls(repairs=False)
        if certify is False or (certify is None and is_large_image(model)):
            return cls(repairs=False, residuals="at once")
        if certify or (spare_steps := _spare_steps(model)) is None:
            return cls()
        return cls(True, spare_steps, "at once" if model.linear else "after a wait")


class Occasion(NamedTuple):
    """Where a solve stands when it asks for a certificate."""

    steps: Any = 0
    due: Any = True  # whether to try a repair that is likely to reach the tolerance
    final: Any = False  # whether the point is to be returned, and so needs some bound
    stalled: Any = False  # whether steps no longer help, so that any repair is worth a try
    waited: Any = True  # see `Plan.residuals`


def is_large_image(model: Model) -> bool:
    """Whether this is a large fit with no norm on x itself.

    A repair must then cancel nearly all of c, which takes far longer than the solve.
    """
    costly = model.linear and _spare_steps(model) is not None
    return costly and not model.term.supports(Can.CRITICAL)


def _spare_steps(model: Model) -> int | None:
    """A repair is always affordable for a fit that is dense or small, has no piece, or denoises."""
    if model.linear:
        X = model.fit.X.X if isinstance(model.fit.X, WithIntercept) else model.fit.X
        if X._dense or not model.pieces or (isinstance(X, Identity) and model.unweighted):
            return None
    operators = [piece.operator for piece in model.pieces]
    images = [jax.eval_shape(K, model.origin) for K in operators]
    arrays = jax.tree.leaves((model.loss, model.origin, operators, images))
    entries = sum(math.prod(getattr(a, "shape", ())) for a in arrays)
    return None if entries <= _SMALL and model.linear else _FREE_ENTRIES // entries
