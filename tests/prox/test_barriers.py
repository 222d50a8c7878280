"""Each barrier, driven along its central path by a textbook method, ends at its term's prox."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from etajax import constraints as C
from etajax import penalties as P
from etajax._core.pytree import cast
from tests.catalogue import minimise
from tests.checks import assert_allclose

pytestmark = pytest.mark.fast

TERMS = {
    "kink": (P.L1(0.7, np.arange(6) / 3), lambda x: (0.7 * np.arange(6) / 3 @ cp.abs(x), [])),
    "soft kink": (P.Ridge(0.7), lambda x: (0.35 * cp.sum_squares(x), [])),
    "walls": (C.Box(-0.5, 1.0), lambda x: (0, [x >= -0.5, x <= 1])),
    "equation": (C.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "group norm": (P.GroupL2(1.5, 3), lambda x: (1.5 * (cp.norm(x[:3]) + cp.norm(x[3:])), [])),
    "ball": (C.L2Ball(1.5), lambda x: (0, [cp.norm(x) <= 1.5])),
    "budget": (C.L1Ball(2.0), lambda x: (0, [cp.norm1(x) <= 2])),
    "peak": (P.LInf(1.5), lambda x: (1.5 * cp.norm_inf(x), [])),
}


def central_path(term, v):
    """Newton's method on x − v + Σ Kᵀu = 0, with every product cut to a third in each step."""
    (piece,) = cast(term._pieces(v.shape), v.dtype)
    barriers, maps = zip(*piece.term._barriers(v), strict=True)
    one = jnp.ones(())

    def step(_, carry):
        x, duals = carry
        pairs = [pair for d in duals for pair in zip(d.slacks, d.multipliers, strict=True)]
        count = sum(jnp.sum(s > 0, dtype=float) for s, _ in pairs)
        mu = jnp.maximum(sum(jnp.sum(s * a) for s, a in pairs) / jnp.maximum(count, 1) / 3, 1e-9)
        force, matrix, parts = v - x, jnp.eye(len(v)), []
        for barrier, K, at in zip(barriers, maps, duals, strict=True):
            own = zip(at.slacks, at.multipliers, strict=True)
            wanted = tuple(jnp.where(s > 0, mu - s * a, 0) for s, a in own)
            floor = jnp.full_like(K(x), 1e-10)
            line = barrier.linearise(at, K(x), floor, wanted, jax.tree.map(jnp.zeros_like, at))
            times = barrier.weight(at, floor).times
            force -= K.adjoint(at.u + line.pull)
            matrix += jax.jacfwd(lambda d, K=K, times=times: K.adjoint(times(K(d))))(x)
            parts.append((K, line, times))
        dx = jnp.linalg.solve(matrix, force)
        moves = [line.finish(K(dx), line.pull + times(K(dx))) for K, line, times in parts]
        old, new = (
            jax.tree.leaves([(d.slacks, d.multipliers) for d in ds]) for ds in (duals, moves)
        )
        falls = [jnp.max(jnp.where(a > 0, -b / a, 0)) for a, b in zip(old, new, strict=True)]
        t = 1 / jnp.maximum(jnp.max(jnp.array(falls)) / 0.9, 1)
        return jax.tree.map(lambda a, b: a + t * b, (x, duals), (dx, moves))

    x = jnp.zeros_like(v)
    first = [b.start(K(x), one, jnp.ones_like(K(x))) for b, K in zip(barriers, maps, strict=True)]
    return jax.lax.fori_loop(0, 60, step, (x, first))[0]


@pytest.mark.parametrize("name", TERMS)
def test_the_central_path_ends_at_the_prox(name):
    (term, twin), x, follow = TERMS[name], cp.Variable(6), jax.jit(central_path)
    for v in np.random.default_rng(0).standard_normal((6, 6)) * np.geomspace(0.1, 5, 6)[:, None]:
        value, constraints = twin(x)
        minimise(cp.sum_squares(x - v) / 2 + value, constraints)
        assert_allclose(follow(term, v), x.value, atol=1e-4)
