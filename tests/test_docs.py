"""The README's example, and the manual's tables."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import etajax as ex
from etajax import constraints, losses, operators, penalties
from etajax._api.request import default_for, read_request
from etajax._model.normal_form import Model
from etajax.solvers._choice import SOLVERS

pytestmark = pytest.mark.fast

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
        found.append(type(default_for(problem, model.origin)).__name__)
        found.extend(k.__name__ for k in SOLVERS if not k().lacks(model) and k.__name__ != found[0])

    jax.eval_shape(ask, ex.Problem(*eval(f"[{terms}]", dict(NAMES))))
    return found[0], ", ".join(found[1:])


def test_the_table_of_solvers_is_true():
    assert len(ROWS) > 10
    assert [(terms, *solvers_of(terms)) for terms, _, _ in ROWS] == ROWS


def test_the_readme_example():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    names = {}
    with jax.enable_x64(False):
        exec(example, names)
    assert names["path"].converged.all() and names["batch"].converged.all()
    assert list(np.flatnonzero((names["batch"].x != 0).mean(0) > 0.9)) == [0, 1, 2]
    assert names["slope"] > 0


def test_the_list_of_names_is_complete():
    sections = (ROOT / "docs/names.md").read_text().split("\n## ")[1:]
    listed = {s.split("`")[1]: sorted(re.findall(r"^\| `(\w+)` \|", s, re.M)) for s in sections}
    modules = [f"etajax.{name}" for _, name, _ in pkgutil.iter_modules(ex.__path__)]
    public = {
        name: importlib.import_module(name) for name in ["etajax", *modules] if "._" not in name
    }
    assert listed == {
        name: sorted(n for n in module.__all__ if not inspect.ismodule(getattr(module, n)))
        for name, module in public.items()
    }


RECIPES = re.findall(r"^\| [^|]* \| `(.*\))` \|", (ROOT / "docs/recipes.md").read_text(), re.M)


def test_every_recipe_is_a_valid_problem_that_a_solver_takes():
    rng = np.random.default_rng(0)
    names = NAMES | vars(operators) | {"np": np, "constraints": constraints}
    names |= {"X": rng.random((8, 6)), "y": np.arange(8) % 2, "c": np.ones(6), "Q": np.eye(6)}
    names |= {"labels": np.arange(6) // 2, "factors": np.arange(6), "kernel": np.ones((3, 3))}
    names |= dict.fromkeys(("trials", "exposure", "time"), np.arange(1, 9))
    names |= {"event": names["y"], "mask": np.eye(64), "kspace": 1j * np.eye(64)}
    names |= {"rays": np.ones((8, 64 * 64))}
    assert len(RECIPES) > 30
    for terms in RECIPES:
        problem = ex.Problem(*eval(f"[{terms}]", names))
        start = np.ones(3) if "Smooth" in terms else None
        problem_read, request, _ = read_request(problem, start=start)
        assert not any(bad for bad, _ in request.faults(problem_read, None))
        assert isinstance(ex.default_solver(problem, start=start), ex.solvers.Solver)
