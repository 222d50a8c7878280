"""Scalar loops, as XLA compiles them and under each transformation."""

import os
import re
import subprocess
import sys

import cvxpy as cp
import jax
import pytest
import scipy.sparse
import scipy.special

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
        blocks = program.as_text().split("\n\n")
        inner = [b for b in blocks if not re.search(r" (while|call|conditional)\(", b)]
        bodies = [b for b in inner if re.search(r"scalar_loop[^\"]*/while/body", b)]
        assert bodies, problem
        for body in bodies:
            assert not re.search(r"\[\d{3,}[\d,]*\]\S* copy\(", body), body


def test_constant_data_neither_aborts_a_scalar_loop_nor_is_copied_in_it():
    code = "from tests.core.test_scalar import closed_over_fits; closed_over_fits()"
    subprocess.run(
        [sys.executable, "-c", code],
        check=True,
        env=os.environ | {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"},
    )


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
