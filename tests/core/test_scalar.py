"""Scalar loops, as XLA compiles them and under each transformation."""

import os
import re
import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental.serialize_executable import serialize

import etajax as ex
from etajax import losses as L
from etajax import penalties as P
from tests.catalogue import minimise
from tests.checks import assert_allclose
from tests.problems import denoising, signal, sparse_data, wide_data

pytestmark = pytest.mark.fast


def closed_over_fits():
    """Each scalar loop, in a program whose data are constants."""
    (X, y), (S, t), line = wide_data(), sparse_data(), signal(3000)
    problems = [
        denoising(line, P.TotalVariation(1.0)),
        ex.Problem(L.Squared(scipy.sparse.csc_array(S), t), P.L1(0.01)),
        ex.Problem(L.Squared(X[:, :300], y), P.L1(0.3)),
        ex.Problem(L.Squared(X[:, :1], y), P.L1(0.3)),
        ex.Problem(L.Squared(X[:, :120], y), P.SLOPE(0.3)),
        ex.Problem(L.Cox(S[:, 4:220], t, t < 1), P.L1(0.01)),
    ]
    for problem in problems:
        program = jax.jit(lambda p=problem: ex.solve(p).converged).lower().compile()
        assert program()
        # An innermost loop touches one entry or one row, so a copy would be most of its time.
        for body in loop_bodies(program):
            if not re.search(r" (while|conditional)\(|small_call", body):
                assert not re.search(r"\[\d{3,}[\d,]*\]\S* copy\(", body), body


def loop_bodies(program):
    blocks = program.as_text().split("\n\n")
    bodies = [b for b in blocks if re.search(r"scalar_loop[^\"]*/while/body", b)]
    assert bodies
    return bodies


def long_loops():
    """Each scalar loop, on arrays so long that XLA would give their kernels to several threads."""
    line, rng = signal(50_000), np.random.default_rng(0)
    S = scipy.sparse.random_array((40_000, 50_000), density=1e-4, format="csc", rng=rng)
    problems = [
        denoising(line, P.TotalVariation(1.0)),
        denoising(line, P.TotalVariation(1.0, order=2)),
        denoising(line, P.SLOPE(1.0)),
        ex.Problem(L.Squared(S, line[:40_000]), P.L1(0.01)),
        ex.Problem(L.Cox(line[:, None], np.abs(line), line < 1), P.L1(0.01)),
    ]
    for problem in problems:
        program = jax.jit(lambda p: ex.solve(p).x).lower(problem).compile()
        # A fusion that is compiled alone has a module of its name, and is launched at every step.
        alone = set(re.findall(rb"__compute_module_([\w.-]+)_kernel_module", serialize(program)[0]))
        assert alone
        for body in loop_bodies(program):
            fusions = re.findall(r"%(\S+) = .* fusion\(.*scalar_loop[^\"]*/while/body", body)
            assert not alone & {name.encode() for name in fusions}, (problem, body)


def on_one_cpu(function):
    code = f"from tests.core.test_scalar import {function.__name__} as run; run()"
    environment = os.environ | {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)


def test_constant_data_neither_aborts_a_scalar_loop_nor_is_copied_in_it():
    on_one_cpu(closed_over_fits)


def test_a_scalar_loop_over_long_arrays_is_one_function():
    on_one_cpu(long_loops)


def test_a_scalar_loop_under_each_transformation():
    y, x = signal(60, 2).T, cp.Variable(60)
    minimise(cp.sum_squares(x - y[0]) / 2 + 0.7 * cp.tv(x))
    prox, mesh = P.TotalVariation(0.7).prox, jax.sharding.Mesh(jax.devices()[:1], ("batch",))
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 60"), y.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(prox)))(batch)
    sharded = jax.shard_map(
        jax.vmap(prox), mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch")
    )
    for fun in (exported.call, jax.jit(sharded), jax.vmap(jax.checkpoint(prox))):
        assert_allclose(fun(y)[0], x.value, atol=1e-6)
    with jax.disable_jit():
        assert_allclose(prox(y[0]), x.value, atol=1e-6)
    assert jax.jit(jax.vmap(prox))(y[:0]).shape == (0, 60)
