"""MM, its surrogates and their checker."""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import etajax as ex
from etajax import constraints, losses, penalties, surrogates
from etajax.solvers import MM
from tests.checks import assert_allclose

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 4))
Y = X @ [1.0, -2.0, 0.0, 0.5] + 0.5 * RNG.normal(size=30)
LABELS = np.sign(Y + 3 * RNG.normal(size=30))
COUNTS = RNG.poisson(np.exp(0.3 * Y)).astype(float)
MATRIX = RNG.normal(size=(6, 2)) @ RNG.normal(size=(2, 5)) * 2 + 0.05 * RNG.normal(size=(6, 5))
TIMES = np.linspace(0, 2, 15)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.1 * RNG.normal(size=15)
BOUND = X.T @ X / (4 * len(X))  # of the logistic loss's Hessian


def by_cvxpy(objective, subject_to=lambda x: [], size=4):
    x = cp.Variable(size)
    cp.Problem(cp.Minimize(objective(x)), subject_to(x)).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return x.value


def cp_logistic(x):
    return cp.sum(cp.logistic(-cp.multiply(LABELS, X @ x))) / len(X)


def softplus(z, labels):
    return jnp.logaddexp(0, -labels * z) / len(z)


def logistic(x, X, labels):
    return softplus(X @ x, labels).sum()


def double_well(x, tilt):
    return jnp.sum(x["a"] ** 4 / 4 - tilt * x["a"]) + wells(x)


def wells(x):
    return -jnp.sum(x["a"] ** 2) / 2


def distances(x, points):
    return jnp.linalg.norm(points - x[None], axis=1)


def total_distance(x, points):
    return distances(x, points).sum()


def weiszfeld(x, eta, points):
    return jnp.sum(jnp.sum((points - x[None]) ** 2, 1) / eta + eta) / 2


def residuals(x):
    return x[0] * jnp.exp(-x[1] * TIMES.astype(x.dtype)) - DECAY.astype(x.dtype)


def misfit(x):
    return jnp.sum(residuals(x) ** 2) / 2


def gauss_newton(x):
    return jax.jacfwd(residuals)(x).T @ jax.jacfwd(residuals)(x)


class LogDet(penalties.Penalty):
    lam: Any

    convex = False

    def value(self, x):
        return self.lam * jnp.log1p(jnp.linalg.svd(x, compute_uv=False)).sum()


def on_singular_values(slope):
    """The stationary point of ½‖x − MATRIX‖² + Σ h(σ) that is next to MATRIX."""
    u, targets, vt = np.linalg.svd(MATRIX, full_matrices=False)
    kept = [scipy.optimize.brentq(lambda s, t: s + slope(s) - t, 1, t, (t,)) for t in targets[:2]]
    return (u[:, :2] * kept) @ vt[:2]


LOGISTIC, OWN = losses.Logistic(X, LABELS), losses.Smooth(logistic, X, LABELS)
DENOISE = losses.Squared(None, MATRIX, reduction="sum")
ZERO = np.zeros(4)

