"""What can be shown about GPUs and TPUs without one."""

import math
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend import core

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from etajax import solvers as S
from etajax.solvers._choice import SOLVERS

X, y = np.ones((20, 300), np.float32), np.ones(20, np.float32)
PROBLEMS = {
    "lasso": lambda X, y, t: ex.Problem(L.Squared(X, y, intercept=True), P.L1(t)),
    "ball": lambda X, y, t: ex.Problem(L.Squared(X, y), None, C.L1Ball(t)),
    "smooth": lambda X, y, t: ex.Problem(L.Logistic(X, y), P.Ridge(t)),
    "groups": lambda X, y, t: ex.Problem(L.Logistic(X, y), P.GroupL2(t, 5)),
    "image": lambda X, y, t: ex.Problem(
        L.Squared(None, jnp.tile(X, (2, 1))), P.TotalVariation(t, True)
    ),
    "signal": lambda X, y, t: ex.Problem(L.Absolute(None, X[0]), P.TotalVariation(t)),
    "low rank": lambda X, y, t: ex.Problem(L.Squared(None, X), P.Nuclear(t)),
    "concave": lambda X, y, t: ex.Problem(L.Squared(X, y), P.MCP(t)),
}


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def lowered(fun, platform):
    exported = jax.export.export(jax.jit(fun), platforms=[platform])
    return exported(X, y, np.float32(0.1)).mlir_module()


@pytest.mark.fast
@pytest.mark.parametrize("host", ["cpu", "gpu"])
def test_the_schedule_follows_the_platform_and_not_the_host(host, monkeypatch):
    """Only the accelerator's schedule factorises a batch with a matrix for every strength."""
    monkeypatch.setattr(jax, "default_backend", lambda: host)
    jax.clear_caches()

    def path(*args):
        return ex.path(PROBLEMS["lasso"](*args), num=37).x

    assert "37x20x20xf64" in lowered(path, "cuda")
    assert "37x20x20xf64" not in lowered(path, "cpu")


@pytest.fixture
def gpu_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def check(fun):
    """x64 is on, so that a stray float64 would show."""
    args = X, y, np.float32(0.1)
    for equation in equations(jax.make_jaxpr(fun)(*args).jaxpr):
        name = equation.primitive.name
        assert "callback" not in name
        # A Python scalar is a weak float64 until it meets an array, and is folded away.
        strong = [v.aval for v in equation.outvars if not getattr(v.aval, "weak_type", True)]
        assert all(a.dtype != np.float64 for a in strong), equation
        if name in ("dot_general", "conv_general_dilated"):
            assert equation.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2, equation
    exported = jax.export.export(jax.jit(fun), platforms=["cuda", "tpu"])(*args)
    assert exported.platforms == ("cuda", "tpu")
    # For a TPU, JAX's own eigendecomposition holds float64 constants under x64.
    assert not re.findall(r"tensor<[0-9x]+xf64>", lowered(fun, "cuda"))


@pytest.mark.usefixtures("gpu_host")
@pytest.mark.parametrize(
    "solver",
    [*(kind() for kind in SOLVERS), S.MM(ex.surrogates.Lipschitz()), S.Optax(optax.adam(0.1))],
    ids=lambda solver: type(solver).__name__,
)
def test_every_solver_lowers(solver):
    name = type(solver).__name__
    smooth = name in ("LBFGS", "NonlinearCG", "Newton", "Optax")
    build = PROBLEMS["ball" if name == "FrankWolfe" else "smooth" if smooth else "lasso"]
    with jax.enable_x64(name != "Optax"):  # optax computes its own scalars in the default dtype
        check(lambda *args: ex.solve(build(*args), solver, compute_dtype="float32").x)


@pytest.mark.usefixtures("gpu_host")
@pytest.mark.parametrize("name", PROBLEMS)
def test_gradients_of_default_solves_lower(name):
    def total(*args):
        solution = ex.solve(PROBLEMS[name](*args), compute_dtype="float32")
        return solution.x.sum() + solution.objective

    check(jax.grad(total, (0, 2)))


