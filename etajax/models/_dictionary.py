"""Dictionary learning, by online majorization-minimization."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax import constraints, losses, penalties
from etajax._api.programs import on_host
from etajax._api.solve import solve
from etajax._core.arrays import divide
from etajax._core.control import fori_loop, while_loop
from etajax._core.input import as_array, as_count, as_scalar
from etajax._core.term import all_finite
from etajax._core.tracing import recent
from etajax._engine.solution import ConvergenceWarning, Solution, Status
from etajax._model.problem import Problem

_MAX_STEPS, _TOL = 2**13, 5e-3
_FORGETTING = 6  # the batch of step t weighs about as t to this power
_CODING_TOL = 1e-2  # a rough code still gives a bound above the objective
_UNUSED = 1e-4  # of the typical atom's share of the codes
_FIRST_STEPS = 16
_ALL_TESTED, _TESTED = 10_240, 2048  # signals: up to the first all are tested, and beyond a sample


def dictionary_learning(
    Y: Any,
    atoms: int,
    lam: Any,
    *,
    key: Array,
    batch_size: int = 512,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
) -> Solution:
    """Minimise the mean of ½‖y − code · D‖² + λ‖code‖₁ over the codes and a dictionary D.

    A step codes a batch of signals, adds the codes to running statistics, and lowers the quadratic
    that those define, atom by atom (Mairal, Bach, Ponce and Sapiro, 2010). An atom that goes unused
    starts afresh at a signal that is fitted badly. It works under `jit` and `vmap`, in memory that
    does not grow with the number of signals, and has no derivative.

    Args:
        Y: A signal in each row.
        atoms: The number of rows of D. Each lies in the unit ball.
        lam: The strength λ.
        key: A JAX random key, which draws the batches and the first atoms.
        batch_size: The signals of a step.
        start: A dictionary, or an earlier `Solution`. By default, some of the signals.
        tol: The `error` to reach, 0.005 by default. That is the share by which the objective has
            fallen in the last half of the steps, and is tested whenever those have doubled.
        max_steps: The most batches, 8192 by default.

    Returns:
        A `Solution` whose x is D. Beyond 10,240 signals, its `objective` is that of a fixed sample.
    """
    Y, atoms, lam = as_array(Y, "Y"), as_count(atoms, "atoms"), as_scalar(lam, "lam")
    if Y.ndim != 2 or not Y.size:
        raise ValueError(f"`Y` must hold a signal in each row, but has shape {Y.shape}.")
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"`key` must be a JAX key, such as `jax.random.key(0)`, not {key!r}.")
    if start is not None:
        start = as_array(start.x if isinstance(start, Solution) else start, "start", Y.dtype)
        if start.shape != (atoms, Y.shape[1]):
            raise ValueError(f"`start` must have shape {(atoms, Y.shape[1])}, not {start.shape}.")
    if not isinstance(max_steps, jax.Array):
        max_steps = _MAX_STEPS if max_steps is None else as_count(max_steps, "max_steps", 0)
    tol = _TOL if tol is None else as_scalar(tol, "tol")
    size = min(as_count(batch_size, "batch_size"), len(Y))
    solution = _learn(
        *lax.stop_gradient((Y, lam, start, tol)), key, max_steps, atoms=atoms, size=size
    )
    if not isinstance(solution.status, jax.core.Tracer) and on_host(solution.status):
        if solution.status == Status.INVALID.value:
            raise ValueError(_cause(Y, lam, start))
        warnings.warn(
            f"Not converged: the objective fell by {solution.error:.2e} of itself in the last half "
            "of the steps. Raise `max_steps` or `tol`.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution


def _cause(Y: Array, lam: Any, start: Any) -> str:
    faults = [all_finite(Y, "`Y`"), all_finite(start, "`start`")]
    faults += [(not 0 <= lam < np.inf, "`lam` is negative or not finite.")]
    failed = f"The input is finite, but the objective became NaN or inf in {Y.dtype}."
    return next((message for bad, message in faults if bad), failed)


class _State(NamedTuple):
    D: Array
    A: Array  # the mean of codeᵀ · code
    B: Array  # the mean of codeᵀ · y
    steps: Array
    objective: Array  # at the last test
    error: Array


def _coded(D: Array, signals: Array, lam: Any, tol: Any = None) -> Solution:
    def code(y: Array) -> Solution:
        return solve(Problem(losses.Squared(D.T, y, reduction="sum"), penalties.L1(lam)), tol=tol)

    return jax.vmap(code)(signals)


def _first_atoms(Y: Array, atoms: int, key: Array) -> Array:
    """Signals; and noise in place of those that are 0, or are too few."""
    drawn_key, noise_key = jax.random.split(key)
    signals = _drawn(Y, min(atoms, len(Y)), drawn_key)
    noise = jax.random.normal(noise_key, (atoms, Y.shape[1]), Y.dtype)
    return _unit(jnp.pad(signals, ((0, atoms - len(signals)), (0, 0))), _unit(noise, noise))


def _drawn(Y: Array, size: int, key: Array) -> Array:
    """One signal from each of `size` stretches, which takes no permutation of them all."""
    edges = (np.arange(size + 1) * len(Y) // size).astype(np.int32)
    return Y[jax.random.randint(key, (size,), edges[:-1], edges[1:], jnp.int32)]


def _unit(rows: Array, otherwise: Array) -> Array:
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    return divide(rows, lengths, otherwise)


def _updated(D: Array, A: Array, B: Array) -> Array:
    """One sweep over the atoms, each to its best place in the ball."""

    def update(j: Array, D: Array) -> Array:
        return D.at[j].set(constraints.L2Ball(1.0).project(D[j] + divide(B[j] - A[j] @ D, A[j, j])))

    return fori_loop(len(D), update, D)


def _refreshed(s: _State, signals: Array, misfits: Array) -> _State:
    """With the worst-fitted signals in place of the atoms that have gone unused."""
    use = jnp.diag(s.A)
    unused = use <= _UNUSED * jnp.median(use)
    places = jnp.cumsum(unused, dtype=jnp.int32) - 1
    unused = (unused & (places < len(signals)))[:, None]
    fresh = _unit(signals[jnp.argsort(-misfits)[places]], s.D)
    A = jnp.where(unused | unused.T, 0, s.A)
    return s._replace(D=jnp.where(unused, fresh, s.D), A=A, B=jnp.where(unused, 0, s.B))


def _mean_objective(D: Array, signals: Array, lam: Any, size: int) -> Array:
    """In batches of that size, the last of which may overlap the one before. NaN if not finite."""

    def add(i: Array, total: Array) -> Array:
        values = _coded(D, lax.dynamic_slice_in_dim(signals, i * size, size), lam).objective
        repeated = (i + 1) * size - len(signals)
        return total + values.sum(where=jnp.arange(size, dtype=i.dtype) >= repeated)

    total = fori_loop(-(-len(signals) // size), add, jnp.zeros((), D.dtype))
    return jnp.where(jnp.isfinite(total), total / len(signals), jnp.nan)


def _is_finite(Y: Array, size: int) -> Array:
    def test(i: Array, fine: Array) -> Array:
        return fine & jnp.isfinite(lax.dynamic_slice_in_dim(Y, i * size, size)).all()

    return fori_loop(-(-len(Y) // size), test, jnp.asarray(True))


@recent
@jax.default_matmul_precision("highest")
def _learn(
    Y: Array, lam: Any, start: Any, tol: Any, key: Array, max_steps: Any, *, atoms: int, size: int
) -> Solution:
    first_key, sample_key, key = jax.random.split(key, 3)
    start = _first_atoms(Y, atoms, first_key) if start is None else start
    valid = _is_finite(Y, size) & jnp.isfinite(start).all() & jnp.isfinite(lam) & (lam >= 0)
    sample = Y if len(Y) <= _ALL_TESTED else _drawn(Y, max(_TESTED, size), sample_key)

    def step(_: Any, s: _State) -> _State:
        signals = _drawn(Y, size, jax.random.fold_in(key, s.steps))
        codes = _coded(s.D, signals, lam, _CODING_TOL).x
        share = (_FORGETTING + 1) / (_FORGETTING + 1 + s.steps.astype(Y.dtype))
        A, B = (
            old + share * (codes.T @ new / size - old)
            for old, new in ((s.A, codes), (s.B, signals))
        )
        misfits = jnp.sum((codes @ s.D - signals) ** 2, 1)
        return _refreshed(
            s._replace(D=_updated(s.D, A, B), A=A, B=B, steps=s.steps + 1), signals, misfits
        )

    def stretch(s: _State) -> _State:
        """As many steps again as have been taken, and a test. The first only tests the start."""
        count = jnp.minimum(jnp.maximum(s.steps, _FIRST_STEPS), max_steps - s.steps)
        s = fori_loop(jnp.where(s.objective == jnp.inf, 0, count), step, s)
        objective = _mean_objective(s.D, sample, lam, size)
        error = jnp.abs(divide(s.objective - objective, objective))
        doubled = (s.steps & (s.steps - 1) == 0) & (s.steps >= _FIRST_STEPS)
        return s._replace(objective=objective, error=jnp.where(doubled, error, s.error))

    def unfinished(s: _State) -> Array:
        return (s.objective == jnp.inf) | (s.error > tol) & (s.steps < max_steps) & ~jnp.isnan(
            s.objective
        )

    D, inf = constraints.L2Ball(1.0, axis=1).project(start), jnp.full((), jnp.inf, Y.dtype)
    statistics = jnp.zeros((atoms, atoms), Y.dtype), jnp.zeros_like(D)
    first = _State(D, *statistics, jnp.int32(0), jnp.where(valid, inf, jnp.nan), jnp.ones_like(inf))
    end = while_loop(unfinished, stretch, first)
    status = jnp.where(end.error <= tol, Status.CONVERGED.value, Status.MAX_STEPS.value)
    status = jnp.where(jnp.isnan(end.objective), Status.INVALID.value, status).astype(jnp.int32)
    x = jnp.where(jnp.isnan(end.objective), jnp.nan, end.D)
    return Solution(
        x, jnp.zeros_like(inf), end.objective, inf, end.error, status == 0, status, end.steps
    )
