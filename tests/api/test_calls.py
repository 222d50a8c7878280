"""How a call behaves: what it compiles and keeps, when it fails, and what watching it changes."""

import gc
import inspect
import pickle
import subprocess
import sys
from importlib import metadata

import flax.linen as nn
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import tqdm.auto
from sklearn.linear_model import Lasso

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from etajax._core import tracing
from tests.checks import assert_allclose, assert_array_equal
from tests.oracles import reference
from tests.problems import gaussian

X, y = gaussian(30, 200)
NARROW, LABELS = X[:, :6], y > 0


def spoilt(a):
    return np.where(np.arange(a.size).reshape(a.shape) == 3, np.nan, a)


FAULTS = {
    "labels": (lambda: ex.solve(ex.Problem(L.Logistic(X, 1 + LABELS), P.L1())), "labels"),
    "X": (lambda: ex.solve(ex.Problem(L.Squared(spoilt(X), y), P.L1())), "`X` holds NaN"),
    "sparse X": (
        lambda: ex.solve(ex.Problem(L.Squared(scipy.sparse.csr_array(spoilt(X)), y), P.L1())),
        "`X` holds NaN",
    ),
    "y": (lambda: ex.path(ex.Problem(L.Squared(X, spoilt(y)), P.L1())), "`y` holds NaN"),
    "strength": (lambda: ex.solve(ex.Problem(L.Huber(X, y), P.L1(-1.0))), "`lam`"),
    "lams": (lambda: ex.path(ex.Problem(L.Squared(X, y), P.L1()), [1.0, -1.0]), "`lams`"),
    "counts": (lambda: ex.lambda_max(ex.Problem(L.Poisson(X, y), P.L1())), "not be negative"),
    "events": (lambda: ex.solve(ex.Problem(L.Cox(X, y, 2.0 * LABELS), P.L1())), "`event`"),
    "box": (lambda: ex.solve(ex.Problem(L.Squared(X, y), None, C.Box(1, 0))), "infeasible"),
    "Q": (
        lambda: ex.solve(ex.Problem(L.Quadratic(-np.eye(7), y[:7]), None, C.Simplex())),
        "not positive semi-definite",
    ),
    "fold": (
        lambda: ex.cross_validate(ex.Problem(L.Logistic(X, y == y[0], intercept=True), P.L1())),
        "training rows of fold",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_concrete_data_is_named(name):
    call, message = FAULTS[name]
    with pytest.raises(ValueError, match=message):
        call()


def test_only_recent_programs_are_kept(monkeypatch):
    monkeypatch.setattr(tracing, "MAX_PROGRAMS", 2)
    live = []
    for size in range(41, 47):
        ex.lambda_max(ex.Problem(L.Squared(X[:, :size], y), P.L1()))
        ex.solve(ex.Problem(L.Squared(None, np.ones(size)), P.L1()), S.ProximalGradient(1.0))
        gc.collect()
        live.append(len(jax.extend.backend.get_backend().live_executables()))
    assert live[-1] <= live[2]


WATCHED = {
    "pivots": (lambda: ex.Problem(L.Squared(X, y), P.L1(0.1)), None),
    "groups": (lambda: ex.Problem(L.Logistic(X, LABELS), P.GroupL2(0.05, 4)), None),
    "interior point": (lambda: ex.Problem(L.Absolute(NARROW, y), P.L1(0.1)), None),
    "blocks": (lambda: ex.Problem(L.Squared(NARROW, y), P.L1(0.1)), S.FISTA()),
}


@pytest.mark.parametrize("name", WATCHED)
def test_neither_jit_nor_watching_changes_a_result(name):
    build, solver = WATCHED[name]
    plain = jax.jit(lambda problem: ex.solve(problem, solver, max_steps=300))(build())
    watched = ex.solve(build(), solver, max_steps=300, history=True, progress=True)
    assert plain.converged and watched.steps == plain.steps
    assert_allclose(watched.x, plain.x, atol=1e-11)
    # Entry k is what a solve of k steps returns.
    cut = jax.jit(lambda problem: ex.solve(problem, solver, max_steps=3))(build())
    assert_allclose(watched.history.objective[3], cut.objective, rtol=1e-11)
    assert np.isfinite(watched.history.objective).sum() == int(plain.steps) + 1


def test_watching_changes_no_path():
    design, noise = gaussian(400, 20)
    problem = ex.Problem(L.Squared(design, design[:, :3].sum(1) + 1e-4 * noise), P.L1())
    options = {"num": 20, "tol": 1e-12, "max_steps": 50}
    plain, watched = (ex.path(problem, **options, history=on, progress=on) for on in (False, True))
    assert_array_equal(watched.steps, plain.steps)
    assert_allclose(watched.x, plain.x, atol=1e-12)
    assert_array_equal(np.isfinite(watched.history.gap).sum(1), plain.steps + 1)


def test_the_lanes_of_a_path_share_one_bar(monkeypatch):
    bars, original = [], tqdm.auto.tqdm

    def counted(**options):
        bars.append(original(**options))
        return bars[-1]

    monkeypatch.setattr(tqdm.auto, "tqdm", counted)
    problem = ex.Problem(L.Squared(NARROW, y), P.L1())
    ex.path(problem, num=30, lanes=4, progress=True).x.block_until_ready()
    jax.effects_barrier()
    assert [(bar.n, bar.total) for bar in bars] == [(30, 30)]


class Counting(S.Solver):
    """Another solver, by the protocol that the manual documents."""

    inner: S.Solver

    def prepare(self, model):
        return self.replace(inner=self.inner.prepare(model))

    def init(self, model, start):
        return self.inner.init(model, start), 0

    def step(self, model, state):
        return self.inner.step(model, state[0]), state[1] + 1

    def report(self, model, state):
        return self.inner.report(model, state[0]).replace(info={"count": state[1]})


@pytest.mark.parametrize("solver", [S.EtaNewton(), S.EtaInteriorPoint()], ids=repr)
def test_the_default_solvers_are_a_state_and_a_step(solver):
    solution = ex.solve(ex.Problem(L.Squared(X, y), P.L1(0.1)), Counting(solver), tol=1e-11)
    assert int(solution.info["count"]) == int(solution.steps) > 0
    assert_allclose(solution.x, reference(X, y, 0.1), atol=1e-6)


@pytest.mark.fast
def test_a_gradient_traces_the_solver_once():
    traced = []

    class Traced(S.EtaNewton):
        def step(self, model, state):
            traced.append(True)
            return super().step(model, state)

    def total(lam):
        return ex.solve(ex.Problem(L.Squared(NARROW, y), P.L1(lam)), Traced()).x.sum()

    jax.jit(jax.grad(total)).trace(0.1)
    assert len(traced) == 1


def test_the_default_solver_is_the_one_that_solve_picks(compiles):
    fun = L.Smooth(lambda x: jnp.sum(x**2))
    problems = [
        ex.Problem(L.Squared(X, y), P.L1()),
        ex.Problem(L.Quantile(X, y), P.L1()),
        ex.Problem(L.Squared(NARROW, y), P.SLOPE()),
    ]
    found = [*map(ex.default_solver, problems), ex.default_solver(ex.Problem(fun), start=y)]
    assert list(map(type, found)) == [S.EtaNewton, S.EtaInteriorPoint, S.FISTA, S.LBFGS]
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found) and not compiles


@pytest.mark.fast
def test_the_version():
    assert ex.__version__ == metadata.version("etajax")


@pytest.mark.fast
@pytest.mark.parametrize("kind", [S.FISTA, L.Squared, ex.Solution, ex.Status, ex.operators.Dense])
def test_a_public_class_has_a_source(kind):
    assert inspect.getsource(kind).startswith(f"class {kind.__name__}(")
    assert "._" not in kind.__module__
    for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
        assert b"._" not in (stored := pickle.dumps(kind, protocol))
        assert pickle.loads(stored) is kind


def test_a_thread_may_outlive_the_script():
    script = """import threading, etajax as ex
def fit():
    threading.main_thread().join()
    print(ex.solve(ex.Problem(ex.losses.Squared(None, [3.0])), ex.solvers.FISTA()).x)
threading.Thread(target=fit).start()"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[3.]\n"


@pytest.mark.fast
def test_the_settings_of_an_optimiser_may_be_traced(compiles):
    problem = ex.Problem(L.Smooth(lambda x: jnp.sum((x - 1) ** 2)))

    def after_five_steps(rate, kind=optax.sgd):
        return ex.solve(problem, S.Optax(kind(rate)), start=np.zeros(1), max_steps=5).x[0]

    rates = jnp.array([0.1, 0.2])
    assert_allclose(jax.vmap(after_five_steps)(rates), 1 - (1 - 2 * np.asarray(rates)) ** 5)
    with pytest.raises(TypeError, match="line search cannot be traced"):
        jax.vmap(lambda rate: after_five_steps(rate, optax.lbfgs))(rates)


@pytest.mark.parametrize("bound", [2, np.int64(2)], ids=repr)
def test_an_integer_in_args_may_be_a_slice_bound(bound):
    loss = L.Smooth(lambda x, k: jnp.sum((x[:k] - 1) ** 2) + jnp.sum(x[k:] ** 2), bound)
    assert_allclose(ex.solve(ex.Problem(loss), start=np.zeros(3)).x, [1, 1, 0], atol=1e-7)


@pytest.mark.fast
def test_new_data_in_a_jitted_closure_compiles_nothing(compiles):
    def fit(target, shift):
        distance = jax.jit(lambda x: jnp.sum((x - target - shift) ** 2))
        loss = L.Smooth(lambda x: distance(x) + jax.jit(distance)(x))
        return ex.solve(ex.Problem(loss), start=np.zeros(3)).x

    first, second = jax.device_put(list(np.eye(3)[:2]))
    assert_allclose(fit(first, 1.0), [2, 1, 1])
    compiles.clear()
    assert_allclose(fit(second, 2.0), [2, 3, 2])
    assert not compiles


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_linen_submodule_must_be_called_before_the_loss_calls_it():
    class Code(nn.Module):
        warmed: bool

        @nn.compact
        def __call__(self, target):
            decode = nn.Dense(8, use_bias=False, param_dtype=float)
            if self.warmed:
                decode(jnp.zeros(4))
            loss = L.Smooth(lambda z: ((decode(z) - target) ** 2).sum())
            return ex.solve(ex.Problem(loss), start=jnp.zeros(4)).x

    with pytest.raises(ValueError, match="call the submodule once first"):
        Code(False).init(jax.random.key(0), y[:8])
    code, variables = Code(True).init_with_output(jax.random.key(0), y[:8])
    (kernel,) = jax.tree.leaves(variables)
    assert_allclose(code, np.linalg.lstsq(np.asarray(kernel).T, y[:8])[0], atol=1e-6)


@pytest.mark.parametrize("penalty", [P.L1(0.02), P.GroupL2(0.02, 1)], ids=repr)
def test_a_working_set_copes_with_a_dense_start_and_with_copies_of_columns(penalty):
    design = np.tile(X, 8)
    problem = ex.Problem(L.Squared(design, y + 5, intercept=True), penalty)
    peer = Lasso(0.02, tol=1e-14, max_iter=10**6).fit(X, y + 5)
    for start in (np.zeros(1600), np.ones(1600)):
        solution = ex.solve(problem, start=start)
        assert_allclose(design @ solution.x + solution.intercept, peer.predict(X), atol=1e-5)


@pytest.mark.parametrize("penalty", [P.L1, lambda lam: P.GroupL2(lam, 1)], ids=["l1", "groups"])
def test_a_nearly_perfect_fit_is_certified_in_float32(penalty):
    design, noise = gaussian(200, 20)
    design = ((design + design[:, :1]) * np.geomspace(1e-2, 1e2, 20)).astype("f4")
    target = (design @ (1 / design.std(0)) + 0.01 * noise).astype("f4")
    solution = ex.solve(ex.Problem(L.Squared(design, target), penalty(1e-5)))
    design, target = design.astype(float), target.astype(float)
    found, best = (
        np.mean((design @ x - target) ** 2) / 2 + 1e-5 * np.abs(x).sum()
        for x in (np.asarray(solution.x, float), reference(design, target, 1e-5))
    )
    assert 0 <= found - best <= float(solution.gap) <= 2e-4 * best


@pytest.mark.parametrize("size", [2047, 2049, 3000, 4096])
def test_a_long_float32_sum_counts_each_row_once(size):
    y = np.random.default_rng(0).uniform(1, 2, size).astype(np.float32)
    value, gradient = jax.jit(jax.value_and_grad(L.Squared(None, y, reduction="sum").value))(0 * y)
    assert_allclose(value, np.sum(y.astype(float) ** 2) / 2, rtol=1e-6)
    assert_allclose(gradient, -y, rtol=1e-6)