@pytest.mark.usefixtures("gpu_host")
@pytest.mark.parametrize("lanes", [1, (16)])
def test_paths_and_their_gradients_lower(lanes):
    def total(*args):
        return ex.path(PROBLEMS["lasso"](*args), lanes=lanes, compute_dtype="float32").x.sum()

    check(jax.grad(total, (0, 2)))


@pytest.mark.usefixtures("gpu_host")
def test_what_surrounds_a_solve_lowers():
    check(left_out)


def test_lanes_share_the_data():
    """100 lanes on 102 × 12600. A copy of X for each would take 1 GB."""
    shapes = jax.ShapeDtypeStruct((102, 12600), float), jax.ShapeDtypeStruct((102,), float)
    path = jax.jit(lambda X, y: ex.path(PROBLEMS["lasso"](X, y, 1.0), lanes=100).x)
    assert path.lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 0.6e9


def test_a_large_batch_takes_bounded_memory():
    shapes = (
        jax.ShapeDtypeStruct((500, 5000), "float32"),
        jax.ShapeDtypeStruct((10**4, 500), "float32"),
    )
    batch = jax.jit(jax.vmap(lambda X, y: ex.solve(PROBLEMS["lasso"](X, y, 0.1)).x, (None, 0)))
    assert batch.lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 4e9


@pytest.mark.fast
@pytest.mark.usefixtures("gpu_host")
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["solve", "gradient"])
def test_products_keep_their_precision_under_a_users_vmap(transform):
    def batch(X, y, t):
        total = transform(lambda y: ex.solve(ex.Problem(L.Squared(X, y), P.L1(t))).x.sum())
        return jax.vmap(total)(jnp.stack([y, -y]))

    products = re.findall(r"stablehlo.dot_general.*", lowered(batch, "cuda"))
    assert products and [line for line in products if "HIGHEST" not in line] == []


def left_out(X, y, t):
    problem = ex.Problem(L.Squared(X[:, :40], y), P.Ridge(t))
    return ex.leave_one_out(problem, np.ones(1, "f4"), compute_dtype="float32").mean


@pytest.mark.fast
@pytest.mark.parametrize("host", ["cpu", "gpu"])
@pytest.mark.parametrize(
    ("fun", "of_cpus"),
    [
        (lambda X, y, t: P.TotalVariation(t).prox(X[0]), "602x2xf32"),  # Johnson's knots
        (lambda X, y, t: C.Simplex(t).project(X[0]), r"stablehlo.while.*300xi1"),  # a mask
        (left_out, "48x68xf32"),  # the tableau of an elimination by blocks
    ],
    ids=["total variation", "simplex", "leave-one-out"],
)
def test_a_method_outside_a_solve_follows_the_platform(fun, of_cpus, host, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: host)
    assert re.search(of_cpus, lowered(fun, "cpu"))
    assert not re.search(of_cpus, lowered(fun, "cuda"))


@pytest.mark.usefixtures("gpu_host")
def test_chunks_follow_the_memory_of_the_device(monkeypatch):
    def side_by_side(limit):
        """The most Newton matrices that are factorised at once."""
        card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": limit})
        monkeypatch.setattr(jax, "local_devices", lambda: [card])
        jax.clear_caches()

        @jax.jit
        def folds(X, y):
            problem = ex.Problem(L.Squared(X, y), P.L1())
            return ex.cross_validate(problem, compute_dtype="float32").mean

        shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(2000, 20000), (2000,)])
        text = jax.export.export(folds, platforms=["cuda"])(*shapes).mlir_module()
        stacks = set(re.findall(r"tensor<((?:\d+x)+)2000x2000xf32>", text))
        return max(math.prod(map(int, stack.split("x")[:-1])) for stack in stacks)

    assert side_by_side(6e9) <= 6 and 24 <= side_by_side(60e9) <= 48
