"""Input as people have it gives the clean input's result, or an error that names the cause."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from sklearn.linear_model import Lasso, LogisticRegression

import etajax as ex
from etajax import constraints as C
from etajax import losses as L
from etajax import operators as ops
from etajax import penalties as P
from etajax import solvers as S
from tests.checks import assert_allclose

rng = np.random.default_rng(0)
X = rng.integers(0, 2, (20, 6)).astype(float)
y = np.round(X @ [3, 0, 2, 0, 1, 0] + rng.uniform(0, 2, 20))
EXPECTED = Lasso(0.1, tol=1e-14).fit(X, y)


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def with_duplicates(a):
    half = scipy.sparse.coo_array(a / 2)
    return scipy.sparse.coo_array((np.tile(half.data, 2), np.tile(half.coords, 2)), a.shape)


FORMS = {
    "lists": (X.tolist(), y.tolist()),
    "fortran": (np.asfortranarray(X), y),
    "read-only": (read_only(X), read_only(y)),
    "strided": (np.repeat(X, 2, 1)[:, ::2], y[::-1].copy()[::-1]),
    "big-endian": (X.astype(">f8"), y),
    "integers": (X.astype(int), y.astype(np.uint8)),
    "booleans": (X.astype(bool), y),
    "half": (X.astype(np.float16), y.astype(np.float16)),
    "bfloat16": (jnp.asarray(X, jnp.bfloat16), y.astype(int)),
    "mixed": (X.astype(np.float32), y),
    "pandas": (pd.DataFrame(X).astype({0: bool, 1: "Int64", 2: "float32"}), pd.Series(y)),
    "nothing masked": (np.ma.array(X), np.ma.array(y, mask=False)),
    "matrix": (scipy.sparse.csr_matrix(X).todense(), y),
    "csr matrix": (scipy.sparse.csr_matrix(X), y),
    "csc array": (scipy.sparse.csc_array(X.astype(int)), y),
    "lil": (scipy.sparse.lil_array(X), y),
    "dok": (scipy.sparse.dok_array(X), y),
    "coo with duplicates": (with_duplicates(X), y),
    "bcoo": (jax_sparse.BCOO.fromdense(X), y),
    "padded bcoo": (jax_sparse.BCOO.fromdense(X, nse=100), y),
    "operator": (ops.Linear(lambda x, A: A @ x, 6, X), y),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_data(form):
    solution = ex.solve(ex.Problem(L.Squared(*FORMS[form], intercept=True), P.L1(0.1)))
    single = form in ("half", "bfloat16")
    assert solution.x.dtype == (np.float32 if single else np.float64)
    assert_allclose(solution.x, EXPECTED.coef_, atol=1e-4 if single else 1e-9)
    assert solution.intercept == pytest.approx(EXPECTED.intercept_, 1e-4)


def test_one_column_tables_and_masked_targets():
    weights, offset, hidden = 1 + X[:, 1], X[:, 3] / 2, np.arange(20) % 6 == 0
    peer = Lasso(0.1, tol=1e-14).fit(X[~hidden], (y - offset)[~hidden], weights[~hidden])
    masked = np.ma.array(np.where(hidden, -999, y), mask=hidden)
    tables = {"weights": pd.DataFrame(weights), "offset": offset[:, None]}
    for design in (X, np.ma.array(X, mask=hidden[:, None] & (X > 0))):
        loss = L.Squared(design, masked, intercept=True, **tables)
        assert_allclose(ex.solve(ex.Problem(loss, P.L1(0.1))).x, peer.coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("constraint", "expected", "slope"),
    [
        (C.Simplex(40.0), [19, 0, 21, 0], [0.5, 0, -0.5, 0]),
        (C.NonNegative(), [0, 0, 1, 0], [0, 0, 0, 0]),
        (C.Box(-7.0, 0.5), [-1, -7, 0.5, -7], [1, 0, 0, 0]),
    ],
    ids=["simplex", "non-negative", "box"],
)
def test_scores_of_minus_infinity_are_excluded(constraint, expected, slope):
    def project(scores):
        return ex.solve(ex.Problem(L.Squared(None, scores), None, constraint)).x

    scores = np.array([-1, -np.inf, 1, -np.inf])
    assert_allclose(project(scores), expected, atol=1e-12)
    slopes = jax.jit(jax.vmap(jax.grad(lambda z: project(z)[0])))(np.stack([scores, scores]))
    assert_allclose(slopes, [slope, slope], atol=1e-9)


def test_a_column_of_targets_gives_a_column_of_coefficients():
    solution = ex.solve(ex.Problem(L.Squared(X, y[:, None], intercept=True), P.L1(0.1)))
    assert solution.x.shape == (6, 1) and solution.intercept.shape == (1,)
    assert_allclose(solution.x[:, 0], EXPECTED.coef_, atol=1e-7)


def test_later_writes_to_the_data_do_not_reach_the_problem():
    design = X.copy()
    loss = L.Squared(design, y)
    design[:] = 0
    assert loss.value(np.ones(6)) == pytest.approx(np.mean((X.sum(1) - y) ** 2) / 2)


def test_forms_of_labels():
    expected = LogisticRegression(C=0.5, tol=1e-12).fit(X, y > 4).coef_[0]
    for labels in (y > 4, (y > 4).astype(int), np.where(y > 4, 1, -1), pd.Series(y > 4)):
        solution = ex.solve(ex.Problem(L.Logistic(X, labels, intercept=True), P.Ridge(0.1)))
        assert_allclose(solution.x, expected, atol=1e-6)


@pytest.mark.parametrize(
    "groups",
    [
        2,
        [0, 0, 1, 1, 2, 2],
        [7, 7, -1, -1, 40, 40],
        list("bbaacc"),
        pd.Series(list("bbaacc"), dtype="category"),
        [[0, 1], [2, 3], [4, 5]],
        np.arange(6).reshape(3, 2),
        [range(2), (3, 2), {4, 5}],
        jnp.arange(6) // 2,
    ],
    ids=range(9),
)
def test_forms_of_groups(groups):
    assert P.GroupL2(1.0, groups).value([3, 4, 0, 1, 5, 12]) == pytest.approx(19)


def spoilt(a, value=np.nan):
    a = a.copy()
    a.flat[3] = value
    return a


def solve(loss=None, penalty=None, constraint=None, **options):
    return ex.solve(
        ex.Problem(loss or L.Squared(X, y), penalty or P.L1(0.1), constraint), **options
    )


ERRORS = [
    (lambda: L.Squared(X.T, y), "transposed"),
    (lambda: L.Squared(X, y[1:]), r"`y` of shape \(19,\) does not fit"),
    (lambda: L.Squared(X[:, 0], y), r"`X` must be 2-D.*one feature"),
    (lambda: L.Squared(X[:0], y[:0]), "no rows"),
    (lambda: L.Squared([[1, 2], [3]], [1, 2]), "`X` is ragged"),
    (lambda: L.Squared(pd.DataFrame(X).assign(city="Oslo"), y), r"`X` holds text.*city"),
    (lambda: L.Squared(X, y.astype(str)), "`y` holds text"),
    (lambda: L.Squared(np.ma.masked_equal(X, 0), y), "`X` has masked entries"),
    (lambda: solve(L.Squared(np.ma.masked_equal(X, 0), y, weights=y)), "`X` holds.*masked"),
    (lambda: L.Multinomial(X, 1 + np.arange(20) % 3), "start from 1.*numbered from 0"),
    (lambda: L.Huber(X * 1j, y), "Huber has no meaning on complex"),
    (lambda: L.Squared(X, y, weights=np.ones((20, 2))), "`weights` has shape"),
    (lambda: L.Squared(X, y, reduction="average"), "`reduction`"),
    (lambda: solve(L.Squared(spoilt(X), y)), "`X` holds NaN"),
    (lambda: solve(L.Squared(X, spoilt(y, np.inf))), "`y` holds NaN or inf"),
    (lambda: solve(L.Squared(X, pd.Series(spoilt(y), dtype="Float64"))), "`y` holds NaN"),
    (lambda: solve(L.Squared(X, y, weights=-y)), "`weights` of the loss hold a negative"),
    (lambda: solve(L.Squared(X, y, weights=0 * y)), "are all 0"),
    (lambda: solve(L.Squared(spoilt(X), y, weights=y)), "`X` holds NaN"),
    (lambda: solve(L.Poisson(X, -y)), "counts `y`"),
    (lambda: solve(L.Multinomial(X, (y > 4) - 0.5)), "labels `y`"),
    (lambda: solve(penalty=P.L1(-1)), "`lam` of L1 is negative"),
    (lambda: P.L1([0.1, 0.2]), "`lam` must be a scalar"),
    (lambda: solve(penalty=P.L1(1, -np.ones(6))), "`weights` of L1"),
    (lambda: solve(penalty=P.L1(1, np.ones(5))), "`weights` has shape"),
    (lambda: solve(penalty=P.GroupL2(1, 4)), "`groups` of size 4 do not divide 6"),
    (lambda: solve(penalty=P.GroupL2(1, [0, 1])), "`groups` has 2 labels"),
    (lambda: solve(penalty=P.GroupL2(1, [[0, 6]])), "`groups` holds the index 6"),
    (lambda: solve(penalty=P.GroupL2(1, 2, [1, 1])), "there are 3 groups"),
    (lambda: P.GroupL2(1, [0, np.nan]), "missing label"),
    (lambda: solve(penalty=P.GraphTV(1, [[0, 6]])), "`edges`"),
    (lambda: solve(penalty=P.Nuclear()), "Nuclear needs a matrix"),
    (lambda: P.Lp(1, 3), "`p` must"),
    (lambda: ops.Linear(jnp.sin, 3), "not linear"),
    (lambda: solve(constraint=C.Box(1, 0)), "Box is infeasible"),
    (lambda: solve(constraint=C.L1Ball(-1)), "`radius`"),
    (
        lambda: solve(constraint=C.Affine(np.ones((2, 6)), [1, 2])),
        "Affine constraint is infeasible",
    ),
    (lambda: ex.Problem(L.Squared(X, y), C.NonNegative()), "Pass it as `constraint=`"),
    (lambda: L.Quadratic(np.eye(2), np.ones(3)), r"`Q` has shape \(2, 2\)"),
    (lambda: solve(L.Quadratic(np.diag([1.0, -1.0]), [1, 1])), "not positive semi-definite"),
    (lambda: solve(L.Hinge(X, y)), "labels `y` of Hinge"),
    (lambda: C.Inequality(X, y[1:]), r"`h` has shape \(19,\)"),
    (lambda: solve(constraint=C.Inequality(X.T, np.ones(6))), "`G` takes shape"),
    (lambda: solve(constraint=C.Simplex(axis=1)), "`axis` is"),
    (lambda: solve(constraint=C.L2Ball(1, [0, 0])), "`center` has shape"),
    (lambda: solve(penalty=P.TotalVariation(axes=(0, 0))), "`axes` is"),
    (lambda: P.TotalVariation(order=0), "`order`"),
    (lambda: (C.Simplex() & C.L2Ball(0.5)).project(y), "no projection in closed form"),
    (lambda: ex.Problem(jnp.sum), "losses.Smooth"),
    (lambda: solve(solver=S.FISTA), r"Did you mean `FISTA\(\)`"),
    (lambda: solve(start=np.zeros(5)), "`start` has shape"),
    (lambda: solve(tol=-1), "`tol` is negative"),
    (lambda: solve(L.Smooth(jnp.sum)), "`start` is needed"),
    (lambda: ex.path(ex.Problem(L.Squared(X, y), P.Ridge())), "Pass `lams`"),
    (lambda: ex.path(ex.Problem(L.Squared(X, y), P.L1()), [1, -1]), "`lams` holds a negative"),
]


@pytest.mark.fast
@pytest.mark.parametrize(("call", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_errors_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_in_float32_the_warning_says_how_to_get_float64():
    with jax.enable_x64(False), pytest.warns(ex.ConvergenceWarning, match="compute_dtype"):
        assert solve(tol=1e-12, compute_dtype="float32").status == ex.Status.STALLED


def test_things_print_briefly():
    problem = ex.Problem(
        L.Squared(X, y, intercept=True), P.L1(0.1) + P.GroupL2(0.5, list("aabbcc"))
    )
    assert repr(problem.penalty) == "L1(lam=0.1) + GroupL2(lam=0.5, groups=3 groups)"
    assert "float64[20, 6]" in repr(problem) and len(repr(problem)) < 200
    lines = repr(solve()).splitlines()
    assert lines[0].startswith("Solution: CONVERGED") and len(lines) <= 6


def test_progress_shows_under_jit_and_leaves_no_trace_when_off(capsys):
    problem = ex.Problem(L.Squared(X, y), P.L1())

    def path(progress):
        return jax.jit(lambda problem: ex.path(problem, num=30, progress=progress))

    path(True)(problem).x.block_until_ready()
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "30/30" in shown and "error" in shown
    assert "callback" not in str(path(False).trace(problem).jaxpr)


@pytest.mark.fast
def test_importing_touches_nothing():
    program = (
        "import sys, jax, etajax\n"
        "assert not jax.live_arrays() and not jax.config.jax_enable_x64\n"
        "assert not {'sklearn', 'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
