"""The least term of each kind in `docs/extending.md`: solved, batched and differentiated."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import penalties as P
from tests.catalogue import minimise
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
X = rng.standard_normal((12, 4))
y, WEIGHTS = X @ [2, -1, 0.1, 0] + 0.3 * rng.standard_normal(12), rng.standard_normal(4)
SQUARES = L.Squared(X, y)


class Entries(L.PointwiseLoss):
    def entries(self, z):
        return (z - self.y) ** 2 / 2


class Whole(L.PredictionLoss):
    def total(self, z):
        return jnp.sum(self.weights * (z - self.y) ** 2) / 2


class Chebyshev(L.ResidualNorm):
    def norm(self):
        return P.LInf()


class ByValue(P.Penalty):
    lam: float

    def value(self, x):
        return self.lam * jnp.abs(x).sum()


class ByProx(ByValue):
    def prox(self, x, step):
        return x - jnp.clip(x, -step * self.lam, step * self.lam)


class ByEta(ByValue):
    def eta(self, x, smoothing):
        return jnp.hypot(x, smoothing) / self.lam


class ByEquivalent(ByValue):
    def equivalent(self):
        return P.L1(self.lam)


class ByProfile(P.Concave):
    lam: float

    def phi(self, m):
        return self.lam * m


class Cube(C.Constraint):
    side: float

    def project(self, x):
        return jnp.clip(x, -self.side, self.side)


class Scaled(ex.operators.Operator):
    factor: float

    in_shape, out_shape = (4,), (12,)

    def __call__(self, x):
        return self.factor * (X @ x)

    def adjoint(self, y):
        return self.factor * (y @ X)


class ISTA(ex.solvers.Solver):
    def init(self, model, start):
        return start.x

    def step(self, model, x):
        return model.term.prox(x - 0.3 * model.gradient(x), 0.3)

    def report(self, model, x):
        return ex.solvers.Point(x)


def squares(x, t=1.0):
    return cp.sum_squares(t * X @ x - y) / 24


def lasso(x, t):
    return squares(x) + t * cp.norm1(x), []


def of(*terms, **options):
    return lambda t: ex.solve(ex.Problem(*(term(t) for term in terms)), **options)


def fixed(term):
    return lambda t: term


# Each takes t to a solution, and a variable and t to CVXPY's objective and constraints.
KINDS = {
    "Pointwise": (of(fixed(L.Pointwise(lambda z, y: (z - y) ** 2 / 2, X, y)), P.L1), lasso),
    "PointwiseLoss": (of(fixed(Entries(X, y)), P.L1), lasso),
    "PredictionLoss": (of(fixed(Whole(X, y)), P.L1), lasso),
    "ResidualNorm": (
        of(lambda t: Chebyshev(X, y + t * X[:, 0] ** 2)),
        lambda x, t: (cp.norm_inf(X @ x - y - t * X[:, 0] ** 2), []),
    ),
    "Smooth": (
        of(fixed(L.Smooth(lambda x: jnp.mean((X @ x - y) ** 2) / 2)), P.L1, start=np.zeros(4)),
        lasso,
    ),
    "prox": (of(fixed(SQUARES), ByProx), lasso),
    "eta": (of(fixed(SQUARES), ByEta), lasso),
    "equivalent": (of(fixed(SQUARES), ByEquivalent), lasso),
    "Concave": (of(fixed(SQUARES), ByProfile), lasso),
    "Subquadratic": (of(fixed(SQUARES), lambda t: P.Subquadratic(t, jnp.sum, norm=True)), lasso),
    "project": (
        of(fixed(SQUARES), fixed(None), Cube),
        lambda x, t: (squares(x), [cp.abs(x) <= t]),
    ),
    "project, beside another": (
        of(fixed(SQUARES), fixed(None), lambda t: Cube(t) & C.Affine(np.ones((1, 4)), [0.1])),
        lambda x, t: (squares(x), [cp.abs(x) <= t, cp.sum(x) == 0.1]),
    ),
    "Operator": (
        of(lambda t: L.Squared(Scaled(t), y), fixed(P.L1(0.1))),
        lambda x, t: (squares(x, t) + 0.1 * cp.norm1(x), []),
    ),
    "Solver": (of(fixed(SQUARES), P.L1, solver=ISTA()), lasso),
}


@pytest.mark.parametrize("name", KINDS)
def test_a_solve_and_its_gradient_under_vmap_and_shard_map(name):
    (solve, twin), ts = KINDS[name], np.array([0.2, 0.45])

    def read(t):
        solution = solve(t)
        values = jnp.array([WEIGHTS @ solution.x, solution.objective])
        return values, (values, solution.converged)

    def oracle(t):
        value = minimise(*twin(x := cp.Variable(4), t))
        return np.array([WEIGHTS @ x.value, value])

    mesh, lanes = jax.sharding.Mesh(jax.devices()[:1], ("lanes",)), jax.P("lanes")
    batch = jax.vmap(jax.jacrev(read, has_aux=True))
    run = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=lanes, out_specs=lanes))
    slopes, (values, converged) = run(ts)
    assert converged.all()
    assert_allclose(values, [oracle(t) for t in ts], atol=2e-4)
    assert_allclose(slopes, [(oracle(t + 1e-3) - oracle(t - 1e-3)) / 2e-3 for t in ts], atol=2e-3)


def test_a_penalty_with_only_a_value():
    minimise(*lasso(x := cp.Variable(4), 0.2))
    with pytest.warns(ex.ConvergenceWarning):
        solution = of(fixed(SQUARES), ByValue)(0.2)
    assert_allclose(solution.x, x.value, atol=1e-2)


def test_the_nearest_correlation_matrix_has_a_gradient():
    class Semidefinite(C.Constraint):
        def project(self, X):
            values, V = jnp.linalg.eigh((X + X.T) / 2)
            return (V * jnp.maximum(values, 0)[None]) @ V.T

    def target(t):
        return (
            t * np.diag([1.0, 0], 1) + t * np.diag([1.0, 0], -1) + [[1, 0, 0], [0, 1, 1], [0, 1, 1]]
        )

    def entry(G):
        limits = Semidefinite() & C.Affine(ex.operators.Linear(jnp.diag, (3, 3)), np.ones(3))
        return ex.solve(ex.Problem(L.Squared(None, G, reduction="sum"), None, limits)).x[0, 1]

    def oracle(t):
        x = cp.Variable((3, 3), PSD=True)
        minimise(cp.sum_squares(x - target(t)), [cp.diag(x) == 1])
        return x.value[0, 1]

    slope = np.sum(jax.jit(jax.grad(entry))(target(1.0)) * (target(1.0) - target(0.0)))
    assert_allclose(slope, (oracle(1.01) - oracle(0.99)) / 0.02, 1e-3)