# The surrogate, the problem, the start, and the solution by other means.
CASES = {
    "backtracking": (
        surrogates.Lipschitz(),
        ex.Problem(OWN, penalties.L1(0.05)),
        ZERO,
        lambda: by_cvxpy(lambda x: cp_logistic(x) + 0.05 * cp.norm1(x)),
    ),
    "quadratic": (
        surrogates.Quadratic(BOUND),
        ex.Problem(OWN),
        ZERO,
        lambda: by_cvxpy(cp_logistic),
    ),
    "jensen": (
        surrogates.Jensen(softplus, X, LABELS),
        ex.Problem(OWN, penalties.L1(0.02), constraints.Box(-0.5, 1.0)),
        ZERO,
        lambda: by_cvxpy(lambda x: cp_logistic(x) + 0.02 * cp.norm1(x), lambda x: [x >= -0.5]),
    ),
    "convex-concave": (
        surrogates.ConvexConcave(wells),
        ex.Problem(losses.Smooth(double_well, 0.3)),
        {"a": np.array([2.0, -3.0])},
        lambda: np.sort(np.roots([1, 0, -1, -0.3]))[[2, 0]],
    ),
    "variational": (
        surrogates.Variational(weiszfeld, distances, X),
        ex.Problem(losses.Smooth(total_distance, X), None, constraints.Simplex()),
        ZERO,
        lambda: by_cvxpy(
            lambda x: sum(cp.norm(x - p) for p in X), lambda x: [x >= 0, cp.sum(x) == 1]
        ),
    ),
    "singular values": (
        surrogates.SingularValues(),
        ex.Problem(DENOISE, penalties.Schatten(0.5, 0.5)),
        MATRIX,
        lambda: on_singular_values(lambda s: 0.25 / np.sqrt(s)),
    ),
    "relaxed": (
        surrogates.Relaxed(surrogates.Quadratic(gauss_newton)),
        ex.Problem(losses.Smooth(misfit)),
        np.array([0.1, 6.0]),
        lambda: scipy.optimize.least_squares(residuals, [1.0, 1.0], xtol=1e-14, ftol=1e-14).x,
    ),
    "half-quadratic": (
        surrogates.HalfQuadratic(),
        ex.Problem(losses.Squared(X, Y), penalties.L1(0.2)),
        ZERO + 1,
        lambda: by_cvxpy(lambda x: cp.sum_squares(X @ x - Y) / 60 + 0.2 * cp.norm1(x)),
    ),
    "global constant": (
        surrogates.Lipschitz(backtrack=False),
        ex.Problem(LOGISTIC, None, constraints.L2Ball(0.5)),
        ZERO,
        lambda: by_cvxpy(cp_logistic, lambda x: [cp.norm(x) <= 0.5]),
    ),
    "quadratic, constrained": (
        surrogates.Quadratic(BOUND),
        ex.Problem(OWN, None, constraints.NonNegative()),
        ZERO,
        lambda: by_cvxpy(cp_logistic, lambda x: [x >= 0]),
    ),
    "quadratic, two terms": (
        surrogates.Quadratic(BOUND),
        ex.Problem(LOGISTIC, penalties.TotalVariation(0.03)),
        ZERO,
        lambda: by_cvxpy(lambda x: cp_logistic(x) + 0.03 * cp.norm1(cp.diff(x))),
    ),
    "jensen of a loss": (
        surrogates.Jensen(),
        ex.Problem(losses.Poisson(X, COUNTS), penalties.Ridge(0.1)),
        ZERO,
        lambda: by_cvxpy(
            lambda x: (cp.sum(cp.exp(X @ x)) - COUNTS @ X @ x) / 30 + 0.05 * cp.sum_squares(x)
        ),
    ),
    "own singular values": (
        surrogates.SingularValues(),
        ex.Problem(DENOISE, LogDet(0.5)),
        0 * MATRIX,
        lambda: on_singular_values(lambda s: 0.5 / (1 + s)),
    ),
    "relaxed tangent": (
        surrogates.Relaxed(surrogates.Quadratic(ZERO)),
        ex.Problem(OWN, penalties.Ridge(0.1)),
        ZERO,
        lambda: by_cvxpy(lambda x: cp_logistic(x) + 0.05 * cp.sum_squares(x)),
    ),
}
NAMES = list(CASES)


def assert_descends(sols):
    rises = np.diff(sols.history.objective)
    assert np.nanmax(rises) <= 1e-12 and np.nanmin(rises) < -1e-3


@pytest.mark.parametrize("case", NAMES)
def test_descends_to_the_solution_under_jit_and_vmap(case):
    surrogate, problem, start, oracle = CASES[case]

    def fit(shift):
        moved = jax.tree.map(lambda a: a + shift, start)
        return ex.solve(problem, MM(surrogate), start=moved, history=True, max_steps=2000)

    sols = jax.jit(jax.vmap(fit))(jnp.array([0.0, 0.01]))
    assert sols.converged.all()
    assert_descends(sols)
    # So the descent is the surrogate's own, and not the safeguard's.
    assert case == "half-quadratic" or not sols.info["rejected"].any()
    for x in jax.tree.leaves(sols.x)[0]:
        assert_allclose(x, oracle(), atol=2e-4)


