"""Small inputs on which other solvers have failed, with their right answers.

Problem T is `Squared(2I, 2z)` with `L1(λ)`. Its solution is z soft-thresholded at λ.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, lars_path

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax import solvers as S
from tests.checks import assert_allclose, assert_array_equal
from tests.oracles import reference
from tests.problems import ANSWER, T, Z, gaussian

PAIRS = [[0, 1], [2, 3]]
may_not_converge = pytest.mark.filterwarnings("ignore::etajax.ConvergenceWarning")


def assert_solution(solution, expected, atol=1e-9):
    """Close, and with exactly the right zeros."""
    assert np.all(solution.converged)
    assert_allclose(solution.x, expected, atol=atol, rtol=1e-9)
    assert_array_equal(solution.x == 0, np.asarray(expected) == 0)


class TestStopping:
    def test_zero_and_constant_targets(self):
        assert_solution(ex.solve(T(z=np.zeros(4))), np.zeros(4))
        solution = ex.solve(
            ex.Problem(L.Squared(gaussian(10, 3)[0], np.full(10, 0.1), intercept=True), P.L1(0.1))
        )
        assert_solution(solution, np.zeros(3))
        assert solution.intercept == 0.1

    @pytest.mark.fast
    @pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
    def test_scale(self, scale):
        solution = ex.solve(T(P.L1(0.75 * scale), Z * scale))
        assert_solution(solution, np.multiply(ANSWER, scale), 0)

    def test_one_step_is_not_enough(self):
        X, y = gaussian(50, 100)
        with pytest.warns(ex.ConvergenceWarning, match="error is .* tolerance 1.00e-08"):
            solution = ex.solve(ex.Problem(L.Squared(X, y), P.L1(0.01)), max_steps=1)
        assert not solution.converged and solution.status == ex.Status.MAX_STEPS
        r = y - X @ solution.x
        theta = r * min(1, 0.01 / np.abs(X.T @ r / 50).max())
        primal = r @ r / 100 + 0.01 * np.abs(solution.x).sum()
        assert solution.gap == pytest.approx(primal - (y @ y - (y - theta) @ (y - theta)) / 100)

    def test_noiseless_data_with_a_tiny_strength(self):
        X = gaussian(50, 100)[0]
        y = X[:, :5] @ [3, -2, 1.5, 1, -1]
        solution = ex.solve(ex.Problem(L.Squared(X, y), P.L1(1e-6 * np.abs(X.T @ y).max() / 50)))
        assert_array_equal(np.flatnonzero(np.abs(solution.x) > 1e-4), range(5))

    @may_not_converge
    @pytest.mark.parametrize("solver", [None, S.FISTA(), S.IRLS(), S.ADMM()], ids=str)
    def test_zero_tolerance(self, solver):
        assert_allclose(ex.solve(T(), solver, tol=0).x, ANSWER, atol=1e-9)

    @pytest.mark.fast
    def test_one_bad_lane_leaves_the_others_alone(self):
        zs = np.stack([Z, Z * [np.nan, 1, 1, 1], -Z])
        solutions = jax.vmap(lambda z: ex.solve(T(z=z)))(zs)
        assert_array_equal(solutions.status, [0, ex.Status.INVALID, 0])
        assert solutions.steps[1] == 0 and np.isnan(solutions.x[1]).all()
        assert_allclose(solutions.x[::2], [ANSWER, -np.array(ANSWER)], atol=1e-12)

    @pytest.mark.parametrize("lanes", [1, 2, 6])
    def test_paths_in_any_order(self, lanes):
        lams = np.array([0.25, 5.0, 0.75, 0.75, 0.0, 3.0])
        expected = np.sign(Z) * np.maximum(np.abs(Z) - lams[:, None], 0)
        assert_solution(ex.path(T(P.L1()), lams, lanes=lanes), expected)

    def test_path_of_one_strength(self):
        assert_solution(ex.path(T(P.L1()), [0.75]), [ANSWER])

    @pytest.mark.parametrize("lanes", [1, 2])
    def test_a_bad_strength_spoils_only_its_row(self, lanes):
        fits = jax.jit(lambda lams: ex.path(T(P.L1()), lams, lanes=lanes))(
            jnp.array([-1.0, 0.75, np.nan])
        )
        assert_array_equal(fits.status, [3, 0, 3])
        assert_allclose(fits.x[1], ANSWER)

    def test_irls_leaves_zero(self):
        assert_solution(ex.solve(T(), S.IRLS(), start=np.zeros(4)), ANSWER, 1e-6)


class TestWeightsAndDegenerateData:
    def test_penalty_weights(self):
        assert_solution(ex.solve(T(P.L1(0.75, [0, 1, 1, 1]))), [3, -0.25, 0, 0])
        solution = ex.solve(T(P.L1(0.75, [np.inf, 1, 1, 1])))
        assert_solution(solution, [0, -0.25, 0, 0])
        assert solution.objective == pytest.approx(4.5 + 0.75**2 / 2 + 0.125 + 0.75 * 0.25)

    def test_zero_strength(self):
        assert_solution(ex.solve(T(P.L1(0.0))), Z)
        X, y = gaussian(20, 6)
        assert_solution(ex.solve(ex.Problem(L.Squared(X, y), P.L1(0.0))), np.linalg.lstsq(X, y)[0])

    def test_empty_columns(self):
        @jax.jit
        @jax.jacfwd
        def slopes(lam, X, y):
            return (
                x := ex.solve(ex.Problem(L.Squared(X, y, intercept=True), P.L1(lam))).x
            ), lam * x

        X, y = gaussian(20, 6)
        X[:, 0], X[:, 1] = 0, 0.1
        for design, lam, empty in ((X, 0.05, 2), (X, 0.0, 2), (0 * X, 0.05, 6)):
            derivative, x_plus = slopes(lam, design, y)
            assert not derivative[:empty].any() and not x_plus[:empty].any()
            assert np.isfinite(derivative).all()

    def test_lambda_max(self):
        assert ex.lambda_max(T(P.L1())) == 3
        assert ex.lambda_max(T(P.L1(), [1, -5, 0, 0], C.NonNegative())) == 1
        assert ex.lambda_max(T(P.L1(), [1, -5, 2, 0], C.Box(0, [1, 1, 0, 1]))) == 1
        X, y = gaussian(20, 6)
        problem = ex.Problem(L.Squared(X, y, intercept=True), P.L1(1.0, [0, 2, 1, 1, np.inf, 1]))
        free = np.c_[X[:, 0], np.ones(20)]
        correlations = X.T @ (y - free @ np.linalg.lstsq(free, y)[0]) / 20
        expected = np.max(np.abs(correlations[1:]) / [2, 1, 1, np.inf, 1])
        assert ex.lambda_max(problem) == pytest.approx(expected, 1e-10)

    def test_row_weights_repeat_and_drop_rows(self):
        X, y = gaussian(4, 2)
        rows = [0, 0, 1, 3]
        expected = Lasso(0.05, tol=1e-14).fit(X[rows], y[rows])
        centred = X[rows] - X[rows].mean(0)
        largest = np.abs(centred.T @ y[rows]).max() / 4
        X[2], y[2] = np.nan, np.nan
        loss = L.Squared(X, y, weights=[2, 1, 0, 1], intercept=True)
        solution = ex.solve(ex.Problem(loss, P.L1(0.05)))
        assert_solution(solution, expected.coef_)
        assert solution.intercept == pytest.approx(expected.intercept_)
        assert ex.lambda_max(ex.Problem(loss, P.L1())) == pytest.approx(largest)

    def test_logistic(self):
        X = gaussian(10, 3)[0]

        def fit(labels, lam):
            return ex.solve(ex.Problem(L.Logistic(X, labels, intercept=True), P.L1(lam)))

        solution = fit(np.arange(10) > 0, 10.0)
        assert_solution(solution, np.zeros(3))
        assert solution.intercept == pytest.approx(np.log(9))
        separable = fit(X[:, 0] > 0, 1e-8)
        assert separable.converged and np.isfinite(separable.x).all()
        for labels in (np.ones(10), 1 + (X[:, 0] > 0)):
            with pytest.raises(ValueError, match="labels"):
                fit(labels, 0.1)

    def test_equal_columns(self):
        def total(lam):
            x = ex.solve(ex.Problem(L.Squared(np.ones((4, 2)), np.full(4, 3.0)), P.L1(lam))).x
            return x.sum(), x

        (value, x), slope = jax.value_and_grad(total, has_aux=True)(1.0)
        assert (x >= 0).all() and value == pytest.approx(2) and slope == pytest.approx(-1)

    def test_float32_with_large_means(self):
        X, y = gaussian(10_000, 5)
        X, y = (X + 1000).astype(np.float32), y.astype(np.float32)
        solution = ex.solve(ex.Problem(L.Squared(X, y, intercept=True), P.L1(0.1)))
        expected = Lasso(0.1, tol=1e-12).fit(X.astype(float), y.astype(float))
        assert solution.x.dtype == solution.gap.dtype == np.float32
        assert_allclose(solution.x, expected.coef_, atol=1e-4)
        assert solution.intercept == pytest.approx(expected.intercept_, 1e-4)

    @pytest.mark.parametrize("dtype", [np.float64, np.float32])
    def test_columns_of_any_scale(self, dtype):
        X, y = gaussian(50, 100)
        X = (X * np.random.default_rng(1).permutation(np.logspace(-4, 4, 100))).astype(dtype)
        solution = ex.solve(ex.Problem(L.Squared(X, y.astype(dtype)), P.L1(5.0)))
        X, y = X.astype(float), y.astype(dtype).astype(float)
        best = lars_path(X, y, alpha_min=5.0, method="lasso")[2][:, -1]
        value = np.mean((X @ best - y) ** 2) / 2 + 5 * np.abs(best).sum()
        assert solution.converged and float(solution.objective) <= value * (1 + 1e-4)

    @pytest.mark.parametrize("shape", [(1, 3), (5, 1), (20, 20_000)])
    def test_extreme_shapes(self, shape):
        X, y = gaussian(*shape)
        problem = ex.Problem(L.Squared(X, y), P.L1(0.2))
        compiled = jax.jit(ex.solve).lower(problem).compile()
        assert_solution(compiled(problem), reference(X, y, 0.2), 1e-7)
        assert compiled.memory_analysis().temp_size_in_bytes < 50e6


class TestTerms:
    def test_groups(self):
        def x(lam):
            return ex.solve(T(P.GroupL2(lam, PAIRS), [3, 4, 0, 0])).x

        value, slope = jax.jvp(x, (1.0,), (1.0,))
        assert_allclose(value, [2.4, 3.2, 0, 0])
        assert_allclose(slope, [-0.6, -0.8, 0, 0])

    @pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1]])
    def test_sparse_groups(self, order):
        labels, weights, z, answer = np.array(
            [[0, 0, 1, 1], [1, 0, 1, 1], [4, 4, 0.5, 0.5], [2.4, 3.2, 0, 0]]
        )[:, order]
        assert_solution(ex.solve(T(P.GroupL2(1.0, labels) + P.L1(1.0, weights), z)), answer)

    def test_non_negative_groups(self):
        problem = T(P.GroupL2(1.0, PAIRS), [3, -4, 0, 0], C.NonNegative())
        assert_solution(ex.solve(problem), [2, 0, 0, 0])

    @pytest.mark.parametrize(
        ("penalty", "answer"),
        [
            (P.Ridge(1), [1.5, -0.5, 0.25, 0]),
            (P.SquaredL1(0.5), [2, 0, 0, 0]),
            (P.LInf(2.5), [0.75, -0.75, 0.5, 0]),
        ],
        ids=str,
    )
    def test_other_penalties(self, penalty, answer):
        assert_allclose(ex.solve(T(penalty)).x, answer, atol=1e-7)

    def test_proxes(self):
        assert_allclose(P.Lp(1, 0.5).prox([1.49, 1.51, 3]), [0, 1.0133, 2.6955], atol=1e-4)
        assert_array_equal(C.L1Ball(1).project([0.2, -0.3]), [0.2, -0.3])
        assert_array_equal(C.L1Ball(1).project([3, 1]), [1, 0])
        assert_allclose(P.L1(1).prox([3 + 4j]), [2.4 + 3.2j])

    @pytest.mark.parametrize("dtype", [float, np.uint8])
    def test_total_variation(self, dtype):
        loss = L.Squared(None, np.array([0, 0, 1, 1], dtype), reduction="sum")
        for lam, answer in (
            (0.25, [0.125, 0.125, 0.875, 0.875]),
            (1.0, [0.5] * 4),
            (50.0, [0.5] * 4),
        ):
            assert_allclose(ex.solve(ex.Problem(loss, P.TotalVariation(lam))).x, answer, atol=1e-6)

    def test_nuclear_prox_at_repeated_values(self):
        x = np.diag([3, 3, 0.5])
        assert_allclose(P.Nuclear(1).prox(x), np.diag([2, 2, 0]), atol=1e-12)
        in_x, in_lam = jax.grad(lambda x, lam: jnp.trace(P.Nuclear(lam).prox(x)), (0, 1))(x, 1.0)
        assert_allclose(in_x, np.diag([1, 1, 0]), atol=1e-12)
        assert in_lam == pytest.approx(-2)

    def test_norm_of_a_matrix_that_annihilates_constants(self):
        X = np.array([[1.0, -1], [-1, 1]])
        assert 2 <= ops.Dense(X).norm() <= 2.2
        x = ex.solve(ex.Problem(L.Squared(X, [1, -1]), P.L1(0.1)), S.FISTA()).x
        assert x[0] - x[1] == pytest.approx(0.9)

    @pytest.mark.parametrize("ball", [C.L1Ball(1), C.NuclearBall(1)], ids=str)
    def test_frank_wolfe_at_zero(self, ball):
        solution = ex.solve(
            ex.Problem(L.Squared(None, np.zeros((3, 2))), None, ball), S.FrankWolfe()
        )
        assert_solution(solution, np.zeros((3, 2)))
        assert solution.gap == 0 and not np.isnan(ball.lmo(np.zeros((3, 2)))).any()


class TestJax:
    def test_strengths_of_any_type(self):
        for lam in (0.75, np.float64(0.75), np.float32(0.75), np.array(0.75), jnp.array(0.75)):
            assert_solution(ex.solve(T(P.L1(lam))), ANSWER)
        assert_solution(jax.jit(lambda lam: ex.solve(T(P.L1(lam))))(0.75), ANSWER)

    def test_new_values_compile_nothing_and_leak_nothing(self, compiles):
        rng = np.random.default_rng(0)

        def again(start):
            return ex.solve(T(P.L1(rng.uniform()), rng.standard_normal(4)), start=start)

        solution = again(again(None))
        compiles.clear()
        arrays = len(jax.live_arrays())
        for _ in range(100):
            solution = again(solution)
        assert not compiles and len(jax.live_arrays()) <= arrays

    @pytest.mark.parametrize("name", ["lam", "y", "X", "weights", "start"])
    def test_vmap_over_each_argument(self, name):
        rng, (X, y) = np.random.default_rng(0), gaussian(12, 6)
        fixed = {"lam": 0.3, "y": y, "X": X, "weights": np.ones(12), "start": np.ones(6)}
        batch = fixed[name] * rng.uniform(0.5, 2, (3, *np.shape(fixed[name])))

        def solve(value):
            a = fixed | {name: value}
            problem = ex.Problem(L.Squared(a["X"], a["y"], weights=a["weights"]), P.L1(a["lam"]))
            return ex.solve(problem, start=a["start"]).x

        for value, x in zip(batch, jax.vmap(solve)(batch), strict=True):
            a = fixed | {name: value}
            lasso = Lasso(a["lam"], fit_intercept=False, tol=1e-14, max_iter=10**5)
            assert_allclose(x, lasso.fit(a["X"], a["y"], a["weights"]).coef_, atol=1e-8)


class TestPublished:
    @pytest.mark.fast
    def test_diabetes(self):
        """Efron, Hastie, Johnstone and Tibshirani (2004)."""
        X, y = load_diabetes(return_X_y=True)
        fits = ex.path(ex.Problem(L.Squared(X, y, intercept=True), P.L1()), num=1000, ratio=1e-4)
        assert fits.lams[0] == pytest.approx(2.14804, abs=1e-5) and not fits.x[0].any()
        active = np.asarray(fits.x != 0)
        assert list(np.argsort(active.argmax(0)) + 1) == [3, 9, 4, 7, 2, 10, 5, 8, 6, 1]
        assert (
            list(np.diff(active.astype(int), axis=0).astype(bool).sum(0)) == [1] * 6 + [3] + [1] * 3
        )

    @pytest.mark.parametrize("solver", [None, S.IRLS()], ids=str)
    def test_stack_loss(self, solver):
        """Brownlee's (1965) data, by least absolute deviations."""
        from statsmodels.datasets import stackloss

        plant = stackloss.load()
        solution = ex.solve(ex.Problem(L.Absolute(plant.exog, plant.endog, intercept=True)), solver)
        assert_allclose(solution.x, [0.83188, 0.57391, -0.06087], atol=1e-5)
        assert solution.intercept == pytest.approx(-39.68986, abs=1e-4)
