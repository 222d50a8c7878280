"""Each two of a loss, a term, a solver and a route to a derivative meet, against CVXPY.

A case compiles one program. Every table has the same shape, and goes through it.
"""

import functools
import itertools
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.preprocessing import scale

import etajax as ex
from etajax._model.normal_form import Model
from etajax.solvers import FrankWolfe, Subgradient
from etajax.solvers._choice import SOLVERS, default
from tests.covering import covering_set, pairs_among
from tests.pairings import LOSSES, MATRIX_TERMS, SCALABLE, TERMS, settings, state, twin

ROWS, COLUMNS = 60, 7
PAIRINGS = [
    (loss, term)
    for loss, term in itertools.product(LOSSES, TERMS)
    if loss != "multinomial" or term in MATRIX_TERMS
]
DEFAULT, ROUTES = "default", (None, "envelope", "forward", "reverse")
# Terms that treat the columns one by one keep their meaning in any units of them.
SEPARABLE = ("l1", "ridge", "box", "elastic net", "lp", "non-negative", "rows")
# These are slow by nature, and are asked for less.
LOOSE = {FrankWolfe: 1e-3, Subgradient: 1e-2}
# float32 data is solved in float64, unless a case asks for all of it in float32.
PRECISIONS = {
    "float64": ("float64", None),
    "float32": ("float32", None),
    "all in float32": ("float32", "float32"),
}
# x jumps within 0.01 % of this strength, and the slope is neither side's, as the manual says.
FAULTS = {("quantile", "l-infinity", "all in float32", "plain")}
STEP = 2e-3  # of CVXPY's differences


class Case(NamedTuple):
    loss: str
    term: str
    solver: object
    route: str | None
    precision: str

    @property
    def dtype(self):
        return PRECISIONS[self.precision][0]

    @property
    def compute_dtype(self):
        return PRECISIONS[self.precision][1]


class Table(NamedTuple):
    name: str
    X: np.ndarray
    y: np.ndarray
    lam: float
    radius: float


def tables(loss, term, dtype):
    """A well-scaled table, the same in other units, and real ones at two strengths."""
    rng = np.random.default_rng(zlib.crc32(f"{loss} {term}".encode()))
    X = rng.standard_normal((ROWS, COLUMNS)) + 0.5 * rng.standard_normal((ROWS, 1)) + 1
    outputs = (3,) if term in MATRIX_TERMS else ()
    signal = X @ rng.standard_normal((COLUMNS, *outputs)) + rng.standard_normal((ROWS, *outputs))
    unlike = 10 ** rng.permutation(np.linspace(-4, 4, COLUMNS))
    alike = unlike if term in SEPARABLE else 10 ** rng.uniform(-1, 1, COLUMNS)

    def table(name, X, target, unit=1.0, strength=0.1):
        y = LOSSES[loss][1](target) * (unit if loss in SCALABLE else 1)
        X, y = X.astype(dtype), y.astype(dtype)
        return Table(name, X, y, *settings(loss, X, y, strength))

    yield table("plain", X, signal)
    yield table("small targets", X * alike * 1e3, signal, 1e-8)
    yield table("large targets", X * alike / 1e3, signal, 1e8)
    yield table("unlike columns", X * unlike, signal)
    real = {"wine": load_wine().data[::3, :-1], "cancer": load_breast_cancer().data[::9, 1:]}
    for (name, data), strength in itertools.product(real.items(), (1, 1e-3)):
        target = scale(data[:ROWS, :3]) if outputs else data[:ROWS, 0]
        yield table(f"{name} at {strength}", data[:ROWS, -COLUMNS:], target, strength=strength)


@functools.cache
def solvers_of(loss, term):
    """The class of the default solver, and of all that take the pairing."""
    table, found = next(tables(loss, term, "float64")), []

    def ask(problem):
        model = Model.of(problem)
        found.extend([type(default(model).solver), [k for k in SOLVERS if not k().lacks(model)]])

    jax.eval_shape(ask, state(loss, term, *table[1:]))
    return found


def pairs_of(case):
    factors = case._asdict()
    if case.solver == DEFAULT:
        chosen = solvers_of(case.loss, case.term)[0]
        return pairs_among(**factors) | pairs_among(**factors | {"solver": chosen})
    return pairs_among(**factors)


@functools.cache
def cases():
    every = [
        Case(*pairing, solver, route, dtype)
        for route, dtype, pairing in itertools.product(ROUTES, ["float32", "float64"], PAIRINGS)
        for solver in (DEFAULT, *solvers_of(*pairing)[1])
    ]

    def preference(case):
        either_dtype = zlib.crc32(f"{case.precision} {case.loss} {case.term}".encode())
        return case.solver != DEFAULT, case.route is not None, either_dtype

    return covering_set(sorted(every, key=preference), pairs_of)


def program(case):
    """The solution, and a slope as the strength, the radius and the targets move with t."""

    def read(t, X, y, lam, radius, drift, weights, tol, max_steps):
        problem = state(case.loss, case.term, X, y + (t - 1) * drift, t * lam, radius / t)
        solver = None if case.solver == DEFAULT else case.solver()
        options = {"tol": tol, "max_steps": max_steps, "compute_dtype": case.compute_dtype}
        solution = ex.solve(problem, solver, **options)
        value = solution.objective if case.route == "envelope" else (weights * solution.x).sum()
        return value, solution

    transform = jax.jacfwd if case.route == "forward" else jax.grad
    run = jax.jit(read if case.route is None else transform(read, has_aux=True))
    return lambda *arrays, max_steps: run(
        *(np.asarray(a, case.dtype) for a in (1, *arrays)), jnp.int32(max_steps)
    )


