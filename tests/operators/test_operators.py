"""Wavelets, convolutions, compositions and other libraries' operators."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
import pywt
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import Lasso

import etajax as ex
from etajax import losses as L
from etajax import operators as O
from etajax import penalties as P
from tests.checks import assert_allclose
from tests.covering import in_turn
from tests.oracles import assert_differentiable, assert_optimal


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def wavelet_coefficients(x, name, levels):
    bands = pywt.wavedecn(x, name, mode="periodization", level=levels)
    return pywt.coeffs_to_array(bands)[0]


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [
        ((64,), "db4", None),
        ((32, 48), "db2", None),
        ((4, 8, 4), "haar", None),
        ((40,), "db10", None),
        ((4, 8), "db5", 2),
        ((16, 16), "db3", 1),
    ],
)
def test_a_wavelet_is_that_of_pywavelets(shape, name, levels):
    W, x = O.Wavelet(shape, name, levels), normal(*shape)
    image, back = jax.jit(lambda x: (W(x), W.adjoint(W(x))))(x)
    assert_allclose(image, wavelet_coefficients(x, name, levels), atol=1e-11)
    assert_allclose(back, x, atol=1e-11)


@pytest.mark.parametrize("origin", [(2, 1), (0, 2)])
@pytest.mark.parametrize(
    ("mode", "theirs"), [("same", "constant"), ("circular", "wrap"), ("reflect", "reflect")]
)
def test_a_convolution_with_a_chosen_centre(mode, theirs, origin):
    kernel, basis = normal(4, 3), np.eye(30).reshape(30, 6, 5)
    shift = [c - k // 2 for c, k in zip(origin, kernel.shape, strict=True)]
    expected = np.stack(
        [scipy.ndimage.convolve(e, kernel, mode=theirs, origin=shift) for e in basis]
    )
    K = O.Convolution(kernel, (6, 5), mode, origin=origin)
    images, back, norm = jax.jit(lambda e: (jax.vmap(K)(e), jax.vmap(K.adjoint)(e), K.norm()))(
        basis
    )
    assert_allclose(images, expected, atol=1e-12)
    assert_allclose(back.reshape(30, 30), expected.reshape(30, 30).T, atol=1e-12)
    assert norm >= np.linalg.norm(expected.reshape(30, 30), 2) * (1 - 1e-12)


KINDS = {
    "array": lambda A: A,
    "sparse": scipy.sparse.csr_array,
    "scipy": aslinearoperator,
    "pylops": lambda A: pylops.MatrixMult(A, dtype=A.dtype),
    "lineax": lambda A: lineax.MatrixLinearOperator(jnp.asarray(A)),
}


@in_turn(kind=KINDS, dtype=[np.float64, np.float32])
def test_an_image_stays_an_image(kind, dtype):
    A, y, x = normal(14, 20).astype(dtype), normal(14, seed=1).astype(dtype), cp.Variable((4, 5))
    loss = L.Squared(O.as_operator(KINDS[kind](A), (4, 5)), y, reduction="sum")
    jumps = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    objective = cp.sum_squares(A @ cp.vec(x, order="C") - y) / 2 + 0.5 * jumps
    assert_optimal(ex.solve(ex.Problem(loss, P.TotalVariation(0.5))), objective, x)


def test_an_operator_on_the_host_under_grad_and_vmap():
    X, targets, probe = normal(14, 20), normal(2, 14, seed=1), normal(20, seed=2)
    A = O.as_operator(aslinearoperator(X))

    def score(y):
        return ex.solve(ex.Problem(L.Squared(A, y, intercept=True), P.L1(0.1))).x @ probe

    for y, found in zip(targets, jax.jit(jax.vmap(jax.grad(score)))(targets), strict=True):
        on = Lasso(0.1, tol=1e-14, max_iter=10**6).fit(X, y).coef_ != 0
        assert_allclose(found, probe[on] @ np.linalg.pinv((X - X.mean(0))[:, on]), atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_deblurring_in_a_wavelet_basis(dtype):
    kernel, y, x = (
        np.array([1, 2, 1], dtype) / 4,
        normal(32).cumsum().astype(dtype),
        cp.Variable(32),
    )
    blur = scipy.ndimage.convolve1d(np.eye(32), kernel, axis=0, mode="reflect")
    W = np.stack([wavelet_coefficients(e, "db2", None) for e in np.eye(32)], 1)
    loss = L.Squared(O.Convolution(kernel, 32, "reflect"), y, reduction="sum")
    solution = ex.solve(ex.Problem(loss, P.Composed(P.L1(0.3), O.Wavelet(32, "db2"))))
    assert_optimal(solution, cp.sum_squares(blur @ x - y) / 2 + 0.3 * cp.norm1(W @ x), x)


def test_a_composition_and_its_pickle():
    A, x, y = normal(3, 8), normal(2, 4, seed=1), normal(3, seed=2)
    stored = pickle.dumps(O.as_operator(A, (2, 4)) @ O.Wavelet((2, 4), "haar"))
    K = pickle.loads(stored)
    assert_allclose(K @ x, A @ wavelet_coefficients(x, "haar", 1).ravel())
    assert_allclose(np.sum(K.adjoint(y) * x), y @ (K @ x))
    assert (K.in_shape, K.out_shape) == ((2, 4), (3,)) and b"etajax._" not in stored


EYE = np.eye(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: O.Wavelet((6, 8), levels=2), "multiple of 4"),
        (lambda: O.Wavelet(7), "multiple of 2"),
        (lambda: O.Wavelet(8, "sym4"), "'db1' to 'db10'"),
        (lambda: O.Convolution([1.0, 1.0], 5, origin=2), "no index"),
        (lambda: O.Convolution([1.0, 1.0], 5, "full", origin=0), "no effect"),
        (lambda: O.as_operator(EYE, (2, 2)), "has 4 entries"),
        (lambda: O.Dense(EYE) @ O.Wavelet(4), r"takes shape \(3,\)"),
        (lambda: O.Dense(EYE) @ np.ones(4), r"takes shape \(3,\)"),
        (lambda: L.Squared(aslinearoperator(EYE), np.ones(3)), "as_operator"),
        (lambda: P.Composed(P.L1(), pylops.Identity(3)), "as_operator"),
        (lambda: O.as_operator(LinearOperator((3, 3), np.cumsum, dtype=float)), "no `rmatvec`"),
        (
            lambda: O.as_operator(LinearOperator((3, 3), np.cumsum, np.cumsum, dtype=float)),
            "not the adjoint",
        ),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def variation(x, shape, weights, spacing, isotropic, axes, coupled):
    """CVXPY's total variation of a flat x. `weights` has the shape of x."""
    places, parts = np.arange(x.size).reshape(shape), []
    for axis, h in zip(axes, spacing, strict=True):
        ahead = np.take(places, np.minimum(np.arange(shape[axis]) + 1, shape[axis] - 1), axis)
        for layer in range(shape[coupled] if coupled else 1):
            a, b, w = (
                np.take(v, layer, coupled) if coupled else v for v in (ahead, places, weights)
            )
            parts.append(cp.multiply(w.ravel(), x[a.ravel()] - x[b.ravel()]) / h)
    return cp.sum(cp.norm(cp.vstack(parts), 2 if isotropic else 1, axis=0))


