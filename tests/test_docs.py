"""The README's example, and the table of solvers."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import etajax as ex
from etajax import constraints, losses, penalties
from etajax._model.normal_form import Model
from etajax.solvers._choice import SOLVERS, choose

ROOT = Path(__file__).parent.parent
NAMES = vars(losses) | vars(penalties) | vars(constraints)
NAMES |= {"X": np.ones((8, 6)), "y": np.ones(8), "Y": np.ones((8, 2)), "image": np.ones((64, 64))}
NAMES |= {"A": np.ones((2, 6)), "b": np.ones(2), "fun": jax.numpy.sum, "seen": np.eye(8, 2)}
ROWS = re.findall(
    r"^\| `(.*\))` \| (\w+) \| (.*) \|$", (ROOT / "docs/solvers.md").read_text(), re.M
)


def solvers_of(terms):
    """The default solver, and the others that take the problem."""
    found = []

    def ask(problem):
        model = Model.of(problem, jax.numpy.ones(3) if "Smooth" in terms else None)
        found.append(type(choose(model, None)).__name__)
        found.extend(k.__name__ for k in SOLVERS if not k().lacks(model) and k.__name__ != found[0])

    jax.eval_shape(ask, ex.Problem(*eval(f"[{terms}]", dict(NAMES))))
    return found[0], ", ".join(found[1:])


def test_the_table_of_solvers_is_true():
    assert len(ROWS) > 10
    assert [(terms, *solvers_of(terms)) for terms, _, _ in ROWS] == ROWS


@pytest.mark.quick
@pytest.mark.slow
def test_the_readme_example():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    names = {}
    with jax.enable_x64(False):
        exec(example, names)
    assert list(np.flatnonzero(names["sol"].x)) == [0, 1, 2] and names["fits"].converged.all()
    assert names["slopes"].shape == (3,) and np.all(names["slopes"] > 0)