def check(case):
    run = program(case)
    for table in tables(case.loss, case.term, case.dtype):
        if (case.loss, case.term, case.precision, table.name) in FAULTS:
            with pytest.raises(AssertionError):
                check_table(case, run, table)
        else:
            check_table(case, run, table)


def check_table(case, run, table):
    rng, default = np.random.default_rng(0), case.solver == DEFAULT
    tol = 1e-4 if case.compute_dtype else 1e-8 if default and case.dtype == "float64" else 1e-6
    tol = LOOSE.get(case.solver, tol)
    # The defaults must solve everything. Any other must be honest, and solve the plain table.
    bound_to = (default and not case.compute_dtype) or table.name == "plain"
    # Between its kinks, a loss such as the absolute one holds x still as the strength moves.
    drift = 0.3 * table.y.std() * rng.standard_normal(table.y.shape)
    drift *= case.loss in (*SCALABLE, "huber")
    weights = rng.standard_normal((COLUMNS, *table.y.shape[1:]))
    if case.loss == "multinomial":  # only the penalty, next to nothing here, fixes a row's sum
        weights -= weights.mean(1, keepdims=True)
    weights /= np.linalg.norm(weights)
    spread = table.X.std(0).reshape(-1, *[1] * (table.y.ndim - 1))
    above, height, _ = twin(case.loss, case.term, *table[1:])
    # On unlike columns, CVXPY itself is right to some seven digits.
    noise = (1e-8 if table.name == "plain" else 3e-7) * height
    for asked in (0.1, tol):
        arrays = *table[1:], drift, weights * spread, asked
        slope, solution = run(*arrays, max_steps=20_000 if bound_to else 300)
        where = f"{case} on {table.name}, to {asked}: {solution}"
        if solution.status == ex.Status.INVALID and not bound_to:
            assert not np.isfinite(solution.objective), where  # its start has overflowed
            continue
        # Subgradients give no dual point that could certify a solution on a kink.
        assert solution.converged or not bound_to or case.solver is Subgradient, where
        assert above(solution) <= float(solution.gap) + noise, where
        if solution.converged or bound_to:
            assert abs(above(solution)) <= 2 * asked * height + noise, where
    if case.route and solution.converged and not may_be_nan(case, table, slope):
        assert_is_the_slope(float(slope), case, table, drift, weights, spread, where)


def may_be_nan(case, table, slope):
    """As the manual allows for an active set in doubt, and for columns that are too far apart."""
    shares_a_step = case.term.startswith("nuclear") and table.name == "unlike columns"
    by_default = case.solver == DEFAULT and not case.compute_dtype
    rough = case.solver in LOOSE or (not by_default and table.name != "plain")
    return np.isnan(slope) and (rough or shares_a_step)


def assert_is_the_slope(found, case, table, drift, weights, spread, where):
    """Against CVXPY's differences. There may be a kink on one side, so either side will do."""

    def at(t):
        moved = table.y + (t - 1) * drift, t * table.lam, table.radius / t
        _, height, x = twin(case.loss, case.term, table.X, *moved)
        x = x - x.mean(1, keepdims=True) if case.loss == "multinomial" else x
        return np.ravel(height if case.route == "envelope" else spread * x)

    # On an exponential cone, CVXPY's errors would swamp a short step.
    step = STEP * (5 if case.loss in ("poisson", "logistic", "multinomial") else 1)
    points = np.array([at(t) for t in (1 - step, 1, 1 + step)])
    sides = np.diff(points, axis=0) / step
    slopes = sides[:, 0] if case.route == "envelope" else sides @ weights.ravel()
    slack = 0.01 * np.linalg.norm(sides, axis=1).min() + 2e-3 * np.linalg.norm(points[1])
    # CVXPY's own errors, which are all that there is if x = 0.
    slack += min(np.ptp(slopes), 5 * slack) + 1e-8 * table.radius * np.median(spread)
    assert slopes.min() - slack <= found <= slopes.max() + slack, (found, slopes, slack, where)


@pytest.mark.parametrize(("loss", "term"), PAIRINGS)
def test_a_pairing(loss, term):
    own = [case for case in cases() if case[:2] == (loss, term)]
    assert own
    for case in own:
        check(case)


@pytest.mark.parametrize(
    ("loss", "term"),
    [
        ("quantile", "slope"),
        ("quantile", "nuclear"),
        ("multinomial", "nuclear ball"),
        ("logistic", "inequality"),
        ("absolute", "slope"),
    ],
)
def test_pairings_on_which_a_default_has_crawled_in_float32(loss, term):
    check(Case(loss, term, DEFAULT, None, "float32"))


@pytest.mark.parametrize(
    ("loss", "term"),
    [
        (loss, term)
        for loss, term in PAIRINGS
        if list(TERMS).index(term) % len(LOSSES) == list(LOSSES).index(loss)
    ],
)
def test_a_solve_in_float32_is_honest_and_its_derivative_right_or_nan(loss, term):
    check(Case(loss, term, DEFAULT, "reverse", "all in float32"))
