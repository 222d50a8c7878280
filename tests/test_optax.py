"""Proximal training, against scikit-learn and proxes written out by hand."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import etajax as ex
from etajax import constraints as C
from etajax import penalties as P
from tests.checks import assert_allclose


def after_a_step(params, *terms, rate=0.5):
    """With no gradient."""
    transformation = ex.optax.proximal(rate, *terms)
    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(params, eqx.is_inexact_array))
    updates = eqx.filter_jit(transformation.update)(zeros, transformation.init(params), params)[0]
    return eqx.apply_updates(params, updates)


@pytest.mark.fast
def test_a_flax_model_under_a_schedule_reaches_the_lasso():
    X, y = load_diabetes(return_X_y=True)
    X, model, rate = (
        X / X.std(0),
        nn.Dense(1, param_dtype=float),
        optax.linear_schedule(0.2, 0.1, 500),
    )
    terms = ({"params": {"kernel": term, "bias": None}} for term in (P.L1(3.0), C.NonNegative()))
    optimiser = optax.chain(optax.sgd(rate), ex.optax.proximal(rate, *terms))

    def step(_, carry):
        params, state = carry
        grads = jax.grad(lambda p: jnp.mean((model.apply(p, X)[:, 0] - y) ** 2) / 2)(params)
        updates, state = optimiser.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    params = model.init(jax.random.key(0), X)
    found = jax.lax.fori_loop(0, 2000, step, (params, optimiser.init(params)))[0]["params"]
    best = Lasso(3.0, positive=True, tol=1e-12).fit(X, y)
    assert_allclose(found["kernel"][:, 0], best.coef_)
    assert_allclose(found["bias"], best.intercept_)


@pytest.mark.fast
def test_an_equinox_model_with_terms_at_several_depths():
    model = eqx.nn.MLP(4, 2, 6, 1, key=jax.random.key(0))
    nothing = jax.tree.map(lambda _: None, model)
    groups = eqx.tree_at(
        lambda m: m.layers[0].weight, nothing, P.GroupL2(0.8), is_leaf=lambda a: a is None
    )
    old, new = (
        np.asarray(model.layers[0].weight).clip(0),
        after_a_step(model, groups, C.NonNegative()),
    )
    lengths = np.linalg.norm(old, axis=1, keepdims=True).clip(0.4)
    assert_allclose(new.layers[0].weight, old * (1 - 0.4 / lengths), atol=1e-15)
    assert_allclose(new.layers[1].bias, model.layers[1].bias.clip(0))
    assert new.activation is model.activation


@pytest.mark.fast
def test_terms_take_a_pytree_laid_end_to_end():
    params = {"a": np.array([[3.0, 0]]), "b": (np.array([-4.0]), jax.nn.relu)}
    assert P.L1(2.0).value(params) == 14 and P.LInf().value(params) == 4
    shrunk = P.L1(1.0, {"a": 1.0, "b": 0.0}).prox({"a": params["a"], "b": params["b"][0]})
    assert shrunk["a"].tolist() == [[2, 0]] and shrunk["b"].tolist() == [-4]
    assert P.GroupL2().value({"kernel": np.array([[3.0, 4], [0, 1]])}) == 6
    ball = C.L2Ball(1.0).project(params)
    assert_allclose(np.r_[ball["a"][0], ball["b"][0]], [0.6, 0, -0.8])
    assert ball["b"][1] is jax.nn.relu


@pytest.mark.fast
def test_half_precision_keeps_its_dtype_and_exact_zeros():
    new = after_a_step({"w": jnp.array([0.3, -2.0], jnp.bfloat16)}, P.L1(1.0))["w"]
    assert new.dtype == jnp.bfloat16 and new.tolist() == [0, -1.5]


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ((C.NonNegative(),), TypeError, "must be a Penalty"),
        ((P.L1(-1.0),), ValueError, "negative"),
        (({"v": P.L1()},), ValueError, "no prefix"),
        ((P.LInf(), {"w": C.Box(0, 1), "b": None}), TypeError, "couples leaves"),
        ((P.LInf(), C.Box(0, 1)), TypeError, "no known prox"),
    ],
)
@pytest.mark.fast
def test_bad_terms(terms, error, message):
    with pytest.raises(error, match=message):
        after_a_step({"w": jnp.ones(3), "b": jnp.ones(2)}, *terms)


def test_a_flax_nnx_optimiser():
    from flax import nnx  # which lags behind the newest JAX

    model = nnx.Linear(3, 2, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    state, old = nnx.state(model, nnx.Param), np.array(model.kernel[...])
    by_rank = jax.tree.map(lambda a: P.L1(2.0) if a.ndim == 2 else None, state)
    for penalty in (by_rank, {"kernel": P.L1(2.0), "bias": None}):
        chain = optax.chain(optax.sgd(0.1), ex.optax.proximal(0.1, penalty))
        optimiser = nnx.Optimizer(model, chain, wrt=nnx.Param)
        optimiser.update(model, jax.tree.map(jnp.zeros_like, state))
    assert_allclose(model.kernel[...], old - old.clip(-0.4, 0.4), atol=1e-6)
    assert model.bias[...].tolist() == [1, 1]