@pytest.mark.parametrize("case", ["jensen", "convex-concave", "singular values", "relaxed"])
def test_float32_stays_float32(case):
    surrogate, problem, start, oracle = CASES[case]
    problem, start = jax.tree.map(
        lambda a: a.astype("float32") if np.ndim(a) else a, (problem, start)
    )
    (x,) = jax.tree.leaves(ex.solve(problem, MM(surrogate), start=start).x)
    assert x.dtype == np.float32
    assert_allclose(x, oracle(), atol=1e-2)


@pytest.mark.parametrize("acceleration", ["anderson", "squarem"])
def test_acceleration_is_monotone_feasible_and_takes_fewer_steps(acceleration):
    problem = ex.Problem(OWN, None, constraints.NonNegative())
    loose = surrogates.Lipschitz(50.0)
    sol = ex.solve(problem, MM(loose, acceleration), start=ZERO, history=True)
    assert_descends(sol)
    expected = by_cvxpy(cp_logistic, lambda x: [x >= 0])
    assert_allclose(sol.x, expected, atol=1e-4)
    assert np.array_equal(sol.x == 0, expected < 1e-6)
    # A plain step shrinks the error by no more than the curvature over the constant.
    plain = np.log(1e-8) / np.log(1 - np.linalg.eigvalsh(BOUND)[-1] / 50)
    assert int(sol.steps) < plain / 10


class Spherical(surrogates.Surrogate):
    """A user's own Lipschitz surrogate, which can be made wrong in each of three ways."""

    constant: Any
    lift: Any = 0.0
    tilt: Any = 0.0

    def build(self, loss, at):
        return at, *jax.value_and_grad(loss)(at)

    def value(self, x, built):
        at, value, gradient = built
        move = x["w"] - at["w"]
        return value + self.lift + (gradient["w"] + self.tilt + self.constant / 2 * move) @ move

    def minimise(self, built, prox):
        at, _, gradient = built
        return prox({"w": at["w"] - gradient["w"] / self.constant}, 1 / self.constant)


CURVATURES = np.r_[np.ones(39), 2.0]


def bowl(x, centre):
    return CURVATURES @ (x["w"] - centre) ** 2 / 2


def test_a_users_surrogate_sees_the_pytree_and_has_derivatives():
    def fit(lam, constant):
        problem = ex.Problem(losses.Smooth(bowl, 1.0), penalties.L1(lam))
        sol = ex.solve(problem, MM(Spherical(constant)), start={"w": np.zeros(40)})
        return sol.x["w"], sol

    slopes, sols = jax.vmap(jax.jacfwd(fit, has_aux=True), (None, 0))(0.5, jnp.array([2.0, 0.1]))
    assert_allclose(sols.x["w"][0], 1 - 0.5 / CURVATURES, atol=1e-7)
    assert_allclose(slopes[0], -1 / CURVATURES, atol=1e-7)
    # The second is no bound.
    assert sols.converged.tolist() == [True, False] and sols.info["rejected"][1] > 0


def test_the_checker_finds_each_kind_of_fault():
    problem, at = ex.Problem(losses.Smooth(bowl, 1.0)), {"w": np.linspace(-1, 1, 40)}

    def verdict(*settings):
        report = surrogates.check(Spherical(*settings), problem, at)
        flags = (report.majorises, report.touches, report.matches_gradient)
        assert bool(report) == all(flags)
        return tuple(map(bool, flags)), report

    assert verdict(2.0)[0] == (True, True, True)
    assert verdict(2.0, 0.1)[0] == (True, False, True)
    assert verdict(2.0, 0.0, 0.1)[0] == (False, True, False)
    # Too flat along one axis in forty, where no random point would show it.
    flags, report = verdict(1.9)
    assert flags == (False, True, True)
    move = report.point["w"] - at["w"]
    assert_allclose(report.shortfall, (CURVATURES - 1.9) @ move**2 / 2)
    assert report.shortfall > 0


