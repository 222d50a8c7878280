"""Which problems `ConicInteriorPoint` takes."""

from typing import Any

import jax

from etajax._core.operator import Identity, Operator
from etajax._engine.protocol import Solver
from etajax._model.problem import Problem
from etajax._model.program import Program, is_program
from etajax.constraints._box import NonNegative
from etajax.constraints._cones import Cones, SecondOrderCone, Semidefinite
from etajax.losses._quadratic import Quadratic
from etajax.operators._base import Dense
from etajax.solvers._conic.solver import ConicInteriorPoint
from etajax.solvers._eta_newton.factored import has_factor

_MAX_ENTRIES = 2**26  # of its matrices
_MAX_FLOPS = 2e10  # of a step, beyond which a first-order solver is the default
_MAX_UNKNOWNS = 10**6  # whose pattern takes seconds to order
_WRITTEN_OUT = 256  # unknowns, up to which an operator may as well be a dense matrix


def goes_as_program(problem: Problem, solver: Solver | None, smooths: bool = False) -> bool:
    """Whether that solver is asked for and can run, or else is the default."""
    named = isinstance(solver, ConicInteriorPoint)
    if not (is_program(problem) and (named or (solver is None and _suits(problem)))):
        return False
    signs_only = isinstance(problem.constraint, NonNegative) and has_factor(problem.loss)
    if signs_only and not (named or smooths):
        return False  # `EtaNewton`'s working sets are quicker, but have no central path
    size = problem.loss._variable().size
    entries, flops = float(size) * size, 0.0
    if size <= _MAX_UNKNOWNS:
        structure = jax.eval_shape(Program.of, problem).structure
        rows = (
            0
            if isinstance(problem.loss, Quadratic) or _is_identity(problem.loss.X)
            else problem.loss.y.size
        )
        entries, flops = structure.entries + rows * size, structure.flops
    if named and entries > _MAX_ENTRIES:
        raise ValueError(
            f"This program is too large for ConicInteriorPoint: with its {size} unknowns, a step "
            f"would hold {entries:.1e} numbers, and the limit is {_MAX_ENTRIES:.1e}. With no "
            "`solver`, it goes to a first-order one."
        )
    return entries <= _MAX_ENTRIES and (named or flops <= _MAX_FLOPS or _has_general_cones(problem))


def _suits(problem: Problem) -> bool:
    """`EtaInteriorPoint` keeps the fits, and knows the bands of operators such as differences."""
    if not isinstance(problem.loss, Quadratic):
        one_prox = _is_identity(problem.loss.X) and isinstance(problem.constraint, Semidefinite)
        return _has_general_cones(problem) and not one_prox
    stored = all(
        isinstance(K, Dense | Identity) or K._entries() is not None
        for K in _nodes(problem, Operator)
    )
    return stored or problem.loss.c.size <= _WRITTEN_OUT or _has_general_cones(problem)


def _is_identity(X: Operator) -> bool:
    return isinstance(X, Identity)


def _has_general_cones(problem: Problem) -> bool:
    """Whether it has constraints that no other interior-point method takes."""
    return bool(_nodes(problem, Cones | SecondOrderCone | Semidefinite))


def _nodes(tree: Any, kind: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]