MAP = np.random.default_rng(0).integers(0, 4, (3, 4, 5)) / 2
VOLUMES = {
    "volume": ({"weights": MAP, "spacing": (2.0, 1.0, 0.5)}, (MAP, (2, 1, 0.5), (0, 1, 2), None)),
    "stack": (
        {"weights": MAP[0], "spacing": 2.0, "batch_axes": 0},
        (MAP[[0, 0, 0]], (2, 2), (1, 2), None),
    ),
    "colours": (
        {"weights": MAP[:, :, 0], "axes": 1, "batch_axes": 0},
        (MAP[:, :, [0] * 5], (1,), (1,), 2),
    ),
}


@in_turn(
    name=VOLUMES,
    isotropic=[False, True],
    solver=[None, ex.solvers.ChambollePock()],
    dtype=[np.float64, np.float32],
)
def test_total_variation_with_weights_spacing_and_a_batch(name, isotropic, solver, dtype):
    (options, (weights, spacing, *axes)), y = VOLUMES[name], normal(3, 4, 5).astype(dtype)
    penalty, x = P.TotalVariation(0.3, isotropic, **options), cp.Variable(60)
    solution = ex.solve(ex.Problem(L.Squared(None, y, reduction="sum"), penalty), solver)
    jumps = variation(x, y.shape, weights, spacing, isotropic, *axes)
    objective = cp.sum_squares(x - y.ravel()) / 2 + 0.3 * jumps
    assert_optimal(solution.replace(x=solution.x.ravel()), objective, x)


@pytest.mark.parametrize("isotropic", [True, False])
def test_the_gradient_in_a_weight_map(isotropic):
    loss = L.Squared(None, normal(4, 5), reduction="sum")

    def fit(weights):
        penalty = P.TotalVariation(0.2, isotropic, weights=weights, spacing=(1.0, 2.0))
        return ex.solve(ex.Problem(loss, penalty)).x

    assert_differentiable(fit, 0.5 + MAP[0], normal(4, 5, seed=1), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.ones(3)}, r"must have \(2, 3\)"),
        ({"weights": -np.ones((2, 3))}, "not negative"),
        ({"spacing": (1.0, 2.0, 3.0)}, "2 axes are differenced"),
        ({"spacing": 0.0}, "`spacing` must be positive"),
        ({"axes": 0, "batch_axes": 0}, "share none"),
    ],
)
def test_errors_of_total_variation_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        ex.solve(ex.Problem(L.Squared(None, np.ones((2, 3))), P.TotalVariation(**options)))
