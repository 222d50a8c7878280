"""Traced programs: parting them from their data, and telling whether two compute the same."""

import dataclasses
import itertools
import os
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


def without_constants(closed: Any) -> tuple[Any, list[Any]]:
    """The program with its constants and literal numbers as first inputs, and their values.

    A user's own `jit` may close over data too, so its program is written out in place.
    """
    variables, values, equations = [], [], []

    def new_input(kind: Any, value: Any) -> Any:
        variables.append(core.Var(kind))
        values.append(value)
        return variables[-1]

    def write_out(closed: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = zip(jaxpr.constvars, closed.consts, strict=True)
        names |= {var: new_input(var.aval, value) for var, value in constants}

        def read(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return names[atom]
            kind: Any = atom.aval
            data = kind.shape or jnp.issubdtype(kind.dtype, jnp.inexact)
            return new_input(kind, np.asarray(atom.val, kind.dtype)) if data else atom

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if _is_users_jit(equation):
                results = write_out(equation.params["jaxpr"], operands)
            else:
                results = [core.Var(var.aval) for var in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    own = closed.jaxpr
    outputs = write_out(closed, own.invars)
    inputs = [*variables, *own.invars]
    info = own.debug_info._replace(arg_names=("",) * len(inputs))
    return core.Jaxpr([], inputs, outputs, equations, own.effects, info), values


def _is_users_jit(equation: Any) -> bool:
    if equation.primitive.name != "jit":
        return False
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info
    return os.path.dirname(jax.__file__) + os.sep not in source


def half_precision(jaxpr: Any, inputs: Sequence[Any]) -> float:
    """The epsilon of the coarsest float under 32 bits that depends on `inputs`, or 0."""
    reached, coarsest = set(inputs), 0.0
    for equation in jaxpr.eqns:
        moves = [not isinstance(a, core.Literal) and a in reached for a in equation.invars]
        if not any(moves):
            continue
        reached.update(equation.outvars)
        for dtype in (var.aval.dtype for var in equation.outvars if hasattr(var.aval, "dtype")):
            if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4:
                coarsest = max(coarsest, float(jnp.finfo(dtype).eps))
        for part in core.jaxprs_in_params(equation.params):
            alike = len(part.invars) == len(moves)
            inner = list(itertools.compress(part.invars, moves)) if alike else part.invars
            coarsest = max(coarsest, half_precision(part, inner))
    return coarsest


def fingerprint(jaxpr: Any, fun: Any) -> Hashable:
    """Equal for two programs only if they and their derivatives are. `fun` is what was traced."""
    return _structure(jaxpr), _rules(jaxpr, fun) if _has_rules(jaxpr) else None


def _is_rule(equation: Any) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap"))


def _has_rules(jaxpr: Any) -> bool:
    inner = (part for e in jaxpr.eqns for part in core.jaxprs_in_params(e.params))
    return any(map(_is_rule, jaxpr.eqns)) or any(map(_has_rules, inner))


def _rules(jaxpr: Any, fun: Any) -> Hashable:
    """Custom derivatives are Python functions, which compare only by what they compute."""

    def pull_back(*inputs: Any) -> Any:
        outputs, pull = jax.vjp(lambda *a: jax.core.eval_jaxpr(jaxpr, (), *a), *inputs)
        return pull(outputs)

    try:
        return _structure(jax.make_jaxpr(pull_back)(*(var.aval for var in jaxpr.invars)))
    except Exception:  # JAX has no one exception for what it cannot differentiate
        return _Identity(fun)


def _structure(value: Any) -> Hashable:
    """Equal for two programs, or two of their parameters, only if those compute the same."""
    if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
        return _structure(value.jaxpr), _structure(value.consts)
    if isinstance(value, core.Jaxpr):
        return _wiring(value), _structure(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_structure, value))
    if isinstance(value, jax.Array):
        return _Identity(value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _wiring(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(these: Sequence[Any]) -> Hashable:
        return tuple(
            (a.aval, np.asarray(a.val).tobytes())
            if isinstance(a, core.Literal)
            else (a.aval, numbers.setdefault(a, len(numbers)))
            for a in these
        )

    def equation(e: Any) -> Hashable:
        params = list(core.jaxprs_in_params(e.params)) if _is_rule(e) else sorted(e.params.items())
        return e.primitive, _structure(params), atoms(e.invars), atoms(e.outvars)

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(equation, jaxpr.eqns)), atoms(jaxpr.outvars)


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """Compares an object by identity, and keeps it alive so that its address is not reused."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
