"""What `etajax.plot` draws, from results whose numbers are written here."""

import importlib
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import etajax as ex
from etajax import plot
from etajax._engine.solution import History
from tests.checks import assert_allclose, assert_array_equal

pytestmark = pytest.mark.fast

LAMS = np.array([0.1, 1.0, 0.01])
COEFFICIENTS = np.array([[1.0, 0, -2, 0.1], [0, 0, -1, 0], [2, 0, -3, 0.2]])


def solution(x=COEFFICIENTS, lams=LAMS, **changes):
    zeros = np.zeros(np.shape(lams), int)
    return ex.Solution(x, *[zeros] * 7, lams=lams).replace(**changes)


def validation(status=((0, 0, 0),)):
    mean, error, fits = np.array([1.0, 1.4, 2]), np.array([0.5, 0.25, 1]), solution()
    return ex.CrossValidation(LAMS, mean, mean, error, 0.1, 1.0, fits, fits, fits, status, True)


def solved(error, gap=None):
    record = np.r_[error, np.nan, np.nan]
    history = History(record + 5, 2 * record if gap is None else np.full_like(record, gap), record)
    return solution(np.zeros(2), None, steps=len(error) - 1, history=history)


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_path_names_the_largest_and_greys_the_rest():
    ax = plot.path(solution(), ["_a", "b", "c", "d"], top=2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a", "c"]
    assert_array_equal(curves(ax)["c"], [[0.01, -3], [0.1, -2], [1, -1]])
    assert_array_equal(ax.collections[0].get_segments(), [[[0.01, 0.2], [0.1, 0.1], [1, 0]]])
    assert ax.get_xscale() == "log" and ax.xaxis_inverted()


def test_path_draws_the_norms_of_rows_on_given_axes():
    _, ax = plt.subplots()
    assert plot.path(solution(COEFFICIENTS[..., None] * [3, 4]), ax=ax) is ax
    assert_allclose(curves(ax)["2"][:, 1], [15, 10, 5])


def test_path_reaches_a_strength_of_zero():
    ax = plot.path(solution(lams=np.array([0.1, 1, 0])))
    assert ax.get_xscale() == "symlog" and min(ax.get_xlim()) <= 0


def test_path_of_zeros_has_no_legend():
    assert plot.path(solution(0 * COEFFICIENTS)).get_legend() is None


@pytest.mark.parametrize("draw", [plot.path, plot.cross_validation])
def test_choices_are_marked(draw):
    drawn = curves(draw(validation()))
    assert (drawn["best λ"][0, 0], drawn["one-standard-error λ"][0, 0]) == (0.1, 1)


def test_cross_validation_draws_the_band_and_the_failures():
    ax = plot.cross_validation(validation([[0, 0, 1]]))
    assert_array_equal(curves(ax)["mean ± standard error"], [[0.01, 2], [0.1, 1], [1, 1.4]])
    assert_array_equal(curves(ax)["not converged"], [[0.01, 2]])
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[:, 1]), [0.5, 1, 1.15, 1.5, 1.65, 3])


def test_convergence_ends_at_the_last_step():
    ax = plot.convergence({"slow": solved([1, 0.5, 0.25]), "fast": solved([1, 0])}, "gap")
    assert_array_equal(curves(ax)["slow"], [[0, 2], [1, 1], [2, 0.5]])
    assert_array_equal(curves(ax)["fast"], [[0, 2], [1, 0]])
    assert ax.get_yscale() == "log"
    ax = plot.convergence(solved([1, 0.5]), "objective")
    assert_array_equal(ax.lines[0].get_ydata(), [6, 5.5])
    assert ax.get_yscale() == "linear"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.path(solution(), ["a"]), "1 names for 4 features"),
        (lambda: plot.path(solved([1.0])), "`result` must come from"),
        (lambda: plot.path(solution({"w": COEFFICIENTS})), "is a pytree"),
        (lambda: plot.cross_validation(solution()), "`result` must come from"),
        (lambda: plot.convergence(solution()), "history=True"),
        (lambda: plot.convergence(solution(history=History(*[COEFFICIENTS] * 3))), "a path"),
        (lambda: plot.convergence(solved([1.0]), "loss"), "`quantity` must be"),
        (lambda: plot.convergence(solved([1.0], np.inf), "gap"), "no duality gap"),
    ],
)
def test_bad_input_leaves_no_figure(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw()
    assert not plt.get_fignums()


def test_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delitem(sys.modules, "etajax.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("etajax.plot")
