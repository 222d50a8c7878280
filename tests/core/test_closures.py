"""Functions that close over data, and models as x, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import etajax as ex
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax import solvers as S
from etajax import surrogates as G
from tests.checks import assert_allclose
from tests.covering import in_turn

Y, ZERO = np.array([3.0, -4.0]), np.zeros(2)
near = L.Squared(None, Y, reduction="sum")


def distance(t, x):
    return jnp.sum((x - t * Y) ** 2) / 2


def shrink(x, step):
    return x - jnp.clip(x, -step, step)


def by_mm(t, surrogate):
    return ex.Problem(L.Smooth(lambda x: distance(t, x))), S.MM(surrogate)


# For each place that takes a function: the problem and solver at t, and x[0] as a function of t.
CASES = {
    "smooth": (lambda t: (ex.Problem(L.Smooth(lambda x: distance(t * t, x))),), lambda t: 3 * t**2),
    "partial": (
        lambda t: (ex.Problem(L.Smooth(jax.tree_util.Partial(distance, t))),),
        lambda t: 3 * t,
    ),
    "jitted": (
        lambda t: (ex.Problem(L.Smooth(jax.jit(lambda x: distance(t, x)))),),
        lambda t: 3 * t,
    ),
    "linear": (
        lambda t: (ex.Problem(L.Squared(ops.Linear(lambda x: t * x, 2), Y)), S.FISTA()),
        lambda t: 3 / t,
    ),
    "composed": (
        lambda t: (ex.Problem(near, P.Composed(P.L1(), ops.Linear(lambda x: t * x, 2))),),
        lambda t: 3 - t,
    ),
    "custom": (
        lambda t: (
            ex.Problem(
                near, P.Custom(1.0, lambda x: t * abs(x).sum(), lambda x, s: shrink(x, t * s))
            ),
        ),
        lambda t: 3 - t,
    ),
    "subquadratic": (
        lambda t: (ex.Problem(near, P.Subquadratic(1.0, lambda m: t * m)),),
        lambda t: 3 - t,
    ),
    "quadratic": (lambda t: by_mm(t, G.Quadratic(lambda x: t * jnp.ones(2))), lambda t: 3 * t),
    "jensen": (
        lambda t: by_mm(t, G.Jensen(lambda z: (z - t * Y) ** 2 / 2, np.eye(2))),
        lambda t: 3 * t,
    ),
    "relaxed": (
        lambda t: by_mm(t, G.Relaxed(G.ConvexConcave(lambda x: -t * x @ x))),
        lambda t: 3 * t,
    ),
    "variational": (
        lambda t: by_mm(
            t, G.Variational(lambda x, y: distance(t, x) + distance(0, x - y), lambda x: x + 0 * t)
        ),
        lambda t: 3 * t,
    ),
}
NESTINGS = {
    "jit(vmap(grad))": lambda f: jax.jit(jax.vmap(jax.grad(f))),
    "grad(vmap(jit))": lambda f: jax.grad(lambda ts: jax.vmap(jax.jit(f))(ts).sum()),
    "vmap": jax.vmap,
    "vmap(jit(jacfwd(grad)))": lambda f: jax.vmap(jax.jit(jax.jacfwd(jax.grad(f)))),
}


@in_turn(name=CASES, nesting=NESTINGS)
def test_a_closure_is_right_under_any_nesting(name, nesting):
    (build, answer), ts = CASES[name], jnp.array([1.5, 2.0])
    found = NESTINGS[nesting](lambda t: ex.solve(*build(t), start=ZERO, tol=1e-10).x[0])(ts)
    assert_allclose(found, NESTINGS[nesting](answer)(ts), atol=1e-5)


@pytest.mark.fast
def test_the_gradient_of_a_closure_under_jit():
    def f(t):
        return ex.solve(*CASES["smooth"][0](t), start=ZERO).x[0]

    assert jax.jit(jax.grad(f))(2.0) == pytest.approx(12)


target = 1.0


def to_target(x):
    return jnp.sum(jax.nn.softplus(x - target) + jax.nn.softplus(target - x))


@pytest.mark.fast
def test_a_rebound_global_counts_and_a_new_lambda_compiles_nothing(monkeypatch, compiles):
    problem = ex.Problem(L.Smooth(to_target))
    assert_allclose(ex.solve(problem, start=ZERO).x, 1)
    compiles.clear()
    monkeypatch.setitem(globals(), "target", 2.5)
    assert_allclose(ex.solve(problem, start=ZERO).x, 2.5)
    assert_allclose(ex.solve(ex.Problem(L.Smooth(lambda x: to_target(x))), start=ZERO).x, 2.5)
    assert not compiles
    monkeypatch.setitem(globals(), "target", Y)
    assert_allclose(ex.solve(problem, start=ZERO).x, Y)


def test_functions_that_differ_only_in_a_custom_derivative_are_told_apart():
    def solve(centre):
        square = jax.custom_jvp(lambda x: x @ x / 2)
        square.defjvp(lambda x, dx: (x[0] @ x[0] / 2, (x[0] - centre) @ dx[0]))
        return ex.solve(ex.Problem(L.Smooth(square)), S.ProximalGradient(1.0), start=ZERO).x

    assert_allclose([solve(1.0), solve(2.0)], [[1, 1], [2, 2]])


rng = np.random.default_rng(0)
X = rng.standard_normal((30, 4))
y = X @ [2, 0, -1, 0] + 1 + 0.1 * rng.standard_normal(30)
LASSO = Lasso(0.2, tol=1e-14).fit(X, y)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_equinox_module_as_start_and_in_args():
    layer = eqx.nn.Linear(4, 1, key=jax.random.key(0))
    model = eqx.nn.Sequential([layer, eqx.nn.Dropout(inference=True), eqx.nn.Lambda(jnp.squeeze)])
    penalty = eqx.tree_at(
        lambda m: m.layers[0].weight,
        jax.tree.map(lambda _: None, model),
        P.L1(0.2),
        is_leaf=lambda leaf: leaf is None,
    )
    loss = L.Smooth(lambda model: jnp.mean((jax.vmap(model)(X) - y) ** 2) / 2)
    fitted = ex.solve(ex.Problem(loss, penalty), start=model).x
    assert_allclose(fitted.layers[0].weight[0], LASSO.coef_, atol=1e-6)
    assert_allclose(jax.vmap(fitted)(X), LASSO.predict(X), atol=1e-6)
    assert fitted.layers[1].p == 0.5 and fitted.layers[1].inference is True

    @eqx.filter_jit
    @eqx.filter_grad
    def slopes(model):
        loss = L.Smooth(lambda x, model, name: (x[name] - model(X[0])) ** 2, model, "x")
        return ex.solve(ex.Problem(loss), start={"x": 0.0}).x["x"]

    assert_allclose(slopes(model).layers[0].weight[0], X[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_flax_state_as_start_and_in_args():
    # It reads private names of JAX, so it may not import on the newest, where `quick` tests run.
    from flax import nnx

    rngs = nnx.Rngs(0)
    layers = nnx.Linear(4, 1, param_dtype=float, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    model = nnx.Sequential(*layers)
    model.eval()
    graph, state = nnx.split(model)

    def misfit(state, graph):
        return jnp.mean((nnx.merge(graph, state)(X)[:, 0] - y) ** 2) / 2

    fitted = ex.solve(ex.Problem(L.Smooth(misfit, graph)), start=state).x
    A = np.c_[X, np.ones(30)]
    best = A @ np.linalg.lstsq(A, y)[0]
    assert_allclose(nnx.merge(graph, fitted)(X)[:, 0], best, atol=1e-6)
    loss = L.Smooth(lambda x, state: jnp.sum((x - nnx.merge(graph, state)(X)[:, 0]) ** 2), fitted)
    assert_allclose(ex.solve(ex.Problem(loss), start=np.zeros(30)).x, best, atol=1e-6)
