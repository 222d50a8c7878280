"""`Entropy`, against SciPy's special functions, Sinkhorn's iteration and CVXPY."""

import jax
import numpy as np
import pytest
from scipy import special

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as O
from etajax import penalties as P
from tests.catalogue import cp, minimise
from tests.checks import assert_allclose


@pytest.mark.fast
def test_prox_value_and_conjugate():
    v, entropy = np.r_[-np.geomspace(1e-3, 300, 20), 0, np.geomspace(1e-3, 1e9, 30)], P.Entropy(2.0)
    x = np.asarray(entropy.prox(v, 0.25))
    assert_allclose(x, special.wrightomega(2 * v - 1 + np.log(2)) / 2, rtol=1e-12)
    assert_allclose(entropy.value(x), -2 * special.entr(x).sum())
    u = 2 * (1 + np.log(x[:30]))
    assert_allclose(entropy.value(x[:30]) + entropy.conjugate(u), u @ x[:30])
    assert entropy.value([-1e-9, 1]) == np.inf and entropy.value([0, 1]) == 0


@pytest.mark.fast
def test_a_softmax_of_logits_of_any_size():
    logits = (
        np.random.default_rng(0).normal(size=(5, 3, 7)) * np.geomspace(1e-4, 1e8, 5)[:, None, None]
    )
    logits[1] += 1e3

    def first(logits):
        fit = ex.solve(ex.Problem(L.Quadratic(None, -logits), P.Entropy(0.5), C.Simplex(axis=1)))
        return fit.x[:, 0].sum(), fit

    with jax.enable_x64(False):
        slopes, fits = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(logits.astype("f4"))
    x = special.softmax(2 * logits.astype("f4").astype(float), -1)
    assert fits.converged.all() and (fits.steps <= 1).all()
    assert_allclose(fits.x, x, atol=1e-7)
    assert_allclose(slopes, 2 * x[..., :1] * (np.eye(7)[0] - x), atol=1e-7)


def sinkhorn(cost, a, b, lam):
    g = np.zeros_like(b)
    for _ in range(3000):
        f = lam * (np.log(a) - special.logsumexp((g - cost) / lam, 1))
        g = lam * (np.log(b) - special.logsumexp((f[:, None] - cost) / lam, 0))
    return np.exp((f[:, None] + g - cost) / lam)


@pytest.mark.parametrize("form", ["operators", "matrix", "simplices"])
def test_transport_and_its_derivative(form):
    rng = np.random.default_rng(0)
    cost = ((rng.normal(size=(20, 1, 2)) - rng.normal(size=(1, 25, 2))) ** 2).sum(2)
    a, b = rng.dirichlet(np.ones(20)), rng.dirichlet(np.ones(25))
    rows, columns = (O.Linear(lambda x, k=k: x.sum(k), cost.shape) for k in (1, 0))
    marginals, shape = C.Affine(rows, a) & C.Affine(columns, b), cost.shape
    if form == "matrix":
        A = np.r_[np.kron(np.eye(20), np.ones(25)), np.kron(np.ones(20), np.eye(25))]
        marginals, shape = C.Affine(A, np.r_[a, b]), cost.size
    elif form == "simplices":
        a, b = np.full(20, 1 / 20), np.full(25, 1 / 25)
        marginals = C.Simplex(1 / 20, axis=1) & C.Simplex(1 / 25, axis=0)

    def spent(lam):
        fit = ex.solve(
            ex.Problem(L.Quadratic(None, cost.reshape(shape)), P.Entropy(lam), marginals)
        )
        return fit.x.ravel() @ cost.ravel(), fit

    lams = np.array([2.0, 0.1])
    slopes, fits = jax.jit(jax.vmap(jax.grad(spent, has_aux=True)))(lams)
    assert fits.converged.all() and (fits.gap < 1e-7).all()
    for lam, x, slope in zip(lams, fits.x, slopes, strict=True):
        low, plan, high = (sinkhorn(cost, a, b, lam * t) for t in (0.999, 1, 1.001))
        assert_allclose(x.ravel(), plan.ravel(), atol=1e-8)
        assert_allclose(slope, np.sum(cost * (high - low)) / (0.002 * lam), rtol=1e-4)


@pytest.mark.parametrize("simplex", [False, True])
def test_beside_a_curved_loss(simplex):
    rng, x = np.random.default_rng(0), cp.Variable(8)
    X, y = rng.normal(size=(20, 8)), rng.normal(size=20)

    def oracle(lam):
        minimise(
            cp.sum_squares(X @ x - y) / 40 - lam * cp.sum(cp.entr(x)), [cp.sum(x) == 1] * simplex
        )
        return x.value

    def fit(lam):
        constraint = C.Simplex() if simplex else None
        return ex.solve(ex.Problem(L.Squared(X, y), P.Entropy(lam), constraint)).x

    found, slope = jax.jvp(fit, (0.1,), (1.0,))
    assert_allclose(found, oracle(0.1), atol=1e-5)
    assert_allclose(slope, (oracle(0.101) - oracle(0.099)) / 0.002, atol=3e-3)


def test_marginals_that_float32_has_rounded_apart():
    rng = np.random.default_rng(0)
    cost = ((rng.normal(size=(40, 1, 2)) - rng.normal(size=(1, 41, 2))) ** 2).sum(2)
    with jax.enable_x64(False):
        marginals = C.Simplex(1 / 40, axis=1) & C.Simplex(1 / 41, axis=0)
        x = ex.solve(ex.Problem(L.Quadratic(None, cost), P.Entropy(0.02), marginals)).x
    assert_allclose(x, sinkhorn(cost, np.full(40, 1 / 40), np.full(41, 1 / 41), 0.02), atol=1e-6)
