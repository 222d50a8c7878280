"""What earlier releases offered and stored still works. `released/write.py` made the pickles."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import etajax as ex
from tests.checks import assert_allclose
from tests.released.write import X, exported, signature, y

FOLDER = Path(__file__).parent / "released"
RELEASES = ["9a3d758", "cb99556", "af21b2f"]
ANSWER = [2.25, -0.25, 0, 0]


@pytest.fixture(scope="module", params=RELEASES)
def old(request):
    with jax.enable_x64(False):  # as it was written
        yield pickle.loads((FOLDER / f"{request.param}.pkl").read_bytes())


@pytest.mark.parametrize("release", RELEASES)
def test_it_opens_before_etajax_is_imported(release):
    stored = str(FOLDER / f"{release}.pkl")
    code = f"import pickle; print(pickle.load(open({stored!r}, 'rb'))['others'][0].name)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "STALLED"


@pytest.mark.fast
def test_every_name_and_argument_of_the_last_release_remains():
    now, last = dict(exported()), pickle.loads((FOLDER / f"{RELEASES[-1]}.pkl").read_bytes())
    for name, (item, before) in last["exported"].items():
        assert item is now[name]
        if item is ex.Status:
            continue  # its signature is that of Python's enums, and changes with Python
        after = signature(item)
        in_order = [p[0] for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in after if p[1] == "POSITIONAL_OR_KEYWORD"][: len(in_order)] == in_order
        assert {p[0] for p in before} <= {p[0] for p in after}, name
        needed = [{p[0] for p in side if p[2] and "VAR" not in p[1]} for side in (after, before)]
        assert needed[0] <= needed[1], name


def test_problems_and_solvers_still_solve(old):
    for solver in old["solvers"]:
        assert_allclose(ex.solve(old["lasso"], solver).x, ANSWER, atol=1e-2)
    assert_allclose(ex.solve(old["sparse"]).x, [2, 0, 0, 0], atol=1e-4)
    assert repr(old["leafwise"].penalty) == "(Ridge(lam=1))"


def test_a_cox_problem_and_an_interior_point_solution_still_serve():
    with jax.enable_x64(False):
        old = pickle.loads((FOLDER / "cb99556.pkl").read_bytes())
        # Four events in turn, at equal risks.
        assert_allclose(old["cox"].loss.value(np.zeros(4)), np.log(24) / 4, rtol=1e-6)
        assert ex.solve(old["cox"]).converged
        solver, start = old["interior"]
        assert_allclose(ex.solve(old["lasso"], solver, start=start).x, ANSWER, atol=1e-3)


@pytest.mark.fast
def test_terms_keep_their_values(old):
    assert_allclose([term.value(y) for term in old["penalties"]], 24)
    for term, nearest in zip(old["constraints"], np.eye(4)[[0, 0, 0, 0]], strict=True):
        assert_allclose(term.project([5.0, 0, 0, 0]), nearest, atol=1e-6)


@pytest.mark.fast
def test_results_are_whole(old):
    solution = old["solution"]
    assert_allclose(solution.x, ANSWER, atol=1e-2)
    assert solution.history.objective[solution.steps] == solution.objective
    assert_allclose(ex.solve(old["lasso"], start=solution).x, ANSWER, atol=1e-2)
    assert_allclose(old["cv"].path.x[0], ANSWER, atol=1e-5)
    assert "CrossValidation" in repr(old["cv"]) and "CONVERGED" in repr(solution) and old["report"]
    assert_allclose(old["estimator"].predict(X), X @ ANSWER, atol=1e-6)
    assert old["estimator"].get_params()["alpha"] == 0.75


def test_new_pickles_name_public_paths_only(old):
    named = []

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.append(f"{module}.{name}")
            return super().find_class(module, name)

    Recording(io.BytesIO(pickle.dumps((old, dict(exported()))))).load()
    ours = [name for name in named if name.startswith("etajax")]
    assert len(ours) > 100 and [name for name in ours if "._" in name] == []


@pytest.mark.parametrize("old", RELEASES[:2], indirect=True)
def test_a_stored_solution_has_multipliers_only_if_its_duals_are_in_todays_basis(old):
    with pytest.raises(ValueError, match="earlier release"):
        ex.multipliers(old["lasso"], pickle.loads(pickle.dumps(old["solution"])))
    fresh = jax.tree.map(lambda a: a, old["solution"])
    assert ex.multipliers(old["lasso"], pickle.loads(pickle.dumps(fresh))) == ()


@pytest.mark.parametrize("old", RELEASES[2:], indirect=True)
def test_a_stored_program_has_its_multipliers(old):
    assert_allclose(ex.multipliers(*old["program"])[0], [5, 0, 0, 0], atol=1e-3)
