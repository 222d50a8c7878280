"""Every term traces at any size, dense or sparse, for a CPU and for an accelerator."""

import itertools
import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.extend.core import jaxprs_in_params

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax._core.platforms import programs_for

OUTPUTS, STRENGTHS = 3, 30


def chain(p):
    return jnp.stack([jnp.arange(p), (jnp.arange(p) + 1) % p], 1)


# Each takes a strength and the number of features to a penalty and a constraint.
TERMS = {
    "l1": lambda t, p: (P.L1(t),),
    "ridge": lambda t, p: (P.Ridge(t),),
    "elastic net": lambda t, p: (P.ElasticNet(t, 0.5, jnp.ones(p)),),
    "groups": lambda t, p: (P.GroupL2(t, math.gcd(p, 60)),),
    "sparse groups": lambda t, p: (P.GroupL2(t, np.arange(p) // 7) + P.L1(t),),
    "overlapping": lambda t, p: (P.GroupL2(t, [range(min(p, 9)), range(p)]),),
    "slope": lambda t, p: (P.SLOPE(t),),
    "l-infinity": lambda t, p: (P.LInf(t),),
    "squared l1": lambda t, p: (P.SquaredL1(t),),
    "lp": lambda t, p: (P.Lp(t, 0.5),),
    "mcp": lambda t, p: (P.MCP(t),),
    "fused": lambda t, p: (P.L1(t) + P.TotalVariation(t),),
    "trend": lambda t, p: (P.TotalVariation(t, order=2),),
    "graph": lambda t, p: (P.GraphTV(t, chain(p)),),
    "non-negative": lambda t, p: (P.L1(t), C.NonNegative()),
    "box": lambda t, p: (P.L1(t), C.Box(-1, 1)),
    "simplex": lambda t, p: (P.Ridge(t), C.Simplex()),
    "l1 ball": lambda t, p: (P.Ridge(t), C.L1Ball(1.0)),
    "l2 ball": lambda t, p: (P.L1(t), C.L2Ball(1.0)),
    "zero sum": lambda t, p: (P.L1(t), C.Affine(jnp.ones((1, p)), jnp.zeros(1))),
    "monotone": lambda t, p: (P.L1(t), C.Composed(C.NonNegative(), ops.Differences(p))),
    "rows": lambda t, p: (P.GroupL2(t),),
    "nuclear": lambda t, p: (P.Nuclear(t),),
    "nuclear ball": lambda t, p: (P.Ridge(t), C.NuclearBall(1.0)),
}
OF_MATRICES = ("rows", "nuclear", "nuclear ball")
LOSSES = [L.Squared, L.Squared, L.Logistic, L.Poisson, L.Quantile, L.SquareRoot]
# Ranges of the decimal logarithms of n and p.
WIDE, TALL = (2, 3, 3.5, 6), (3, 6, 0, 3)
OTHER_REGIONS = [(0, 1, 0, 1), (0, 2, 2, 6), (1.5, 3, 1.5, 3.5), (4, 6, 4, 6)]


def largest_array(jaxpr):
    own = (math.prod(getattr(v.aval, "shape", ())) for e in jaxpr.eqns for v in e.outvars)
    inner = (largest_array(part) for e in jaxpr.eqns for part in jaxprs_in_params(e.params))
    return max([0, *own, *inner])


def check(term, call, sparse, region, rng):
    n, p = (round(10 ** rng.uniform(*ends)) for ends in (region[:2], region[2:]))
    loss, cpu, intercept = rng.choice(LOSSES), rng.random() < 0.6, bool(rng.random() < 0.5)
    outputs, dtype = (OUTPUTS,) if term in OF_MATRICES else (), rng.choice(["float32", "float64"])
    stored = min(n * p, 5 * (n + p)) if sparse else n * p

    def run(values, places, y):
        X = BCOO((values, places), shape=(n, p)) if sparse else values.reshape(n, p)

        def build(t):
            return ex.Problem(loss(X, y, intercept=intercept), *TERMS[term](t, p))

        if call == "path":
            return ex.path(build(1.0), np.geomspace(1, 0.01, STRENGTHS)).x[0]
        if call == "solve":
            return ex.solve(build(0.1)).x
        return jax.jacfwd(lambda t: ex.solve(build(t)).x)(jnp.asarray(0.1, dtype))

    kinds = ((stored,), dtype), ((stored * sparse, 2), "int32"), ((n, *outputs), dtype)
    where = f"{call} of {loss.__name__} on {n} × {p}, {sparse=}, {cpu=}, {intercept=}, {dtype}"
    print(where)
    with programs_for("cpu" if cpu else "gpu"):
        program, result = jax.make_jaxpr(run, return_shape=True)(
            *itertools.starmap(jax.ShapeDtypeStruct, kinds)
        )
    assert (result.shape, result.dtype) == ((p, *outputs), dtype)
    # No square of a long side. At most, some hundred products with X run side by side.
    vectors = 1024 * (n + p + stored * sparse)
    assert largest_array(program.jaxpr) <= 4 * stored + vectors + 2**28, where


@pytest.mark.parametrize("term", TERMS)
def test_a_term_traces_at_any_size(term):
    rng = np.random.default_rng(zlib.crc32(term.encode()))
    calls = rng.permutation(["solve", "solve", "path", "gradient"])
    regions = WIDE, TALL, *rng.permutation(OTHER_REGIONS)[:2]
    for call, sparse, region in zip(
        calls, rng.permutation([False, True] * 2), regions, strict=True
    ):
        check(term, call, sparse, region, rng)


@pytest.mark.fast
@pytest.mark.parametrize("size", [0, 6], ids=["1", "10⁶"])
@pytest.mark.parametrize("term", ["l1", "slope", "fused"])
def test_the_ends_of_the_range(term, size):
    rng = np.random.default_rng(0)
    check(term, "solve", False, (size, size, 0, 0), rng)
    check(term, "solve", True, (size, size, 6, 6), rng)
