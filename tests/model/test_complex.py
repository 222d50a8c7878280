"""Complex data, against CVXPY and NumPy."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as O
from etajax import penalties as P
from tests.catalogue import minimise
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.images import differences


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def dft(*shape):
    return (
        scipy.linalg.block_diag(1)
        if not shape
        else np.kron(scipy.linalg.dft(shape[0], "sqrtn"), dft(*shape[1:]))
    )


def lengths(x):
    steps = differences(x.shape[0]) @ cp.vec(x, order="C")
    return cp.abs(cp.reshape(steps, (2, x.size), order="C"))


A, b, B = noise(12, 16), noise(12, seed=1), noise(12, 3, seed=2)
RAW = A * np.geomspace(1e-2, 1e2, 16) + 3
THIN = A * (np.abs(A) > 1)
WEIGHTS = np.r_[0, np.linspace(0.5, 2, 15)]
MASK = np.array([1, 1, 0, 1, 0, 1], bool)[:, None]
F = (MASK * np.ones(6)).reshape(-1, 1) * dft(6, 6)
IMAGE = (F @ noise(36, seed=3)).reshape(6, 6)
FOURIER = O.Fourier((6, 6), MASK)
HAAR = np.asarray(O.Wavelet((6, 6), "haar")(np.eye(36).reshape(6, 6, 36))).reshape(36, 36)


def fit(X, y, penalty, oracle, constraint=None, matrix=None, **options):
    return X, y, penalty, constraint, oracle, X if matrix is None else matrix, options


CASES = {
    "lasso": fit(A, b, P.L1(2.0), lambda x: 2 * cp.norm1(x)),
    "real design": fit(A.real, b, P.L1(2.0, WEIGHTS), lambda x: 2 * WEIGHTS @ cp.abs(x)),
    "real targets": fit(
        A, b.real, P.ElasticNet(2.0), lambda x: cp.norm1(x) + cp.sum_squares(x) / 2
    ),
    "raw": fit(RAW, b + 5j, P.L1(2.0), lambda x: 2 * cp.norm1(x), intercept=True),
    "sparse": fit(scipy.sparse.csr_array(THIN), b, P.L1(), cp.norm1, matrix=THIN, intercept=True),
    "on the host": fit(O.as_operator(aslinearoperator(A)), b, P.L1(), cp.norm1, matrix=A),
    "outputs": fit(A, B, P.L1(2.0), lambda x: 2 * cp.sum(cp.abs(x)), intercept=True),
    "groups": fit(
        A, b, P.GroupL2(4.0, 4), lambda x: 4 * sum(cp.norm(x[i : i + 4]) for i in range(0, 16, 4))
    ),
    "sparse groups": fit(
        A,
        B,
        P.GroupL2(2.0) + P.L1(),
        lambda x: 2 * sum(cp.norm(row) for row in x) + cp.sum(cp.abs(x)),
    ),
    "nuclear": fit(A[:, :5], B, P.Nuclear(5.0), lambda x: 5 * cp.normNuc(x)),
    "thresholding": fit(None, B[:5], P.Nuclear(2.0), lambda x: 2 * cp.normNuc(x), matrix=np.eye(5)),
    "line": fit(A, b, P.TotalVariation(2.0), lambda x: 2 * cp.norm1(x[1:] - x[:-1])),
    "anisotropic": fit(
        FOURIER, IMAGE, P.TotalVariation(0.2), lambda x: 0.2 * cp.sum(lengths(x)), matrix=F
    ),
    "isotropic": fit(
        FOURIER,
        IMAGE,
        P.TotalVariation(0.3, True),
        lambda x: 0.3 * cp.sum(cp.norm(lengths(x), axis=0)),
        matrix=F,
    ),
    "wavelets": fit(
        FOURIER,
        IMAGE,
        P.Composed(P.L1(0.4), O.Wavelet((6, 6), "haar")),
        lambda x: 0.4 * cp.norm1(HAAR @ cp.vec(x, order="C")),
        matrix=F,
    ),
    "ball": fit(A, b, None, lambda x: (0, [cp.norm1(x) <= 1.5]), C.L1Ball(1.5)),
    "round": fit(A, b, P.L1(), lambda x: (cp.norm1(x), [cp.norm(x) <= 0.5]), C.L2Ball(0.5)),
}


@in_turn(name=CASES, x64=[True, False])
def test_a_solution_is_that_of_cvxpy(name, x64):
    X, y, penalty, constraint, oracle, matrix, options = CASES[name]
    with jax.enable_x64(x64):
        loss = L.Squared(X, y, reduction="sum", **options)
        solution = ex.solve(ex.Problem(loss, penalty, constraint))
    x = cp.Variable(solution.x.shape, complex=True)
    offset = cp.Variable((1, *y.shape[1:]), complex=True) if options else None
    z = matrix @ x if y is not IMAGE else cp.reshape(F @ cp.vec(x, order="C"), y.shape, order="C")
    z += 0 if offset is None else np.ones((len(y), 1)) @ offset
    cost, limits = stated if isinstance(stated := oracle(x), tuple) else (stated, [])
    best = minimise(objective := cp.sum_squares(z - y) / 2 + cost, limits)
    x.value = np.asarray(solution.x, complex)
    if offset is not None:
        offset.value = np.asarray(solution.intercept, complex).reshape(offset.shape)
    excess, tol = objective.value - best, 1e-8 if x64 else 1e-4
    assert solution.converged and solution.x.dtype == ("complex128" if x64 else "complex64")
    assert -max(tol, 1e-7) * best <= excess <= float(solution.gap) + 1e-8 * best
    assert float(solution.gap) <= 2 * tol * best
    assert_allclose(solution.objective, objective.value, tol)


@pytest.mark.parametrize("name", ["lasso", "outputs", "nuclear", "isotropic", "anisotropic", "raw"])
def test_a_gradient_follows_the_convention_of_jax(name):
    X, y, penalty, _, _, _, options = CASES[name]
    data = X if isinstance(X, np.ndarray) else np.asarray(X.mask, complex), y

    def score(data, t):
        design = data[0] if isinstance(X, np.ndarray) else O.Fourier((6, 6), data[0])
        loss = L.Squared(design, data[1], reduction="sum", **options)
        x = ex.solve(ex.Problem(loss, jax.tree.map(lambda a: t * a, penalty)), tol=1e-13).x
        return jnp.sum(noise(*x.shape, seed=5) * x).real

    both = jax.jit(jax.value_and_grad(score, (0, 1)))
    moves, h = [a * noise(*a.shape, seed=6) for a in data], 1e-5
    up, down = (
        both([a + s * m for a, m in zip(data, moves, strict=True)], 1 + s)[0] for s in (h, -h)
    )
    slopes, in_t = both(list(data), 1.0)[1]
    slope = in_t + sum(np.sum(g * m).real for g, m in zip(slopes, moves, strict=True))
    assert_allclose(slope, (up - down) / (2 * h), 2e-4)


def test_paths_folds_and_batches():
    options = {"intercept": True, "standardize": True}
    X, y = noise(30, 6) * np.geomspace(0.1, 10, 6) + 2j, noise(30, seed=1)
    y += X[:, 3]
    folds = np.arange(30) % 2
    result = ex.cross_validate(ex.Problem(L.Squared(X, y, **options), P.L1()), folds=folds, num=4)
    correlations = np.abs((X - X.mean(0)).conj().T @ y) / X.std(0) / 30
    assert_allclose(result.lams[0], correlations.max())
    lam, rows = float(result.lams[2]), folds == 1
    x, offset = cp.Variable(6, complex=True), cp.Variable(complex=True)
    residual = X[rows] @ x + offset - y[rows]
    minimise(cp.sum_squares(residual) / 30 + lam * X[rows].std(0) @ cp.abs(x))
    held_out = np.abs(X[~rows] @ x.value + offset.value - y[~rows]) ** 2 / 2
    assert_allclose(result.losses[0, 2], held_out.mean(), 1e-4)

    def sparse(y):
        return ex.solve(ex.Problem(L.Squared(dft(12), y, reduction="sum"), P.L1()))

    fits, v = jax.vmap(sparse)(np.c_[B, np.nan * b].T), B.T @ dft(12).conj()
    assert_allclose(fits.x[:3], v * np.maximum(1 - 1 / np.abs(v), 0), atol=1e-4)
    assert list(fits.status) == [0, 0, 0, ex.Status.INVALID]


def test_losses_of_ones_own():
    x = cp.Variable(16, complex=True)
    minimise(cp.sum(cp.huber(cp.abs(A @ x - b), 1.0)) + 2 * cp.norm1(x))

    def huber(z, y):
        squares = (z - y).real ** 2 + (z - y).imag ** 2
        return jnp.where(squares < 1, squares, 2 * jnp.sqrt(jnp.maximum(squares, 1)) - 1)

    loss = L.Pointwise(huber, A, b, reduction="sum")
    assert_allclose(ex.solve(ex.Problem(loss, P.L1(2.0))).x, x.value, atol=1e-4)

    def total(tree):
        return huber(A @ tree["x"], b).sum() + (tree["scale"] - 3) ** 2

    start = {"x": np.zeros(16, complex), "scale": 0.0}
    found = ex.solve(ex.Problem(L.Smooth(total), {"x": P.L1(2.0), "scale": None}), start=start).x
    assert_allclose(found["x"], x.value, atol=1e-4)
    assert_allclose(found["scale"], np.float64(3), 1e-6, strict=True)


@pytest.mark.parametrize("radius", [0.0, 1.0])
def test_basis_pursuit(radius):
    x = cp.Variable(16, complex=True)
    best = minimise(cp.norm1(x), [cp.norm(A @ x - b) <= radius] if radius else [A @ x == b])
    limit = C.Composed(C.L2Ball(radius, b), A) if radius else C.Affine(A, b)
    assert_allclose(ex.solve(ex.Problem(None, P.L1(), limit)).objective, best, 1e-6)


def test_a_real_signal_that_is_sparse_in_frequency():
    penalty, x = P.Composed(P.L1(0.7), O.Fourier(12)), cp.Variable(12)
    solution = ex.solve(ex.Problem(L.Squared(A.real[:, :12], b.real, reduction="sum"), penalty))
    cost = 0.7 * cp.norm1(dft(12) @ x)
    best = minimise(cp.sum_squares(A.real[:, :12] @ x - b.real) / 2 + cost)
    assert solution.x.dtype == float
    assert_allclose([solution.objective, penalty.value(x.value)], [best, cost.value], 1e-7)


KERNEL, MAPS = noise(2, 3), noise(6, 6, 2)
OPERATORS = {
    "fourier": (FOURIER, lambda x: MASK * np.fft.fft2(x, norm="ortho")),
    "coils": (
        O.Fourier((6, 6)) @ O.Linear(lambda x: MAPS * x[..., None], (6, 6)),
        lambda x: np.fft.fft2(MAPS * x[..., None], axes=(0, 1), norm="ortho"),
    ),
    "kernel": (O.Convolution(KERNEL, (6, 6)), lambda x: scipy.signal.convolve(x, KERNEL, "same")),
    "real kernel": (
        O.Convolution(KERNEL.real, (6, 6), "full"),
        lambda x: scipy.signal.convolve(x, KERNEL.real),
    ),
    "dense": (O.as_operator(F, (6, 6)), lambda x: F @ x.ravel()),
    "sparse": (O.as_operator(scipy.sparse.coo_array(F), (6, 6)), lambda x: F @ x.ravel()),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_its_adjoint_and_its_norm(name):
    (K, oracle), x = OPERATORS[name], noise(6, 6)
    y = noise(*K.out_shape, seed=1)
    image, back, norm = jax.jit(lambda x, y: (K(x), K.adjoint(y), K.norm()))(x, y)
    assert_allclose(image, oracle(x), atol=1e-12)
    assert_allclose(np.vdot(back, x), np.vdot(y, image))
    largest = np.linalg.norm([oracle(e.reshape(6, 6)).ravel() for e in np.eye(36)], 2)
    assert largest * (1 - 1e-9) <= float(norm) <= 1.06 * largest


def test_penalties_act_on_moduli_and_singular_values():
    assert_allclose(P.L1(2.0).value(B), 2 * np.abs(B).sum())
    assert_allclose(P.L1().prox(B), B * np.maximum(1 - 1 / np.abs(B), 0))
    left, values, right = np.linalg.svd(B, full_matrices=False)
    assert_allclose(P.Nuclear().value(B), values.sum())
    assert_allclose(P.Nuclear().prox(B, 4.0), left * np.maximum(values - 4, 0) @ right)


def test_a_complex_problem_is_stored():
    stored = pickle.dumps(L.Squared(FOURIER, IMAGE))
    assert b"etajax._" not in stored and b"etajax.operators._" not in stored
    assert_allclose(pickle.loads(stored).value(np.zeros((6, 6))), np.sum(abs(IMAGE) ** 2) / 12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ex.solve(ex.Problem(L.Squared(A, b), None, C.NonNegative())),
            "NonNegative.* no meaning",
        ),
        (lambda: ex.solve(ex.Problem(L.Squared(A, b), P.L1(), C.Box(0, 1))), "Box.* no meaning"),
        (lambda: L.Logistic(A, b.real > 0), "Logistic has no meaning"),
        (lambda: L.Squared(A, b, weights=b), "`weights` is complex"),
        (lambda: C.Inequality(A, b.real), "`G` is complex"),
        (lambda: ex.solve(ex.Problem(L.Squared(A.real, b.real)), start=A[0]), "`start` is complex"),
        (lambda: ex.solve(ex.Problem(L.Smooth(jnp.sum)), start=b), "a loss is real"),
        (lambda: ex.solve(ex.Problem(L.Squared(A, np.nan * b))), "`y` holds NaN"),
        (lambda: O.Fourier((6, 6), MASK[:5]), "`mask` has shape .5, 1., which does not fit"),
        (lambda: O.Fourier((6, 6), MASK[:, 0]), "does not fit"),
        (lambda: FOURIER(np.ones((6, 5))), "takes shape"),
    ],
)
def test_what_has_no_meaning_says_so(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