@pytest.mark.parametrize("case", [*NAMES[:9], "jensen of a loss"])
def test_the_built_in_surrogates_pass_the_checker(case):
    surrogate, problem, start, _ = CASES[case]
    at = jax.tree.map(lambda a: a + 0.1 + 0.05 * np.arange(a.shape[-1]), start)
    report = surrogates.check(surrogate, problem, at, radius=3.0)
    assert report
    assert (report.majorises is None) == (case in ("backtracking", "singular values", "relaxed"))


class Tangent(surrogates.Surrogate):
    """|x² − c|, entry by entry, with x² replaced by its tangent."""

    c: Any

    smooth = False

    def value(self, x, at):
        return jnp.abs(at**2 + 2 * at * (x - at) - self.c).sum()

    def minimise(self, at, prox, stiffness):
        reach = 2 * jnp.abs(at) / stiffness
        return at + jnp.clip((self.c - at**2) / (2 * at), -reach, reach)


def root_misfit(x, c):
    return jnp.abs(x**2 - c).sum()


@pytest.mark.parametrize("start", [(0.1, 0.1, 0.1), (2**0.5, 3, 0.1), (2**0.5, 3, 1)])
def test_a_relaxed_surrogate_of_a_loss_with_kinks(start):
    c = np.array([2.0, 9.0, 0.3])
    problem = ex.Problem(losses.Smooth(root_misfit, c))
    sol = ex.solve(problem, MM(surrogates.Relaxed(Tangent(c))), start=np.array(start), history=True)
    assert_descends(sol)
    assert_allclose(sol.x, np.sqrt(c), rtol=1e-8)


@pytest.mark.parametrize("kind", ["quadratic", "jensen"])
def test_an_intercept_comes_last(kind):
    A = np.c_[X + 1, np.ones(30)]
    surrogate = surrogates.Quadratic(A.T @ A / 30) if kind == "quadratic" else surrogates.Jensen()
    sol = ex.solve(ex.Problem(losses.Squared(X + 1, Y, intercept=True)), MM(surrogate), tol=1e-12)
    assert_allclose(np.r_[sol.x, sol.intercept], np.linalg.lstsq(A, Y)[0], atol=1e-5)


def test_bad_input():
    with pytest.raises(TypeError, match=r"Did you mean `Lipschitz\(...\)`"):
        MM(surrogates.Lipschitz)
    with pytest.raises(TypeError, match="needs a method `value"):
        MM(surrogates.Surrogate())
    with pytest.raises(ValueError, match="`acceleration`"):
        MM(surrogates.Lipschitz(), "nesterov")
    with pytest.raises(ValueError, match="cannot extrapolate"):
        MM(surrogates.HalfQuadratic(), "anderson")
    with pytest.raises(TypeError, match="cannot be relaxed"):
        surrogates.Relaxed(surrogates.Lipschitz())
    with pytest.raises(TypeError, match="`concave` must be a function"):
        surrogates.ConvexConcave(1.0)
    with pytest.raises(ValueError, match="`radius`"):
        surrogates.check(surrogates.Jensen(), ex.Problem(LOGISTIC), ZERO, radius=-1)
    with pytest.raises(ValueError, match=r"`H` has shape \(3, 3\), but there are 4"):
        ex.solve(ex.Problem(OWN), MM(surrogates.Quadratic(np.eye(3))), start=ZERO)
    for surrogate, problem, lack in [
        (surrogates.Lipschitz(backtrack=False), ex.Problem(OWN), "a `constant`"),
        (surrogates.Jensen(), ex.Problem(OWN), "Jensen's `fun` and `A`"),
        (surrogates.SingularValues(), ex.Problem(OWN, penalties.L1()), "singular values"),
    ]:
        with pytest.raises(TypeError, match=lack):
            ex.solve(problem, MM(surrogate), start=ZERO)


def test_an_indefinite_bound_is_named():
    with pytest.raises(ValueError, match="`H` must be symmetric and positive"):
        ex.solve(ex.Problem(OWN), MM(surrogates.Quadratic(-BOUND)), start=ZERO)
