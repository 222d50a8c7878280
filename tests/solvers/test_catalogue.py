"""The catalogue against CVXPY, the solvers' settings, and the rates that theory promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from tests import catalogue as data
from tests.catalogue import CASES, assert_solves, cp, minimise, optimum
from tests.checks import assert_allclose
from tests.oracles import outputs


@pytest.mark.parametrize("name", CASES)
def test_the_default_solver_reaches_the_optimum_and_has_its_derivative(name):
    def fit(t, tol, max_steps):
        result, solution = outputs(ex.solve(CASES[name].build(t), tol=tol, max_steps=max_steps))
        return result, (result, solution)

    run = jax.jit(jax.jacrev(fit, has_aux=True))

    def at(t, tol, max_steps=10**5):
        slopes, (result, solution) = run(t, tol, jnp.int32(max_steps))
        return np.asarray(slopes), np.asarray(result), solution

    solution = at(1.0, 1e-8)[2]
    assert solution.converged and solution.gap <= 2e-8 * max(abs(solution.objective), 1)
    assert_solves(solution, name, 1e-8)
    for steps in (0, 1, 3, 12):
        assert_solves(at(1.0, 1e-8, steps)[2], name, np.inf)

    # With no kink in play, x is only as accurate as the root of the gap.
    tol = 1e-20 if name in ("open box", "affine", "box") else 1e-14
    slopes, results, solutions = zip(*(at(t, tol, 10**4) for t in (0.999, 1.0, 1.001)), strict=True)
    assert all(solution.error <= 1e-11 for solution in solutions)
    part = slice(2 if name in ("tv-l1", "quantile") else 0, None)  # there x is not unique, or jumps
    assert_allclose(slopes[1][part], (results[2] - results[0])[part] / 0.002, 2e-5, 2e-5)


# Problems that are no regression on a table, and so are not among the pairings.
OTHER_SHAPES = {
    S.IRLS: ["completion", "graph tv", "tv-l1", "feature learning"],
    S.FISTA: ["completion", "deblurring", "row simplices"],
    S.ProximalGradient: ["sparse program"],
    S.FrankWolfe: ["row simplices"],
    S.ADMM: ["isotropic tv", "basis pursuit denoising", "linear program", "deblurring"],
    S.ChambollePock: ["colour tv", "tv-l1", "basis pursuit"],
    S.VuCondat: ["portfolio", "positive tv", "column balls", "nuclear and l1"],
}


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind, names in OTHER_SHAPES.items() for name in names]
)
def test_other_solvers_reach_the_optimum(kind, name):
    tol = 1e-4 if kind is S.FrankWolfe else 1e-7
    assert_solves(ex.solve(CASES[name].build(1.0), kind(), tol=tol), name, tol)


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (S.ProximalGradient(rule="bb1"), "logistic"),
        (S.ProximalGradient(rule="bb2"), "simplex"),
        (S.ProximalGradient(0.1), "nuclear and l1"),
        (S.FrankWolfe(variant="away"), "simplex"),
        (S.ADMM(rho=1.0), "lasso"),
        (S.DouglasRachford(1.0), "affine"),
        (S.ChambollePock(0.5), "lasso"),
    ],
    ids=str,
)
def test_settings(solver, name):
    assert_solves(ex.solve(CASES[name].build(1.0), solver), name, 1e-8)


@pytest.mark.parametrize("name", ["basis pursuit", "affine", "lasso", "completion"])
def test_douglas_rachford_has_its_own_iteration_for_two_proxes(name):
    solution = ex.solve(CASES[name].build(1.0), S.DouglasRachford())
    assert solution.info is None  # ADMM would report its residuals
    assert_solves(solution, name, 1e-8)


def test_douglas_rachford_on_a_large_design_and_on_a_loss_with_kinks():
    X = np.random.default_rng(0).standard_normal((data.n, 1100))
    solution = ex.solve(ex.Problem(L.Squared(X, data.y), P.L1(0.3)), S.DouglasRachford())
    x = cp.Variable(1100)
    best = minimise(data.squared(x, 0, X) + 0.3 * cp.norm1(x))
    assert best.at(solution) == pytest.approx(best)
    problem = ex.Problem(L.Absolute(None, data.y, reduction="sum"), P.Ridge(0.5))
    assert_allclose(ex.solve(problem, S.DouglasRachford()).x, np.clip(data.y, -2, 2), atol=1e-3)


def excess_along(name, solver):
    with pytest.warns(ex.ConvergenceWarning):
        solution = ex.solve(CASES[name].build(1.0), solver, tol=0, max_steps=40, history=True)
    return np.asarray(solution.history.objective[1:]) - optimum(name).value, np.arange(1, 41)


def test_forward_backward_and_fista_meet_their_bounds():
    lipschitz = np.linalg.norm(data.X, 2) ** 2 / data.n
    distance = np.sum(optimum("lasso").x ** 2)
    excess, k = excess_along("lasso", S.ProximalGradient(1 / lipschitz))
    assert np.all(excess <= lipschitz * distance / (2 * k)) and np.all(np.diff(excess) <= 1e-15)
    excess, k = excess_along("lasso", S.FISTA(1 / lipschitz, restart=False))
    assert np.all(excess <= 2 * lipschitz * distance / (k + 1) ** 2)


def test_frank_wolfe_meets_its_bound_and_keeps_its_best_lower_bound():
    problem = ex.Problem(L.Squared(data.X, data.y), None, C.L1Ball(2.0))
    x = cp.Variable(data.p)
    best = minimise(data.squared(x), [cp.norm1(x) <= 2])
    with pytest.warns(ex.ConvergenceWarning):
        history = ex.solve(problem, S.FrankWolfe("open_loop"), max_steps=200, history=True).history
    curvature = 4**2 * np.max(np.mean(data.X**2, 0))
    assert np.all(history.objective[1:] - best <= 2 * curvature / (np.arange(1, 201) + 2))
    lower = np.asarray(history.objective - history.gap)
    assert np.all(np.diff(lower) >= -1e-14) and lower[-1] <= best


def test_frank_wolfe_on_a_loss_that_is_not_convex():
    loss = L.Smooth(lambda x, c: -jnp.sum((x - c) ** 2), np.array([0.2, 0.3, 0.9]))
    start = np.array([0.6, 0.3, 0.1])
    solution = ex.solve(ex.Problem(loss, None, C.Simplex()), S.FrankWolfe(), start=start)
    assert_allclose(solution.x, [1, 0, 0], atol=1e-12)
    assert solution.gap == np.inf


def test_general_form_of_admm():
    rng = np.random.default_rng(1)
    A, B, c = rng.standard_normal((6, 9)), rng.standard_normal((6, 4)), rng.standard_normal(6)
    problem = ex.Problem(None, (P.L1(), P.Ridge(2.0)), C.Affine((A, B), c))
    solution = ex.solve(problem, S.ADMM())
    x, z = cp.Variable(9), cp.Variable(4)
    minimise(cp.norm1(x) + cp.sum_squares(z), [A @ x + B @ z == c])
    assert_allclose(np.concatenate(solution.x), np.r_[x.value, z.value], atol=1e-6)
    assert max(solution.info["primal_residual"], solution.info["dual_residual"]) < 1e-6


@pytest.mark.parametrize("shape", [(1500,), (36, 36)])
def test_admm_without_a_factorisation(shape):
    y = np.random.default_rng(2).standard_normal(shape) + (np.indices(shape)[0] > 20)
    solution = ex.solve(ex.Problem(data.denoise(y), P.TotalVariation(0.8)), S.ADMM(), tol=1e-6)
    x = cp.Variable(shape)
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in range(len(shape)))
    best = minimise(data.near(x, y) + 0.8 * variation)
    assert best.at(solution) == pytest.approx(best, 2e-6)


def layer(params, X, y):
    return jnp.mean((X @ params["kernel"] + params["bias"] - y) ** 2) / 2


@pytest.mark.fast
@pytest.mark.parametrize("solver", [None, S.VuCondat(), S.ADMM()], ids=str)
def test_penalties_by_leaf(solver):
    problem = ex.Problem(
        L.Smooth(layer, data.X, data.y), {"kernel": P.ElasticNet(0.2, 0.7), "bias": None}
    )
    solution = ex.solve(problem, solver, start={"kernel": np.zeros(data.p), "bias": 0.0})
    assert_allclose(solution.x["kernel"], optimum("elastic net").x, atol=1e-6)
    assert solution.objective == pytest.approx(optimum("elastic net").value, 1e-9)


def test_a_penalty_from_a_value_and_a_prox():
    penalty = P.Custom(0.1, lambda x: jnp.abs(x).sum(), lambda x, t: x - jnp.clip(x, -t, t))
    solution = ex.solve(ex.Problem(L.Squared(data.X, data.y), penalty))
    assert_allclose(solution.x, optimum("lasso").x, atol=1e-6)


def test_a_pairing_that_cannot_work_names_those_that_can():
    with pytest.raises(TypeError, match=r"EtaNewton needs .* take this problem: .*ChambollePock"):
        ex.solve(CASES["chain tv"].build(1.0), S.EtaNewton())
    with pytest.raises(TypeError, match="FrankWolfe needs a bounded constraint"):
        ex.solve(CASES["lasso"].build(1.0), S.FrankWolfe())
